"""LLVM text to machine code in this process. The code is kept on disk under a hash of its text."""

import hashlib
import threading
from functools import cache
from typing import Any

import llvmlite.binding as llvm

from aggdesign.core.disk_cache import cache_folder, read_entry, write_entry

_NAME_LENGTH = 40
_lock = threading.Lock()


@cache
def _host() -> tuple[str, str]:
    """This processor's name and features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def target_machine() -> Any:
    """A new LLVM code generator for this processor, with all its vector instructions."""
    cpu, features = _host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        cpu, features, opt=1, reloc=relocation, codemodel="jitdefault", jit=True
    )


class MachineCode:
    """The compiled functions of one LLVM module, given as text."""

    def __init__(self, text: str) -> None:
        with _lock:
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(_object_code(text)))
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        """Where a function starts. The address holds only for as long as this object lives."""
        return int(self._engine.get_function_address(name))


def _object_code(text: str) -> bytes:
    key = hashlib.sha256(f"{_host()} {llvm.llvm_version_info} {text}".encode()).hexdigest()
    path = cache_folder() / "models" / key[:_NAME_LENGTH]
    code = read_entry(path)
    if code is None:
        code = bytes(target_machine().emit_object(llvm.parse_assembly(text)))
        write_entry(path, code)
    return code

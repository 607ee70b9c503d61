"""LLVM text to machine code in this process. The code is kept on disk under a hash of its text."""

import hashlib
import threading
from functools import cache
from typing import Any

import llvmlite.binding as llvm

from aggdesign.core.disk_cache import cache_folder, read_entry, write_entry

_lock = threading.Lock()


@cache
def _host() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def target_machine() -> Any:
    cpu, features = _host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        cpu, features, opt=1, reloc=relocation, codemodel="jitdefault", jit=True
    )


class MachineCode:
    """Compiled functions. Their addresses hold for as long as this object lives."""

    def __init__(self, text: str) -> None:
        with _lock:
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(_object_code(text)))
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        return int(self._engine.get_function_address(name))


def _object_code(text: str) -> bytes:
    key = hashlib.sha256(f"{_host()} {llvm.llvm_version_info} {text}".encode()).hexdigest()
    path = cache_folder() / "models" / key[:40]
    code = read_entry(path)
    if code is None:
        code = bytes(target_machine().emit_object(llvm.parse_assembly(text)))
        write_entry(path, code)
    return code

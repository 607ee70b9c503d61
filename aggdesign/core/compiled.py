"""The one way kernels are compiled: by Numba, on first use, and kept on disk."""

import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import llvmlite
import numba
from numba.core import event, serialize
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.core.types import unliteral

from aggdesign.core.disk_cache import cache_folder, read_entry, write_entry
from aggdesign.core.progress import notice

F = TypeVar("F", bound=Callable[..., Any])

# Arithmetic is strict. Every kernel holds its own optimised copy of a subroutine, and which copy runs depends
# on what was loaded first; with reordered sums, one seed would give different last digits in two processes.
# No kernel allocates, so none needs reference counts, which would cost time at every call and slice.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": False, "_nrt": False}


@cache
def _kernel_folder() -> str:
    """One folder for each state of the source.

    A kernel's own file is not enough: a subroutine or a record's layout may change in another.
    """
    digest = hashlib.sha256()
    for folder, below, names in os.walk(Path(__file__).parent.parent):
        below[:] = sorted(set(below) - {"__pycache__"})
        for name in sorted(names):
            if name.endswith(".py"):
                digest.update(Path(folder, name).read_bytes())
    return str(cache_folder() / "kernels" / digest.hexdigest()[:16])


@contextmanager
def _setting(name: str, value: object) -> Iterator[None]:
    """Change one of Numba's settings for our kernels alone."""
    before = getattr(numba.config, name)
    setattr(numba.config, name, value)
    try:
        yield
    finally:
        setattr(numba.config, name, before)


def _without_loop_vectors() -> Any:
    """Most loops here are a few items long. Vectorising them only doubles the time to compile."""
    return _setting("LOOP_VECTORIZE", 0)


class _FirstUseNotice(event.Listener):
    """Explains the wait, once, when a kernel is not on disk yet."""

    told = False

    def on_start(self, event: Any) -> None:
        """Numba calls this before each pass of its compiler."""
        if not self.told:
            self.told = True
            notice("Compiling numerical kernels for this computer. This happens once; later runs are quick.")

    def on_end(self, event: Any) -> None:
        """Numba requires it, and there is nothing more to say."""
        pass


event.register("numba:run_pass", _FirstUseNotice())


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL."""
    compiled: Any = _callable(function, fastmath=False)
    compiled.compile = _without_loop_vectors()(compiled.compile)
    return compiled


def long_kernel(function: F) -> F:
    """A kernel with long inner loops. Its own sums may be reordered and fused, which vectorises them."""
    return _callable(function, fastmath={"contract", "reassoc", "nsz"})


def _callable(function: F, fastmath: bool | set[str]) -> F:
    options: dict[str, Any] = {**_OPTIONS, "fastmath": fastmath, "nogil": True, "no_cfunc_wrapper": True}
    compiled: Any = numba.njit(**options)(function)
    compiled._cache = _StoredKernel(function)
    return compiled


def subroutine(function: F) -> F:
    """Compile a function that only kernels call. It has no Python wrapper, so it compiles faster."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    compiled: Any = numba.njit(**options)(function)
    template = compiled.get_call_template
    # Numba would otherwise compile it again for each constant that it is called with.
    compiled.get_call_template = lambda given, named: template(tuple(map(unliteral, given)), named)
    return compiled


def inlined(function: F) -> F:
    """A subroutine that is written into each caller, so that a `long_kernel` may vectorise its sums."""
    compiled: Any = numba.njit(inline="always", **_OPTIONS)(function)
    return compiled


def c_function(function: Callable[..., None], arguments: int) -> Any:
    """Compile a function of whole numbers, for calls by its `address`."""
    compiled: Any = CFunc(function, ((numba.int64,) * arguments, numba.void), {}, dict(_OPTIONS))
    compiled._cache = _StoredKernel(function)
    with _without_loop_vectors():
        compiled.compile()
    return compiled


class _StoredKernel(NullCache):
    """Takes the place of Numba's cache for one function, with one checked file for each signature.

    Numba's own runs whatever it finds on disk, and numbers its files through an index that two processes
    can write at once. It also imports the whole compiler, and SciPy, before it reads anything.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        if function.__closure__:
            raise TypeError(f"{function.__qualname__} is a closure, which its name does not identify")
        self.name = f"{function.__module__}.{function.__qualname__}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The stored machine code for these argument types, or None if it has to be compiled."""
        content = read_entry(self._path(sig, target_context.codegen()))
        if content is None:
            return None
        signature, parts = pickle.loads(content)
        if signature != sig:  # Two types may print alike.
            return None
        return CompileResult._rebuild(target_context, *parts)

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Store what was compiled for these argument types, if another process could use it."""
        if not cres.library.has_dynamic_globals:  # Those are addresses in this process.
            write_entry(self._path(sig, cres.codegen), serialize.dumps((sig, cres._reduce())))

    def _path(self, signature: Any, codegen: Any) -> Path:
        tools = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__)
        key = repr((self.name, str(signature), tools, codegen.magic_tuple()))
        return Path(_kernel_folder(), hashlib.sha256(key.encode()).hexdigest()[:32] + ".nbc")

"""How kernels are compiled and cached on disk."""

import contextlib
import functools
import gc
import hashlib
import inspect
import os
import shutil
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
import platformdirs
from numba.core.compiler_lock import global_compiler_lock

from filters._kernels.interrupts import noticing_interrupts
from filters._kernels.pieces import define_piece

# "numpy" makes 1/0 an infinity. Kernels allocate nothing, so they need no reference counting.
_FLAGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_njit: Any = numba.njit  # Numba's annotations lack its lesser options
_config: Any = numba.config
_WAITED = threading.local()

if _config.DISABLE_JIT:
    raise ValueError("The filter's kernels can only run compiled. Unset NUMBA_DISABLE_JIT.")


def piece(function: Callable[..., Any]) -> Any:
    """A part of a kernel, copied into each place that calls it."""
    return subroutine(function, inlined=True)


def subroutine(function: Callable[..., Any], inlined: bool = False) -> Any:
    """A part of a kernel that is too long to copy."""
    define_piece(function, _FLAGS | {"forceinline": inlined})
    return function


def kernel(function: Callable[..., Any], constants: object = None) -> Callable[..., Any]:
    """A function for Python to call. It is compiled at its first call, for those types alone.

    `constants` are what it takes from an enclosing function.
    """
    compiled = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            started = time.perf_counter()
            with global_compiler_lock, noticing_interrupts():  # LLVM calls back through ctypes
                compiled = compiled or _compile(function, tuple(map(numba.typeof, arguments)), constants)
            _WAITED.seconds = seconds_compiling() + time.perf_counter() - started
        return compiled(*arguments)

    return call


def seconds_compiling() -> float:
    """How long this thread has waited for kernels so far, which is no part of any cell's time."""
    return getattr(_WAITED, "seconds", 0.0)


def _compile(function: Callable[..., Any], signature: tuple[Any, ...], constants: object) -> Any:
    """A cache that is read-only, full or damaged costs time, never the result."""
    folder = None
    # The kernels are vectorised as written, so the highest level takes longer and gains nothing.
    with _numba_settings(OPT=type(_config.OPT)(2), LOOP_VECTORIZE=0), _collector_paused():
        try:
            folder = _cache_folder(function, (signature, constants))
            with _numba_settings(CACHE_DIR=str(folder)):
                return _njit([signature], cache=True, **_FLAGS)(function)
        except Exception:  # an error in the kernel itself is raised again below
            if folder is not None:
                shutil.rmtree(folder, ignore_errors=True)  # the next process fills it anew
        return _njit([signature], **_FLAGS)(function)


@contextlib.contextmanager
def _numba_settings(**settings: Any) -> Iterator[None]:
    """Numba has these for the whole process only. Its lock keeps other code from compiling under ours."""
    with global_compiler_lock:
        before = {name: getattr(_config, name) for name in settings}
        vars(_config).update(settings)
        try:
            yield
        finally:
            vars(_config).update(before)


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Numba makes millions of objects, and looking for cycles among them takes a tenth of its time."""
    was_enabled = gc.isenabled()
    try:
        gc.disable()
        yield
    finally:
        if was_enabled:
            gc.enable()


def _cache_folder(function: Callable[..., Any], signature: tuple[Any, ...]) -> Path:
    """A writable folder for one entry, named for all that it depends on.

    Numba alone would miss an edit to a piece in another file. And nodes that share a folder can mix up its
    entries when they write at once, unless they all write the same.
    """
    sources = [*sorted(Path(__file__).parent.glob("*.py")), Path(inspect.getfile(function))]
    target = (signature, numba.__version__, llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())
    digest = hashlib.sha256(b"".join([*map(Path.read_bytes, sources), repr(target).encode()])).hexdigest()[:16]
    root = _config.CACHE_DIR or os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("odesweep")
    folder = Path(root, f"{function.__name__.strip('_')}-{digest}")
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    return folder

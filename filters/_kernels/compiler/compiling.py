"""How kernels are compiled and cached on disk."""

import contextlib
import functools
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
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from filters._input import limits
from filters._kernels.compiler.inlining import define_piece
from filters._kernels.compiler.interrupts import noticing_interrupts
from filters._kernels.compiler.notice import announce_compile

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


class Kernel:
    """A function for Python to call. It is compiled at its first call, and takes later arguments to be of those types.

    `constants` are what it takes from an enclosing function.
    """

    def __init__(self, function: Callable[..., Any], constants: object = None) -> None:
        self._function, self._constants = function, constants
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self._compiled is None:
            self._load(tuple(map(numba.typeof, arguments)))
        return self._compiled(*arguments)

    def _load(self, signature: tuple[Any, ...]) -> None:
        started = time.perf_counter()
        with global_compiler_lock, noticing_interrupts():  # LLVM calls back through ctypes
            if self._compiled is None:
                # Numba's dispatcher would take longer to find the arguments' types than a small solve takes.
                self._dispatcher = _compile(self._function, signature, self._folder(signature))
                self._compiled = self._dispatcher.overloads[signature].entry_point
        _WAITED.seconds = seconds_compiling() + time.perf_counter() - started

    def _folder(self, signature: tuple[Any, ...]) -> Path | None:
        try:
            return _cache_folder(self._function, (signature, self._constants))
        except (OSError, RuntimeError):  # the latter without a home folder
            return None


kernel = Kernel  # as a decorator, beside `piece` and `subroutine`


def seconds_compiling() -> float:
    """How long this thread has waited for kernels so far, which is no part of any cell's time."""
    return getattr(_WAITED, "seconds", 0.0)


def _compile(function: Callable[..., Any], signature: tuple[Any, ...], folder: Path | None) -> Any:
    """A cache that is read-only, full or damaged costs time, never the result."""
    # The kernels are vectorised as written, so the highest level takes longer and gains nothing.
    with (
        _numba_settings(OPT=type(_config.OPT)(2), LOOP_VECTORIZE=0),
        event.install_listener("numba:compile", _Announcer(cached=folder is not None)),
    ):
        if folder is not None:
            try:
                with _numba_settings(CACHE_DIR=str(folder)):
                    return _njit([signature], cache=True, **_FLAGS)(function)
            except Exception:  # an error in the kernel itself is raised again below
                shutil.rmtree(folder, ignore_errors=True)  # the next process fills it anew
        return _njit([signature], **_FLAGS)(function)


class _Announcer(event.Listener):
    """Only Numba knows whether it will take what is in the cache."""

    def __init__(self, cached: bool) -> None:
        self._cached = cached

    def on_start(self, event: object) -> None:
        announce_compile(self._cached)

    def on_end(self, event: object) -> None:
        pass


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


def _cache_folder(function: Callable[..., Any], signature: tuple[Any, ...]) -> Path:
    """A writable folder for one entry, named for all that it depends on.

    Numba alone would miss an edit to a piece in another file. And nodes that share a folder can mix up its
    entries when they write at once, unless they all write the same.
    """
    sources = [_all_sources(), Path(inspect.getfile(function)).read_bytes()]
    target = (signature, numba.__version__, llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())
    digest = hashlib.sha256(b"".join([*sources, repr(target).encode()])).hexdigest()[:16]
    with global_compiler_lock:  # another thread may be compiling, with its own folder as the setting
        root = _config.CACHE_DIR or os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("odesweep")
    folder = Path(root, f"{function.__name__.strip('_')}-{digest}")
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    return folder


@functools.cache
def _all_sources() -> bytes:
    """Those of the kernels, and the limits that they take as constants."""
    paths = [*sorted(Path(__file__).parents[1].rglob("*.py")), Path(inspect.getfile(limits))]
    return b"".join(map(Path.read_bytes, paths))

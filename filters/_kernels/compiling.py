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
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from filters._kernels import second_process
from filters._kernels.interrupts import noticing_interrupts
from filters._kernels.notice import announce_compile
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


class Kernel:
    """A function for Python to call. It is compiled at its first call, for those types alone.

    `constants` are what it takes from an enclosing function.
    """

    def __init__(self, function: Callable[..., Any], constants: object = None) -> None:
        self._function, self._constants = function, constants
        self._compiled: Any = None
        self._on_disk: bool | None = None
        self._wait_for_other_process: Callable[[], object] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._compiled is None:
            with _waiting():
                if self._wait_for_other_process:
                    self._wait_for_other_process()
                self._load(_types_of(arguments))
        return self._compiled(*arguments)

    def is_ready(self, *arguments: Any) -> bool:
        """Whether a call would need no compiling. The disk is asked only once."""
        if self._compiled is None and self._on_disk is None:
            with _waiting():
                folder = self._folder(_types_of(arguments))
                self._on_disk = folder is not None and any(folder.rglob("*.nbc"))
        return self._compiled is not None or bool(self._on_disk)

    @contextlib.contextmanager
    def compiling_ahead(self, find: Callable[[], "Kernel"], *arguments: Any) -> Iterator[None]:
        """Have a second process fill the cache, which a call then waits for. `find` gives this kernel over there."""
        if self.is_ready(*arguments) or (folder := self._folder(signature := _types_of(arguments))) is None:
            yield
            return
        announce_compile(cached=True)
        work = functools.partial(_fill_cache, find, signature)
        with second_process.running(work, NUMBA_CACHE_DIR=str(folder.parent)) as self._wait_for_other_process:
            yield

    def _load(self, signature: tuple[Any, ...]) -> None:
        with global_compiler_lock, noticing_interrupts():  # LLVM calls back through ctypes
            if self._compiled is None:
                self._compiled = _compile(self._function, signature, self._folder(signature))

    def _folder(self, signature: tuple[Any, ...]) -> Path | None:
        try:
            return _cache_folder(self._function, (signature, self._constants))
        except (OSError, RuntimeError):  # the latter without a home folder
            return None


kernel = Kernel  # as a decorator, beside `piece` and `subroutine`


def seconds_compiling() -> float:
    """How long this thread has waited for kernels so far, which is no part of any cell's time."""
    return getattr(_WAITED, "seconds", 0.0)


@contextlib.contextmanager
def _waiting() -> Iterator[None]:
    started = time.perf_counter()
    yield
    _WAITED.seconds = seconds_compiling() + time.perf_counter() - started


def _types_of(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(numba.typeof, arguments))


def _fill_cache(find: Callable[[], Kernel], signature: tuple[Any, ...]) -> None:
    find()._load(signature)


def _compile(function: Callable[..., Any], signature: tuple[Any, ...], folder: Path | None) -> Any:
    """A cache that is read-only, full or damaged costs time, never the result."""
    # The kernels are vectorised as written, so the highest level takes longer and gains nothing.
    with (
        _numba_settings(OPT=type(_config.OPT)(2), LOOP_VECTORIZE=0),
        _collector_paused(),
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
    with global_compiler_lock:  # another thread may be compiling, with its own folder as the setting
        root = _config.CACHE_DIR or os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("odesweep")
    folder = Path(root, f"{function.__name__.strip('_')}-{digest}")
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    return folder

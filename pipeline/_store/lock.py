"""Keeps a second run away from an output, on any file system, and never for the sake of a dead one."""

import _thread
import errno
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

_LEASE_SECONDS = 60.0  # A run on another machine that has not renewed its lease for this long is dead.
_RENEWALS = 60  # In that time.
_FORBIDDEN = {errno.EACCES, errno.EPERM}  # The lock file is another user's.


@contextmanager
def only_run_on(output: Path) -> Iterator[Callable[[], None]]:
    """Yields a function to call before each write. It raises OSError if another run has taken over.

    Both locks are needed. The system's is exact, but some network file systems lack it, and others apply it within
    each machine alone. A lease works everywhere, but cannot tell a suspended run from a dead one.
    """
    with _system_lock(output), _lease(output) as require_lease:
        yield require_lease


@contextmanager
def _system_lock(output: Path) -> Iterator[None]:
    path = output.with_name(f"{output.name}.lock")
    lock = filelock.FileLock(path, blocking=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise _taken(output) from None
    except OSError as error:
        # File systems have many ways to say that they cannot lock. Any other fault stops the lease too.
        if error.errno in _FORBIDDEN:
            raise
    try:
        yield
    finally:
        # Removed while still held, so that the next run locks a new file and not one about to go.
        with suppress(OSError):
            path.unlink()
        lock.release()


@contextmanager
def _lease(output: Path) -> Iterator[Callable[[], None]]:
    path = output.with_name(f"{output.name}.lease")
    lost, in_main_thread = threading.Event(), threading.current_thread() is threading.main_thread()

    def stop_writing(_: object) -> None:
        """This ends a wait, too. It does nothing where Ctrl-C is ignored."""
        is_news = not lost.is_set()
        lost.set()
        if is_news and in_main_thread:
            _thread.interrupt_main()

    def require_lease() -> None:
        # The file is asked, since a run that wakes from a suspension may get here before its heartbeat does.
        if lost.is_set() or getattr(lease.owner, "token", None) != token:
            lost.set()
            raise loss

    lease = filelock.SoftFileLease(
        path, lease_duration=_LEASE_SECONDS, heartbeat_interval=_LEASE_SECONDS / _RENEWALS, on_compromise=stop_writing
    )
    loss = OSError(f"this run has lost {path.name}, so another may be writing the same output")
    _take(lease, path, output)
    token = lease.token
    try:
        yield require_lease
    finally:
        lease.release()
        if lost.is_set():
            raise loss


def _take(lease: filelock.SoftFileLease, path: Path, output: Path) -> None:
    """The lease of a dead process on this machine is taken at once. Any other is watched for a renewal."""
    first_seen, start = _renewed_at(path), time.monotonic()
    explained = False

    def is_renewed() -> bool:
        nonlocal explained
        if not explained and time.monotonic() - start > _LEASE_SECONDS / 10:
            explained = True
            warnings.warn(f"Waiting up to {_LEASE_SECONDS:.0f} s to be sure that the last run has died.", stacklevel=1)
        return _renewed_at(path) not in (first_seen, None)

    try:
        lease.acquire(timeout=2 * _LEASE_SECONDS, cancel_check=is_renewed)
    except filelock.Timeout:
        raise _taken(output) from None


def _renewed_at(path: Path) -> int | None:
    try:
        return path.stat().st_mtime_ns
    except FileNotFoundError:
        return None


def _taken(output: Path) -> ValueError:
    return ValueError(f"Another run is writing {output}. Wait for it, or choose another output.")

"""Writing a file so that readers find the old one or the new one, never half of either."""

import glob
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

_TAG_LENGTH = 8


@contextmanager
def replacing(path: str | os.PathLike[str], last_check: Callable[[], None] = lambda: None) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` if neither the block nor `last_check` raises."""
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"{target} is a folder. Give the name of a file.")
    if target.exists() and not target.is_file():
        # A pipe or a device such as /dev/stdout is there to be written to, not replaced.
        yield target
        return
    target = target.resolve()  # Write through a symbolic link.
    require_writable_folder(target)
    temporary = target.with_name(f"{target.name}.{uuid.uuid4().hex[:_TAG_LENGTH]}.tmp")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        last_check()
        temporary.replace(target)
        _sync_folder(target.parent)
    finally:
        temporary.unlink(missing_ok=True)


def require_writable_folder(path: Path) -> None:
    """Refuse a path in a folder that is missing or read-only."""
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path.name}: there is no folder {path.parent}.")
    if not os.access(path.parent, os.W_OK):
        raise ValueError(f"Cannot write {path.name}: the folder {path.parent} is read-only.")


def remove_leftovers(path: Path) -> None:
    """Delete the temporary files of killed writers. The caller must be the only writer of `path`."""
    for leftover in path.parent.glob(f"{glob.escape(path.name)}.{'[0-9a-f]' * _TAG_LENGTH}.tmp"):
        leftover.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut, where the system lets a folder be synced."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError:
        pass

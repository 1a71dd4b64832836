"""The data files that a function reads. They cannot be copied with it, but a change to one can be noticed."""

import functools
import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from filters._tracing.copying import is_library_file

_OPENED = ContextVar[set[str] | None]("opened", default=None)


@contextmanager
def noting_files() -> Iterator[set[str]]:
    """Yields a set that gains the files that this thread opens for reading meanwhile."""
    _listen()
    token = _OPENED.set(files := set[str]())
    try:
        yield files
    finally:
        _OPENED.reset(token)


def content_hash(file: str) -> str | None:
    """None if it is no ordinary file, or cannot be read."""
    try:
        if not Path(file).is_file() or not Path(file).stat().st_size:
            return None
        with Path(file).open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return None


@functools.cache
def _listen() -> None:
    sys.addaudithook(_on_event)


def _on_event(event: str, details: tuple[Any, ...]) -> None:
    if event != "open" or (files := _OPENED.get()) is None:
        return
    name, _, flags = details
    if isinstance(name, str | os.PathLike) and not flags & (os.O_WRONLY | os.O_RDWR):
        file = str(Path(name).absolute())
        if not is_library_file(file) and not file.endswith((".py", ".pyc", ".nbi", ".nbc")):
            files.add(file)

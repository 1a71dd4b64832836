"""Where a view may be written."""

from __future__ import annotations

import os
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline._store.writing.atomic import replacing

if TYPE_CHECKING:
    from pipeline._api.results import Results

# How a results file begins, and how the checkpoint of an unfinished run does.
_SIGNATURES = (b"\x89HDF", b"odesweep checkpoint")


def writing_beside(results: Results, path: str | os.PathLike[str]) -> AbstractContextManager[Path]:
    """`replacing(path)`, unless a slip of the hand would put a view in the place of results."""
    target = Path(path)
    if target.resolve() == Path(results.path).resolve() or _holds_results(target):
        raise ValueError(f"{target} is a results file, which this would replace. Give another name.")
    return replacing(target)


def _holds_results(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(32).startswith(_SIGNATURES)

"""Where a view may be written."""

from __future__ import annotations

import os
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline._store.destination import holds_results
from pipeline._store.writing.atomic import replacing

if TYPE_CHECKING:
    from pipeline._api.results import Results


def writing_beside(results: Results, path: str | os.PathLike[str]) -> AbstractContextManager[Path]:
    """`replacing(path)`, unless a slip of the hand would put a view in the place of results."""
    target = Path(path)
    if target.resolve() == Path(results.path).resolve() or holds_results(target):
        raise ValueError(f"{target} is a results file, which this would replace. Give another name.")
    return replacing(target)

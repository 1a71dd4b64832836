"""`merge`: several results files as one, from Python."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path

from dask.system import CPU_COUNT

from pipeline._api.results import Results, open_results
from pipeline._api.study import Study
from pipeline._store.destination import Destination
from pipeline._store.merging.merge import Merged, merge_files
from pipeline._sweep.rechecking import changed_problems


def merge(
    paths: Iterable[str | os.PathLike[str]],
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    study: Study | str | os.PathLike[str] | None = None,
) -> Results:
    """Write the cells of all `paths` to `path`: the parts of one study, or studies that differ in problems or labels.

    A folder among `paths` stands for the results files in it, and an unfinished run gives the cells that it has.
    Cells that no file has are pending, and `run` solves them. A file that is damaged or does not fit the others raises
    ValueError, and so does a merge that would lose results already at `path`, unless `overwrite` is set.

    With `study`, the result is that study, and a file that has cells of another raises ValueError.
    """
    if isinstance(paths, str | os.PathLike):
        raise ValueError(f"Expected a list of files or folders; received the one path {paths!r}.")
    for note in merge_into(paths, path, overwrite=overwrite, study=study).notes:
        warnings.warn(note, stacklevel=2)
    return open_results(path)


def merge_into(
    paths: Iterable[str | os.PathLike[str]],
    path: str | os.PathLike[str],
    *,
    overwrite: bool,
    study: Study | str | os.PathLike[str] | None,
) -> Merged:
    """What `merge` and the command share."""
    resolved = None if study is None else (study if isinstance(study, Study) else Study.load(study))._resolved
    files, output = [Path(each) for each in paths], Destination(path)
    return merge_files(files, output, overwrite=overwrite, threads=CPU_COUNT, study=resolved, recheck=changed_problems)

"""`merge`: several results files as one, from Python."""

import os
import warnings
from collections.abc import Iterable
from pathlib import Path

from dask.system import CPU_COUNT

from pipeline._api.results import Results, open_results
from pipeline._store.destination import Destination
from pipeline._store.merging import merge_files


def merge(paths: Iterable[str | os.PathLike[str]], path: str | os.PathLike[str], *, overwrite: bool = False) -> Results:
    """Write the cells of all `paths` to `path`: the parts of one study, or studies that differ in problems or labels.

    Cells that no file has are pending, and `run` solves them. A file that is damaged or does not fit the others raises
    ValueError, and so does a merge that would lose results already at `path`, unless `overwrite` is set.
    """
    if isinstance(paths, str | os.PathLike):
        raise ValueError(f"Expected a list of files, such as Path().glob('part*.nc'); received the one path {paths!r}.")
    output = Destination(path)
    merged = merge_files([Path(each) for each in paths], output, overwrite=overwrite, threads=CPU_COUNT)
    for note in merged.notes:
        warnings.warn(note, stacklevel=2)
    return open_results(output.path)

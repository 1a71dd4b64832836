"""`run`: a study, from Python."""

import os
from contextlib import nullcontext
from typing import TYPE_CHECKING

from dask.system import CPU_COUNT
from rich.console import Console

from filters._internal import whole_number
from pipeline._api.results import Results, open_results
from pipeline._api.study import Study
from pipeline._store.destination import Destination
from pipeline._sweep.executors import Executor, LocalThreads
from pipeline._sweep.parts import Part
from pipeline._sweep.progress import Progress
from pipeline._sweep.sweep import sweep

if TYPE_CHECKING:
    from distributed import Client


def run(
    study: Study | str | os.PathLike[str],
    path: str | os.PathLike[str],
    client: "Client | None" = None,
    *,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
    part: tuple[int, int] | None = None,
) -> Results:
    """Solve the cells of `study` that `path` does not have yet, and write them all to it.

    The work goes to `client` if there is one, and otherwise to `workers` local threads, one per core by
    default. An interrupted run carries on when called again. A run that would drop or replace stored cells
    raises ValueError, unless `overwrite` is set. Cells that fail are marked so; `Results.notes` says why.

    With `part=(3, 16)`, only the third of sixteen parts is solved, and the other cells stay pending. `merge` joins the
    files of the parts.
    """
    if client is not None and workers is not None:
        raise ValueError("workers is the number of local threads, so it cannot be given with a client.")
    which = None if part is None else Part.checked(part)
    study = study if isinstance(study, Study) else Study.load(study)
    display = Progress(Console(stderr=True) if progress else None)
    threads = CPU_COUNT if workers is None else whole_number("workers", workers, 1)
    executor: Executor = LocalThreads(threads)
    if client is not None:
        from pipeline._cluster.clusters import client_workers

        executor = client_workers(client, display)
    output = Destination(path)
    sweep(
        study._resolved,
        output,
        lambda: nullcontext(executor),
        display,
        overwrite=overwrite,
        threads=threads,
        part=which,
    )
    return open_results(output.path)

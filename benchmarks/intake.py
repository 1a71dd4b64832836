"""How many cells a second one driver can take in from its workers.

    python benchmarks/intake.py [--cells 1000000]

The driver does its part in one core, so its processor time per cell is what limits a cluster. The workers here solve
nothing, and at once send back results of the real size. With real solves, the driver's time goes mostly to Dask's
upkeep, which grows with the seconds and not with the cells, and the rest is too small to measure.
"""

import argparse
import dataclasses
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from _sweeps import write_study

from pipeline import Study
from pipeline._cluster import dispatcher
from pipeline._cluster.clusters import local_processes
from pipeline._store.destination import Destination
from pipeline._store.solved import Solved
from pipeline._sweep.batches import Batch
from pipeline._sweep.executors import Executor
from pipeline._sweep.progress import Progress
from pipeline._sweep.sweep import sweep
from pipeline._sweep.tasks import Prepared, lost

STEPS, POINTS, COMPONENTS, REPEATS = 1_000, 200, 2, 7


def made_up(points: int, batch: Batch, prepared: Prepared) -> Solved:
    values = np.ones((2 * len(batch.cells) + len(batch.reference_grids)) * points * COMPONENTS)
    blank = lost(batch, "")
    solved = {"status": np.zeros_like(blank.status), "failures": (), "reference": prepared.summary, "values": values}
    return dataclasses.replace(blank, reference_grids=batch.reference_grids, **solved)


def driver_seconds(workers: Executor, folder: Path, cells: int, points: int) -> float:
    study, seconds = Study.load(folder / write_study(folder, thetas=cells // 10, steps=STEPS, points=points)), []

    @contextmanager
    def timed() -> Iterator[Executor]:
        started = time.process_time()
        yield workers
        seconds.append(time.process_time() - started)

    with mock.patch.object(dispatcher, "solve_batch", partial(made_up, points)):
        sweep(study._resolved, Destination(folder / "study.nc"), timed, Progress(), overwrite=False, threads=2)
    return seconds[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=1_000_000)
    most = parser.parse_args().cells
    with tempfile.TemporaryDirectory() as name, local_processes(2) as workers:
        for points, cells in ((0, most), (POINTS, most // 20)):
            _, *rates = (cells / driver_seconds(workers, Path(name), cells, points) for _ in range(1 + REPEATS))
            spread = f"from {min(rates):,.0f} to {max(rates):,.0f}"
            print(f"{points:>3} points: the driver takes in {statistics.median(rates):,.0f} cells/s ({spread})")


if __name__ == "__main__":
    main()

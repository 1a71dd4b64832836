"""How a sweep grows with its cells and shrinks with its workers.

    python benchmarks/scale.py [--cells 1000000] [--steps 1000]

A million cells need 12 GB of room in the temporary folder.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from _sweeps import ODESWEEP, Measured, fill_the_cache, measure, write_study

from pipeline import Study, open_results
from pipeline._cluster.clusters import local_processes
from pipeline._store.destination import Destination
from pipeline._sweep.executors import Executor
from pipeline._sweep.progress import Progress
from pipeline._sweep.sweep import sweep

POINTS = 200


def run(folder: Path, cells: int, steps: int, points: int, *options: object) -> Measured:
    study = write_study(folder, thetas=cells // 10, steps=steps, points=points)
    measured = measure(ODESWEEP, "run", study, "--no-report", *options, folder=folder)
    print(
        f"{cells:>9,} cells, {points:>3} points, {' '.join(map(str, options)):<24}{measured.seconds:6.1f} s, "
        f"largest process {measured.peak_bytes / 1e9:.2f} GB, "
        f"file {(folder / 'study.nc').stat().st_size / 1e9:.2f} GB"
    )
    return measured


def rates(folder: Path, cells: int, steps: int, points: int) -> None:
    """To set beside the driver's rate, from intake.py."""
    study = Study.load(folder / write_study(folder, thetas=cells // 10, steps=steps, points=points))
    solved_at = []

    @contextmanager
    def timed_workers() -> Iterator[Executor]:
        with local_processes(2) as workers:
            yield workers
        solved_at.append(time.perf_counter())

    sweep(study._resolved, Destination(folder / "study.nc"), timed_workers, Progress(), overwrite=False, threads=2)
    assembly = time.perf_counter() - solved_at[0]
    solving = float(open_results(folder / "study.nc").summary.seconds.sum())
    print(
        f"{points:>3} points: a worker solves {cells / solving:,.0f} cells/s, and "
        f"assembly in two threads writes {cells / assembly:,.0f} cells/s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=1_000_000)
    parser.add_argument("--steps", type=int, default=1_000)
    cells, steps = (options := parser.parse_args()).cells, options.steps
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fill_the_cache(folder)
        for points in (0, POINTS):
            tenth = run(folder, cells // 10, steps, points, "--workers", 2)
            two = run(folder, cells, steps, points, "--workers", 2)
            one = run(folder, cells, steps, points, "--workers", 1)
            run(folder, cells, steps, points, "--workers", 2, "--processes")
            print(f"Ten times the cells take {two.seconds / tenth.seconds:.1f} times as long.")
            print(f"Two workers are {one.seconds / two.seconds:.2f} times as fast as one.")
            rates(folder, cells // 2, steps, points)


if __name__ == "__main__":
    main()

"""The time of `odesweep run` on one worker, as a multiple of the time that its solves take.

    python benchmarks/sweep_overhead.py [--scale 1]

The whole command is timed: start-up, references, errors, scheduling, checkpoint, file and verdict.
The solves' own time is the sum of `seconds` in the file.
"""

import argparse
import tempfile
from pathlib import Path

import xarray as xr
from _sweeps import ODESWEEP, fill_the_cache, measure, write_study

# Thetas, steps, stored points.
SWEEPS = [
    (2_000, 50_000, 200),
    (20_000, 5_000, 200),
    (100_000, 1_000, 0),
    (100_000, 1_000, 200),
    (500_000, 20, 0),
    (500_000, 20, 200),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of cells")
    scale = parser.parse_args().scale
    print(f"{'cells':>10} {'steps':>7} {'points':>7} {'solves':>9} {'command':>9} {'ratio':>6}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fill_the_cache(folder)
        for thetas, steps, points in SWEEPS:
            study = write_study(folder, thetas=round(thetas * scale), steps=steps, points=points)
            total = measure(ODESWEEP, "run", study, "--no-report", "--workers", 1, folder=folder).seconds
            with xr.open_dataset(folder / "study.nc") as summary:
                cells, solving = int(summary.seconds.count()), float(summary.seconds.sum())
            print(f"{cells:>10,} {steps:>7,} {points:>7} {solving:>7.1f} s {total:>7.1f} s {total / solving:>6.2f}")


if __name__ == "__main__":
    main()

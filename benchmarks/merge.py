"""How long `odesweep merge` takes over the parts of a study with trajectories, beside `cp` of the same files.

    python benchmarks/merge.py [--cells 1000000] [--parts 64] [--folder KEEP_THE_PARTS_HERE]

A million cells need 7 GB of room. A merge ends by waiting for the disk and `cp` does not, so `cp` is timed both ways.
"""

import argparse
import os
import shutil
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from _sweeps import ODESWEEP, measure, write_study

from pipeline import Study, open_results, run

STEPS, POINTS, REPEATS = 200, 200, 3  # Only the stored points matter to a merge, so the solves are kept short.


def make_parts(folder: Path, cells: int, n_parts: int) -> list[str]:
    study = Study.load(folder / write_study(folder, thetas=cells // 10, steps=STEPS, points=POINTS))
    names = [f"part{number}of{n_parts}_{cells}.nc" for number in range(1, n_parts + 1)]
    for number, name in enumerate(names, start=1):
        if not (folder / name).exists():
            run(study, folder / name, part=(number, n_parts))
    return names


def compare(folder: Path, parts: list[str]) -> None:
    copies, merges, copy_seconds, synced_seconds = folder / "copies", [], [], []
    for _ in range(REPEATS):
        copies.mkdir()
        os.sync()
        started = time.perf_counter()
        copy_seconds.append(measure("cp", *parts, copies, folder=folder).seconds)
        os.sync()
        synced_seconds.append(time.perf_counter() - started)
        shutil.rmtree(copies)
        os.sync()
        merges.append(measure(ODESWEEP, "merge", *parts, "-o", "merged.nc", folder=folder))
        assert (open_results(folder / "merged.nc").summary.status == 0).all()
        (folder / "merged.nc").unlink()

    merge_seconds = [each.seconds for each in merges]
    print(f"{len(parts)} parts, {sum((folder / name).stat().st_size for name in parts) / 1e9:.2f} GB")
    for name, seconds in {"merge": merge_seconds, "cp": copy_seconds, "cp and sync": synced_seconds}.items():
        print(f"{name:<12}{statistics.median(seconds):5.1f} s, the median of {', '.join(f'{s:.1f}' for s in seconds)}")
    ratios = (statistics.median(merge_seconds) / statistics.median(each) for each in (copy_seconds, synced_seconds))
    print("A merge takes {:.1f} times as long as cp, and {:.1f} times as long as cp and sync.".format(*ratios))
    print(f"It holds {max(each.peak_bytes for each in merges) / 1e9:.2f} GB.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=1_000_000)
    parser.add_argument("--parts", type=int, default=64)
    parser.add_argument("--folder", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.folder or Path(temporary)
        folder.mkdir(exist_ok=True)
        # In a process of its own, or the peak memory of this one would be counted as that of the commands it starts.
        with ProcessPoolExecutor(1) as pool:
            parts = pool.submit(make_parts, folder, options.cells, options.parts).result()
        compare(folder, parts)


if __name__ == "__main__":
    main()

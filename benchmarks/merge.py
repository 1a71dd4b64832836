"""What share of a study's processor time goes to `odesweep merge`, when it is run in parts.

    python benchmarks/merge.py [--cells 200000] [--parts 8] [--study atlas]

Without a --study, the cells are those of scale.py, with trajectories. They are so cheap that the share is at its
largest, and 200,000 of them need 1.5 GB of room.
"""

import argparse
import os
import tempfile
from pathlib import Path

from _sweeps import ODESWEEP, fill_the_cache, measure, write_study

STEPS, POINTS = 1_000, 200


def processor_seconds(*arguments: object, folder: Path) -> tuple[float, int]:
    """Of one command, with the most bytes that it held."""
    before = os.times()
    peak_bytes = measure(ODESWEEP, *arguments, folder=folder).peak_bytes
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system, peak_bytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=200_000)
    parser.add_argument("--parts", type=int, default=8)
    parser.add_argument("--study", help="a built-in study")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, total = Path(name), options.parts
        (folder / "parts").mkdir()
        fill_the_cache(folder)
        study = options.study or write_study(folder, thetas=options.cells // 10, steps=STEPS, points=POINTS)
        parts = [
            processor_seconds("run", study, "--part", f"{number}/{total}", "-o", f"parts/{number}.nc", folder=folder)[0]
            for number in range(1, total + 1)
        ]
        merge, peak_bytes = processor_seconds("merge", "parts", "--study", study, "-o", "merged.nc", folder=folder)
        size = (folder / "merged.nc").stat().st_size
    print(f"The {total} parts take {sum(parts):.0f} s in all, and the longest {max(parts):.1f} s.")
    print(f"The merge takes {merge:.1f} s, which is {merge / (merge + sum(parts)):.0%} of the whole.")
    print(f"It writes {size / 1e9:.2f} GB, and holds {peak_bytes / 1e9:.2f} GB.")


if __name__ == "__main__":
    main()

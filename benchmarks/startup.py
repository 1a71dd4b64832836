"""How long a user waits: for `--help`, and for the paper's study with an empty cache and with a full one.

python benchmarks/startup.py
"""

import sys
import tempfile
from pathlib import Path

from _sweeps import ODESWEEP, measure


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        commands = [(sys.executable, "-c", "import numpy"), (ODESWEEP, "--help")]
        rounds = [[measure(*command, folder=folder).seconds for command in commands] for _ in range(9)]
        numpy, usage = map(min, zip(*rounds, strict=True))
        print(f"odesweep --help: {usage:.3f} s, {usage / numpy:.2f} times `import numpy`")

        for situation, options in [("empty cache", ()), ("full cache", ()), ("full cache", ("--no-report",))]:
            (folder / "paper.nc").unlink(missing_ok=True)
            command = ("run", "paper", *options)
            seconds = measure(ODESWEEP, *command, folder=folder, NUMBA_CACHE_DIR=str(folder / "cache")).seconds
            print(f"odesweep {' '.join(command)}, {situation}: {seconds:.1f} s")


if __name__ == "__main__":
    main()

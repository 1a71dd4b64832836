"""How long each first use takes with an empty kernel cache.

    python benchmarks/first_run.py [--against OTHER_CHECKOUT] [--repeats N]

The paper's study is compared with the other checkout's, and every other use with its first `ek1` solve.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from _sweeps import ODESWEEP, measure

HERE = Path(__file__).resolve().parents[1]
STUDY = '[problems.hires]\nbase = "hires"\n[output]\nbaselines = ["DOP853", "lsoda"]\n'


def solving(arguments: str) -> tuple[str, ...]:
    return sys.executable, "-c", f"from filters import *; solve(problems.get('lotka_volterra'), {arguments})"


PAPER, EK1 = "odesweep run paper", "ek1"
USES = {
    PAPER: (ODESWEEP, "run", "paper"),
    "ek0": solving("IOUP(3, -1), 0.01"),
    EK1: solving("IOUP(3, -1), 0.01, method='ek1'"),
    "rtol": solving("IOUP(3, -1), rtol=1e-6"),
    "no prior": solving("times=[1]"),
    "smooth": solving("IOUP(3, -1), 0.01, smooth=True"),
    'rate="jacobian"': solving("IOUP(3, rate='jacobian'), 0.01"),
    "a study with no grid": (ODESWEEP, "run", "study.toml"),
}


class Times(NamedTuple):
    seconds: float
    cpu: float  # of all its processes
    again: float  # the seconds of the same work with the cache that it has filled

    def __str__(self) -> str:
        return f"{self.seconds:4.1f} s ({self.cpu:4.1f} s of CPU; {self.again:4.1f} s when cached)"


def first_use(use: str, checkout: Path) -> Times:
    with tempfile.TemporaryDirectory() as name:

        def run(folder: Path) -> float:
            folder.mkdir()
            (folder / "study.toml").write_text(STUDY)
            return measure(*USES[use], folder=folder, PYTHONPATH=str(checkout), NUMBA_CACHE_DIR=name).seconds

        before, seconds, after = os.times(), run(Path(name, "first")), os.times()
        cpu = after.children_user + after.children_system - before.children_user - before.children_system
        return Times(seconds, cpu, run(Path(name, "second")))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--against", type=Path, metavar="OTHER_CHECKOUT")
    parser.add_argument("--repeats", type=int, default=3, metavar="N", help="the shortest run counts")
    options = parser.parse_args()
    other = options.against and options.against.resolve()
    if other and not (other / "filters").is_dir():
        parser.error(f"{other} is not a checkout of odesweep.")

    theirs: dict[str, Times] = {}
    for use in sorted(USES, key=lambda use: use not in (PAPER, EK1)):
        checkouts = [HERE, other] if other and use in (PAPER, EK1) else [HERE]
        # In turns, so that both meet the same load on the machine.
        rounds = [[first_use(use, checkout) for checkout in checkouts] for _ in range(options.repeats)]
        ours, *others = map(min, zip(*rounds, strict=True))
        line = f"{use:22}{ours}"
        if others:
            theirs[use] = others[0]
            print(f"{'the other checkout':22}{others[0]}")
        if other:
            yardstick = PAPER if use == PAPER else EK1
            line += f"  {theirs[yardstick].seconds / ours.seconds:.2f}× as fast as the other's {yardstick}"
        print(line, flush=True)


if __name__ == "__main__":
    main()

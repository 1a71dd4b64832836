"""Runs the command line as a user does, for the benchmarks of the pipeline."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

ODESWEEP = str(Path(sys.executable).with_name("odesweep"))


class Measured(NamedTuple):
    seconds: float
    peak_bytes: int  # Of the largest process.


def measure(*command: object, folder: Path, **environment: str) -> Measured:
    started = time.perf_counter()
    process = subprocess.Popen(
        list(map(str, command)),
        cwd=folder,
        env=os.environ | environment,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
    )
    with process.stderr as errors:
        message = errors.read().decode()
    # The peak that `wait4` gives covers the children that the process waited for, such as its workers.
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command} failed:\n{message}")
    return Measured(time.perf_counter() - started, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))


def write_study(folder: Path, *, thetas: int, steps: int, points: int) -> str:
    """Ten cells for each theta: DETEST B1, which has two components, with two priors and five orders."""
    span = min(0.005 * steps, 20)
    (folder / "study.toml").write_text(
        f"""
        [grid]
        prior = ["ioup", "matern"]
        theta = {{ from = -0.01, to = -3, num = {thetas}, scale = "log" }}
        q = [1, 2, 3, 4, 5]
        h = {span / steps}
        [output]
        trajectory_points = {points}
        [problems.predators]
        base = "detest_b1"
        t_span = [0, {span}]
        """
    )
    (folder / "study.nc").unlink(missing_ok=True)
    return "study.toml"


def fill_the_cache(folder: Path) -> None:
    study = write_study(folder, thetas=2, steps=20, points=2)
    measure(ODESWEEP, "run", study, "--no-report", folder=folder)

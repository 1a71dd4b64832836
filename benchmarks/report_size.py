"""Time and size of the verdict, the report and the CSV file for a study of a million cells.

python benchmarks/report_size.py [--problems 25] [--thetas 667]
"""

import argparse
import io
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from rich.console import Console

import pipeline
from pipeline._views.csv_file import write_csv
from pipeline._views.report import write_report
from pipeline._views.verdict import print_verdict


def study(n_problems: int, n_thetas: int) -> pipeline.Study:
    """Short solves, since the views are what is measured; two components, so that every plot is drawn."""
    damping = np.linspace(0.1, 2, n_problems).tolist()
    oscillator = {
        "equations": ["x' = y", "y' = -x - c*y"],
        "initial": {"x": 1, "y": 0},
        "params": {"c": damping},
        "t_span": [0, 5],
    }
    return pipeline.Study(
        problem={"oscillator": oscillator},
        prior=["iwp", "ioup", "matern"],
        theta={"from": -0.01, "to": -100, "num": n_thetas, "scale": "log"},
        q=[1, 2, 3, 4],
        h=[0.5, 0.25, 0.125, 0.1, 0.05],
        trajectory_points=21,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", type=int, default=25)
    parser.add_argument("--thetas", type=int, default=667)
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        results = pipeline.run(study(arguments.problems, arguments.thetas), folder / "study.nc")
        print(f"{results.summary.status.size:,} cells, {arguments.problems} problems")
        views = {
            "verdict": lambda _: print_verdict(results, Console(file=io.StringIO())),
            "report": lambda path: write_report(results, path),
            "csv": lambda path: write_csv(results, path),
        }
        for view, write in views.items():
            path, start = folder / view, time.perf_counter()
            write(path)
            size = f"{path.stat().st_size / 1e6:8.1f} MB" if path.exists() else ""
            print(f"{view:8}{time.perf_counter() - start:6.1f} s{size}")
    print(f"peak memory, the sweep included: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")


if __name__ == "__main__":
    main()

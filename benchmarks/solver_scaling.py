"""How the time of `solve` grows when steps, cells or components are ten times the usual number."""

import numpy as np
from timing import best_seconds

from filters import IOUP, Matern, problems, solve

USUAL = {"steps": 1000, "cells": 256, "components": 10}


def nanoseconds(prior: type, method: str, steps: int, cells: int, components: int) -> float:
    problem = problems.get("reaction_diffusion", size=components, stiffness=10)
    thetas = np.linspace(-5, -0.1, cells)
    return 1e9 * best_seconds(lambda: solve(problem, prior(3, thetas), 2 / steps, method=method), 3)


def main() -> None:
    print("| prior, method | ns per cell and step | " + " | ".join(f"10× {name}" for name in USUAL) + " |")
    print("|---|--:|--:|--:|--:|")
    for prior, method in ((IOUP, "ek0"), (Matern, "ek0"), (IOUP, "ek1_diagonal")):
        usual = nanoseconds(prior, method, **USUAL)
        ratios = [nanoseconds(prior, method, **USUAL | {name: 10 * size}) / usual for name, size in USUAL.items()]
        cost = usual / USUAL["steps"] / USUAL["cells"]
        print(f"| {prior.__name__}, {method} | {cost:.0f} | " + " | ".join(f"{r:.1f}×" for r in ratios) + " |")


if __name__ == "__main__":
    main()

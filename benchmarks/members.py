"""Many starts of DETEST B1 in one call, against a loop over `solve`; and the memory of 100,000."""

import resource
import sys

import numpy as np
from timing import best_seconds

from filters import IWP, Problem, problems, solve

MEMBERS, MANY = 1024, 100_000
OPTIONS = {"prior": IWP(5), "rtol": 1e-6, "method": "ek1", "times": np.linspace(2, 20, 10)}


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def predators(t: float, x: np.ndarray, growth: float) -> list[float]:
    return [growth * (x[0] - x[0] * x[1]), x[0] * x[1] - x[1]]


def main() -> None:
    problem, random = problems.get("detest_b1"), np.random.default_rng(0)
    starts = random.uniform(0.9, 1.1, MEMBERS)
    together = best_seconds(lambda: solve(problem, initial={"x0": starts}, **OPTIONS), repeats=3)
    looped = best_seconds(lambda: [solve(problem, initial={"x0": x}, **OPTIONS) for x in starts], repeats=1)
    print(f"{MEMBERS:,} members: {together:.2f} s in one call, {looped:.2f} s in a loop ({looped / together:.1f}×)")

    function = Problem(predators, problem.x0, problem.t_span, args=(2.0,))
    refit = best_seconds(lambda: solve(function, params={"growth": random.uniform(1.9, 2.1)}, **OPTIONS), repeats=20)
    print(f"A function with a new parameter: {1e3 * refit:.1f} ms, against {1e3 * looped / MEMBERS:.1f} for equations")

    before, post = peak_megabytes(), solve(problem, initial={"x0": random.uniform(0.9, 1.1, MANY)}, **OPTIONS)
    peaks, results = f"{before:.0f} MB before and {peak_megabytes():.0f} MB after", 2e-6 * post.mean.nbytes
    print(f"{MANY:,} members, with {results:.0f} MB of results: the process's peak was {peaks}")


if __name__ == "__main__":
    main()

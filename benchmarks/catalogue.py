"""The seconds to a given accuracy on the DETEST and hard problems, over those of SciPy's solvers.

The accuracy and the rules are those of classical.py. SciPy calls our compiled f, which is quicker than most in Python.
"""

import warnings
from functools import partial

import numpy as np
from classical import POINTS, seconds_to_reach
from error_bars import NAMES
from scipy.integrate import solve_ivp

from filters import problems, solve
from filters._equations.first_order import FirstOrder
from filters._internal import compute_reference, find_character


def timed(name):
    problem = problems.get(name)
    reference, stiff, (t0, t1) = compute_reference(problem), find_character(problem).stiff, problem.t_span
    times = np.geomspace(1e-4, t1, POINTS) if name == "robertson" else np.linspace(t0, t1, POINTS + 1)[1:]
    ode, sizes = FirstOrder(problem._field, problem._start, problem.t_span), np.tile(reference.ranges, problem.order)

    def ours(rtol):
        return solve(problem, rtol=rtol, times=times).mean

    def by_scipy(method, rtol):
        found = solve_ivp(ode.f, (t0, t1), ode.start, method, times, rtol=rtol, atol=rtol * sizes / 1000)
        return np.transpose(found.y)[..., : problem.dimension]

    solvers = {"ours": ours} | {key: partial(by_scipy, key) for key in ("LSODA", "Radau" if stiff else "DOP853")}
    return stiff, {key: seconds_to_reach(solvers[key], reference.at(times), reference.ranges) for key in solvers}


def main():
    warnings.simplefilter("ignore")
    ratios = {}
    for name in NAMES:
        stiff, seconds = timed(name)
        print(f"{name}, in ms:", "; ".join(f"{key} {1e3 * value:.3g}" for key, value in seconds.items()), flush=True)
        for key in list(seconds)[1:]:
            ratios.setdefault(("stiff" if stiff else "not stiff", key), []).append(seconds["ours"] / seconds[key])
    for (kind, key), found in ratios.items():
        low, median, high = np.nanquantile(found, [0, 0.5, 1], method="nearest")
        lost = f"slower on {np.sum(np.greater(found, 1))} of {len(found)}"
        print(f"{kind}, our time over {key}'s: median {median:.2g}, from {low:.2g} to {high:.2g}; {lost}")


if __name__ == "__main__":
    main()

"""How well error bars hold on the DETEST and hard problems, and what it costs to check them.

This is the IWP at q = 3 and 5, under every method that suits the problem.
"""

import functools
import itertools
import time
import warnings

import numpy as np

from filters import IWP, problems, solve
from filters._internal import compute_reference, find_character

HARD = ("robertson", "hires", "oregonator", "relaxation", "pollution", "arenstorf", "pleiades", "brusselator")
NAMES = [name for name in problems.names() if name.startswith("detest_") or name in HARD]
RTOLS = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
DENSE_UP_TO = 20  # components, for ek1
KNOWN = 10  # times the reference's error: a component with a smaller error and std cannot be judged


def judged(posterior, weights, reference):
    """For each component: the RMS over time of error/std, the share of time in the 95% band, and the median."""
    error, std = np.abs(posterior.mean - reference.at(posterior.t))[1:], posterior.std[1:]
    known = reference.scaled_error * reference.units
    ratios = (error / np.hypot(std, known))[:, np.sqrt(weights @ np.maximum(error, std) ** 2) > KNOWN * known]
    order = ratios.argsort(axis=0)
    middle = (weights[order].cumsum(axis=0) < 0.5).sum(axis=0)
    medians = np.take_along_axis(ratios, order, axis=0)[middle, np.arange(len(middle))]
    return np.c_[np.sqrt(weights @ ratios**2), weights @ (ratios <= 1.96), medians]


def main():
    warnings.simplefilter("ignore")
    rows, costs, stopped = {}, [], []
    for name in NAMES:
        problem = problems.get(name)
        reference, times = compute_reference(problem), np.linspace(*problem.t_span, 201)
        methods = [
            *["ek1"] * (problem.dimension <= DENSE_UP_TO),
            "ek1_block",
            *["ek0"] * (not find_character(problem).stiff),
        ]
        for method, q, rtol in itertools.product(methods, (3, 5), RTOLS):
            call = functools.partial(solve, problem, IWP(q), rtol=rtol, method=method)
            started = time.process_time()
            plain = call(calibration="componentwise")
            between = time.process_time()
            checked = call(calibration="checked")
            costs.append((time.process_time() - between) / (between - started))
            if checked.diverged:
                stopped.append((name, method, q, rtol))
                continue
            steps = np.diff(checked.t) / np.ptp(checked.t)
            found = {"componentwise": judged(plain, steps, reference), "checked": judged(checked, steps, reference)}
            if rtol == 1e-5:
                smoothed = call(calibration="checked", smooth=True, times=times)
                found["checked, smoothed, at 200 times"] = judged(smoothed, np.full(200, 1 / 200), reference)
            for key, values in found.items():
                rows.setdefault((key, method), []).append(values)
    print("| calibration | method | components | within 3× | too narrow | 95% band covers | median error/std |")
    for key, values in sorted(rows.items()):
        rms, covered, median = np.concatenate(values).T
        shares = np.mean((rms > 1 / 3) & (rms < 3)), np.mean(rms >= 3), covered.mean()
        print("", *key, len(rms), *(f"{s:.1%}" for s in shares), f"{np.median(median):.2f} |", sep=" | ")
    print(f"Time over that of componentwise: median {np.median(costs):.2f}, 90% below {np.quantile(costs, 0.9):.2f}.")
    print("Gave up:", stopped)


if __name__ == "__main__":
    main()

"""`solve(problem, times=…)` beside libRoadRunner and SciPy's LSODA, and what else a small solve costs.

    pip install libroadrunner
    python benchmarks/one_call.py

Each solver takes the loosest power of ten for rtol at which no component is off by more than 1e-5 of its range, at 40
times. libRoadRunner and odesweep read the same SBML, and SciPy calls a Python function. Compiling is not counted.
"""

import re
import tempfile
from functools import partial
from pathlib import Path

import libsbml
import numpy as np
import roadrunner
from classical import POINTS, seconds_to_reach
from scipy.integrate import solve_ivp
from timing import best_seconds

from filters import IWP, Problem, solve

MEMBERS = 1024


def cascade(levels):
    """Kinases, each of which activates the next. The last inhibits the first."""
    sources = [f"k/(1 + (4*x{levels - 1})^2)", *(f"2*x{i}" for i in range(levels - 1))]
    return [f"{source}*(1 - x{i})/(1.1 - x{i}) - 0.8*x{i}/(0.2 + x{i})" for i, source in enumerate(sources)]


def binding(sites):
    """A ligand that is cleared slowly, and binds quickly to sites of many affinities."""
    rates = [f"(100*x0*(1 - x{i}) - {3 * i}*x{i})" for i in range(1, sites + 1)]
    return [f"-k*x0 - {' - '.join(rates)}", *rates]


# The slopes of x0, x1, …, with a parameter k that is 1; the start; and the end of the span.
MODELS = {
    "epidemic": (["-0.3*k*x0*x1", "0.3*k*x0*x1 - 0.1*x1", "0.1*x1"], [0.99, 0.01, 0], 160),
    "predators": (["2*k*x0*(1 - x1)", "x1*(x0 - 1)"], [1, 3], 20),
    "enzyme": (["50*x1 - 200*x0*(0.1 - x1)", "200*x0*(0.1 - x1) - (50 + k)*x1", "k*x1"], [2, 0, 0], 40),
    "gene ring": ([f"10*k/(1 + x{(i - 1) % 5}^2) - x{i}" for i in range(5)], [1, 2, 0, 4, 3], 40),
    "cascade": (cascade(12), [0.05] * 12, 30),
    "binding": (binding(9), [6] + [0] * 9, 20),
    "long cascade": (cascade(40), [0.05] * 40, 60),
}


def as_sbml(slopes, start):
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    for name, value in [("k", 1), *((f"x{i}", x) for i, x in enumerate(start))]:
        parameter = model.createParameter()
        parameter.setId(name), parameter.setValue(value), parameter.setConstant(name == "k")
    for i, slope in enumerate(slopes):
        rule = model.createRateRule()
        rule.setVariable(f"x{i}"), rule.setMath(libsbml.parseL3Formula(slope))
    return libsbml.writeSBMLToString(document)


def compare(slopes, start, end, path):
    path.write_text(as_sbml(slopes, start), encoding="utf-8")
    problem, runner = Problem.from_sbml(path, (0, end)), roadrunner.RoadRunner(str(path))
    runner.timeCourseSelections, times = list(problem.components), np.linspace(0, end, POINTS + 1)
    f = eval("lambda x, k=1: " + re.sub(r"x(\d+)", r"x[\1]", f"[{', '.join(slopes)}]").replace("^", "**"))

    def lsoda(rtol):
        return solve_ivp(lambda t, x: f(x.tolist()), (0, end), start, "LSODA", times, rtol=rtol, atol=rtol / 1000).y.T

    def theirs(rtol, k=1.0):
        runner.reset()
        runner["k"], runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = k, rtol, rtol / 1000
        return np.array(runner.simulate(0, end, POINTS + 1))

    def ours(rtol, **options):
        return solve(problem, rtol=rtol, times=times, **options).mean

    exact, k = lsoda(1e-12), np.linspace(0.8, 1, MEMBERS)
    ranges = np.ptp(exact, axis=0)
    solvers = ours, partial(ours, calibration="componentwise"), lsoda, theirs
    alone = [seconds_to_reach(solver, exact, ranges) for solver in solvers]
    exact = np.array([theirs(1e-12, each) for each in k])
    batches = partial(ours, params={"k": k}), lambda rtol: np.array([theirs(rtol, each) for each in k])
    return *alone, *(seconds_to_reach(solver, exact, ranges) / MEMBERS for solver in batches)


def fixed_costs():
    """Solves of a few steps."""
    texts = {"plain": "x' = -k*x", "with switches": "x' = (mod(t, 0.1) < 0.05) - k*x"}
    for name, text in texts.items():
        problem, random = Problem.from_equations(text, {"x": 1}, (0, 0.1), params={"k": 1}), np.random.default_rng(0)
        call = partial(solve, problem, IWP(3), rtol=1e-3, times=[0.1])
        same = best_seconds(call, 500)
        new = best_seconds(lambda call=call, random=random: call(params={"k": random.uniform(1, 2)}), 500)
        print(f"A solve of a few steps, {name}: {1e3 * same:.2f} ms, and {1e3 * new:.2f} ms with new params")


def smoothing_costs(paths):
    for method in ("ek1", "ek1_block"):
        ratios = []
        for path, (_, _, end) in zip(paths, MODELS.values(), strict=True):
            options = {"method": method, "calibration": "componentwise", "times": np.linspace(0, end, POINTS + 1)}
            call = partial(solve, Problem.from_sbml(path, (0, end)), IWP(5), rtol=1e-6, **options)
            seconds = np.array([best_seconds(partial(call, smooth=smooth), 3) for smooth in (False, "local", True)])
            ratios.append(seconds[1:] / seconds[0])
        local, whole = np.median(ratios, axis=0)
        print(f'{method}, over an unsmoothed solve: {local:.1f} with smooth="local", and {whole:.1f} with True')


def main():
    print("| in ms | components | ours | unchecked | LSODA | libRoadRunner | ours, per member | its, per member |")
    with tempfile.TemporaryDirectory() as folder:
        paths, rows = [Path(folder, f"{name}.xml") for name in MODELS], []
        for path, model in zip(paths, MODELS.values(), strict=True):
            rows.append(compare(*model, path))
            print("|", path.stem, "|", len(model[0]), "|", *(f"{1e3 * each:.2g} |" for each in rows[-1]), flush=True)
        ours, unchecked, lsoda, theirs, batch, loop = np.transpose(rows)
        print(f"Medians. LSODA takes {np.median(lsoda / ours):.1f} times our time. Over libRoadRunner's, ours is")
        print("{:.1f}, unchecked {:.1f}, and in a batch {:.2f}.".format(
            *np.median([ours / theirs, unchecked / theirs, batch / loop], axis=1)
        ))  # fmt: skip
        smoothing_costs(paths)
    fixed_costs()


if __name__ == "__main__":
    main()

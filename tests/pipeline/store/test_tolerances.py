"""A study over rtol, from its cells to the commands that read it."""

import inspect
import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fields import in_python
from scipy.integrate import solve_ivp
from sweeping import GAVE_UP, NOT_APPLICABLE, OK, assert_same_bits, counting_solves, interrupt, odesweep

from filters import IOUP, IWP, Matern, problems, solve
from filters._internal import measure
from pipeline import Study, analysis, open_results, run

TWO_RATES = {"equations": "x' = -x; y' = -8*(y - 100)", "initial": {"x": 1, "y": 103}, "t_span": [0, 4]}
STUDY = {
    "problem": {"two": TWO_RATES | {"atol_ratio": {"x": 1e-4}}, "van_der_pol": {"base": "van_der_pol"}},
    "prior": ["iwp", "matern", "ioup_jacobian"],
    "theta": [-1e5, -3, -0.5],
    "q": [1, 4],
    "rtol": [1e-3, 1e-6],
    "smooth": [False, True],
    "max_steps": 1000,
    "trajectory_points": 20,
    "baselines": ["DOP853", "LSODA"],
}
ATOL_RATIOS = np.array([1e-4, 0.103])


def study(**changes):
    return Study(**STUDY | changes)


def exact(t):
    return np.stack([np.exp(-t), 100 + 3 * np.exp(-8 * t)], axis=1)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return run(study(), tmp_path_factory.mktemp("rtol") / "a.nc")


def test_layout(results):
    with xr.open_datatree(results.path) as tree:
        dims, group = ("problem", "prior", "theta", "q", "rtol", "smooth"), tree["trajectories/two"]
        assert {tree[name].dims for name in ("status", "scaled_error", "n_steps", "n_rejected")} == {dims}
        assert not {"h", "step"} & set(tree.variables)
        assert group.x_mean.dims == group.x_ref.dims == (*group.time.dims, "component")
        assert group.time.dims == (*dims[1:], "point")
        assert tree["baselines"].n_evaluations.dims == tree["baselines"].rmse.dims == ("problem", "solver", "rtol")
        assert set(np.unique(tree.status)) == {OK, NOT_APPLICABLE, GAVE_UP}
    assert results.study == study() == Study.load(results.path)
    gave_up = results.summary.where(results.summary.status == GAVE_UP)
    assert (gave_up.rmse.count(), (gave_up.n_steps + gave_up.n_rejected).max()) == (0, 1000)


def test_every_cell_is_its_solve_with_errors_weighted_by_time(results):
    priors = {"iwp": IWP(4), "matern": Matern(4, -3), "ioup_jacobian": IOUP(4, rate="jacobian")}
    ranges = -np.expm1([-4, -32]) * [1, 3]
    for prior, rtol, smooth in itertools.product(priors, STUDY["rtol"], STUDY["smooth"]):
        labels = {"problem": "two", "prior": prior, "theta": -3, "q": 4, "rtol": rtol, "smooth": smooth}
        post = solve(results.study.problem("two"), priors[prior], rtol=rtol, atol=ATOL_RATIOS * rtol, smooth=smooth)
        cell, path = results.summary.sel(labels), results.trajectory(**labels)
        assert (cell.n_steps, cell.n_rejected) == (post.n_steps, post.n_rejected)

        kept = np.searchsorted(post.t, path.time)
        assert (len(kept), kept[0], kept[-1]) == (min(20, len(post.t)), 0, post.n_steps)
        assert np.ptp(np.diff(kept)) <= 1
        np.testing.assert_array_equal((path.x_mean, path.x_std), (post.mean[kept], post.std[kept]))
        np.testing.assert_allclose(path.x_ref, exact(path.time.values), rtol=1e-11)
        if prior == "ioup_jacobian":  # exact here, so its errors are the reference's
            continue

        error, std, weights = np.abs(post.mean - exact(post.t))[1:], post.std[1:], np.diff(post.t) / 4
        assert cell.rmse == pytest.approx(np.sqrt(weights @ (error**2).mean(axis=1)), rel=1e-3)
        assert cell.scaled_error == pytest.approx(np.sqrt(weights @ ((error / ranges) ** 2).mean(axis=1)), rel=1e-3)
        assert cell.chi2 == pytest.approx(weights @ ((error / std) ** 2).mean(axis=1), rel=1e-2)
        assert cell.coverage == pytest.approx(weights @ (error <= 1.96 * std).mean(axis=1), rel=1e-12)
        assert cell.max_error == pytest.approx(error.max(), rel=1e-3)


@pytest.mark.parametrize("solver", STUDY["baselines"])
def test_a_baseline_is_scipy_at_the_same_tolerances(results, solver):
    calls = []

    def f(t, x):
        calls.append(t)
        return [-x[0], -8 * (x[1] - 100)]

    theirs = solve_ivp(f, (0, 4), [1, 103], solver, rtol=1e-6, atol=1e-6 * ATOL_RATIOS)
    squares = ((theirs.y.T - exact(theirs.t))[1:] ** 2).mean(axis=1)
    stored = results.baselines.sel(problem="two", solver=solver, rtol=1e-6)
    assert stored.n_evaluations == len(calls)
    assert stored.rmse == pytest.approx(np.sqrt(np.diff(theirs.t) @ squares / 4), rel=1e-3)


def test_a_baseline_counts_the_calls_that_estimate_its_jacobian(tmp_path):
    rates, solvers, calls = np.geomspace(1, 1e4, 12), ["Radau", "BDF", "LSODA"], []

    def f(t, x):
        return -rates * (x**3 - np.cos(t) - 2)

    problem = in_python(f, np.ones(12), (0, 0.5))
    grid = {"prior": "iwp", "q": 3, "rtol": 1e-4, "method": "ek1"}
    stored = run(Study(problem={"stiff": problem}, baselines=solvers, **grid), tmp_path / "a.nc").baselines
    for solver in solvers:
        calls.clear()
        theirs = solve_ivp(lambda t, x: calls.append(t) or f(t, x), (0, 0.5), np.ones(12), solver, rtol=1e-4, atol=1e-7)
        assert theirs.njev > 0
        assert stored.n_evaluations.sel(solver=solver).item() == len(calls)


def test_measuring_on_the_way_changes_no_bit(results, tmp_path, monkeypatch):
    monkeypatch.setattr(inspect.getmodule(measure), "HELD_BYTES", 100)
    assert_same_bits(results.path, run(study(), tmp_path / "a.nc").path)


def test_processes_change_no_bit(results, tmp_path):
    assert odesweep("run", results.path, "-o", tmp_path / "a.nc", "--processes", "--no-report").status == 0
    assert_same_bits(results.path, tmp_path / "a.nc")


def test_extending_solves_only_what_is_new(results, tmp_path):
    path = tmp_path / "a.nc"
    run(study(rtol=1e-6, theta=[-3, -1e5], baselines=["LSODA"]), path)
    with counting_solves() as solves:
        run(study(), path)
    assert sum(solves) == 2 * 2 * 2 * (5 + 1)
    assert_same_bits(results.path, path)


def test_a_higher_max_steps_solves_again_what_gave_up(results, tmp_path):
    path = tmp_path / "a.nc"
    assert (run(study(max_steps=100), path).summary.status == GAVE_UP).sum() > (results.summary.status == GAVE_UP).sum()
    run(study(), path)
    assert_same_bits(results.path, path)
    for change, message in [
        ({"max_steps": 100}, "max_steps was 1,000"),
        ({"problem": STUDY["problem"] | {"two": TWO_RATES}}, "atol_ratio"),
        ({"problem": STUDY["problem"] | {"van_der_pol": {"base": "van_der_pol", "skip": {"q": 4}}}}, "now skips"),
        ({"rtol": None, "h": 0.1, "max_steps": None, "baselines": None}, "over rtol"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(study(**change), path)


def test_an_interrupted_run_resumes_to_the_same_bits(results, tmp_path):
    interrupt(study(), tmp_path / "a.nc", after_batches=3)
    assert "pending" in odesweep("show", tmp_path / "a.nc").out
    assert_same_bits(results.path, run(study(), tmp_path / "a.nc").path)


@pytest.mark.parametrize("points", [0, "all"])
def test_trajectory_points_changes_no_number(results, tmp_path, points):
    other = run(study(trajectory_points=points), tmp_path / "a.nc")
    xr.testing.assert_equal(other.summary.drop_vars("seconds"), results.summary.drop_vars("seconds"))
    labels = {"problem": "van_der_pol", "prior": "iwp", "q": 4, "rtol": 1e-6, "smooth": False}
    post = solve(problems.get("van_der_pol"), IWP(4), rtol=1e-6)
    np.testing.assert_array_equal(other.trajectory(**labels, recompute=True).x_mean, post.mean)
    assert odesweep("verify", other.path).status == 0


def test_the_commands_take_it(results, tmp_path):
    assert " 0 different" in odesweep("verify", results.path, "--all").out
    assert "if every solve takes max_steps" in odesweep("run", results.path, "-o", tmp_path / "b.nc", "--dry-run").out
    assert (
        "scaled error of 1e−4" in odesweep("show", results.path, "--accuracy", "1e-4", "--csv", tmp_path / "a.csv").out
    )
    assert {"rtol", "n_steps", "n_rejected", "scaled_error"} <= set(pd.read_csv(tmp_path / "a.csv").columns)
    assert odesweep("report", results.path, "--accuracy", "1e-4", "-o", tmp_path / "a.html").status == 0
    assert "scaled error of 1e−4" in (tmp_path / "a.html").read_text("utf-8")
    assert odesweep("show", results.path, "--accuracy", "-1").status == 2


def test_what_needs_equal_steps_says_so(results):
    for function in (analysis.convergence_order, analysis.largest_stable_step):
        with pytest.raises(ValueError, match=r"\bh\b"):
            function(open_results(results.path).summary)

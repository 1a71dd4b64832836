"""What a cell holds, as a results file gives it."""

import inspect
import itertools

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sweeping import DIVERGED, FAILED, NOT_APPLICABLE, OK

from filters import IOUP, Problem, problems, solve
from filters._internal import cells_at_once
from pipeline import Study, run

METRICS = [
    "rmse",
    "max_error",
    "final_error",
    "scaled_error",
    "chi2",
    "coverage",
    "sigma2",
    "log_likelihood",
    "seconds",
]


@pytest.fixture
def cells(tmp_path):
    """Runs one row of a study."""
    paths = (tmp_path / f"{number}.nc" for number in itertools.count())

    def solved(problem, prior, theta=None, q=2, steps=20, points=5, **options):
        grid = {"prior": prior, "theta": theta, "q": q, "h": np.ptp(problem.t_span) / steps}
        return run(Study(problem={"p": problem}, trajectory_points=points, **grid, **options), next(paths), workers=1)

    return solved


def paths_of(results):
    """Over (theta, point, component)."""
    return xr.load_dataset(results.path, group="trajectories/p").squeeze(["prior", "q", "h"])


@pytest.mark.parametrize(("steps", "size"), [(1, 1), (8, 1), (13, 3), (100, 10)])
def test_errors_follow_their_definitions(cells, steps, size):
    rates, start = np.linspace(1, 3, size), np.geomspace(0.1, 900, size)
    problem = Problem.from_equations(
        [f"x{i}' = -{rate}*x{i}" for i, rate in enumerate(rates)],
        {f"x{i}": value for i, value in enumerate(start)},
        (0, 1),
        solution=[f"{value}*exp(-{rate}*t)" for value, rate in zip(start, rates, strict=True)],
    )
    results = cells(problem, "ioup", [-40, -8, 5], q=1, steps=steps, points="all", calibration="none")
    paths, found = paths_of(results).isel(point=slice(1, None)), results.summary.squeeze()
    error = np.abs(paths.x_mean.values - paths.x_ref.values)
    e, s = error.reshape(3, -1), paths.x_std.values.reshape(3, -1)
    scaled = error / (-start * np.expm1(-rates))
    assert_allclose(found.scaled_error, np.sqrt(np.mean(scaled**2, axis=(1, 2))), rtol=1e-14)
    assert_allclose(found.rmse, np.sqrt(np.mean(e**2, axis=1)), rtol=1e-14)
    assert_allclose(found.chi2, np.mean((e / s) ** 2, axis=1), rtol=1e-14)
    assert_array_equal(found.max_error, e.max(axis=1))
    assert_array_equal(found.final_error, e[:, -size:].max(axis=1))
    assert_array_equal(found.coverage, np.mean(e <= 1.96 * s, axis=1))
    assert size == 1 or ((found.coverage > 0) & (found.coverage < 1)).any()


def test_an_exact_answer_has_no_error_and_no_nan(cells):
    found = cells(Problem.from_equations("x' = 0", {"x": 1}, (0, 1)), "iwp").summary
    names = ("rmse", "chi2", "coverage", "sigma2", "log_likelihood")
    assert [found[name].item() for name in names] == [0, 0, 1, 0, np.inf]


def test_without_a_reference_only_the_errors_are_missing(cells):
    results = cells(Problem.from_equations("x' = x^2", {"x": 1}, (0, 1.01)), "iwp", q=1, steps=4)
    assert results.summary.status.item() == OK
    assert [name for name in METRICS if np.isfinite(results.summary[name])] == ["sigma2", "log_likelihood", "seconds"]
    assert np.isfinite([results.trajectory().x_mean, results.trajectory().x_std]).all()


@pytest.mark.parametrize(
    ("steps", "points", "kept"),
    [(10, 3, [0, 5, 10]), (10, 4, [0, 3, 7, 10]), (3, 200, [0, 1, 2, 3]), (2, "all", [0, 1, 2])],
)
def test_thinning_is_even_and_keeps_both_ends(cells, steps, points, kept):
    results = cells(problems.get("decay").replace(t_span=(0, steps)), "iwp", steps=steps, points=points)
    assert results.trajectory().time.values.tolist() == kept


@pytest.mark.parametrize("most_bytes", [2**28, 1000])
def test_chunks_and_thinning_change_no_number(cells, monkeypatch, most_bytes):
    problem, thetas = problems.get("orbit"), np.linspace(-3, 1, 21)
    whole = cells(problem, "matern", thetas, points="all")
    monkeypatch.setattr(inspect.getmodule(cells_at_once), "_CHUNK_BYTES", 1)
    monkeypatch.setattr(inspect.getmodule(cells_at_once), "_MOST_BYTES", most_bytes)
    chunked = cells(problem, "matern", thetas)
    assert_array_equal(chunked.summary.status.squeeze() == NOT_APPLICABLE, thetas > 0)
    xr.testing.assert_equal(paths_of(chunked), paths_of(whole).isel(point=slice(None, None, 5)))
    xr.testing.assert_equal(chunked.summary.drop_vars("seconds"), whole.summary.drop_vars("seconds"))


def test_only_the_cells_that_raise_fail(cells):
    def f(t, x):
        if abs(x[0]) > 10:
            raise RuntimeError("out of the table")
        return -x

    with pytest.warns(UserWarning, match="cannot be compiled"):
        results = cells(Problem(f, [1.0], (0, 10)), "ioup", [-2, -1, 20])
    found = results.summary.squeeze()
    assert found.status.values.tolist() == [OK, OK, FAILED]
    assert results.notes[-1] == "p: 1 cell failed. RuntimeError: out of the table"
    assert found.rmse.isnull().values.tolist() == [False, False, True]


def test_diverged_and_inapplicable_cells_have_no_metrics(cells):
    diverged = cells(problems.get("decay"), "ioup", 100, calibration="none").summary
    too_low = cells(problems.get("van_der_pol"), "iwp", q=[1, 2]).summary.sel(q=1)
    assert (diverged.status.item(), too_low.status.item()) == (DIVERGED, NOT_APPLICABLE)
    assert np.isnan([found[name].item() for found in (diverged, too_low) for name in METRICS]).all()


@pytest.mark.parametrize(
    ("problem", "rate"),
    [
        (problems.get("lotka_volterra"), [[0.5, -1], [1, -2]]),
        (
            problems.get("lotka_volterra").replace(linear_part=[["alpha", 0], [0, "-gamma"]]),
            [[1.5, 0], [0, -3]],
        ),
        (problems.get("van_der_pol", mu=0.5), [[0.5]]),
    ],
)
def test_ioup_linear_takes_the_linear_part_or_the_jacobian(cells, problem, rate):
    results = cells(problem, "ioup_linear", steps=200, points="all")
    assert_array_equal(results.trajectory().x_mean, solve(problem, IOUP(2, rate=rate), 0.05).mean)

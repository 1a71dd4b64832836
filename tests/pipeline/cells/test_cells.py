import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from filters import IOUP, Problem, problems, solve
from filters._internal import compute_reference, kept_points
from filters._kernels.measure.errors import measure_errors
from filters._solver.setup.options import Options
from filters._solver.studies import costs
from pipeline._cells.priors import PRIORS
from pipeline._cells.solving import Solver, solve_cells
from pipeline._cells.status import Status


def cells(problem, prior, thetas, q=2, steps=20, points=5, **options):
    h, solver = np.diff(problem.t_span)[0] / steps, Solver(PRIORS[prior], q, Options(**options))
    return solve_cells(problem, solver, thetas, h, compute_reference(problem), points)


@pytest.mark.parametrize("shape", [(2, 1), (9, 1), (14, 3), (101, 10)])
def test_errors_follow_their_definitions(shape):
    random = np.random.default_rng(0)
    mean, std, reference = (
        random.normal(size=(3, *shape)),
        random.uniform(0.1, 2, (3, *shape)),
        random.normal(size=shape),
    )
    e, s = np.abs(mean - reference)[:, 1:].reshape(3, -1), std[:, 1:].reshape(3, -1)
    ranges = random.uniform(0.1, 9, shape[1])
    errors = measure_errors(mean, std, reference, ranges)._asdict()
    scaled = ((mean - reference) / ranges)[:, 1:]
    assert_allclose(errors["scaled_error"], np.sqrt(np.mean(scaled**2, axis=(1, 2))), rtol=1e-14)
    assert_allclose(errors["rmse"], np.sqrt(np.mean(e**2, axis=1)), rtol=1e-14)
    assert_allclose(errors["chi2"], np.mean((e / s) ** 2, axis=1), rtol=1e-14)
    assert_array_equal(errors["max_error"], e.max(axis=1))
    assert_array_equal(errors["final_error"], e[:, -shape[1] :].max(axis=1))
    assert_array_equal(errors["coverage"], np.mean(e <= 1.96 * s, axis=1))


def test_an_exact_answer_has_no_error_and_no_nan():
    metrics = cells(Problem.from_equations("x' = 0", {"x": 1}, (0, 1)), "iwp", None).metrics
    names = ("rmse", "chi2", "coverage", "sigma2", "log_likelihood")
    assert [metrics[name][0] for name in names] == [0, 0, 1, 0, np.inf]


def test_without_a_reference_only_the_errors_are_missing():
    results = cells(Problem.from_equations("x' = x^2", {"x": 1}, (0, 1.01)), "iwp", None, q=1, steps=4)
    assert results.status[0] == Status.OK
    assert [name for name, values in results.metrics.items() if np.isfinite(values[0])] == [
        "sigma2", "log_likelihood", "seconds",
    ]  # fmt: skip
    assert np.isfinite(results.paths).all()


@pytest.mark.parametrize(
    ("steps", "points", "kept"),
    [(10, 3, [0, 5, 10]), (10, 4, [0, 3, 7, 10]), (3, 200, [0, 1, 2, 3]), (2, "all", [0, 1, 2]), (5, 0, [])],
)
def test_thinning_is_even_and_keeps_both_ends(steps, points, kept):
    assert kept_points(steps, points).tolist() == kept


@pytest.mark.parametrize("most_bytes", [2**28, 1000])
def test_chunks_and_thinning_change_no_number(monkeypatch, most_bytes):
    problem, thetas = problems.get("orbit"), np.linspace(-3, 1, 21)
    whole = cells(problem, "matern", thetas, points="all")
    monkeypatch.setattr(costs, "_CHUNK_BYTES", 1)
    monkeypatch.setattr(costs, "_MOST_BYTES", most_bytes)
    chunked = cells(problem, "matern", thetas)
    assert_array_equal(chunked.status == Status.NOT_APPLICABLE, thetas > 0)
    assert_array_equal(chunked.paths, whole.paths[:, :, ::5])
    for name in whole.metrics.keys() - {"seconds"}:
        assert_array_equal(chunked.metrics[name], whole.metrics[name])


def test_only_the_cells_that_raise_fail():
    def f(t, x):
        if abs(x[0]) > 10:
            raise RuntimeError("out of the table")
        return -x

    with pytest.warns(UserWarning, match="cannot be compiled"):
        results = cells(Problem(f, [1.0], (0, 10)), "ioup", np.array([-1.0, 20, -2]))
    assert results.status.tolist() == [Status.OK, Status.FAILED, Status.OK]
    assert results.messages == {1: "RuntimeError: out of the table"}
    assert np.isnan(results.metrics["rmse"]).tolist() == [False, True, False]


def test_diverged_and_inapplicable_cells_have_no_metrics():
    diverged = cells(problems.get("decay"), "ioup", np.array([100.0]), calibration="none")
    too_low = cells(problems.get("van_der_pol"), "iwp", None, q=1)
    assert (diverged.status[0], too_low.status[0]) == (Status.DIVERGED, Status.NOT_APPLICABLE)
    assert np.isnan([*diverged.metrics.values(), *too_low.metrics.values()]).all()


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
def test_ioup_linear_takes_the_linear_part_or_the_jacobian(problem, rate):
    results = cells(problem, "ioup_linear", None, steps=200, points="all")
    assert_array_equal(results.paths[0, 0], solve(problem, IOUP(2, rate=rate), 0.05).mean)

"""The analysis on real solves, where theory gives the answer."""

import numpy as np
import pytest

import pipeline
from filters import Problem
from pipeline import analysis


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    study = pipeline.Study(
        problem={"fast_decay": Problem.from_equations("x' = -2*x", {"x": 1}, (0, 2))},
        prior=["iwp", "ioup"],
        theta=[-8, -4, -2, -1, -0.5],
        q=[1, 2, 3, 4],
        h=[0.5, 0.04, 0.02, 0.01, 0.005, 0.0025, 1e-4],
        trajectory_points=0,
    )
    return pipeline.run(study, tmp_path_factory.mktemp("analysis") / "decay.nc").summary.squeeze("problem")


@pytest.mark.parametrize("by", ["rmse", "log_likelihood"])
def test_the_best_theta_is_the_rate_of_decay(cells, by):
    best = analysis.best_theta(cells.sel(prior="ioup", h=[0.5, 0.04, 0.02, 0.01]), by=by)
    assert (best == -2).all()


def test_the_order_is_q_plus_one_between_instability_and_rounding(cells):
    order = analysis.convergence_order(cells.drop_sel(theta=-2))
    np.testing.assert_allclose(order - order.q, 1, atol=0.25)


def test_an_exact_solver_has_no_order(cells):
    assert analysis.convergence_order(cells.sel(prior="ioup", theta=-2, q=[1, 2])).isnull().all()


def test_an_offset_makes_no_useless_solve_a_winner(tmp_path):
    def spring(offset):
        equations = [f"x' = y - {offset}", f"y' = {offset} - x"]
        return {"equations": equations, "initial": {"x": offset + 1, "y": offset}, "t_span": [0, 40]}

    grid = {"prior": ["iwp", "ioup"], "theta": [-0.3, -30], "q": [1, 2, 3], "h": [2, 1, 0.5, 0.05]}
    summary = pipeline.run(
        pipeline.Study(problem={"C": spring(0), "K": spring(300)}, **grid), tmp_path / "a.nc"
    ).summary
    winners, stable = analysis.winner(summary, "scaled_error"), analysis.largest_stable_step(summary)
    assert winners.settings[0] == winners.settings[1] < 12
    np.testing.assert_array_equal(stable.n_diverged[0], stable.n_diverged[1])
    np.testing.assert_allclose(summary.scaled_error[0], summary.scaled_error[1], rtol=1e-5)

import numpy as np
import pytest
from synthetic import DIVERGED, NOT_APPLICABLE, PENDING, mark, set_error, summary

from pipeline import analysis


@pytest.mark.parametrize(("by", "theta", "tuned"), [("rmse", -2, True), ("log_likelihood", -1, False)])
def test_best_theta_finds_the_optimum_and_removes_the_axis(by, theta, tuned):
    best = analysis.best_theta(summary(method=["ek0", "ek1"]), by=by)
    assert best.dims == ("problem", "prior", "q", "h", "method")
    ioup = best.sel(prior="ioup")
    assert (ioup == theta).all()
    assert (ioup.tuned == tuned).all()
    assert not best.at_edge.any()


def test_a_prior_without_theta_has_no_best_one():
    best = analysis.best_theta(summary()).sel(prior="iwp")
    assert best.isnull().all()
    assert not best.tuned.any()


@pytest.mark.parametrize("thetas", [[-2.0, -1.0, -0.5], [-8.0, -4.0, -2.0]])
def test_an_optimum_at_either_edge_is_flagged(thetas):
    assert analysis.best_theta(summary(theta=thetas)).sel(prior="ioup").at_edge.all()


def test_the_edge_is_that_of_the_thetas_that_apply():
    cells = mark(summary(), NOT_APPLICABLE, prior="ioup", theta=[-1, -0.5])
    assert analysis.best_theta(cells).sel(prior="ioup").at_edge.all()


def test_of_equal_thetas_the_one_nearest_zero_is_best():
    cells = set_error(summary(), 0.0, theta=[-8, -4, -1])
    assert (analysis.best_theta(cells).sel(prior="ioup") == -1).all()


def test_a_single_theta_is_not_tuned():
    best = analysis.best_theta(summary().sel(theta=-4, prior="ioup", problem="a"))
    assert (best == -4).all()
    assert not best.tuned.any()


def test_lost_and_unfinished_cells_are_passed_over_and_counted():
    cells = mark(summary(), DIVERGED, prior="ioup", theta=-2)
    mark(cells, PENDING, prior="ioup", theta=[-8, -4])
    mark(cells, DIVERGED, prior="iwp")
    best = analysis.best_theta(cells).sel(problem="a", q=1, h=0.1)
    assert best.sel(prior="ioup") == -1
    assert best.n_diverged.values.tolist() == [1, 1]
    assert best.n_pending.values.tolist() == [0, 2]


def test_where_every_theta_diverged_the_choice_is_a_diverged_cell():
    cells = mark(summary(), DIVERGED, prior="ioup")
    mark(cells, NOT_APPLICABLE, prior="ioup", theta=-8)
    chosen = analysis.at_best_theta(cells).sel(prior="ioup")
    assert chosen.theta.isnull().all()
    assert (chosen.status == DIVERGED).all()


def test_regret_is_the_ratio_of_the_two_choices():
    regret = analysis.likelihood_regret(summary())
    np.testing.assert_allclose(regret.sel(prior="ioup"), 1.25 / 0.25)
    assert regret.sel(prior="iwp").isnull().all()


def test_likelihood_does_not_look_at_the_error():
    cells = set_error(summary(), 1e30, prior="ioup", theta=-1)
    assert (analysis.best_theta(cells, by="log_likelihood").sel(prior="ioup") == -1).all()
    assert np.isposinf(analysis.likelihood_regret(cells).sel(prior="ioup")).all()


def test_an_unknown_criterion_is_named():
    with pytest.raises(ValueError, match="'chi3'"):
        analysis.best_theta(summary(), by="chi3")


def test_a_summary_without_the_axis_is_refused():
    with pytest.raises(ValueError, match="theta axis"):
        analysis.best_theta(analysis.at_best_theta(summary()))

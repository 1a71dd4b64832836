import numpy as np
import pytest
from synthetic import DIVERGED, PENDING, mark, set_error, summary

from pipeline import analysis


def assert_order_is_q_plus_one(order):
    np.testing.assert_allclose(order - order.q, 1, rtol=1e-10)


def test_order_is_fitted_against_the_real_step():
    # On a span of 1, these give steps of 1/4, 1/3 (twice) and 1/2.
    order = analysis.convergence_order(summary(h=[0.3, 0.4, 0.45, 0.7], method=["ek0", "ek1"]))
    assert order.dims == ("problem", "prior", "theta", "q", "method")
    assert_order_is_q_plus_one(order)


@pytest.mark.parametrize(
    ("h", "rmse"),
    [(0.2, 1e40), (0.2, 5.0), (0.0125, 1e-14), (0.0125, 0.0), (0.0125, 1e-3)],
    ids=["blown up", "nearly unstable", "at the floor", "exact", "rounding grows"],
)
def test_a_point_off_the_line_is_left_out(h, rmse):
    order = analysis.convergence_order(set_error(summary(), rmse, h=h))
    assert_order_is_q_plus_one(order)
    assert (order.n_points == 4).all()


def test_errors_near_the_references_own_are_left_out():
    cells = summary(q=[3], prior=["iwp"])
    cells["reference_error"][:] = 3e-7
    cells["rmse"] = cells.rmse.clip(min=5e-7)
    order = analysis.convergence_order(cells)
    assert_order_is_q_plus_one(order)
    assert (order.n_points == 3).all()


def test_a_pending_step_does_not_break_the_line():
    order = analysis.convergence_order(mark(summary(), PENDING, h=[0.025, 0.1]))
    assert_order_is_q_plus_one(order)
    assert (order.n_points == 3).all()


def test_an_error_that_does_not_fall_has_order_zero():
    np.testing.assert_allclose(analysis.convergence_order(set_error(summary(), 0.1)), 0)


def test_one_step_gives_no_order():
    assert analysis.convergence_order(summary(h=[0.1])).isnull().all()
    assert analysis.convergence_order(summary().sel(h=0.1)).isnull().all()


def test_diverged_steps_are_counted():
    order = analysis.convergence_order(mark(summary(), DIVERGED))
    assert order.isnull().all()
    assert (order.n_diverged == 5).all()


def test_stability_ends_at_the_first_step_that_is_lost():
    cells = mark(summary(), DIVERGED, q=2, h=0.1)
    set_error(cells, 1e20, q=3, h=0.0125)
    step = analysis.largest_stable_step(cells).sel(problem="a", prior="iwp", theta=-2)
    np.testing.assert_array_equal(step, [0.2, 0.05, np.nan])
    assert step.at_edge.values.tolist() == [True, False, False]

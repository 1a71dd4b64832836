"""Charts hold the right numbers, on axes that can show them."""

import numpy as np
import pytest
from synthetic import DIVERGED, MARKUP, mark, set_error, summary

from pipeline._views.charts import over_step, over_theta, over_time
from pipeline._views.charts.axes import log_axis, theta_axis
from pipeline._views.charts.chart import Band, Line, Points, Tiles
from pipeline._views.charts.trajectories import load_solves
from pipeline._views.focus import focus_on


def layers(chart, kind, **fields):
    found = [layer for layer in chart.layers if isinstance(layer, kind)]
    return [layer for layer in found if all(getattr(layer, name) == value for name, value in fields.items())]


def test_error_against_theta_has_the_iwp_as_a_line_and_rings_the_likeliest():
    chart = over_theta.error_against_theta(focus_on(summary(), q=1, h=0.1))
    np.testing.assert_allclose(layers(chart, Line, label="IWP")[0].y, [0.01, 0.01])
    np.testing.assert_allclose(layers(chart, Line, label="IOUP")[0].y, [0.0225, 0.0125, 0.0025, 0.0125, 0.0225])
    assert layers(chart, Points, marker="ring", label="")[0].x.tolist() == [-1]


def test_what_a_log_axis_cannot_hold_is_marked_at_its_edge():
    cells = set_error(mark(summary(), DIVERGED, prior="ioup", theta=-8), 0.0, prior="ioup", theta=-2)
    chart = over_theta.error_against_theta(focus_on(cells, q=1, h=0.1))
    for marker, theta in [("cross", -8), ("down", -2)]:
        (marks,) = layers(chart, Points, marker=marker, label="")
        assert marks.x.tolist() == [theta]
        assert chart.y.limits[0] < marks.y[0] < chart.y.limits[1]


def test_the_map_puts_each_cell_under_its_labels():
    chart = over_theta.advantage_map(focus_on(mark(summary(), DIVERGED, prior="ioup", theta=-8, h=0.1), q=1))
    column, row = ({text: int(position) for position, text in axis.ticks} for axis in (chart.x, chart.y))
    assert layers(chart, Tiles)[0].values[row["0.05"], column["−2"]] == pytest.approx(np.log10(4))
    (crosses,) = layers(chart, Points, label="IOUP diverged")
    assert (crosses.x.tolist(), crosses.y.tolist()) == ([column["−8"]], [row["0.1"]])


def test_convergence_states_the_order_and_whether_theta_was_tuned():
    for theta, label in [(None, "IOUP, θ = −2 (tuned): order 3.0"), (-4, "IOUP, θ = −4: order 3.0")]:
        chart = over_step.convergence(focus_on(summary(), q=2, theta=theta))
        assert [line.label for line in layers(chart, Line)] == ["IWP: order 3.0", label]


def test_the_work_precision_line_is_the_best_over_q():
    (front,) = layers(over_step.work_precision(focus_on(summary())), Line, label="IWP")
    np.testing.assert_allclose(front.y, np.array([5, 10, 20, 40, 80]) ** -4.0)


def test_the_default_setting_has_the_median_gain_and_not_the_largest():
    cells = summary(q=[1], h=[0.05, 0.1, 0.2])
    set_error(set_error(cells, 1e-9, prior="ioup", h=0.05), 1.0, prior="ioup", h=0.1)
    assert focus_on(cells).setting == {"q": 1, "h": 0.2}


@pytest.mark.parametrize(
    ("labels", "hint"),
    [({"h": 0.11}, "nearest is 0.1"), ({"prior": "iuop"}, "'ioup'"), ({"thta": 1}, "'theta'")],
)
def test_a_label_that_is_not_in_the_grid_gets_a_hint(labels, hint):
    with pytest.raises(ValueError, match=hint):
        focus_on(summary(), **labels)


def test_a_label_is_found_despite_rounding():
    assert focus_on(summary(), h=0.3 - 0.2).setting["h"] == 0.1


@pytest.mark.parametrize("values", [[0.0, np.nan], [1e-3], [1e-300, 1e-3, 1e-2, 1e-1, 1e300]])
def test_a_log_axis_is_always_sane(values):
    low, high = log_axis("error", np.array(values)).limits
    assert 1e-25 < low < high < 1e25


def test_thetas_of_both_signs_keep_their_order_and_spread_out():
    positions, _ = theta_axis(np.array([-100, -1, -0.01, 0, 1]))
    assert (np.diff(positions) > np.ptp(positions) / 20).all()


def test_posterior_and_phase_plane_follow_the_solution(results):
    focus = focus_on(results.summary, problem=MARKUP, prior="iwp", q=4, h=0.02, method="ek1")
    solves = load_solves(results, focus, recompute=False)
    chart = over_time.posterior(solves, "y")
    (band,), (mean,) = layers(chart, Band), layers(chart, Line, label="IWP")
    np.testing.assert_allclose(mean.y, np.cos(mean.x), atol=1e-7)
    np.testing.assert_allclose(band.high - mean.y, 1.96 * solves.first.x_std.sel(component="y"), atol=1e-15)
    (circle,) = layers(over_time.phase_plane(solves), Line, label="IWP")
    np.testing.assert_allclose([circle.x, circle.y], [np.sin(mean.x), np.cos(mean.x)], atol=1e-7)


def test_a_posterior_that_blew_up_is_labelled_and_does_not_set_the_scale(results):
    focus = focus_on(results.summary, problem="decay", theta=-2, q=4, h=0.5, method="ek0")
    chart = over_time.posterior(load_solves(results, focus, recompute=False))
    assert layers(chart, Line, label="IWP (diverged)")
    assert -1 < chart.y.limits[0] < chart.y.limits[1] < 2


def test_a_trajectory_that_was_not_stored_is_solved_again(bare_results):
    focus = focus_on(bare_results.summary, prior="iwp")
    assert not load_solves(bare_results, focus, recompute=False).found
    error, _, _ = over_time.error_over_time(load_solves(bare_results, focus, recompute=True)).layers
    assert np.sqrt(np.mean(error.y**2)) == pytest.approx(bare_results.summary.rmse.sel(prior="iwp").item())

"""Charts of a study over rtol."""

import dataclasses

import numpy as np
import pytest
from matplotlib.colors import to_rgb

from pipeline import analysis
from pipeline._views.charts import over_step, over_theta, over_time
from pipeline._views.charts.axes import linear_axis
from pipeline._views.charts.chart import Line, Points, Tiles
from pipeline._views.charts.trajectories import load_solves
from pipeline._views.focus import focus_on

CELL = {"prior": "iwp", "q": 3, "rtol": 1e-6}


def of_kind(chart, kind):
    return [layer for layer in chart.layers if isinstance(layer, kind)]


def solves_of(results, **labels):
    return load_solves(results, focus_on(results.summary, **labels), recompute=True)


@pytest.mark.parametrize("problem", ["spring", "slowing", "stiff"])
def test_between_stored_points_the_step_is_the_mean_of_the_real_ones(adaptive_results, problem):
    times = adaptive_results.trajectory(problem=problem, **CELL, recompute=True).time.values
    chart = over_time.step_size(solves_of(adaptive_results, problem=problem, **CELL))
    (line,) = chart.layers
    stretches = np.split(np.diff(times), np.searchsorted(times, line.x[1:-1:2]))
    assert len(stretches) == 19 < len(times) / 3
    np.testing.assert_allclose(line.y[::2], [steps.mean() for steps in stretches], rtol=1e-9)
    assert chart.y.label == f"step (means of up to {max(map(len, stretches))})"


def test_without_stored_trajectories_every_step_is_drawn(bare_adaptive_results):
    cell = {"problem": "spring", "smooth": False, **CELL}
    steps = np.diff(bare_adaptive_results.trajectory(**cell, recompute=True).time)
    chart = over_time.step_size(solves_of(bare_adaptive_results, **cell))
    np.testing.assert_array_equal(chart.layers[0].y[::2], steps)
    assert (chart.y.label, chart.layers[0].label) == ("step", f"IWP: {len(steps):,} steps")


def test_a_pending_cell_is_solved_for_its_steps(bare_adaptive_results):
    focus = focus_on(bare_adaptive_results.summary, problem="spring", **CELL)
    pending = focus.cells.assign(status=focus.cells.status * 0 + 4, n_steps=focus.cells.n_steps * np.nan)
    (solve,) = load_solves(bare_adaptive_results, dataclasses.replace(focus, cells=pending), recompute=True).found
    assert solve.indices[-1] == focus.along().n_steps.sel(prior="iwp")[0]


def test_equal_steps_are_a_level_line(results):
    (line,) = over_time.step_size(solves_of(results, problem="decay", prior="iwp", h=0.02)).layers
    np.testing.assert_allclose(line.y, 0.02)


@pytest.mark.parametrize("chart", [over_time.posterior, over_time.error_over_time, over_time.step_size])
def test_time_is_logarithmic_where_the_steps_crowd_at_the_start(adaptive_results, chart):
    axes = [chart(solves_of(adaptive_results, problem=name, **CELL)).x for name in ("spring", "slowing")]
    assert [(axis.log, axis.limits[1]) for axis in axes] == [(False, 10), (True, 1e6)]


def test_no_chord_crosses_a_wide_gap_in_logarithmic_time(adaptive_results):
    solves = solves_of(adaptive_results, problem="slowing", **CELL)
    (solve,), kept = solves.found, [0, 1, *range(10, 20)]
    sparse = dataclasses.replace(solve, trajectory=solve.trajectory.isel(time=kept), indices=solve.indices[kept])
    chart = over_time.posterior(dataclasses.replace(solves, found=[sparse, solve]))
    time = sparse.trajectory.time.values
    assert not (of_kind(chart, Line)[0].x <= time[1]).any()
    assert time[1] in of_kind(chart, Points)[0].x


def test_a_solve_that_gave_up_says_when(adaptive_results):
    (mean, _) = of_kind(over_time.posterior(solves_of(adaptive_results, problem="stiff", **CELL)), Line)
    assert mean.label == f"IWP, gave up at t = {mean.x[-1]:.3g}"
    assert 0 < mean.x[-1] < 1


def test_baselines_are_grey_and_against_their_evaluations(adaptive_results):
    focus, baselines = focus_on(adaptive_results.summary, "scaled_error", problem="spring"), adaptive_results.baselines
    chart = over_step.work_precision(focus, baselines=baselines)
    lines = {line.label: line for line in of_kind(chart, Line)}
    for solver in ("RK45", "LSODA"):
        line, stored = lines[solver], baselines.sel(problem="spring", solver=solver)
        np.testing.assert_array_equal([line.x, line.y], [stored.n_evaluations, stored.scaled_error])
        assert np.ptp(to_rgb(line.colour)) == 0
        assert chart.x.limits[0] < line.x.min() < line.x.max() < chart.x.limits[1]
    assert lines["RK45"].dash != lines["LSODA"].dash
    assert "RK45" not in [line.label for line in of_kind(over_step.work_precision(focus, "seconds", baselines), Line)]


def test_rejected_steps_are_work(adaptive_results):
    cells = adaptive_results.summary.sel(problem="spring", prior="iwp", theta=-2)
    dots = of_kind(over_step.work_precision(focus_on(adaptive_results.summary, prior="iwp")), Points)[0]
    assert cells.n_rejected.any()
    assert dots.x.tolist() == sorted((cells.n_steps + cells.n_rejected).values.ravel())


def test_baselines_are_drawn_where_every_filter_gave_up(adaptive_results):
    focus = focus_on(adaptive_results.summary, problem="stiff", prior="iwp")
    lines = of_kind(over_step.work_precision(focus, baselines=adaptive_results.baselines), Line)
    assert {line.label: len(line.x) for line in lines} == {"RK45 (3 gave up)": 0, "LSODA": 3, "IWP (6 gave up)": 0}


def test_the_map_compares_the_cost_of_an_equal_error(adaptive_results):
    cells = adaptive_results.summary.sel(problem=["spring"], prior=["iwp", "ioup"]).copy(deep=True)
    # At q = 3, twice the steps are worth an error 16 times smaller.
    for name, factors in {"n_steps": [2, 2, 1], "n_rejected": [2, 2, 1], "rmse": [1, 1 / 16, 1 / 16]}.items():
        for theta, factor in zip([-1e-6, -0.1, -2], factors, strict=True):
            cells[name].loc[{"prior": "ioup", "theta": theta}] = cells[name].sel(prior="iwp", theta=theta) * factor
    (tiles,) = of_kind(over_theta.advantage_map(focus_on(cells, q=3)), Tiles)
    np.testing.assert_allclose(10**tiles.values, [[0.5, 1, 2]] * 3)


def test_theta_is_held_out_as_in_the_verdict(adaptive_results):
    cells = adaptive_results.summary.sel(problem=["spring"]).copy(deep=True)
    at = {"prior": "oscillator", "q": 3, "rtol": 1e-4}
    cells.rmse.loc[at | {"theta": -0.1}] = 0
    assert analysis.best_theta(cells).sel(at) == -0.1
    assert str(*focus_on(cells, **at).choices) == "oscillator, θ = −2 (held out)"
    assert str(*focus_on(cells, theta=-0.1, **at).choices) == "oscillator, θ = −0.1"


def test_an_order_needs_h(adaptive_results):
    chart = over_step.convergence(focus_on(adaptive_results.summary, prior="iwp"))
    assert "needs h" in chart.title
    assert (chart.x.label, chart.layers[0].label) == ("rtol", "IWP")


def test_large_numbers_get_short_ticks():
    ticks = linear_axis("t", np.array([0, 1e11]), margin=0).ticks
    assert [text for _, text in ticks] == ["0", "2e10", "4e10", "6e10", "8e10", "1e11"]

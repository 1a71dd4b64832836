"""The cost of reaching an accuracy, and the advice that follows from it."""

import cProfile

import numpy as np
import pytest
import xarray as xr
from synthetic import DIVERGED, GAVE_UP, mark, set_error, summary

from filters import IOUP, IWP, Problem, solve
from pipeline import Study, analysis, run

# In `summary`, the error at q = 3 is c / steps⁴.
IWP_COST, IOUP_COST = 1e6**0.25, (0.25 * 1e6) ** 0.25


def costs(cells, accuracy=1e-6):
    return analysis.cost_to_reach(cells, accuracy).squeeze("problem").values.tolist()


def test_the_cost_is_read_between_two_steps_at_the_best_q():
    assert costs(summary()) == pytest.approx([IWP_COST, IOUP_COST], rel=1e-12)
    assert costs(summary(), 1e-8) == pytest.approx([np.inf, (0.25 * 1e8) ** 0.25], rel=1e-12)
    assert analysis.cost_to_reach(summary(method=["ek0", "ek1"], smooth=[0, 1])).dims == ("problem", "prior", "method")


def test_a_lucky_cell_does_not_count():
    assert costs(set_error(summary(), 1e-12, prior="iwp", h=0.2))[0] == pytest.approx(IWP_COST)
    assert costs(mark(summary(), DIVERGED, prior="iwp", h=0.0125))[0] == np.inf


def test_no_cost_is_read_off_towards_a_cell_that_is_astray():
    assert costs(set_error(summary(), 0.3, prior="iwp", h=0.05))[0] == 40


@pytest.mark.parametrize("function", [analysis.recommend, analysis.cost_to_reach, analysis.cheapest])
@pytest.mark.parametrize("label", [{"theta": -2}, {"q": 3}])
def test_an_axis_that_was_dropped_is_named(function, label):
    with pytest.raises(ValueError, match=f"needs .* {next(iter(label))}"):
        function(summary().sel(label, drop=True), 1e-6)


def test_running_out_of_steps_at_the_finest_end_says_nothing_against_the_rest():
    assert costs(mark(summary(), GAVE_UP, prior="iwp", h=0.0125))[0] == pytest.approx(IWP_COST)


def test_an_accuracy_beyond_the_reference_is_not_reached():
    assert costs(summary().assign(reference_error=("problem", [1e-5]))) == [np.inf, np.inf]


def test_theta_is_chosen_on_the_other_steps():
    cells = summary(h=[0.025, 0.05], q=[3])
    set_error(cells, 1e-12, prior="ioup", theta=-8, h=0.05)
    chosen = analysis.best_theta(cells, by="held_out").sel(prior="ioup").squeeze()
    assert chosen.values.tolist() == [-8, -2]
    at_best = analysis.at_best_theta(cells, by="held_out").sel(prior="ioup").squeeze()
    assert at_best.rmse.values == pytest.approx([2.25 * 0.025**4, 0.25 * 0.05**4])
    with pytest.raises(ValueError, match="at least two values of h"):
        analysis.best_theta(summary(h=[0.1]), by="held_out")


def test_over_rtol_theta_is_chosen_at_equal_work():
    cells = summary(q=[3]).rename(h="rtol").drop_vars("step")
    # θ = −8 has a quarter of the error of θ = −2, but for twice the steps, which should have given a sixteenth.
    cells.rmse.loc[{"prior": "ioup", "theta": -8}] /= 9 * 4
    steps = (cells.n_steps * xr.where(cells.theta == -8, 2, 1)).broadcast_like(cells.rmse)
    cells = cells.assign(n_steps=steps, n_rejected=0 * steps)
    assert (analysis.best_theta(cells).sel(prior="ioup") == -8).all()
    assert (analysis.best_theta(cells, by="held_out").sel(prior="ioup") == -2).all()


@pytest.mark.parametrize(("saving", "prior"), [(0.09, "iwp"), (0.11, "ioup")])
def test_the_iwp_stands_unless_another_prior_saves_a_tenth(saving, prior):
    cells = summary()
    cells.rmse.loc[{"prior": "ioup"}] *= 4 * (1 - saving) ** 4
    advice = analysis.recommend(cells).squeeze()
    assert (advice.prior, advice.q, advice.h, advice.reached) == (prior, 3, 0.025, True)
    assert advice.iwp_cost == pytest.approx(IWP_COST)
    assert advice.cost == pytest.approx(IWP_COST * (1 - saving * (prior == "ioup")))


@pytest.mark.parametrize(("gain", "method"), [(2, "ek0"), (1e4, "ek1")])
def test_methods_are_weighed_by_their_work_and_not_by_seconds(gain, method):
    cells = summary(method=["ek1", "ek0"])
    cells.rmse.loc[{"method": "ek1"}] /= gain
    cells.seconds.loc[{"method": method}] *= 1e6
    assert analysis.recommend(cells).method.item() == method


@pytest.mark.parametrize("seed", range(10))
def test_a_third_prior_changes_nothing_between_two_and_the_advice_is_a_real_cell(seed):
    random, cells = np.random.default_rng(seed), summary(problem=list("abc"), prior=["matern", "iwp", "ioup"])
    cells.rmse[...] *= np.exp(random.normal(0, 1.5, cells.rmse.shape))
    cells.rmse.loc[{"prior": "iwp"}] = cells.rmse.sel(prior="iwp", theta=-1, drop=True)
    two = cells.sel(prior=["iwp", "ioup"])
    xr.testing.assert_equal(analysis.cost_to_reach(cells, 1e-5).sel(prior=two.prior), analysis.cost_to_reach(two, 1e-5))
    advice = analysis.recommend(cells, 1e-5)
    assert ((advice.prior == "matern") | (advice.prior == analysis.recommend(two, 1e-5).prior)).all()
    cell = cells.sel({axis: advice[axis].fillna(-1).variable for axis in ("problem", "prior", "theta", "q", "h")})
    assert (cell.rmse <= 1e-5).all()
    assert (advice.cost <= cell.n_steps).all()


def own(equation, end, **initial):
    return {"equations": equation, "initial": initial, "t_span": [0, end]}


def test_units_and_offsets_change_no_advice(tmp_path):
    problems = {
        "plain": own("x' = y; y' = -4*x - y/4", 10, x=1, y=0),
        "scaled": own("x' = y/1024; y' = -4096*x - y/4", 10, x=1, y=0),
        "moved": own("x' = y; y' = -4*(x - 300) - y/4", 10, x=301, y=0),
    }
    steps = {"from": 0.005, "to": 0.5, "num": 9, "scale": "log"}
    study = Study(problem=problems, theta=[-4, -2, -0.5], q=[2, 3], h=steps)
    advice = analysis.recommend(run(study, tmp_path / "a.nc").summary, 1e-5)
    for name in ("scaled", "moved"):
        xr.testing.assert_allclose(
            advice.sel(problem=name, drop=True), advice.sel(problem="plain", drop=True), rtol=1e-4
        )


@pytest.mark.parametrize(
    ("problem", "prior", "theta"),
    [
        (own("x' = y; y' = -6.25*x", 20, x=1, y=0), "oscillator", -2.5),
        (own("x' = -1.3*x", 10, x=1), "ioup", -1.3),
        (own("x' = 3*t^2 - 2*t", 2, x=1), "iwp", np.nan),
    ],
)
@pytest.mark.parametrize("steps", [{}, {"h": [0.01, 0.03, 0.1, 0.3]}])
def test_known_answers_come_out_with_no_grid(tmp_path, problem, prior, theta, steps):
    advice = analysis.recommend(run(Study(problem={"p": problem}, **steps), tmp_path / "a.nc").summary)
    np.testing.assert_equal((advice.prior.item(), advice.theta.item()), (prior, theta))


@pytest.mark.filterwarnings("ignore:The vector field cannot be compiled")
@pytest.mark.parametrize("method", ["ek0", "ek1", ["ek0", "ek1"]])
@pytest.mark.parametrize("prior", ["iwp", "ioup_jacobian"])
def test_the_calls_that_estimate_a_jacobian_are_counted(tmp_path, prior, method):
    def f(t, x):
        return [float(str(x[1])) - 2, 2 - x[0]]

    problem, built = Problem(f, [3.0, 2.0], (0, 1)), IWP(4) if prior == "iwp" else IOUP(4, rate="jacobian")
    cells = run(Study(problem=problem, prior=prior, q=4, h=0.01, method=method), tmp_path / "a.nc").summary
    for one, cost in zip(np.atleast_1d(method), analysis.cost_to_reach(cells).values.ravel(), strict=True):
        counts = []
        for h in (0.01, 0.01, 0.005):  # the difference leaves out the calls that any solve begins with
            with cProfile.Profile() as profile:
                solve(problem, built, h, method=str(one))
            counts.append(sum(entry.callcount for entry in profile.getstats() if entry.code == f.__code__))
        assert cost == counts[2] - counts[1]

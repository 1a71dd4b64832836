import numpy as np
import pytest
from synthetic import DIVERGED, mark, set_error, summary

from pipeline import analysis


def test_calibration_is_the_factor_by_which_error_bars_are_off():
    cells = summary().sel(problem="a", prior="iwp", theta=-2, q=1)
    cells.chi2[:] = [1.0, 1e-4, 4.0, 100.0, 1.0]
    set_error(mark(cells, DIVERGED, h=0.2), 1e-15, h=0.0125)
    factor = analysis.calibration(cells)
    np.testing.assert_allclose(factor, [np.nan, 0.01, 2, 10, np.inf])
    assert factor.judgement.values.tolist() == [
        "unknown",
        "underconfident",
        "calibrated",
        "overconfident",
        "diverged",
    ]


def test_cheapest_takes_the_fewest_steps_then_the_lowest_order():
    # With 5 steps: 0.25 · 0.2² = 0.01 is too much, and 0.25 · 0.2³ = 0.002 is enough.
    choice = analysis.cheapest(summary(method=["ek0"]), 0.003).sel(problem="a")
    found = {name: choice[name].item() for name in ("prior", "theta", "q", "h", "method", "n_steps", "tuned")}
    assert found == {
        "prior": "ioup",
        "theta": -2,
        "q": 2,
        "h": 0.2,
        "method": "ek0",
        "n_steps": 5,
        "tuned": True,
    }
    assert choice.rmse.item() == pytest.approx(0.002)


def test_cheapest_by_seconds():
    cells = summary()
    cells.seconds.loc[{"prior": "iwp", "q": 3, "h": 0.025}] = 0
    choice = analysis.cheapest(cells, 0.003, cost="seconds").sel(problem="a")
    assert (choice.prior, choice.h, choice.tuned) == ("iwp", 0.025, False)
    assert choice.theta.isnull()


def test_a_tolerance_out_of_reach_gives_no_setting():
    choice = analysis.cheapest(mark(summary(problem=["a", "b"]), DIVERGED, problem="b"), 0.003)
    assert choice.reached.values.tolist() == [True, False]
    assert choice.h.isnull().values.tolist() == [False, True]


def test_cheapest_works_on_a_selection():
    choice = analysis.cheapest(summary().sel(problem="a", prior="iwp", q=1), 0.003)
    assert choice.h.item() == 0.05


@pytest.mark.parametrize(
    ("arguments", "named"), [({"tolerance": 0}, "tolerance"), ({"tolerance": 1, "cost": "euros"}, "euros")]
)
def test_bad_arguments_are_named(arguments, named):
    with pytest.raises(ValueError, match=named):
        analysis.cheapest(summary(), **arguments)

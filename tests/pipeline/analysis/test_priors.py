import numpy as np
import pytest
from synthetic import DIVERGED, PENDING, mark, set_error, summary

from pipeline import analysis


def test_advantage_is_the_iwps_error_over_the_cells():
    gain = analysis.advantage(summary()).sel(problem="a", q=2, h=0.1)
    np.testing.assert_allclose(gain.sel(prior="ioup"), 1 / np.array([2.25, 1.25, 0.25, 1.25, 2.25]))
    assert (gain.sel(prior="iwp") == 1).all()


def test_advantage_keeps_the_label_of_a_tuned_theta():
    gain = analysis.advantage(analysis.at_best_theta(summary())).sel(prior="ioup")
    np.testing.assert_allclose(gain, 4)
    assert gain.tuned.all()
    assert (gain.theta == -2).all()


def test_a_lost_cell_is_a_loss_whether_it_diverged_or_blew_up():
    cells = mark(summary(), DIVERGED, prior="ioup", h=[0.2, 0.05])
    set_error(cells, 1e40, prior="iwp", h=[0.2, 0.1])
    gain = analysis.advantage(cells).sel(problem="a", prior="ioup", theta=-2, q=1, h=[0.05, 0.1, 0.2])
    np.testing.assert_array_equal(gain, [0, np.inf, np.nan])
    assert gain.diverged.values.tolist() == [True, False, True]


def test_a_difference_below_the_reference_error_is_a_tie():
    cells = summary(q=[1], h=[0.1], theta=[-2.0])  # errors of 0.01 and 0.0025
    cells["reference_error"][:] = 0.008
    assert (analysis.advantage(cells) == 1).all()
    assert analysis.winner(cells).item() == "tie"


def test_an_advantage_is_no_larger_than_the_reference_can_show():
    cells = set_error(summary(q=[1], h=[0.1]), 0.0, prior="ioup")
    cells["reference_error"][:] = 1e-5
    np.testing.assert_allclose(analysis.advantage(cells).sel(prior="ioup"), 1e3)


def test_advantage_needs_the_iwp():
    with pytest.raises(ValueError, match="iwp"):
        analysis.advantage(summary(prior=["ioup"]))


def test_the_winner_depends_on_how_theta_is_chosen():
    tuned = analysis.winner(summary()).sel(problem="a")
    assert (tuned.item(), tuned.wins, tuned.settings, tuned.tuned) == ("ioup", 15, 15, True)
    blind = analysis.winner(analysis.at_best_theta(summary(), by="log_likelihood")).sel(problem="a")
    assert (blind.item(), blind.wins, blind.tuned) == ("iwp", 15, False)


def test_the_winner_of_a_single_setting():
    assert analysis.winner(summary().sel(problem="a", theta=-8, q=1, h=0.1)).item() == "iwp"


def test_a_prior_that_mostly_diverges_does_not_win_on_its_survivors():
    cells = mark(summary(problem=["a", "b"]), DIVERGED, problem="b", prior="ioup", q=[2, 3])
    won = analysis.winner(cells)
    assert won.values.tolist() == ["ioup", "iwp"]
    assert won.wins.values.tolist() == [15, 10]


def test_a_useless_solve_does_not_win_because_its_rival_diverged():
    cells = set_error(mark(summary(), DIVERGED, prior="iwp", q=[2, 3]), 1.0, prior="ioup", q=3)
    assert analysis.winner(cells).wins.item() == 10
    assert analysis.winner(cells.sel(q=3)).item() == "none"


def test_nobody_wins_against_a_pending_rival():
    won = analysis.winner(mark(summary(), PENDING, prior="ioup", theta=-1, q=[2, 3]))
    assert (won.item(), won.settings.item()) == ("ioup", 5)


@pytest.mark.parametrize("status", [DIVERGED, PENDING])
def test_without_results_there_is_no_winner(status):
    assert analysis.winner(mark(summary(), status)).item() == "none"

import numpy as np
import pytest
import xarray as xr
from synthetic import DIVERGED, families, mark, summary, without_reference

from pipeline.analysis import at_best_theta, recommend

MANY = [f"f{i}" for i in range(100)]
RIVALS = {"prior": ["iwp", "ioup", "matern", "oscillator"]}


def advice(cells, accuracy=1e-6):
    return recommend(cells, accuracy, by="family").squeeze()


def test_a_known_gain_is_found_with_its_setting():
    found = advice(families(gain=1.5))
    assert [found[name].item() for name in ("prior", "theta", "q", "h")] == ["ioup", -2, 3, 0.025]
    assert [found.gain, found.gain_low, found.gain_high] == pytest.approx([1.5] * 3)
    assert [found.iwp_cost, found.cost, found.share_reached] == pytest.approx([10**1.5, 10**1.5 / 1.5, 1])


def test_less_than_a_tenth_leaves_the_iwp_standing():
    found = advice(families(gain=1.1))
    assert (found.prior, found.gain, found.cost) == ("iwp", 1, found.iwp_cost)
    assert np.isnan(found.theta)


def test_pure_noise_seldom_yields_a_winner_though_it_does_on_single_problems():
    cells = families(MANY, noise=0.3, **RIVALS)
    assert (advice(cells).prior != "iwp").mean() <= 0.08
    assert (recommend(cells.isel(problem=slice(100))).prior != "iwp").mean() > 0.5


def test_a_true_gain_is_found_and_covered_nine_times_in_ten():
    found = advice(families(MANY, gain=1.5, noise=0.15, **RIVALS))
    assert (found.theta == -2).all()
    assert 0.83 <= ((found.gain_low < 1.5) & (found.gain_high > 1.5)).mean() <= 0.96
    assert np.exp(np.log(found.gain).mean()) == pytest.approx(1.5, rel=0.02)


def test_a_gain_on_the_members_that_choose_is_not_believed():
    cells = families(gain=2.0)
    cells.rmse[8:] = families().rmse[8:]
    assert advice(cells).prior == "iwp"


def test_the_accuracy_holds_on_nine_new_members_in_ten():
    known, new = (families(MANY, gain=1.5, noise=0.2, seed=seed, h=1 / np.arange(12, 80, 2)) for seed in (1, 2))
    found = advice(known)
    errors = new.rmse.sel(q=3, **{a: found[a].fillna(-2).sel(family=new.family) for a in ("prior", "theta", "h")})
    assert found.share_reached.min() == 1
    assert 0.9 <= (errors <= 1e-6).mean() < 0.98


@pytest.mark.parametrize(("members", "hard", "h"), [(16, 1, 0.0125), (32, 2, 0.025), (32, 3, 0.0125)])
def test_a_few_hard_members_are_given_up_only_among_many(members, hard, h):
    cells = families(members=members)
    cells.rmse[-hard:] *= 10
    assert advice(cells).h == h


def test_members_that_nothing_reaches_count_against_it_and_those_with_no_reference_do_not():
    cells = without_reference(mark(families(gain=1.5), DIVERGED, problem="a[12]"), ["a", "a[3]"])
    found = advice(cells)
    assert (found.share_reached, found.n_members, found.n_unreferenced) == (13 / 14, 14, 2)
    assert found.gain == pytest.approx(1.5)
    found = advice(mark(cells, DIVERGED, problem="a[1]"))
    assert (found.reached, found.share_reached, found.cost) == (False, 12 / 14, np.inf)
    assert found.prior.isnull()


def test_a_prior_that_misses_a_member_does_not_replace_an_iwp_that_reaches_all():
    assert advice(mark(families(gain=2.0), DIVERGED, problem="a[12]", prior="ioup")).prior == "iwp"


def test_where_the_iwp_fails_another_prior_is_advised_with_no_gain():
    found = advice(mark(families(gain=1.5), DIVERGED, prior="iwp"))
    assert (found.prior, found.theta, found.iwp_cost) == ("ioup", -2, np.inf)
    assert found.gain.isnull()


def test_the_gain_is_in_weighed_work():
    cells = families(gain=1.2, prior=["iwp", "ioup_jacobian"], theta=[-2.0])
    assert advice(cells).prior == "iwp"
    assert advice(cells.assign_coords(prior=["iwp", "ioup"])).prior == "ioup"


def test_joining_selecting_and_shuffling_change_no_answer():
    one, other = families(gain=1.5, noise=0.1), families(["b"], 9, 2.0, 0.1, theta=[-3.0, -2.0], q=[2, 3])
    joined = xr.concat([one, other], "problem", join="outer", data_vars="all")
    both = advice(joined.isel(problem=np.random.default_rng(0).permutation(25)))
    xr.testing.assert_allclose(both.sel(family="a"), advice(one))
    xr.testing.assert_allclose(both.sel(family="b"), advice(other))
    xr.testing.assert_allclose(advice(one.sel(q=3, theta=-2)), advice(one))


def test_a_problem_with_no_family_cannot_confirm_a_gain():
    found = advice(summary(problem=["a", "b"]))
    assert (found.family.values.tolist(), found.prior.values.tolist()) == (["a", "b"], ["iwp", "iwp"])
    assert found.gain.isnull().all()


def test_what_cannot_be_answered_is_refused():
    with pytest.raises(ValueError, match='expected "problem" or "family"'):
        recommend(families(), by="families")
    with pytest.raises(ValueError, match="one theta for all"):
        advice(at_best_theta(families()))

"""Componentwise and checked calibration in studies, and what their steps cost."""

import io

import numpy as np
import pytest
from rich.console import Console
from sweeping import odesweep
from synthetic import summary

from filters import IWP, solve
from pipeline import Study, analysis, run
from pipeline._views.verdict import print_verdict

MIXED = {"equations": "N' = N*(1 - N/1e9); c' = 1e-9*cos(3*t) - c", "initial": {"N": 1e8, "c": 0}, "t_span": [0, 10]}


def test_a_study_with_no_grid_needs_no_atol_ratio_in_mixed_units(tmp_path):
    results, console = run(Study(problem={"p": MIXED}), tmp_path / "a.nc"), Console(file=io.StringIO())
    print_verdict(results, console, None)
    assert "atol" not in console.file.getvalue()
    assert analysis.recommend(results.summary).reached.item()


def test_checked_has_the_errors_of_componentwise_and_pays_for_its_second_solve(tmp_path):
    labels = ["componentwise", "checked"]
    study = Study(problem={"p": MIXED}, prior="iwp", q=4, rtol=[1e-3, 1e-5, 1e-7], method="ek1", calibration=labels)
    cells = run(study, tmp_path / "a.nc").summary
    plain, checked = (cells.sel(calibration=[label]) for label in labels)
    np.testing.assert_array_equal(plain.scaled_error, checked.scaled_error)
    assert ((checked.chi2 > 1 / 9) & (checked.chi2 < 9)).all()
    assert (plain.n_checking == 0).all()
    assert (checked.n_checking >= 2 * checked.n_steps).all()
    costs = [analysis.cost_to_reach(part, 1e-6).item() for part in (plain, checked)]
    assert 2.5 < costs[1] / costs[0] < 3.5
    alone = solve(study.problem("p"), IWP(4), rtol=1e-5, method="ek1", calibration="checked")
    assert checked.n_steps.sel(rtol=1e-5).item() == alone.n_steps


@pytest.mark.parametrize(("gain", "prior"), [(3, "iwp"), (100, "ioup_jacobian")])
def test_a_prior_with_dear_steps_must_save_many(gain, prior):
    cells = summary(prior=["iwp", "ioup_jacobian"], q=[3], theta=[-2.0], h=np.geomspace(1e-4, 1, 9))
    cells.rmse.loc[{"prior": "ioup_jacobian"}] *= 4 / gain**4
    assert analysis.recommend(cells, 1e-12).prior.item() == prior


def test_a_study_past_the_limit_on_switches_is_refused_before_any_work(tmp_path):
    (tmp_path / "a.toml").write_text(
        '[problems.p]\nequations = "x\' = (mod(t, 1) < 0.5) - x"\ninitial = { x = 0 }\nt_span = [0, 1e7]\n'
    )
    outcome = odesweep("run", tmp_path / "a.toml", "-o", tmp_path / "a.nc")
    assert outcome.status == 2
    assert "100,000" in outcome.err
    assert [path.name for path in tmp_path.iterdir()] == ["a.toml"]

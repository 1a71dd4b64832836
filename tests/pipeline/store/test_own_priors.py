"""A prior from a polynomial is data: it is stored, and its cells are known by it."""

import numpy as np
import pytest
import xarray as xr
from sweeping import NOT_APPLICABLE, OK, assert_same_bits, counting_solves, odesweep

from filters import GaussMarkov, problems, solve
from pipeline import Study, run

NAME, RINGING = "Ma très <b>[bold] idée", "s^2 - 0.1*theta*s + theta^2"


def study(**polynomials):
    priors = {name: {"polynomial": text} for name, text in polynomials.items()}
    return Study(problem="logistic", prior=["ioup", *priors], priors=priors, theta=[-3, -1], q=[1, 3], h=[0.02, 0.05])


def test_cells_are_the_solves_of_their_polynomial(tmp_path):
    with counting_solves() as solves:
        results = run(study(**{NAME: RINGING, "same": "s - theta", "fixed": "(s + 2)^3"}), tmp_path / "a.nc")
    assert sum(solves) == 2 * 2 * (2 + 2 + 2 + 1)
    summary = results.summary.squeeze("problem")
    post = solve(problems.get("logistic"), GaussMarkov.from_polynomial(RINGING, 3, -3), 0.05)
    assert summary.log_likelihood.sel(prior=NAME, theta=-3, q=3, h=0.05) == post.log_likelihood
    xr.testing.assert_allclose(summary.rmse.sel(prior="same", drop=True), summary.rmse.sel(prior="ioup", drop=True))
    np.testing.assert_array_equal(summary.status.sel(prior="fixed", h=0.05), [[NOT_APPLICABLE, OK]] * 2)

    assert " 0 different" in odesweep("verify", results.path, "--all").out
    assert odesweep("run", results.path, "-o", tmp_path / "b.nc", "--processes", "--workers=1").status == 0
    assert_same_bits(results.path, tmp_path / "b.nc")
    assert "<b>[bold]" not in (tmp_path / "b.html").read_text("utf-8")


def test_a_renamed_or_respaced_prior_keeps_its_cells_and_a_changed_one_does_not(tmp_path):
    path = tmp_path / "a.nc"
    first = run(study(mine=RINGING), path).summary
    with counting_solves() as solves:
        renamed = run(study(**{NAME: RINGING.replace(" ", "")}), path).summary
    assert solves == []
    np.testing.assert_array_equal(renamed.rmse.sel(prior=NAME), first.rmse.sel(prior="mine"))
    with pytest.raises(ValueError, match="the polynomial has changed"):
        run(study(**{NAME: RINGING.replace("0.1", "0.2")}), path)

"""Stored cells are reused within one SOLVER_VERSION, so their bits may change only together with it."""

import hashlib

import mpmath
import numpy as np
import pytest

import pipeline
from filters._priors import discretise

# After a change that alters these, raise SOLVER_VERSION and add its line. Never change the line of a released version.
BITS = {4: {"h": "5cc75d4c97171b4b", "rtol": "98b54158bbb43618"}}

# With + − × ÷ and √ alone, and closed forms for references, every processor gives the same bits.
PROBLEMS = {
    "smooth": {
        "equations": ["x' = -x*y", "y' = -2*y*y"],
        "initial": {"x": 1, "y": 1},
        "solution": ["1/sqrt(1 + 2*t)", "1/(1 + 2*t)"],
        "t_span": [0, 4],
    },
    "dosed": {
        "equations": ["x' = -on*x*x", "on' = 0"],
        "initial": {"x": 1, "on": 1},
        "events": [{"at": 1, "set": {"x": "x + 0.5", "on": 2}}],
        "solution": ["1/where(t < 1, 1 + t, 2*t - 1)", "1 + (t >= 1)"],
        "t_span": [0, 4],
    },
}
GRIDS = {
    "h": {"problem": "smooth", "h": 0.125, "calibration": ["mle", "dynamic", "checked"]},
    "rtol": {"problem": list(PROBLEMS), "rtol": 1e-5, "calibration": ["dynamic", "checked"]},
}


def exactly_rounded_legendre(count):
    """NumPy's nodes come from LAPACK, whose last bits depend on the processor."""
    with mpmath.workdps(40):
        return [np.array(part.tolist(), dtype=float).ravel() for part in mpmath.gauss_quadrature(count, "legendre")]


@pytest.fixture
def portable(monkeypatch):
    monkeypatch.setattr(np.polynomial.legendre, "leggauss", exactly_rounded_legendre)
    monkeypatch.setattr(discretise, "_tables", discretise._tables.__wrapped__)


@pytest.mark.parametrize("steps", GRIDS)
def test_stored_bits_change_only_with_the_version(steps, portable, tmp_path):
    methods = ["ek0", "ek1", "ek1_diagonal", "ek1_block"]
    grid = {"prior": ["iwp", "ioup", "matern"], "theta": -0.5, "q": 3, "method": methods, "smooth": [False, True]}
    results = pipeline.run(pipeline.Study(problems=PROBLEMS, **grid, **GRIDS[steps]), tmp_path / "r.nc", workers=1)
    assert (results.summary.status == 0).all()
    found = hashlib.sha256()
    for name in ("rmse", "max_error", "final_error", "chi2", "coverage", "sigma2", "n_steps"):
        found.update(results.summary[name].to_numpy().astype("<f8").tobytes())
    assert found.hexdigest()[:16] == BITS[results.summary.attrs["solver_version"]][steps]

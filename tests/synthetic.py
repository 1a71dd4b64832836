"""Summaries in the format of a results file, whose errors follow formulas with known answers."""

import json
from pathlib import Path

import numpy as np
import xarray as xr

from pipeline import Study

OK, DIVERGED, NOT_APPLICABLE, FAILED, PENDING, GAVE_UP = range(6)
METRICS = ("rmse", "max_error", "final_error", "chi2", "coverage", "sigma2", "log_likelihood", "seconds")
# HTML, Rich's markup, TeX for matplotlib and for Bokeh, and a field for str.format.
MARKUP = "a<img src=x onerror=alert(1)>[bold]$\\oops$ $$x$$ {label}"
AXES = {
    "problem": ["a"],
    "prior": ["iwp", "ioup"],
    "theta": [-8.0, -4.0, -2.0, -1.0, -0.5],
    "q": [1, 2, 3],
    "h": [0.0125, 0.025, 0.05, 0.1, 0.2],
}


def summary(**axes) -> xr.Dataset:
    """rmse = c·step^(q+1). The IWP has c = 1; any other prior has c = 1/4 + |log2(θ / −2)|.

    The likelihood peaks at θ = −1 instead, where c = 5/4. The span is 1, and the solution's size is 1.
    """
    grid = xr.Dataset(coords=AXES | axes)
    dims = list(AXES | axes)
    n_steps = np.ceil(1 / grid.h * (1 - 1e-9)).astype(int).broadcast_like(grid.problem)
    zero = xr.DataArray(np.zeros([grid.sizes[name] for name in dims]), coords=grid.coords, dims=dims)
    is_iwp = grid.prior == "iwp"
    rmse = zero + xr.where(is_iwp, 1.0, 0.25 + abs(np.log2(grid.theta / -2))) * (1 / n_steps) ** (grid.q + 1)
    return grid.assign(
        rmse=rmse,
        max_error=2 * rmse,
        final_error=rmse / 2,
        chi2=zero + 1.0,
        coverage=zero + 0.95,
        sigma2=zero + 1.0,
        log_likelihood=zero + xr.where(is_iwp, 0.0, 1 - np.log2(-grid.theta) ** 2),
        seconds=zero + 1e-6 * n_steps,
        status=zero.astype(np.int8),
        n_steps=n_steps,
        step=1 / n_steps,
        reference_error=xr.full_like(grid.problem, 1e-14, dtype=float),
        reference_scale=xr.full_like(grid.problem, 1.0, dtype=float),
    )


def families(names=("a",), members=16, gain=1.0, noise=0.0, seed=0, **axes) -> xr.Dataset:
    """At q = 3, the IWP needs 31.6 steps for 1e-6. Every other prior and θ needs as many, but for a `gain` at θ = −2.

    Each member's cost on each curve is off by a log-normal factor, whose logarithm has the deviation `noise`.
    """
    problems = [f"{name}[{k}]" if k else name for name in names for k in range(members)]
    cells = summary(**{"problem": problems, "q": [3], "h": 0.2 / 2.0 ** np.arange(7)[::-1]} | axes)
    luck = cells.rmse.isel(h=0, drop=True).copy()
    luck[...] = np.random.default_rng(seed).normal(0, noise, luck.shape)
    luck = luck.where(cells.prior != "iwp", luck.isel(theta=0, drop=True))
    saving = xr.where((cells.prior != "iwp") & (cells.theta == -2), gain, 1.0)
    rmse = ((np.exp(luck) / saving * cells.step) ** (cells.q + 1)).transpose(*cells.rmse.dims)
    return cells.assign(rmse=rmse, max_error=2 * rmse).assign_coords(family=("problem", np.repeat(names, members)))


def mark(cells: xr.Dataset, status: int, **labels) -> xr.Dataset:
    """Give cells a status other than ok, and with it no metrics."""
    cells.status.loc[labels] = status
    for name in METRICS:
        cells[name].loc[labels] = np.nan
    return cells


def set_error(cells: xr.Dataset, rmse, **labels) -> xr.Dataset:
    cells.rmse.loc[labels] = rmse
    cells.max_error.loc[labels] = rmse
    return cells


class Results:
    """What the views need of a results file that stores no trajectories."""

    def __init__(self, cells: xr.Dataset, title: str = "A study", path: str = "study.nc", notes=()):
        study = json.dumps({"title": title, "grid": {}})
        self.summary = cells.assign_attrs(study=study, versions='{"odesweep": "1"}', platform="any")
        self.baselines = None
        self.title, self.path, self.notes = title, Path(path), list(notes)

    @property
    def study(self):
        grid = {str(axis): self.summary[axis].values.tolist() for axis in self.summary.status.dims}
        return Study(**grid | {"problem": {name: {"base": "decay"} for name in grid["problem"]}})

    def trajectory(self, **labels):
        raise LookupError("This study stores no trajectories.")


def without_reference(cells: xr.Dataset, problems) -> xr.Dataset:
    for name in ("rmse", "max_error", "final_error", "chi2", "coverage", "reference_error", "reference_scale"):
        cells[name].loc[{"problem": problems}] = np.nan
    return cells


def odd_summaries() -> dict[str, xr.Dataset]:
    """The shapes and states of a results file that every view must cope with."""
    extremes = set_error(set_error(summary(), 0.0, theta=-2), 1e99, theta=-8).drop_vars("reference_scale")
    return {
        "extra axes": summary(method=["ek0", "ek1"], smooth=[False, True]),
        "one cell": summary(prior=["ioup"], theta=[-2.0], q=[2], h=[0.1]),
        "no theta": summary(prior=["iwp", "ioup_linear"], theta=[-1.0]),
        "no IWP": summary(prior=["ioup", "matern"]),
        "thetas of both signs": summary().assign_coords(theta=[-100.0, -1.0, 0.0, 0.01, 10.0]),
        "no reference": without_reference(summary(), "a"),
        "errors of 0 and 1e99": extremes,
        "half finished": mark(summary(), PENDING, h=[0.0125, 0.025]),
        "all pending": mark(summary(), PENDING),
        "all diverged": mark(summary(), DIVERGED),
        "all astray": set_error(summary(), 1.0),
        "all failed": mark(summary(), FAILED),
        "nothing applies": mark(summary(), NOT_APPLICABLE),
    }

"""The public plots: each picks its cells, builds a chart and hands it to HoloViews."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import holoviews as hv
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from filters._internal import positive_number, suggest
from pipeline._messages.wording import listing
from pipeline._views.advice import advise
from pipeline._views.charts import over_step, over_theta, over_time
from pipeline._views.charts.gains import gains
from pipeline._views.charts.prior_samples import sample_paths
from pipeline._views.charts.trajectories import load_solves
from pipeline._views.focus import Focus, focus_on
from pipeline.analysis._curves import with_every_axis
from pipeline.analysis._families import members_of
from pipeline.analysis._joined import as_one_grid
from pipeline.plots._holoviews import to_holoviews

if TYPE_CHECKING:
    from filters._internal import Prior
    from pipeline._api.results import Results


def posterior(
    results: Results, *, component: str | int | None = None, minus_reference: bool | None = None, **labels: Any
) -> hv.Overlay:
    """Each prior's mean and 95% band for one component, against the reference.

    With `minus_reference` it is the mean's error within that band: by default, if neither could be seen otherwise.
    """
    solves = _solves(results, labels)
    if minus_reference is None:
        minus_reference = over_time.hides_band(solves, component)
    return to_holoviews((over_time.error_in_band if minus_reference else over_time.posterior)(solves, component))


def error_over_time(results: Results, *, component: str | int | None = None, **labels: Any) -> hv.Overlay:
    """The true error beside the claimed standard deviation, for one component or as an RMS over all."""
    return to_holoviews(over_time.error_over_time(_solves(results, labels), component))


def phase_plane(results: Results, *, components: Sequence[str | int] | None = None, **labels: Any) -> hv.Overlay:
    """One component against another."""
    return to_holoviews(over_time.phase_plane(_solves(results, labels), components))


def step_size(results: Results, **labels: Any) -> hv.Overlay:
    """The size of each prior's steps over time; between two stored points, the mean of the steps there."""
    return to_holoviews(over_time.step_size(_solves(results, labels)))


def error_against_theta(results: Results | xr.Dataset, *, metric: str = "rmse", **labels: Any) -> hv.Overlay:
    """The error at one q and h or rtol, with the IWP as a level line and a ring round the likeliest theta."""
    return to_holoviews(over_theta.error_against_theta(_focus(results, metric, labels)))


def advantage_map(results: Results | xr.Dataset, *, metric: str = "rmse", **labels: Any) -> hv.Overlay:
    """One prior's advantage over the IWP across theta and the step axis, with lost cells marked.

    Over h it is the ratio of the errors. Over rtol it is that of the evaluations that the same error would take.
    """
    return to_holoviews(over_theta.advantage_map(_focus(results, metric, labels)))


def convergence(results: Results | xr.Dataset, *, metric: str = "rmse", **labels: Any) -> hv.Overlay:
    """The error against the step, with each prior's fitted order; or against rtol, without one."""
    return to_holoviews(over_step.convergence(_focus(results, metric, labels)))


def work_precision(
    results: Results | xr.Dataset, *, metric: str = "rmse", cost: str = "n_steps", **labels: Any
) -> hv.Overlay:
    """The error against evaluations of f ("n_steps") or "seconds", over every q and step.

    Each prior's best is a line. Given the results and not their summary, SciPy's baselines are drawn in grey.
    """
    baselines = None if isinstance(results, xr.Dataset) else results.baselines
    return to_holoviews(over_step.work_precision(_focus(results, metric, labels), cost, baselines))


def calibration(results: Results | xr.Dataset, **labels: Any) -> hv.Overlay:
    """The true error over the claimed standard deviation, against the step or rtol."""
    return to_holoviews(over_step.calibration(_focus(results, "rmse", labels)))


def gain(
    results: Results | xr.Dataset,
    *,
    family: str | Sequence[str] | None = None,
    prior: str | Sequence[str] | None = None,
    accuracy: float | None = None,
) -> hv.Overlay | hv.Layout:
    """Each prior's gain over the best IWP, as in the verdict, with the members that measured it and its interval.

    One family gets a row for each prior. Several get a plot for each prior, with a row for each family.
    """
    summary = with_every_axis(as_one_grid(results if isinstance(results, xr.Dataset) else results.summary))
    families = members_of(summary)
    names, priors = _among("family", family, list(families)), _among("prior", prior, summary.prior.values.tolist())
    cells = summary.sel(problem=[member for name in names for member in families[name]])
    found = advise(cells, None if accuracy is None else positive_number("accuracy", accuracy))
    first, *others = map(to_holoviews, gains(found, priors))
    if not others:
        return first
    # Or matplotlib would squeeze each plot into a square, however many rows it has.
    return hv.Layout([first, *others]).cols(3).opts(backend="matplotlib", aspect_weight=1, fig_inches=5.5, hspace=0.6)


def _among(what: str, wanted: str | Sequence[str] | None, known: list[str]) -> list[str]:
    names = known if wanted is None else [wanted] if isinstance(wanted, str) else list(dict.fromkeys(wanted))
    for name in names or [""]:
        if name not in known:
            raise ValueError(f"There is no {what} {name!r}.{suggest(str(name), known) or f' Try {listing(known)}.'}")
    return names


def prior_samples(
    *priors: Prior, times: ArrayLike | None = None, n: int = 5, seed: int = 0, derivative: int = 0
) -> hv.Overlay:
    """`n` sample paths of each prior, from zero, on [0, 10] unless `times` are given.

    A prior whose rate is the Jacobian has none without a problem, and the plot says so.
    """
    if not priors:
        raise ValueError("Expected at least one prior to draw from, such as IOUP(q=1, theta=-1.5).")
    grid = np.linspace(0, 10, 400) if times is None else np.asarray(times, dtype=float)
    return to_holoviews(sample_paths(priors, grid, n, seed, derivative))


def _focus(results: Results | xr.Dataset, metric: str, labels: dict[str, Any]) -> Focus:
    return focus_on(results if isinstance(results, xr.Dataset) else results.summary, metric, **labels)


def _solves(results: Results, labels: dict[str, Any]) -> over_time.Solves:
    if isinstance(results, xr.Dataset):
        raise ValueError("This plot needs trajectories: pass the results, not results.summary.")
    return load_solves(results, focus_on(results.summary, **labels), recompute=True)

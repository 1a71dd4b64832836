"""Plots of results, as HoloViews objects that compose with `+` and `*`, and that `save` puts on paper.

Keywords pick labels from the grid: `problem`, `prior` (one or a list), `theta`, `q`, `h` or `rtol`, and any
swept option. What is left out is chosen, and the plot says how: the first problem, every prior, a setting with
the median gain over the IWP, and each prior's best theta, labelled as tuned since it knows the true error.
Over rtol, theta is held out as in the verdict: it is the best on the other tolerances.

    save(posterior(results, problem="decay", q=2, h=0.5) + convergence(results, problem="decay"), "decay.pdf")
"""

from pipeline.plots._figures import (
    advantage_map,
    calibration,
    convergence,
    error_against_theta,
    error_over_time,
    gain,
    phase_plane,
    posterior,
    prior_samples,
    step_size,
    work_precision,
)
from pipeline.plots._saving import save

__all__ = [
    "advantage_map",
    "calibration",
    "convergence",
    "error_against_theta",
    "error_over_time",
    "gain",
    "phase_plane",
    "posterior",
    "prior_samples",
    "save",
    "step_size",
    "work_precision",
]

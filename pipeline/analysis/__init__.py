"""From a summary to answers: plain functions that take `results.summary` and return labelled xarray.

They all keep the same rules. A cell that diverged, or blew up without reaching the threshold for
divergence, is a loss. Errors that differ by less than the reference's own error are equal.
A theta that was chosen with the true error in hand is flagged as `tuned`. In summaries that were joined
by `xr.concat`, each problem gets the answer that it would get alone.
"""

from pipeline.analysis._comparing import advantage, winner
from pipeline.analysis._costs import cost_to_reach, recommend
from pipeline.analysis._settings import calibration, cheapest
from pipeline.analysis._steps import convergence_order, largest_stable_step
from pipeline.analysis._theta import at_best_theta, best_theta, likelihood_regret

__all__ = [
    "advantage",
    "at_best_theta",
    "best_theta",
    "calibration",
    "cheapest",
    "convergence_order",
    "cost_to_reach",
    "largest_stable_step",
    "likelihood_regret",
    "recommend",
    "winner",
]

"""The numbers that are stored of each cell. All that the pipeline knows of one is its entry here."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from filters._internal import Measured


@dataclass(frozen=True)
class Metric:
    long_name: str
    value: Callable[[Measured], Any]
    error_label: str = ""  # Only an error has one. Priors can be ranked by it.
    counts_steps: bool = False  # Only adaptive cells have it, and those that stopped short too.


# Checkpoints hold them by position, so new ones go last.
METRICS = {
    "rmse": Metric("root mean square error of the posterior mean", lambda cells: cells.errors.rmse, "RMSE"),
    "max_error": Metric(
        "largest absolute error of the posterior mean", lambda cells: cells.errors.max_error, "largest error"
    ),
    "final_error": Metric(
        "largest absolute error at the end of the span", lambda cells: cells.errors.final_error, "final error"
    ),
    "chi2": Metric("mean squared error in units of the posterior standard deviation", lambda cells: cells.errors.chi2),
    "coverage": Metric("share of errors inside the 95% band", lambda cells: cells.errors.coverage),
    "sigma2": Metric("calibrated scale of the covariances", lambda cells: cells.sigma2),
    "log_likelihood": Metric("log-likelihood of the residuals", lambda cells: cells.log_likelihood),
    "seconds": Metric("time to solve the cell, as its share of a batch", lambda cells: cells.seconds),
    "scaled_error": Metric(
        "root mean square error, in units of each component's range",
        lambda cells: cells.errors.scaled_error,
        "scaled error",
    ),
    "n_steps": Metric("number of steps", lambda cells: cells.n_steps, counts_steps=True),
    "n_rejected": Metric("number of rejected steps", lambda cells: cells.n_rejected, counts_steps=True),
    "n_checking": Metric(
        "number of steps that a second solve has tried", lambda cells: cells.n_checking, counts_steps=True
    ),
}
ERRORS = tuple(name for name, metric in METRICS.items() if metric.error_label)


def metric_names(*, adaptive: bool) -> list[str]:
    return [name for name, metric in METRICS.items() if metric.counts_steps <= adaptive]

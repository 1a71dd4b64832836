"""The five experiments of Magnani et al., looked up in any results file that holds them."""

import json
from dataclasses import dataclass
from typing import Any

import xarray as xr

from pipeline.analysis import winner
from pipeline.analysis._ranking import error

THETA = -1.5
_OPTIONS = {"method": "ek0", "init": "zero", "calibration": "none", "noise": 0.0, "smooth": False}
# problem, q, h, the prior that the paper expected to win, and the one that it reports to have won
_EXPERIMENTS = [
    ("growth", 2, 0.5, "iwp", "iwp"),
    ("decay", 2, 0.5, "ioup", "ioup"),
    ("orbit", 1, 0.1, "ioup", "iwp"),
    ("van_der_pol", 2, 0.05, "ioup", "ioup"),
    ("decay_chain", 1, 0.1, "ioup", "ioup"),
]


@dataclass(frozen=True)
class Outcome:
    problem: str
    labels: dict[str, Any]  # on theta, q, h and each swept option
    expected: str
    reported: str
    observed: str
    iwp_rmse: float
    ioup_rmse: float


def paper_outcomes(summary: xr.Dataset) -> list[Outcome]:
    study = json.loads(summary.attrs["study"])
    if any(name not in summary.dims and study["grid"].get(name) != value for name, value in _OPTIONS.items()):
        return []
    swept = {name: value for name, value in _OPTIONS.items() if name in summary.dims}
    outcomes = []
    for problem, q, h, expected, reported in _EXPERIMENTS:
        labels = {"theta": THETA, "q": q, "h": h, **swept}
        try:
            cells = summary.sel({"problem": problem, "prior": ["iwp", "ioup"], **labels})
        except KeyError:
            continue
        if _is_unchanged(problem, study["problems"][problem]["definition"]):
            errors = error(cells, "rmse").values.tolist()
            outcomes.append(Outcome(problem, labels, expected, reported, winner(cells).item(), *errors))
    return outcomes


def _is_unchanged(name: str, definition: dict[str, Any]) -> bool:
    """A study may give a catalogue name to another problem, or to the same one on another span."""
    from filters import problems
    from filters._internal import to_definition

    return definition == json.loads(json.dumps(to_definition(problems.get(name))))

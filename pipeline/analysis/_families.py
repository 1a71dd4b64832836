"""One setting for a family of problems, and a gain that was measured on members that did not choose it.

The first half of the members choose each prior's theta, q and options, and the prior that challenges the IWP. The
second half measure the gains, so luck in the choice cannot raise them, and Student's t gives their intervals.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from pipeline._cells.priors import BASELINE
from pipeline._cells.status import Status
from pipeline.analysis._cube import theta_priors
from pipeline.analysis._curves import WORTHWHILE, Curves
from pipeline.analysis._ranking import status_is

CONFIDENCE = 0.9  # of a gain's interval
ONE_MISS_IN = 10  # The accuracy is promised for nine problems in ten.
FEWEST_MEMBERS = ONE_MISS_IN - 1  # The next problem is harder than all of n with a chance of 1 / (n + 1).


@dataclass(frozen=True)
class Gain:
    """The best IWP's weighed effort over a prior's. What could not be measured is NaN."""

    members: np.ndarray  # on each of those that had no part in the choice
    mean: float = math.nan  # geometric
    low: float = math.nan
    high: float = math.nan

    @classmethod
    def of(cls, logs: np.ndarray) -> "Gain":
        logs = logs[np.isfinite(logs)]
        if len(logs) < 2:
            return cls(np.exp(logs))
        half = stdtrit(len(logs) - 1, (1 + CONFIDENCE) / 2) * logs.std(ddof=1) / math.sqrt(len(logs))
        return cls(np.exp(logs), *np.exp(logs.mean() + np.array([0, -half, half])).tolist())

    @property
    def is_worthwhile(self) -> bool:
        return self.mean * WORTHWHILE >= 1

    @property
    def is_confirmed(self) -> bool:
        return self.is_worthwhile and self.low > 1


@dataclass(frozen=True)
class FamilyChoice:
    labels: dict[str, Any]  # on every axis but `problem`; theta is NaN for a prior without it
    reached: list[str]  # the members on which this cell reaches the accuracy
    cost: float  # each cost is a geometric mean over members
    own_cost: float  # of the cell, which does better than the accuracy
    iwp_cost: float
    gain: Gain
    gains: dict[str, Gain]  # of each prior but the IWP that reaches the accuracy
    rival: str | None  # the one of them that challenged the IWP
    efforts: dict[str, float]  # of every prior; infinite if it does not reach the accuracy
    at_theta_edge: bool
    at_coarsest: bool


def members_of(summary: xr.Dataset) -> dict[str, list[str]]:
    """The problems of each family, in the order in which they were drawn. One with no family is its own."""
    problems = summary.problem.values.tolist()
    named = summary.variables.get("family")
    # It is NaN where xarray has padded it, and in formats 1 and 2 a swept parameter may go by its name.
    names = problems if named is None else np.broadcast_to(named.values, len(problems)).tolist()
    families: dict[str, list[str]] = {}
    for problem, name in zip(problems, names, strict=True):
        families.setdefault(name if isinstance(name, str) and name else problem, []).append(problem)
    return {name: sorted(members, key=lambda member: (len(member), member)) for name, members in families.items()}


class Family:
    """The curves of some problems, with theta as one more setting. Those without a reference are left out."""

    def __init__(self, summary: xr.Dataset, members: list[str]) -> None:
        cells = summary.sel(problem=members)
        is_known = cells.reference_error.notnull().values
        self.judged = [member for member, known in zip(members, is_known, strict=True) if known]
        self.unjudged = [member for member in members if member not in self.judged]
        self._curves = Curves(cells.sel(problem=self.judged or members), every_theta=True)

    def most_reached(self, accuracy: float) -> list[str]:
        """The members that the cell which reaches the most of them reaches."""
        counts = self._curves.counts(accuracy).reshape(len(self._curves.errors), -1)
        return self._named(counts[:, counts.sum(axis=0).argmax()])

    def choose(self, accuracy: float) -> FamilyChoice | None:
        """None if no cell reaches the accuracy on nine members in ten."""
        curves, n = self._curves, len(self.judged)
        priors, shape = curves.cells.prior.values.tolist(), curves.errors.shape
        # Over member, prior and curve; and then step.
        counts = curves.counts(accuracy).reshape(*shape[:2], -1, shape[-1])
        tally = counts.sum(axis=0)
        needed = _members_needed(n, dict(zip(priors, tally.max(axis=(1, 2)).tolist(), strict=True)))
        if needed is None:
            return None
        reach = curves.reach(accuracy)
        cost = reach.cost.values.reshape(counts.shape[:-1])
        effort = np.log(curves.effort(reach).values).reshape(cost.shape)

        half = math.ceil(n / 2)
        scores = np.where((tally >= needed).any(axis=-1), _mean_excess(effort[:half]), np.inf)
        best = {prior: (i, int(scores[i].argmin())) for i, prior in enumerate(priors) if scores[i].min() < np.inf}
        rivals = [prior for prior in best if prior != BASELINE]
        rival = min(rivals, key=lambda prior: scores[best[prior]], default=None)
        baseline = effort[half:, *best[BASELINE]] if BASELINE in best else np.full(n - half, np.nan)
        with np.errstate(invalid="ignore"):
            gains = {prior: Gain.of(baseline - effort[half:, *best[prior]]) for prior in rivals}
            prior = rival if rival and (BASELINE not in best or gains[rival].is_confirmed) else BASELINE
            gain = gains.get(prior) or Gain.of(baseline - baseline)

        step = int(np.flatnonzero(tally[best[prior]] >= needed)[-1])
        place = [best[prior][0], *map(int, np.unravel_index(best[prior][1], shape[2:-1])), step]
        index = dict(zip((*curves.axes[1:], curves.step_axis), place, strict=True))
        labels = {axis: curves.cells[axis].values.tolist()[i] for axis, i in index.items()}
        has_theta, reached = prior in theta_priors(curves.cells), counts[:, *best[prior], step]
        measured = slice(half if n > 1 else 0, None)
        efforts = {name: _geometric_mean(np.exp(effort[measured, *curve])) for name, curve in best.items()}
        return FamilyChoice(
            labels=labels if has_theta else labels | {"theta": math.nan},
            reached=self._named(reached),
            cost=_geometric_mean(cost[:, *best[prior]]),
            own_cost=_geometric_mean(curves.costs.reshape(counts.shape)[reached, *best[prior], step]),
            iwp_cost=_geometric_mean(cost[:, *best[BASELINE]]) if BASELINE in best else _no_cost(priors),
            gain=gain,
            gains=gains,
            rival=rival,
            efforts=dict.fromkeys(priors, math.inf) | efforts,
            at_theta_edge=has_theta and self._is_at_edge(index),
            at_coarsest=0 < step == shape[-1] - 1,
        )

    def _named(self, among_judged: np.ndarray) -> list[str]:
        return [member for member, is_one in zip(self.judged, among_judged, strict=False) if is_one]

    def _is_at_edge(self, index: dict[str, int]) -> bool:
        row = self._curves.cells[["status"]].isel({axis: i for axis, i in index.items() if axis != "theta"})
        tried = np.flatnonzero(~status_is(row, Status.NOT_APPLICABLE).all("problem").values)
        return len(tried) > 1 and index["theta"] in tried[[0, -1]]


def _members_needed(n: int, most: dict[str, int]) -> int | None:
    """How many of n a cell must reach, given the `most` that each prior can. None if nine in ten are out of reach.

    A cell that just reaches k of n reaches the next problem with a chance of k / (n + 1), so that is what must be
    nine tenths. If the IWP cannot do so, or without it no prior, nine in ten of the members themselves will do.
    """
    fewest, wanted = n - n // ONE_MISS_IN, n + 1 - (n + 1) // ONE_MISS_IN
    possible = most[BASELINE] if most.get(BASELINE, 0) >= fewest else max(most.values())
    return min(wanted, possible) if possible >= fewest > 0 else None


def _mean_excess(log_efforts: np.ndarray) -> np.ndarray:
    """Over the members that a curve reaches, and above each member's lowest: missing a hard one must not pay."""
    is_reached = np.isfinite(log_efforts)
    with np.errstate(invalid="ignore"):
        excess = log_efforts - log_efforts.min(axis=(1, 2), keepdims=True)
        return np.where(is_reached, excess, 0).sum(axis=0) / is_reached.sum(axis=0)


def _geometric_mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values[np.isfinite(values)]).mean()))


def _no_cost(priors: list[str]) -> float:
    return math.inf if BASELINE in priors else math.nan

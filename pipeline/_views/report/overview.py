"""One picture of all problems and priors: each prior's cost as a share of the IWP's."""

import math
from dataclasses import dataclass

import numpy as np

from pipeline._cells.priors import BASELINE
from pipeline._views import notation
from pipeline._views.advice import Advice

_MOST_ROWS = 200
_FULL_COLOUR = 3.0  # at this ratio, either way
_CHEAPER, _DEARER = (86, 170, 220), (235, 150, 90)


@dataclass(frozen=True)
class Tile:
    text: str
    colour: str
    is_chosen: bool


@dataclass(frozen=True)
class Overview:
    unit: str  # what the costs are shares of
    priors: list[str]
    rows: list[tuple[str, list[Tile]]]


def overview(found: list[Advice]) -> Overview | None:
    priors = list(found[0].efforts) if found else []
    if len(priors) < 2 or not any(advice.use for advice in found):
        return None
    rows = [(advice.problem, [_tile(advice, prior) for prior in priors]) for advice in found[:_MOST_ROWS]]
    unit = "the IWP's, or the lowest where the IWP has none" if BASELINE in priors else "the lowest"
    return Overview(unit, [notation.prior_name(prior) for prior in priors], rows)


def _tile(advice: Advice, prior: str) -> Tile:
    effort, unit = advice.efforts[prior], advice.efforts.get(BASELINE, math.inf)
    if math.isinf(effort):
        return Tile("–", "#eeeeee", is_chosen=False)
    ratio = effort / (unit if math.isfinite(unit) else min(advice.efforts.values()))
    strength = min(abs(math.log(ratio)) / math.log(_FULL_COLOUR), 1) ** 0.7
    channels = 255 + (np.array(_CHEAPER if ratio < 1 else _DEARER) - 255) * strength
    text = f"{ratio:.2f}" if 0.01 <= ratio < 10 else notation.number(ratio, 2)
    return Tile(
        text,
        "#" + bytes(channels.round().astype(int).tolist()).hex(),
        bool(advice.use and advice.use.choice.prior == prior),
    )

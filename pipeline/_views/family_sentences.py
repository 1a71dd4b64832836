"""What is said of families alone."""

import math
import re

from pipeline._cells.priors import BASELINE
from pipeline._messages.wording import count, listing
from pipeline._views import notation
from pipeline._views.advice import Advice
from pipeline.analysis._families import FEWEST_MEMBERS, Gain

_MOST_NAMES = 4
_ALIKE = 1.001  # the ends of an interval. One step more or less on one member gives a wider one.


def gain_text(gain: Gain) -> str:
    """1.23× (1.15–1.31)."""
    if math.isnan(gain.mean):
        return "unmeasured"
    return f"{gain.mean:.2f}× ({gain.low:.2f}–{gain.high:.2f})"


def advised_gain(advice: Advice) -> str:
    assert advice.use
    if advice.use.choice.prior == BASELINE:
        return "none"
    return "IWP: never" if math.isinf(advice.iwp_cost) else gain_text(advice.gains[advice.use.choice.prior])


def reach_text(advice: Advice) -> str:
    assert advice.family
    return f"{len(advice.family.reached)}/{len(advice.family.judged)}"


def hints(advice: Advice) -> list[str]:
    """Where more members would say more."""
    if not (advice.family and advice.use):
        return []
    found, rival = [], advice.gains.get(advice.family.rival or "")
    if len(advice.family.judged) < FEWEST_MEMBERS:
        remedy = "Narrow vary" if len(advice.family.unjudged) > len(advice.family.judged) else "Raise members"
        found.append(f"Fewer than {FEWEST_MEMBERS} members cannot vouch for nine problems in ten. {remedy}")
    if rival and rival.is_confirmed and rival.high < rival.low * _ALIKE:
        found.append(
            "All members give the same gain, so they may be one problem in other units. Move the equations' constants "
            "into params, so that they vary too"
        )
    if rival and rival.is_worthwhile and not rival.is_confirmed:
        found.append("Another prior may save a tenth, but its interval includes 1. Raise members")
    return found


def absentees(advice: Advice) -> list[str]:
    """The members of which the advice says nothing."""
    family, lines = advice.family, []
    if family and family.unjudged:
        share = f"{len(family.unjudged):,} of {count(len(family.judged) + len(family.unjudged), 'member')}"
        names = listing(family.unjudged, _MOST_NAMES)
        lines.append(f"{advice.problem}: left out, with no reference: {share} ({names}).")
    if family and family.reached and (missed := [name for name in family.judged if name not in family.reached]):
        setting = "the advice" if advice.use else "the setting that reaches the most"
        names = listing(missed, _MOST_NAMES)
        lines.append(f"{advice.problem}: {setting} misses the accuracy on {count(len(missed), 'member')} ({names}).")
    return lines


def folded_notes(notes: list[str], found: list[Advice]) -> list[str]:
    """A note that members share, but for its numbers, is given once."""
    homes = {name: a.problem for a in found if a.family for name in (*a.family.judged, *a.family.unjudged)}
    groups: dict[object, list[tuple[str, str]]] = {}
    for place, note in enumerate(notes):
        name = next((note[: colon.start()] for colon in re.finditer(": ", note) if note[: colon.start()] in homes), "")
        text = note[len(name) :]
        groups.setdefault((homes[name], re.sub(r"-?\d[\d.,e+-]*", "", text)) if name else place, []).append(
            (name, text)
        )
    return [
        name + (f" (and likewise {listing([other for other, _ in rest], 3)})" if rest else "") + text
        for (name, text), *rest in groups.values()
    ]


def each_gain(advice: Advice) -> list[str]:
    gains = [f"{notation.prior_name(prior)} {gain_text(gain)}" for prior, gain in advice.gains.items()]
    return [f"Gains over the best IWP: {', '.join(gains)}."] * (bool(gains) and math.isfinite(advice.iwp_cost))

"""Each prior's gain over the IWP on a family: the members that measured it, their mean and its interval."""

import math
from collections.abc import Sequence

import numpy as np

from pipeline._messages.wording import printable
from pipeline._views import notation
from pipeline._views.advice import Advice
from pipeline._views.charts.chart import GREY, INK, NOWHERE, Axis, Blank, Chart, Layer, Line, Points
from pipeline._views.colours import hand_out
from pipeline.analysis._families import CONFIDENCE, Gain

_TITLE = "Gain over the best IWP"
_LEAST_REACH = 1.25  # of the axis, either way: a gain of a per cent must not look large
_MOST_REACH = 30.0
_LONGEST_NAME = 22
_ROW_PIXELS, _FEWEST_ROWS = 20, 9
_MEMBERS_BELOW = 0.27  # of a row, so that the interval does not hide them
# By the largest ratio of the axis's ends at which their labels fit.
_TICKS = {
    3: (0.5, 0.6, 0.8, 1, 1.25, 1.5, 2),
    10: (0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5),
    math.inf: (0.03, 0.1, 0.3, 1, 3, 10, 30),
}

_Row = tuple[str, str, Gain | None, bool]  # a name, a colour, the gain, and whether it is the advice


def gains(found: Sequence[Advice], priors: Sequence[str] | None = None) -> list[Chart | Blank]:
    """For one family, a chart with a row for each prior. For several, one for each prior with a row for each family."""
    families = [advice for advice in found if advice.family]
    measured = [prior for advice in families for prior, gain in advice.gains.items() if len(gain.members)]
    known = list(families[0].efforts) if families else []
    shown = [prior for prior in known if prior in measured and (priors is None or prior in priors)]
    if not shown:
        reason = "No gain could be measured: that takes the IWP and another prior that reach the accuracy."
        return [Blank(_TITLE, reason if families else "This needs a family. Add vary = 0.2 under [problems.NAME].")]
    colours = hand_out(known)

    def row(name: str, advice: Advice, prior: str) -> _Row:
        return name, colours[prior], advice.gains.get(prior), bool(advice.use and advice.use.choice.prior == prior)

    if len(families) == 1:
        rows = [row(notation.prior_name(prior), families[0], prior) for prior in shown]
        caption = f"{families[0].problem}, at a scaled error of {notation.number(families[0].accuracy)}"
        return [_chart(_TITLE, [caption], "prior", rows)]
    titles = {prior: f"{notation.prior_name(prior)}: {_TITLE[0].lower()}{_TITLE[1:]}" for prior in shown}
    return [_chart(titles[prior], [], "family", [row(a.problem, a, prior) for a in families]) for prior in shown]


def _gain_axis(every: list[Gain]) -> Axis:
    values = np.concatenate([[1 / _LEAST_REACH, _LEAST_REACH], *(gain.members for gain in every)])
    low, high = np.clip([values.min(), values.max()], 1 / _MOST_REACH, _MOST_REACH).tolist()
    margin = (high / low) ** 0.05
    ticks = next(ticks for most, ticks in _TICKS.items() if high / low <= most)
    labelled = [(float(tick), f"{tick:g}×") for tick in ticks if low / margin <= tick <= high * margin]
    return Axis("IWP's work / prior's work", (low / margin, high * margin), True, labelled)


def _chart(title: str, remarks: list[str], y_label: str, rows: list[_Row]) -> Chart:
    x_axis = _gain_axis([gain for _, _, gain, _ in rows if gain])
    y_axis = Axis(y_label, (0.3 - len(rows), 0.6), ticks=[(-float(i), _short(row[0])) for i, row in enumerate(rows)])
    layers: list[Layer] = [Line(np.ones(2), np.array(y_axis.limits), GREY, width=0.8)]
    low, high = np.array(x_axis.limits) * [1.02, 1 / 1.02]
    # A layer for each kind of mark and colour, and not for each row: plots with hundreds of layers are slow.
    for colour in dict.fromkeys(row[1] for row in rows):
        own = [(-i, gain, is_used) for i, (_, its, gain, is_used) in enumerate(rows) if gain and its == colour]
        x = np.concatenate([NOWHERE, *(gain.members for _, gain, _ in own)])
        y = np.concatenate([NOWHERE, *(np.full(len(gain.members), i - _MEMBERS_BELOW) for i, gain, _ in own)])
        layers.append(Points(np.clip(x, low, high), y, colour, size=3))
        ends = np.array([[[gain.low, gain.high, math.nan], [i] * 3] for i, gain, _ in own]).reshape(-1, 2, 3)
        layers.append(Line(np.clip(ends[:, 0].ravel(), low, high), ends[:, 1].ravel(), colour, width=2.5))
        means = np.array([[gain.mean, i, is_used] for i, gain, is_used in own]).reshape(-1, 3)
        x, y, is_used = np.clip(means[:, 0], low, high), means[:, 1], means[:, 2] > 0
        layers += [Points(x, y, colour, marker="square", size=6), Points(x[is_used], y[is_used], INK, "", "ring", 13)]
    is_cut = any(((gain.members < low) | (gain.members > high)).any() for _, _, gain, _ in rows if gain)
    layers += [
        Points(NOWHERE, NOWHERE, GREY, "held-out member", size=3),
        Points(NOWHERE, NOWHERE, GREY, f"mean, {CONFIDENCE:.0%} interval", "square", 6),
        *[Points(NOWHERE, NOWHERE, INK, "advised", "ring", 10)] * any(is_used for *_, is_used in rows),
    ]
    remarks = remarks + ["marks at the edge are beyond it"] * is_cut
    remarks += ["empty rows were not measured"] * any(not (gain and len(gain.members)) for _, _, gain, _ in rows)
    return Chart(
        printable(title),
        printable("; ".join(remarks)),
        x_axis,
        y_axis,
        layers,
        _ROW_PIXELS * max(len(rows), _FEWEST_ROWS),
    )


def _short(name: str) -> str:
    """Cut in the middle, since swept problems differ at their ends."""
    name, half = printable(name), _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"

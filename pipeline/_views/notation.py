"""How priors, numbers and settings are written, the same in every view."""

import math
import re
from collections.abc import Mapping, Sequence

from pipeline._cells.metrics import METRICS
from pipeline._cells.priors import PRIORS


def prior_name(prior: str) -> str:
    return PRIORS[prior].label if prior in PRIORS else prior


def metric_name(metric: str) -> str:
    return METRICS[metric].error_label


def number(value: float, digits: int = 3) -> str:
    """A few digits, with a real minus sign: −1.5, 2.1e−8."""
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    rounded = float(f"{value:.{digits}g}")
    if rounded == 0 or 1e-3 <= abs(rounded) < 1e5:
        text = f"{rounded:,.12g}"
    else:
        mantissa, exponent = f"{rounded:.{digits - 1}e}".split("e")
        text = f"{float(mantissa):.12g}e{int(exponent)}"
    return text.replace("-", "−")


def factor(value: float) -> str:
    """A ratio. Those near 1 get a third digit, since a gain of 1.01× is the point of saying it."""
    return "∞" if math.isinf(value) else f"{number(value, 3 if 0.9 < value < 1.1 else 2)}×"


def label(value: object) -> str:
    """One label of an axis of the grid."""
    return number(value, 4) if isinstance(value, float) else str(value)


def setting_text(setting: Mapping[str, object]) -> str:
    return ", ".join(f"{axis} = {label(value)}" for axis, value in setting.items())


def joined(words: Sequence[str]) -> str:
    """a, b and c."""
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def without_tex(text: str) -> str:
    r"""The same text to the eye, with invisible joiners in the $$, \[ and \( that Bokeh reads as TeX."""
    return re.sub(r"(\$(?=\$)|\\(?=[\[(]))", "\\1\u2060", text)

"""The chart of what priors believe before they have seen a problem."""

from collections.abc import Sequence

import numpy as np

from filters._internal import Prior, identify
from pipeline._views.charts.axes import linear_axis
from pipeline._views.charts.chart import NOWHERE, Blank, Chart, Layer, Line
from pipeline._views.colours import hand_out
from pipeline._views.focus import Choice

_FOLLOWS = "ioup_jacobian"


def sample_paths(priors: Sequence[Prior], times: np.ndarray, n: int, seed: int, derivative: int) -> Chart | Blank:
    """With a rate matrix, the paths are of the first component."""
    title = "Sample paths of the prior"
    choices = [_choice(prior) for prior in priors]
    names = [choice.prior for choice in choices]
    if set(names) == {_FOLLOWS}:
        return Blank(
            title,
            "The Jacobian IOUP takes its rate from a solve, so it has no paths of its own. "
            "To see it at one point, pass the Jacobian there as the rate.",
        )
    # A prior that comes again, with another theta, gets a colour of its own.
    colours = hand_out(name if names.index(name) == i else f"{name} {i}" for i, name in enumerate(names))
    orders = sorted({prior.q for prior in priors})
    lines: list[Line] = []
    for prior, choice, colour in zip(priors, choices, colours.values(), strict=True):
        label = f"{choice}, q = {prior.q}" if len(orders) > 1 else str(choice)
        if choice.prior == _FOLLOWS:
            lines.append(Line(NOWHERE, NOWHERE, colour, f"{label} (no paths without a problem)", "dotted"))
            continue
        drawn = prior.sample(times, n, seed=seed, derivative=derivative).reshape(n, len(times), -1)[..., 0]
        # One line a prior, broken between paths.
        y = np.pad(drawn, [(0, 0), (0, 1)], constant_values=np.nan).ravel()
        lines.append(Line(np.tile(np.append(times, np.nan), n), y, colour, label, width=1.0))
    y_axis = linear_axis("x" + "′" * derivative, np.concatenate([line.y for line in lines]))
    layers: list[Layer] = [*lines]
    return Chart(title, f"q = {', '.join(map(str, orders))}", linear_axis("t", times, margin=0), y_axis, layers)


def _choice(prior: Prior) -> Choice:
    name, theta = identify(prior)
    if np.ndim(theta) > 0 or np.ndim(getattr(prior, "last_row", 0)) > 1:
        raise ValueError("Expected one theta for each prior; pass several priors to compare thetas.")
    follows = isinstance(getattr(prior, "rate", None), str)
    return Choice(_FOLLOWS if follows else name, None if theta is None else float(theta))

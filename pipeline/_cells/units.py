"""Where a problem's units keep a study from seeing or controlling the error of a component."""

from collections.abc import Sequence

import numpy as np

from filters import Problem
from filters._internal import Reference, neglected_components
from pipeline._messages.wording import listing

_HIDDEN = 10  # times its own range is the unit of a component's scaled error
_LOOSE = 100  # times its range is atol / rtol


def units_note(problem: Problem, reference: Reference, atol_ratios: Sequence[float] | None) -> str | None:
    if reference.own_ranges is None:
        return None
    names, own, sentences = np.array(problem.components), reference.own_ranges, []
    hidden = (own > 0) & (reference.ranges > _HIDDEN * own)
    if hidden.any():
        sentences.append(
            f"The scaled error, and so the advice, barely counts {listing(names[hidden], 3)}, whose range is far below "
            "a millionth of the largest. If that matters, use units that bring the components closer in size."
        )
    ratios = np.array(atol_ratios or 0)
    sizes = np.where(neglected_components(problem, ratios), np.abs(problem.x0.ravel()[: len(own)]), own)
    loose = (own > 0) & ~hidden & (ratios > _LOOSE * sizes)
    if loose.any():
        sentences.append(
            f"atol is far too large for {listing(names[loose], 3)}, so the advice is in doubt. "
            f"Set atol_ratio = {sizes[loose].min() / 1000:.0e} for this problem."
        )
    return " ".join(sentences) or None

"""Where a problem's units keep a study from seeing or controlling the error of a component."""

import numpy as np

from filters import Problem
from filters._internal import Reference, default_atol_ratios, neglected_components
from pipeline._messages.wording import listing

_LOOSE = 100  # times its range is atol / rtol


def units_note(
    problem: Problem, reference: Reference, atol_ratios: np.ndarray | None, *, componentwise: bool
) -> str | None:
    """`atol_ratios` has NaN for the default, and is None with equal steps."""
    if reference.failure:
        return None
    names, own, sentences = np.array(problem.components), reference.ranges, []
    hidden = np.isinf(reference.units)
    if hidden.any():
        sentences.append(
            f"The scaled error, and so the advice, leaves out {listing(names[hidden], 3)}: the reference shows no "
            "movement there, or cannot follow it to a thousandth."
        )
    given = np.zeros(len(own)) if atol_ratios is None else atol_ratios
    ratios = np.where(np.isnan(given), 0 if componentwise else default_atol_ratios(problem), given)
    sizes = np.where(neglected_components(problem, ratios), np.abs(problem.x0.ravel()[: len(own)]), own)
    loose = (own > 0) & ~hidden & (ratios > _LOOSE * sizes)
    if loose.any():
        sentences.append(
            f"atol is far too large for {listing(names[loose], 3)}, so the advice is in doubt. "
            f"Set atol_ratio = {sizes[loose].min() / 1000:.0e} for this problem"
            + (', or calibration = "componentwise".' if np.isnan(given[loose]).all() else ".")
        )
    return " ".join(sentences) or None

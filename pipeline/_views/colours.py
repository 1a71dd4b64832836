"""Hands out a colour to each prior."""

import functools
import itertools
from collections.abc import Iterable

import numpy as np

from pipeline._cells.priors import PRIORS

# One hue for each built-in prior. The first four are Okabe and Ito's, which colour-blind readers can tell apart. The
# violet is darker than any of them, and the yellow lighter.
_PALETTE = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#6B21A8", "#D4C000")
# From linear sRGB to the responses of the cones, and from their cube roots to Ottosson's Oklab.
_TO_CONES = np.array([[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.6300]])
_TO_OKLAB = np.array([[0.2105, 0.7936, -0.0041], [1.9780, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]])


def hand_out(priors: Iterable[str]) -> dict[str, str]:
    """A built-in prior has the same colour in every study. Any other takes the next that is free here."""
    names, places = list(dict.fromkeys(priors)), {name: place for place, name in enumerate(PRIORS)}
    taken = {places[name] for name in names if name in places}
    free = (place for place in range(1, len(names) + 1) if place not in taken)
    chosen = {name: places[name] if name in places else next(free) for name in names}
    palette = _palette(max(chosen.values(), default=0) + 1)
    return {name: palette[place] for name, place in chosen.items()}


@functools.cache
def _palette(size: int) -> list[str]:
    """Each colour after the fixed ones is the one that looks least like any before it."""
    if size <= len(_PALETTE):
        return list(_PALETTE)
    candidates = np.array(list(itertools.product(range(0, 256, 15), repeat=3)))
    looks = _oklab(candidates)
    lightness, chroma = looks[:, 0], np.hypot(*looks[:, 1:].T)
    # A thin line must show on white, and black and grey are the reference's and the baselines'.
    usable = (lightness > 0.38) & (lightness < 0.8) & (chroma > 0.08) & (chroma < 0.24)
    candidates, looks = candidates[usable], looks[usable]
    fixed = _oklab(np.array([list(bytes.fromhex(colour[1:])) for colour in _PALETTE]))
    gaps = np.linalg.norm(looks[:, None] - fixed, axis=-1).min(axis=1)
    palette = list(_PALETTE)
    while len(palette) < size:
        furthest = gaps.argmax()
        palette.append("#" + bytes(candidates[furthest].tolist()).hex())
        gaps = np.minimum(gaps, np.linalg.norm(looks - looks[furthest], axis=-1))
    return palette


def _oklab(rgb: np.ndarray) -> np.ndarray:
    """Coordinates in which distance is how different two colours look."""
    return np.cbrt((rgb / 255) ** 2.2 @ _TO_CONES.T) @ _TO_OKLAB.T

"""Hands out a colour to each prior."""

import colorsys
from collections.abc import Iterable

from pipeline._cells.priors import PRIORS

# Okabe and Ito's palette, which colour-blind readers can tell apart, less its black and its faint yellow.
_PALETTE = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_GOLDEN = 0.381966  # of a turn: each further hue falls in the widest gap


def hand_out(priors: Iterable[str]) -> dict[str, str]:
    """A built-in prior has the same colour in every study. Any other takes the next that is free here."""
    names, places = list(dict.fromkeys(priors)), {name: place for place, name in enumerate(PRIORS)}
    taken = {places[name] for name in names if name in places}
    free = (place for place in range(1, len(names) + 1) if place not in taken)
    return {name: _colour(places[name] if name in places else next(free)) for name in names}


def _colour(place: int) -> str:
    if place < len(_PALETTE):
        return _PALETTE[place]
    turn = place - len(_PALETTE)
    channels = colorsys.hls_to_rgb((0.74 + turn * _GOLDEN) % 1, (0.42, 0.27, 0.55)[turn % 3], 0.65)
    return "#" + bytes(round(255 * channel) for channel in channels).hex()

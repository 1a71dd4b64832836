import colorsys
import itertools

import numpy as np
import pytest
from matplotlib.colors import to_rgb

from pipeline._cells.priors import PRIORS
from pipeline._views.colours import hand_out


@pytest.mark.parametrize(("n", "least"), [(12, 0.2), (24, 0.12), (200, 0.05)])
def test_colours_stay_apart_and_clear_of_the_greys(n, least):
    colours = np.array([to_rgb(colour) for colour in hand_out([*PRIORS, *map(str, range(n - len(PRIORS)))]).values()])
    assert len(colours) == n
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(colours, 2)) > least
    assert np.ptp(colours, axis=1).min() > 0.15


def test_no_two_built_in_priors_are_shades_of_one_colour():
    hues = np.sort([colorsys.rgb_to_hsv(*to_rgb(colour))[0] for colour in hand_out(PRIORS).values()])
    assert 360 * np.diff(hues, append=hues[0] + 1).min() > 25


def test_a_built_in_prior_keeps_its_colour_among_others():
    among = hand_out([*"abcdefgh", "oscillator", "iwp"])
    assert len(set(among.values())) == 10
    assert hand_out(["iwp", "oscillator"]).items() <= among.items()

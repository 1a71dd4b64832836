"""Finds what a solver stepped over. The path is held to the ODE itself, on a grid that owes nothing to its steps."""

from typing import NamedTuple

import numpy as np

from filters._equations.schedule.switches import cut_at
from filters._kernels.simd.packing import WIDTH, zeros
from filters._reference.attempts import Pair
from filters._reference.system import System
from filters._reference.tolerances import tolerance_scales

_POINTS, _POINTS_IN_PYTHON = 2**17, 2**13  # over the span; they cost about as much as a solve
_MOST_PLACES = 20_000  # in one round
_ROUNDING = 3e4 * float(np.finfo(float).eps)  # of a state: what the slope of an interpolant makes of its last digit
_RTOLS = 300  # and what it makes of the solver's tolerance
_SHORTENING = 4  # of the steps through a place, from one round to the next

_CROWDED = 20  # steps of the path within one of the check: it has met something there
_PARTING, _LEAST_PARTING = 100, 1e-11  # the growth of their gap in such a step, and the least gap, of the state's size


class Missed(NamedTuple):
    places: np.ndarray  # (place, 2): from and to, in order
    errors: np.ndarray  # what the path's residuals there come to in each component


def find_missed(system: System, pair: Pair, floor: float) -> Missed:
    from filters._kernels.measure.reference_path import find_residuals  # imports Numba

    path, tolerance = pair.path, _ROUNDING + _RTOLS * pair.request.rtol
    scales = tolerance_scales(system.start, np.abs(pair.check.states).max(axis=0), floor)
    field, lanes = system.kernel_field(cells=WIDTH), zeros(2, 1)
    found, missing = np.empty((_MOST_PLACES, 2)), np.zeros(system.d)
    lanes[0] = np.arange(WIDTH) + 0.5
    with field.running():
        count = find_residuals(
            field.address, field.params.ctypes.data, system.origin, path.mesh, path.coefficients, path.nodes,
            _spacing(system), tolerance * scales, tolerance, lanes, zeros(4, len(scales)), zeros(field.out_size),
            found, missing,
        )  # fmt: skip
    places = np.concatenate([found[:count], _missed_by_the_check(pair, scales)])
    # They are residuals of the highest derivative, which x integrates.
    errors = missing * (system.span[1] - system.span[0]) ** (system.problem.order - 1)
    return Missed(places[places[:, 0].argsort()], errors)


def refined(system: System, stretches: np.ndarray, places: np.ndarray, round_: int) -> np.ndarray:
    """`stretches`, cut so that the solver must take short steps through each place."""
    spacing, (t0, t1) = _spacing(system), system.span
    starts, ends = np.maximum(places[:, 0] - spacing, t0), np.minimum(np.maximum.accumulate(places[:, 1]) + spacing, t1)
    apart = starts[1:] > ends[:-1]
    starts, ends = starts[np.r_[True, apart]], ends[np.r_[apart, True]]
    parts = cut_at(stretches, np.setdiff1d([starts, ends], t0))
    inside = starts.searchsorted(parts[:, 0]) > ends.searchsorted(parts[:, 0])
    parts[inside, 3] = np.minimum(parts[inside, 3], spacing / _SHORTENING**round_)
    return parts


def _missed_by_the_check(pair: Pair, scales: np.ndarray) -> np.ndarray:
    """The steps of the check in which the path met something, and parted from it."""
    mesh = pair.check.mesh
    crowded = np.flatnonzero(np.diff(pair.path.mesh.searchsorted(mesh)) > _CROWDED)
    before, after = (np.abs(pair.path(mesh[i]) - pair.check.states[i]) for i in (crowded, crowded + 1))
    parted = crowded[(after > _PARTING * before + _LEAST_PARTING * scales).any(axis=1)]
    return np.c_[mesh[parted], mesh[parted + 1]]


def _spacing(system: System) -> float:
    return (system.span[1] - system.span[0]) / (_POINTS_IN_PYTHON if system.problem.estimated else _POINTS)

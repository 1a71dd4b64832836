"""The arrays that the filter and the smoother work on, and their shapes.

The d components are split into `groups` with independent covariances. A group's covariance describes
`block` components jointly, and serves `shared` such blocks at once:

    ek0                           groups = 1   block = 1   shared = d
    ek1_diagonal, uneven x0_std   groups = d   block = 1   shared = 1
    ek1, rate matrix              groups = 1   block = d   shared = 1

A group's state has n = (q + 1)·block rows; derivative j of its component c is row j·block + c, divided by
`units[j]`. Shapes leave out the last axis, of lanes, unless they are marked plain.
"""

from typing import NamedTuple

import numpy as np


class Model(NamedTuple):
    """What all cells of a solve have in common."""

    order: int  # of the ODE
    block: int
    triangular: bool  # A is upper triangular
    linearised: bool  # H has Jacobian terms
    dynamic: bool
    noise_std: float  # √R, in the units of derivative `order`
    diverged_above: float
    units: np.ndarray  # plain (q + 1,): powers of two, so rescaling is exact
    times: np.ndarray  # plain (steps + 1,)
    field: int  # the address of the vector field
    params: np.ndarray  # plain (parameter,)


class Cells(NamedTuple):
    """Each cell's prior and running totals."""

    A: np.ndarray  # (pack, q + 1, q + 1), acting on every component alike; or (pack, n, n)
    Q_factor: np.ndarray  # the same shape
    totals: np.ndarray  # (pack, 4), indexed by the names below


MISFIT = 0  # Σ vᵀS⁻¹v
MANTISSA, EXPONENT = 1, 2  # Π √det S, which would underflow as one number
SURVIVED = 3  # steps taken before diverging


class States(NamedTuple):
    """Gaussians at consecutive grid points, or with one slot, at the latest point alone."""

    m: np.ndarray  # (pack, slot, group, n, shared)
    U: np.ndarray  # (pack, slot, group, n, n)


class Links(NamedTuple):
    """For each step, the way back. There are no rows unless the solve is smoothed.

    Write the state at a grid point as m + U ξ, with the filter's m and U. Given ξ' at the next point,
    ξ = shift + B η + C ξ' with standard normal η. The rows for ξ may be followed by n rows that say the same
    of the step's standardised process noise.
    """

    BC: np.ndarray  # (pack, step, group, rows, 2n)
    shift: np.ndarray  # (pack, step, group, rows, shared)
    sigma: np.ndarray  # (pack, step): the step's scale of Q_factor


class Work(NamedTuple):
    x: np.ndarray  # (order·d,): the arguments of the vector field
    f: np.ndarray  # (d + d·order·block + scratch,): its value, then each component's row of the Jacobian
    predicted: np.ndarray  # (group, n, shared)
    M: np.ndarray  # (rows + n, 2n): the links' rows, above [σ·Q_factor | A U]
    H: np.ndarray  # (order·block,): one row of H, up to the derivative that is observed
    gain: np.ndarray  # (rows + n,)
    trial_totals: np.ndarray  # (4,): for dynamic calibration


class Output(NamedTuple):
    """The posterior of x. Cells beyond the first axis are spare lanes, and are not written."""

    mean: np.ndarray  # plain (cell, steps + 1, d)
    std: np.ndarray  # plain (cell, steps + 1, d); until calibrated, only [:, :, :groups·block] is set

"""The arrays that the filter and the smoother work on, and their shapes.

The d components are split into `groups` with independent covariances. A group's covariance describes
`block` components jointly, and serves `shared` such blocks at once:

    ek0                           groups = 1   block = 1   shared = d
    ek1_diagonal, uneven x0_std   groups = d   block = 1   shared = 1
    ek1, rate matrix              groups = 1   block = d   shared = 1

A covariance has n = (q + 1)·block rows, and row j·block + c is derivative j of the block's component c. The mean
has the same rows, and a column for each of the groups·shared blocks. Either way, it lies in memory as
(derivative, component). Shapes leave out the last axis, of lanes, unless they are marked plain.
"""

from typing import Any, NamedTuple

import numpy as np


class Model(NamedTuple):
    """What all cells of a solve have in common."""

    block: int
    triangular: bool  # A is upper triangular: this skips zeros, and changes no result
    order: int  # of the ODE
    shared: int
    terms: int  # the entries in a row of H that come from the Jacobian: order·block, or none under ek0
    dynamic: bool
    settles: bool  # see `settling`
    noise_std: float
    diverged_above: float
    field: int  # the address of the vector field
    params: int  # and that of its parameters


class Cells(NamedTuple):
    """Each cell's prior and running totals."""

    A: np.ndarray  # (pack, q + 1, q + 1), acting on every component alike; or (pack, n, n)
    Q_factor: np.ndarray  # the same shape
    totals: np.ndarray  # (pack, TOTALS), indexed by the names below


MISFIT = 0  # Σ vᵀS⁻¹v
MANTISSA, EXPONENT = 1, 2  # Π √det S, which would underflow as one number
UNSOUND = 3  # how many entries of the mean have been out of bounds
SURVIVED = 4  # the steps taken before the first of those
ROOT_S = 5  # of the latest observation
TOTALS = 6


class States(NamedTuple):
    """Gaussians at consecutive grid points, or with one slot, at the latest point alone."""

    m: np.ndarray  # (pack, slot, n, column)
    U: np.ndarray  # (pack, slot, group, n, n)


class Links(NamedTuple):
    """For each step, the way back. There are no rows unless the solve is smoothed.

    Write the state at a grid point as m + U ξ, with the filter's m and U. Given ξ' at the next point,
    ξ = shift + B η + C ξ' with standard normal η. The rows for ξ may be followed by n rows that say the same
    of the step's standardised process noise.
    """

    BC: np.ndarray  # (pack, step, group, rows, 2n)
    shift: np.ndarray  # (pack, step, rows, column)
    sigma: np.ndarray  # (pack, step): the step's scale of Q_factor


class Work(NamedTuple):
    predicted: np.ndarray  # (n, column); its first order·d entries are the arguments of the vector field
    M: np.ndarray  # (rows + n, 2n): the links' rows, above [σ·Q_factor | A U]
    gain: np.ndarray  # (rows + n, 1)
    f: np.ndarray  # (d + d·terms + scratch,): its value, then each component's row of the Jacobian
    rotations: np.ndarray  # (3, n)
    trial_totals: np.ndarray  # (TOTALS,): for dynamic calibration
    t: np.ndarray  # (1,): the end of the step


class Step(NamedTuple):
    """What one step of one pack reads and writes: views into `Cells`, `States` and `Links`."""

    A: Any
    Q_factor: Any
    m: Any
    new_m: Any
    U: Any
    new_U: Any
    shift: Any
    BC: Any
    totals: Any
    pack: int


class Stretch(NamedTuple):
    """What one call of a kernel covers. In `States` and `Links`, it starts at pack 0 and slot 0."""

    first_pack: int
    packs: int
    first_step: int
    steps: int


class Output(NamedTuple):
    """The posterior of x. Cells beyond the first axis are spare lanes, and are not written."""

    mean: np.ndarray  # plain (cell, (steps + 1)·d)
    std: np.ndarray  # the same; until calibrated, it holds groups·block values for each point, end to end


class Fit(NamedTuple):
    """What calibration finds, each plain (cell,)."""

    sigma2: np.ndarray
    log_likelihood: np.ndarray
    scale: np.ndarray  # from the kernels' factors to the posterior's


class Errors(NamedTuple):
    """Against a reference, each plain (cell,)."""

    rmse: np.ndarray
    max_error: np.ndarray
    final_error: np.ndarray
    chi2: np.ndarray
    coverage: np.ndarray
    scaled_error: np.ndarray

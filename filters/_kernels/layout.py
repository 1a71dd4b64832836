"""The arrays that the filter and the smoother work on, and their shapes.

The d components are split into `groups` with independent covariances. A group's covariance describes
`block` components jointly, and serves `shared` such blocks at once:

    ek0                           groups = 1   block = 1   shared = d
    ek1_diagonal, uneven noise    groups = d   block = 1   shared = 1
    ek1_block                     groups = d   block = 1   shared = 1, but see `block_ek1`
    ek1, rate matrix              groups = 1   block = d   shared = 1

A covariance has n = (q + 1)·block rows, and row j·block + c is derivative j of the block's component c. The mean
has the same rows, and a column for each of the groups·shared blocks. Either way, it lies in memory as
(derivative, component). Shapes leave out the last axis, of lanes, unless they are marked plain.
"""

import enum
from typing import Any, NamedTuple

import numpy as np


class Model(NamedTuple):
    """What all cells of a solve have in common."""

    block: int
    triangular: bool  # A is upper triangular: this skips zeros, and changes no result
    order: int  # of the ODE
    shared: int
    terms: int  # the entries in a row of H that come from the Jacobian: order·block, or none under ek0
    dynamic: bool  # each step has its own σ
    componentwise: bool  # and each component its share w of it: see `scales`
    weighs: bool  # Q_factor is yet to be multiplied by w. That of a rate matrix is made anew for each w.
    rtol: float  # 1 with equal steps, where it cancels
    steady_gain: bool  # see `steady_gain`
    # Keep the mean's moves apart from the mean, which rounds them away. Without it, Robertson's kinetics take 20 times
    # the adaptive steps. Equal steps never get that long, and keep their bits.
    sums_moves: bool
    noise_std: float
    diverged_above: float
    field: int  # the address of the vector field
    params: int  # and that of its parameters
    jacobian: np.ndarray  # plain (entry, 3): its place in `Work.f`, the component of f, and the position in the state
    comparisons: int  # the place in `Work.f` of Σ 4ⁱ over those comparisons in both t and x that hold; 0 if f has none
    has_resting: bool  # some cell has a component that never moves


class Cells(NamedTuple):
    """Each cell's prior and running totals."""

    A: np.ndarray  # (pack, q + 1, q + 1), acting on every component alike; or (pack, n, n)
    Q_factor: np.ndarray  # the same shape
    totals: np.ndarray  # (pack, TOTALS), indexed by the names below
    scales: np.ndarray  # (pack, SCALES, d), likewise
    progress: np.ndarray  # (pack, PROGRESS), likewise, for adaptive steps


MISFIT = 0  # Σ vᵀS⁻¹v
MANTISSA, EXPONENT = 1, 2  # Π √det S, which would underflow as one number
UNSOUND = 3  # how many entries of the mean have been out of bounds
SURVIVED = 4  # the steps taken before the first of those
ROOT_S = 5  # of the latest observation
TOTALS = 6

FLOOR = 0  # the absolute tolerance
SHARE = 1  # which keeps up with this share of |x|
SIZE, LATEST = 2, 3  # the largest |x| so far, and the last x
MOVES = 4  # the mean square of the latest corrections of x⁽ᵏ⁾·hᵏ
GAIN, SUNK = 5, 6  # see `regrowth`
RESTING = 7  # 1 if f never moves it, or else 0
MOST_MOVES = 8  # the largest that MOVES has been
RAISED_FLOOR = 9  # the FLOOR that `rejections` has given it, or 0
SCALES = 10


class States(NamedTuple):
    """Gaussians at consecutive grid points, or at the latest one or two.

    For a cell that is alone, the rows or the groups of U lie in the lanes, as do those of `Links.BC`: see `variants`.
    """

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
    sigma: np.ndarray  # (pack, step, 1): the step's scale of Q_factor
    w: np.ndarray  # (pack, step, d) under componentwise calibration if states are kept; otherwise empty
    rate: np.ndarray  # (pack, step, d, d) if each step has its own, in units of w, and states are kept; otherwise empty


class Work(NamedTuple):
    predicted: np.ndarray  # (n, column); its first order·d entries are the arguments of the vector field
    M: np.ndarray  # (rows + n, 2n): the links' rows, above [σ·Q_factor | A U]
    gain: np.ndarray  # (rows + n, 1)
    f: np.ndarray  # (d + d·terms + scratch,): its value, then each component's row of the Jacobian
    rotations: np.ndarray  # (n, 3)
    trial_totals: np.ndarray  # (TOTALS,): for dynamic calibration
    moved: np.ndarray  # (terms,): how far the components observed so far have moved the mean
    corrections: np.ndarray  # (d,): how far the update has moved each x⁽ᵏ⁾, under componentwise calibration
    t: np.ndarray  # (1,): the end of the step
    w: np.ndarray  # (d,): ones, unless the calibration is componentwise
    HQ: np.ndarray  # (block, n): for the error estimate
    spare: np.ndarray  # (2, d): for any piece to use, while it runs


class Coupling(NamedTuple):
    """The sparse system of `ek1_block`, with blocks of b = order + 1 squared. Other methods have None.

    `Work.f` is then as under ek1_diagonal, followed by the Jacobian's other entries.
    """

    order: np.ndarray  # plain (d,): the components, as they are eliminated
    starts: np.ndarray  # plain (d + 1,): where each one's column of the factor begins in `rows`
    rows: np.ndarray  # plain (entry,): the components below the pivot, in that order
    # Plain (·, 5), for those other entries: by which component and derivative, the block, whether that is transposed,
    # and of which component.
    entries: np.ndarray
    blocks: np.ndarray  # (d + entry + d, b·b): the pivots, the factor's entries, and room for a column
    corners: np.ndarray  # (d, b·b)
    solution: np.ndarray  # (d, b)
    results: np.ndarray  # (d, 3n): what is passed to or from the pieces that work on bundles of components
    rows_within: np.ndarray  # (b + 1, 3n): see `local_smoother`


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
    sigma: Any
    w: Any
    rate: Any
    totals: Any
    scales: Any
    progress: Any
    pack: int


class Arrays(NamedTuple):
    """All that a loop of the filter changes."""

    cells: Cells
    states: States
    links: Links
    work: Work


class Extent(NamedTuple):
    """What one call of a kernel covers. In all arrays it starts at pack 0, and in `States` and `Links` at slot 0."""

    first_pack: int  # of the whole batch, for the vector field
    packs: int
    first_point: int  # in `Output`
    steps: int


class Series(NamedTuple):
    """The constants with which a prior is discretised, all plain."""

    weights: np.ndarray  # (1 + node, term): 1/m!, then √w·τ^m/m! for each quadrature node τ of weight w
    powers_of_two: np.ndarray  # (n,): 2^derivative
    nilpotent_powers: np.ndarray  # (q + 1, q + 1, q + 1): of F + I, where F has the one pole −1
    sigma: float


class SeriesWork(NamedTuple):
    """For a prior that couples `a` components: here n is (q + 1)·a."""

    rows: np.ndarray  # (a, n): F's last, for the sub-step
    Y: np.ndarray  # (n + term·a, n), the identity on top
    nodes: np.ndarray  # (n, node·a)
    pair: np.ndarray  # (n, 2n)
    product: np.ndarray  # (n, n)
    powers: np.ndarray  # (2, q + 2)


class Follower(NamedTuple):
    """For a rate matrix that is discretised anew in each step: the vector field with its whole Jacobian."""

    field: int  # 0 for a fixed rate
    f: np.ndarray  # as `Work.f` under ek1; or with the fixed rate in the Jacobian's place


class Rule(enum.IntEnum):
    """How a step's Taylor coefficients follow from those of its arguments."""

    T, X, ADD, SUB, NEG, MULTIPLE, MUL, SCALE, DIV, ABS, MIN, MAX, WHERE, MOD, CHAIN = range(15)


class Expansion(NamedTuple):
    """The vector field as a Taylor series."""

    field: int  # gives the value of each of its steps
    code: np.ndarray  # plain (instruction, 5), from `_equations.calculus.series`
    outputs: np.ndarray  # plain (d,): the steps that are f
    gaps: np.ndarray  # plain: steps that put f on the edge of a jump, if they fall from 0
    unit: float  # of time
    series: np.ndarray  # work (power, step)


class Jumps(NamedTuple):
    """What the events do. Those that differ in their amounts alone have one form, which is compiled once.

    A form reads the state and then the amounts. It gives the new state, and then the entries of its Jacobian.
    """

    forms: np.ndarray  # plain (action,): the number of each one's form, or −1
    firsts: np.ndarray  # plain (action,): where its `amounts` begin
    amounts: np.ndarray  # plain
    fields: np.ndarray  # plain (form,): their addresses
    starts: np.ndarray  # plain (form + 1,): where each one's `entries` begin
    entries: np.ndarray  # plain (·, 2): the new state and the old one
    inputs: np.ndarray  # work
    out: np.ndarray  # work
    rows: np.ndarray  # work (order·d, n + 1)


class Restart(NamedTuple):
    """What a fresh start needs. A solve without any has None."""

    expansion: Expansion
    jumps: Jumps


class Wanted(NamedTuple):
    """Times at which an adaptive filter writes x. All are plain."""

    times: np.ndarray  # (time + 1,), the last being infinite
    slack: np.ndarray
    mean: np.ndarray  # (cell, time·d)
    std: np.ndarray
    smooths: bool  # locally, which takes two slots of states and `ek1_block`


class Control(NamedTuple):
    """What adaptive steps are chosen by. Its arrays are plain."""

    power: float  # q + 1
    unit: float  # of time, in the state
    guided: bool  # the ends of the stretches are meant as the steps
    step_sizes: np.ndarray  # (level,): the steps, from the whole span down to one that counts as none
    tops: np.ndarray  # (stretch,): the first level that each may use
    ends: np.ndarray  # (stretch,): of the stretches between switches. Lanes that have their own follow one another.
    firsts: np.ndarray  # and the first and the last time in each at which f is asked
    lasts: np.ndarray
    actions: np.ndarray  # (stretch,), at its end: −1 for none, 0 for a fresh start, and above that an event before it


class Discretiser(NamedTuple):
    """One pack's prior, what it takes to discretise it, and the levels for which that has been done."""

    series: Series
    work: SeriesWork
    last_rows: np.ndarray  # of F
    pole: np.ndarray  # (1,): F's eigenvalue if it has only one, or else 0
    is_wiener: bool  # the last row is 0 in all lanes
    A: np.ndarray  # (slot + 2, ·, ·); the last two are for steps between the levels
    Q_factor: np.ndarray
    level_in_slot: np.ndarray  # plain (slot,), or −1
    h: np.ndarray  # (1,): the step that `Cells.A` is for


class Trial(NamedTuple):
    """An adaptive step of each lane."""

    h: Any
    t: Any  # its end
    level: Any  # −1 if it was cut to land


# Where each lane of an adaptive solve stands.
LEVEL, STRETCH, REJECTED, STATUS = range(4)
REGROWN = 4  # one more than the component that has, or 0
TIME = 5
CARRY = 6  # what rounding has left out of TIME: a jump may need steps that are shorter than its last digit
STARTED = 7  # the time of the start, or of the latest fresh one
BEFORE = 8  # log₂ p of the last accepted step
MOVE = 9  # the largest correction of x so far, in tolerances
FIRST_LEVEL = 10  # the longest step that the prior may start with
NEXT = 11  # of the `Wanted` times
BUDGET = 12  # the steps that may be tried
COMPARISONS = 13  # as `Model.comparisons` was at the last step, or NaN
STALL_TIME, STALL_REJECTED = 14, 15  # TIME and REJECTED when t last had moved on: see `rejections`
SAMPLE, SWITCHES_SAMPLED, LONG_SAMPLES = 16, 17, 18  # how many `Record.samples` there are of each kind
PLATEAU, COUNT, PATIENCE, CALMING, REACH, EARLIER = range(19, 25)  # see `stability_gap`
PROGRESS = 25


UNRESOLVED = 2.0  # h·|λ|. Error control keeps it below this for a mode that is present in the solution.


class Status:
    """Plain integers, which NumPy compares ten times as fast as those of an enum."""

    RUNNING, FINISHED, DIVERGED, OUT_OF_STEPS, VANISHED = range(5)


class Output(NamedTuple):
    """The posterior of x. Cells beyond the first axis are spare lanes, and are not written."""

    mean: np.ndarray  # plain (cell, (steps + 1)·d)
    std: np.ndarray  # the same; until calibrated, it holds groups·block values for each point, end to end


class Record(NamedTuple):
    """Where an adaptive loop writes what it finds."""

    t: np.ndarray  # (step + 1,); or empty, if the steps are not wanted
    steps: Output
    wanted: Wanted
    sample_times: np.ndarray  # plain (sample + 1,), the last being infinite: see `regrowth`
    # (2·sample, 3 + entry), at those times and then at the first switches: the step, its end, 1 if it may be too long
    # for some mode, and the `Model.jacobian`
    samples: np.ndarray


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

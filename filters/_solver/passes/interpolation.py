"""The posterior between the steps of a segment. Arrays here have the cell first."""

from collections.abc import Iterator

import numpy as np

from filters._kernels.simd.packing import of_cells, unpack
from filters._priors.discretise import Transition, transition
from filters._solver.passes.common import Segment
from filters._solver.setup.plan import ROUNDING, Plan

_BATCH_VALUES = 2**21
_T = np.matrix_transpose


def taken(segment: Segment, packed: np.ndarray, slots: slice | np.ndarray) -> np.ndarray:
    return unpack(packed[:, slots], segment.cells.stop - segment.cells.start)


def taken_mean(plan: Plan, segment: Segment, packed: np.ndarray, slots: slice | np.ndarray) -> np.ndarray:
    """(cell, slot, group, n, shared), to go with its factors."""
    values = taken(segment, packed, slots)
    return values.reshape(*values.shape[:3], plan.groups, -1).swapaxes(2, 3)


def locate(
    plan: Plan, segment: Segment, times: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
    """Which of the ordered times the segment has, the slot before each, and how far after it; None for on it."""
    t = segment.t
    slack, cells = plan.slack(t), segment.cells.stop - segment.cells.start
    first = times.searchsorted(t[0] + slack[0], side="right") if segment.first_step else 0
    at_end = segment.is_last and t[-1] == plan.problem.t_span[1]
    which = np.arange(first, len(times) if at_end else times.searchsorted(t[-1] + slack[-1], side="right"))
    slots = np.maximum(np.searchsorted(t - slack, times[which], side="right") - 1, 0)
    between = (times[which] > t[slots] + slack[slots]) & (slots < segment.steps)
    if not between.all():
        yield which[~between], slots[~between], None
    which, slots, size = which[between], slots[between], max(1, _BATCH_VALUES // (4 * cells * plan.groups * plan.n**2))
    for start in range(0, len(which), size):
        part = slice(start, start + size)
        # Equal steps end where they do, and not at the rounded times that `t` shows.
        origin, passed = (
            (t[slots[part]], 0)
            if plan.tolerance
            else (plan.problem.t_span[0], (segment.first_step + slots[part]) * plan.step)
        )
        yield which[part], slots[part], (times[which[part]] - origin) - passed


def states_on(plan: Plan, segment: Segment, slots: slice | np.ndarray, smooth: bool) -> tuple[np.ndarray, np.ndarray]:
    """Means (cell, point, group, n, shared) and factors at the ends of steps."""
    m, U = taken_mean(plan, segment, segment.filtered.m, slots), taken(segment, segment.filtered.U, slots)
    if not smooth:
        return m, U
    return m + U @ taken_mean(plan, segment, segment.standardised.m, slots), U @ taken(
        segment, segment.standardised.U, slots
    )


def transitions(plan: Plan, segment: Segment, slots: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A and Q_factor (cell, time, 1, ·, ·) over parts of the steps in `slots`, each by its step's own prior."""
    cells = np.arange(segment.cells.start, segment.cells.stop)
    if plan.renews:
        rates = taken(segment, segment.links.rate, slots).reshape(-1, plan.block, plan.block)
        rows = np.pad(rates, [(0, 0), (0, 0), (plan.n - plan.block, 0)])
        pair = transition(rows, np.zeros(len(rows)), plan.sigma, np.tile(lengths, len(cells)) / 2.0**plan.units.time)
        if plan.options.componentwise:
            w = np.tile(taken(segment, segment.links.w, slots).reshape(-1, plan.block), plan.prior.q + 1)[..., None]
            pair = Transition(pair.A * w / _T(w), pair.Q_factor * w)
    else:
        pair = plan.transition(np.tile(lengths, len(cells)), np.repeat(cells, len(lengths)))
    A, Q_factor = (matrix.reshape(len(cells), len(lengths), 1, *matrix.shape[1:]) for matrix in pair)
    return A, Q_factor


def noise_scales(plan: Plan, segment: Segment, slots: np.ndarray, rows: int) -> np.ndarray:
    """σ·w for the first rows of the state, (cell, time, group, row, 1), or what broadcasts to that."""
    sigma = taken(segment, segment.links.sigma, slots)[..., None, None]
    if plan.coupled or not plan.options.componentwise:
        return sigma
    w = taken(segment, segment.links.w, slots)
    return sigma * np.tile(w.reshape(*w.shape[:2], plan.groups, plan.block), rows // plan.block)[..., None]


def for_block(plan: Plan, matrix: np.ndarray, rows: int) -> np.ndarray:
    """The first rows of a prior's matrix, as it acts on all the components of a block."""
    return matrix[..., :rows, :] if plan.coupled else np.kron(matrix[..., : rows // plan.block, :], np.eye(plan.block))


def bridge(
    plan: Plan, segment: Segment, slots: np.ndarray, offsets: np.ndarray, Q1: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The noise Q₁w₁ up to `offsets`, given the whole step's noise w: what multiplies w, and a factor of the rest."""
    lengths = step_lengths(plan, segment, slots)
    rests = np.maximum(lengths - offsets, ROUNDING * lengths)  # a step may end just after t = 0
    (A2, Q2), (_, Q) = (transitions(plan, segment, slots, part) for part in (rests, lengths))
    # w = R (w₁, w₂), and R has orthonormal rows: so E[w₁ | w] is the first rows of Rᵀ w.
    R = solve_factor(Q, np.concatenate([A2 @ Q1, Q2], axis=-1))
    padded = np.concatenate([Q1, np.zeros_like(Q1)], axis=-1)
    explained = padded @ _T(R)
    return explained, padded - explained @ R


def step_lengths(plan: Plan, segment: Segment, slots: np.ndarray) -> np.ndarray:
    return np.diff(segment.t)[slots] if plan.tolerance else np.full(len(slots), plan.step)


def solve_factor(Q_factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """That of a cell that has diverged is anything."""
    sound = np.isfinite(Q_factor).all(axis=(-1, -2)) & np.diagonal(Q_factor, axis1=-1, axis2=-2).all(axis=-1)
    return np.linalg.solve(np.where(sound[..., None, None], Q_factor, np.eye(Q_factor.shape[-1])), right)


def states_between(
    plan: Plan, segment: Segment, slots: np.ndarray, offsets: np.ndarray, rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """The first rows of the state at `offsets` after `slots`: its mean (cell, time, group, row, shared) and a factor.

    There, the state is A₁(m + U ξ) + σ Q₁ w₁. For the filter, ξ and the noise w₁ are standard normal. The smoother
    knows the joint posterior of ξ and the whole step's noise w, and w₁ given w is a bridge of the prior. The step's
    links alone give that posterior as of the step's end.
    """
    (A1, Q1), (m, U) = transitions(plan, segment, slots, offsets), states_on(plan, segment, slots, smooth=False)
    sigma, A1 = noise_scales(plan, segment, slots, rows), for_block(plan, A1, rows)
    mean, from_state, own_noise = A1 @ m, A1 @ U, Q1
    if plan.resting is not None:  # as the kernels do, which see to it that the prior does not pull on them
        resting = of_cells(plan.resting, segment.cells).reshape(-1, 1, plan.groups, plan.block, plan.shared)
        held = resting & (m[..., plan.block : 2 * plan.block, :] == 0)
        mean = np.where(np.tile(held, (rows // plan.block, 1)), m[..., :rows, :], mean)
    if segment.links.shift.shape[2]:
        explained, own_noise = bridge(plan, segment, slots, offsets, Q1)
        on_links = np.concatenate(np.broadcast_arrays(from_state, sigma * for_block(plan, explained, rows)), axis=-1)
        BC, shift = taken(segment, segment.links.BC, slots), taken_mean(plan, segment, segment.links.shift, slots)
        mean, from_state = mean + on_links @ shift, on_links @ BC
    if segment.standardised.m.shape[1]:
        B, C = np.split(from_state, 2, axis=-1)
        mean = mean + C @ taken_mean(plan, segment, segment.standardised.m, slots + 1)
        from_state = np.concatenate([B, C @ taken(segment, segment.standardised.U, slots + 1)], axis=-1)
    noise = sigma * for_block(plan, own_noise, rows)
    return mean, np.concatenate(
        [from_state, np.broadcast_to(noise, (*from_state.shape[:-1], noise.shape[-1]))], axis=-1
    )

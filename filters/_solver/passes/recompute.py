"""What a posterior gives on request. Each function solves again, and takes its part from each segment.

Arrays here have the cell first, and then `points`: the posterior's `times` if it was given any, or else its steps.
`scale` (cell, component) takes the kernels' factors to the posterior's. Where a cell has stopped they hold anything
until the caller masks them, hence the silenced warnings.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from filters._solver.passes import interpolation
from filters._solver.passes.common import Segment
from filters._solver.passes.interpolation import taken
from filters._solver.passes.running import passes_between, passes_for
from filters._solver.setup.plan import Plan

_T = np.matrix_transpose
Times = np.ndarray | None


def _states(plan: Plan, times: Times) -> Iterator[tuple[slice, slice | np.ndarray, np.ndarray, np.ndarray]]:
    """Cells and points, with their means (cell, point, group, n, shared) and factors."""
    smooth = plan.options.smooth
    passes = passes_for(plan, plan.n * smooth, keep=True) if times is None else passes_between(plan)
    for segment in passes.segments():
        if times is None:
            points = slice(segment.first_step, segment.first_step + segment.steps + 1)
            yield segment.cells, points, *interpolation.states_on(plan, segment, slice(segment.steps + 1), smooth)
            continue
        for which, slots, offsets in interpolation.locate(plan, segment, times):
            if offsets is None:
                yield segment.cells, which, *interpolation.states_on(plan, segment, slots, smooth)
            else:
                yield segment.cells, which, *interpolation.states_between(plan, segment, slots, offsets, plan.n)


@np.errstate(all="ignore")
def derivative_marginals(plan: Plan, times: Times, points: int, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and stds, (cell, point, derivative, component)."""
    shape = (plan.cells, points, plan.prior.q + 1)
    mean, std = np.empty((2, *shape, plan.groups, plan.block, plan.shared))
    for cells, which, m, U in _states(plan, times):
        for target, values in ((mean, m), (std, np.linalg.norm(U, axis=-1, keepdims=True))):
            by_derivative = values.reshape(*values.shape[:3], shape[2], plan.block, -1)
            target[cells, which] = by_derivative.swapaxes(2, 3)
    exponents = -plan.units.of_derivatives(shape[2])
    calibrated = std.reshape(*shape, -1) * scale[:, None, None]
    return np.ldexp(mean.reshape(*shape, -1), exponents), np.ldexp(calibrated, exponents)


@np.errstate(all="ignore")
def full_covariance(plan: Plan, times: Times, points: int, scale: np.ndarray) -> np.ndarray:
    """(cell, point, state, state)."""
    size = (plan.prior.q + 1) * plan.problem.dimension
    covariance = np.zeros((plan.cells, points, size, size))
    states = np.arange(size).reshape(-1, plan.groups, plan.block, plan.shared)
    rows = states.transpose(1, 3, 0, 2).reshape(plan.groups, plan.shared, plan.n)
    exponents = -plan.units.of_derivatives(plan.prior.q + 1).repeat(plan.block, axis=0)
    # Components that share a covariance have one scale.
    by_row = np.tile(scale.reshape(plan.cells, 1, plan.groups, plan.block, -1)[..., :1], (plan.prior.q + 1, 1))
    for cells, which, _, U in _states(plan, times):
        factor = np.ldexp(U * by_row[cells], exponents)
        part = np.zeros((*factor.shape[:2], size, size))
        part[:, :, rows[..., None], rows[..., None, :]] = (factor @ _T(factor))[:, :, :, None]
        covariance[cells, which] = part
    return covariance


@np.errstate(all="ignore")
def sample_paths(plan: Plan, times: Times, points: int, scale: np.ndarray, count: int, seed: int) -> np.ndarray:
    """(cell, count, point, component): ξ is drawn at the end, and then from the links, step by step back."""
    n, block, first = plan.n, plan.block, np.random.default_rng(seed)
    streams = [first, *first.spawn(plan.cells - 1)]  # one for each cell, so that none depends on how they are grouped
    paths = np.full((plan.cells, count, points, plan.problem.dimension), np.nan)
    deviations: dict[int, np.ndarray] = {}  # at the start of the segment after, by its first cell

    def put(cells: slice, point: int, mean: np.ndarray, deviation: np.ndarray) -> None:
        spread = deviation.reshape(len(mean), -1, count) * scale[cells, :, None]
        paths[cells, :, point] = mean.reshape(len(mean), 1, -1) + _T(spread)

    for segment in passes_for(plan, n if times is None else 2 * n).segments():
        cells, slots = segment.cells, slice(segment.steps + 1)
        mean = interpolation.states_on(plan, segment, slots, smooth=True)[0][..., :block, :]
        U, BC = taken(segment, segment.filtered.U, slots), taken(segment, segment.links.BC, slots)
        draw = functools.partial(_draw, streams[cells], (plan.groups, n, plan.shared * count))
        deviation = draw() if segment.is_last else deviations[cells.start]
        on, within = _points_by_slot(plan, segment, times)
        for slot in range(segment.steps, -1, -1):
            if slot < segment.steps:
                linked = BC[:, slot, ..., :n] @ draw() + BC[:, slot, ..., n:] @ deviation
                deviation = linked[..., :n, :]
                if slot in within:
                    which, offsets = map(np.array, zip(*within[slot], strict=True))
                    inside = _within_step(
                        plan, segment, slot, offsets, U[:, slot] @ deviation, linked[..., n:, :], draw
                    )
                    for point, *parts in zip(which, *inside, strict=True):
                        put(cells, point, *parts)
            for point in on.get(slot, ()):
                put(cells, point, mean[:, slot], U[:, slot, :, :block] @ deviation)
        deviations[cells.start] = deviation
    return paths


def _draw(streams: list[np.random.Generator], shape: tuple[int, ...]) -> np.ndarray:
    return np.array([stream.standard_normal(shape) for stream in streams])


def _points_by_slot(plan: Plan, segment: Segment, times: Times) -> tuple[dict[int, list], dict[int, list]]:
    """Those on the start of each step, and those within it with their offsets."""
    if times is None:
        return {slot: [segment.first_step + slot] for slot in range(segment.steps + 1)}, {}
    on, within = dict[int, list](), dict[int, list]()
    for which, slots, offsets in interpolation.locate(plan, segment, times):
        for i, slot in enumerate(slots.tolist()):
            (on if offsets is None else within).setdefault(slot, []).append(
                which[i] if offsets is None else (which[i], offsets[i])
            )
    return on, within


def _within_step(
    plan: Plan, segment: Segment, slot: int, offsets: np.ndarray, state: np.ndarray, noise: np.ndarray,
    draw: Callable[[], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """The mean of x and its sampled deviation at each offset, given the deviations of `state` and `noise`.

    A free path of the prior's noise is drawn through the offsets, and then bent to end as the step's noise does.
    """
    slots, n, block = np.full(len(offsets) + 1, slot), plan.n, plan.block
    whole = interpolation.step_lengths(plan, segment, slots[:1])
    gaps = np.diff(offsets, prepend=0, append=whole)
    A, Q = (
        interpolation.for_block(plan, part, n)
        for part in interpolation.transitions(plan, segment, slots, np.where(gaps > 0, gaps, whole))
    )
    free = [np.zeros_like(state)]
    for i, gap in enumerate(gaps):
        free.append(A[:, i] @ free[-1] + Q[:, i] @ draw() if gap > 0 else free[-1])
    whole_Q = interpolation.for_block(plan, interpolation.transitions(plan, segment, slots[:1], whole)[1], n)[:, 0]
    bend = noise - interpolation.solve_factor(whole_Q, free[-1])

    A1, Q1 = interpolation.transitions(plan, segment, slots[1:], offsets)
    explained = interpolation.for_block(plan, interpolation.bridge(plan, segment, slots[1:], offsets, Q1)[0], block)
    sigma = interpolation.noise_scales(plan, segment, slots[:1], block)
    own = np.stack(free[1:-1], axis=1)[..., :block, :] + explained @ bend[:, None]
    deviation = interpolation.for_block(plan, A1, block) @ state[:, None] + sigma * own
    mean = interpolation.states_between(plan, segment, slots[1:], offsets, block)[0]
    return mean.swapaxes(0, 1), deviation.swapaxes(0, 1)

"""What a posterior gives on request. Each function solves again, and takes its part from each segment.

Arrays here have the cell first. `scale` (cell,) takes the kernels' factors to the posterior's. Diverged cells hold
infinities until the caller masks them, hence the silenced warnings.
"""

from collections.abc import Iterator

import numpy as np

from filters._kernels.packing import unpack
from filters._solver.passes import Passes, Segment
from filters._solver.plan import Plan

_BATCH_VALUES = 2**21
_T = np.matrix_transpose


def _taken(segment: Segment, packed: np.ndarray, slots: slice | np.ndarray) -> np.ndarray:
    """(cell, slot, ...). A mean becomes (cell, slot, group, n, shared), to go with its factors."""
    values = unpack(packed[:, slots], segment.cells.stop - segment.cells.start)
    if values.ndim != 4:
        return values
    return values.reshape(*values.shape[:3], segment.filtered.U.shape[2], -1).swapaxes(2, 3)


def _states(plan: Plan, smooth: bool) -> Iterator[tuple[Segment, slice, np.ndarray, np.ndarray]]:
    """Grid points with their means (cell, point, group, n, shared) and factors."""
    for segment in Passes(plan, link_rows=plan.n * smooth, keep=True).segments():
        slots = slice(segment.steps + 1)
        m, U = (_taken(segment, packed, slots) for packed in segment.filtered)
        if smooth:
            mu, Z = (_taken(segment, packed, slots) for packed in segment.standardised)
            m, U = m + U @ mu, U @ Z
        yield segment, slice(segment.first_step, segment.first_step + segment.steps + 1), m, U


@np.errstate(all="ignore")
def derivative_marginals(plan: Plan, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and stds, (cell, time, derivative, component)."""
    shape = (plan.cells, plan.n_steps + 1, plan.prior.q + 1)
    mean, std = np.empty((2, *shape, plan.groups, plan.block, plan.shared))
    for segment, points, m, U in _states(plan, plan.options.smooth):
        for target, values in ((mean, m), (std, np.linalg.norm(U, axis=-1, keepdims=True))):
            by_derivative = values.reshape(*values.shape[:3], shape[2], plan.block, -1)
            target[segment.cells, points] = by_derivative.swapaxes(2, 3)
    exponents = -plan.units.of_derivatives(shape[2])
    calibrated = std.reshape(*shape, -1) * scale[:, None, None, None]
    return np.ldexp(mean.reshape(*shape, -1), exponents), np.ldexp(calibrated, exponents)


@np.errstate(all="ignore")
def full_covariance(plan: Plan, scale: np.ndarray) -> np.ndarray:
    """(cell, time, state, state)."""
    d = plan.problem.dimension
    size = (plan.prior.q + 1) * d
    covariance = np.zeros((plan.cells, plan.n_steps + 1, size, size))
    states = np.arange(size).reshape(-1, plan.groups, plan.block, plan.shared)
    rows = states.transpose(1, 3, 0, 2).reshape(plan.groups, plan.shared, plan.n)
    exponents = -plan.units.of_derivatives(plan.prior.q + 1).repeat(plan.block, axis=0)
    for segment, points, _, U in _states(plan, plan.options.smooth):
        factor = np.ldexp(U * scale[segment.cells, None, None, None, None], exponents)
        covariance[segment.cells, points, rows[..., None], rows[..., None, :]] = (factor @ _T(factor))[:, :, :, None]
    return covariance


@np.errstate(all="ignore")
def sample_paths(plan: Plan, count: int, seed: int, scale: np.ndarray) -> np.ndarray:
    """(cell, count, time, component): ξ is drawn at the end, and then from the links, step by step back."""
    n, block = plan.n, plan.block
    paths = np.empty((plan.cells, count, plan.n_steps + 1, plan.problem.dimension))
    noise_shape = (plan.groups, n, plan.shared * count)
    for segment in Passes(plan, link_rows=n).segments():
        slots, cells = slice(segment.steps + 1), segment.cells
        m, U = (_taken(segment, packed, slots)[..., :block, :] for packed in segment.filtered)
        mean = m + U @ _taken(segment, segment.standardised.m, slots)
        BC = _taken(segment, segment.links.BC, slots)
        if segment.first_step + segment.steps == plan.n_steps:
            random = np.random.default_rng(seed)  # anew for these cells, so that none depends on its batch
            deviation = random.standard_normal(noise_shape)
        for slot in range(segment.steps, -1, -1):
            if slot < segment.steps:
                B, C = BC[:, slot, ..., :n], BC[:, slot, ..., n:]
                deviation = B @ random.standard_normal(noise_shape) + C @ deviation
            spread = (U[:, slot] @ deviation).reshape(len(U), -1, count) * scale[cells, None, None]
            paths[cells, :, segment.first_step + slot] = mean[:, slot].reshape(len(U), 1, -1) + _T(spread)
    return paths


@np.errstate(all="ignore")
def interpolate(
    plan: Plan, times: np.ndarray, grid_mean: np.ndarray, grid_std: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Means and stds of x, (cell, time, component)."""
    grid = plan.times
    # The filter's posterior jumps at a grid point, so a time that misses one by rounding counts as on it.
    slack = max(1e-12 * plan.step, 4 * np.spacing(np.abs(grid[[0, -1]]).max()))
    if (outside := times[(times < grid[0] - slack) | (times > grid[-1] + slack)]).size:
        raise ValueError(f"times: {float(outside[0])!r} is outside the span [{grid[0]:g}, {grid[-1]:g}].")
    before = np.searchsorted(grid - slack, times, side="right") - 1
    mean, std = grid_mean[:, before], grid_std[:, before]
    between = np.flatnonzero(times > grid[before] + slack)
    if not between.size:
        return mean, std

    for segment in Passes(plan, link_rows=2 * plan.n * plan.options.smooth, keep=True).segments():
        slots = before[between] - segment.first_step
        inside = between[(slots >= 0) & (slots < segment.steps)]
        values = len(inside) * segment.filtered.U[:, 0].size * 4
        for batch in np.array_split(inside, min(len(inside), values // _BATCH_VALUES + 1)) if values else ():
            slots, offsets = before[batch] - segment.first_step, times[batch] - grid[before[batch]]
            m, spread = _between(plan, segment, slots, offsets)
            shape = (*m.shape[:2], -1)
            mean[segment.cells, batch] = m.reshape(shape)
            std[segment.cells, batch] = (
                np.broadcast_to(spread, m.shape).reshape(shape) * scale[segment.cells, None, None]
            )
    lost = np.isnan(grid_mean[:, np.minimum(before + np.isin(np.arange(len(times)), between), plan.n_steps)])
    return np.where(lost, np.nan, mean), np.where(lost, np.nan, std)


def _between(plan: Plan, segment: Segment, slots: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x at `offsets` after the grid points in `slots`: its mean and std, (cell, time, group, block, shared or 1).

    There, x = A₁(m + U ξ) + σ Q₁ w₁. For the filter, ξ and the noise w₁ are standard normal. The smoother knows
    the joint posterior of ξ and the whole step's noise w, and w₁ given w is a bridge of the prior.
    """
    cells = np.arange(segment.cells.start, segment.cells.stop)

    def transition(lengths: np.ndarray) -> Iterator[np.ndarray]:
        pairs = plan.transition(np.tile(lengths, len(cells)), np.repeat(cells, len(lengths)))
        return (matrix.reshape(len(cells), len(lengths), 1, *matrix.shape[1:]) for matrix in pairs)

    def for_x(rows: np.ndarray) -> np.ndarray:
        """The rows that give x, for each component of a block."""
        x_rows = rows[..., : plan.block, :] if plan.coupled else np.kron(rows[..., :1, :], np.eye(plan.block))
        return x_rows

    A1, Q1 = transition(offsets)
    m, U = (_taken(segment, packed, slots) for packed in segment.filtered)
    sigma = _taken(segment, segment.links.sigma, slots)[..., None, None, None]
    mean, from_state, own_noise = for_x(A1) @ m, for_x(A1) @ U, Q1
    if plan.options.smooth:
        (A2, Q2), (_, Q) = transition(plan.step - offsets), transition(np.array([plan.step]))
        # w = R (w₁, w₂), and R has orthonormal rows: so E[w₁ | w] is the first rows of Rᵀ w.
        R = np.linalg.solve(np.where(np.isfinite(Q), Q, np.eye(Q.shape[-1])), np.concatenate([A2 @ Q1, Q2], axis=-1))
        padded = np.concatenate([Q1, np.zeros_like(Q1)], axis=-1)
        explained = padded @ _T(R)
        own_noise = padded - explained @ R
        on_links = np.concatenate(np.broadcast_arrays(from_state, sigma * for_x(explained)), axis=-1)
        BC, shift = _taken(segment, segment.links.BC, slots), _taken(segment, segment.links.shift, slots)
        mu, Z = (_taken(segment, packed, slots + 1) for packed in segment.standardised)
        B, C = np.split(on_links @ BC, 2, axis=-1)
        mean, from_state = mean + on_links @ shift + C @ mu, np.concatenate([B, C @ Z], axis=-1)
    parts = (np.linalg.norm(part, axis=-1, keepdims=True) for part in (from_state, sigma * for_x(own_noise)))
    return mean, np.hypot(*parts)

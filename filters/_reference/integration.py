"""A solve over the whole span: from switch to switch, and across the jumps that no one announced."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from filters._reference.solvers import Request, Run, nodes, run_solver
from filters._reference.system import System

_MAX_STEPS, _MAX_VALUES = 4_000_000, 100_000_000
_STEPS_AT_ONCE = 20_000
_MOST_HOPS = 4  # in a row; each is 16 times as long as the last
_WINDOW = 8  # steps, at least, for which a finer solve has one bound on its own


class Stuck(Exception):
    """The solver cannot go on from the end of this path."""

    def __init__(self, mesh: np.ndarray, states: np.ndarray, *, out_of_steps: bool) -> None:
        self.mesh, self.states, self.out_of_steps = mesh, states, out_of_steps


@dataclass(frozen=True)
class Path:
    """A piecewise polynomial, as `_kernels.polynomials` describes it."""

    mesh: np.ndarray
    coefficients: np.ndarray  # (step, state, power)
    nodes: np.ndarray
    origin: float = 0.0  # the time from which the mesh counts

    @classmethod
    def through(cls, run: Run, method: str) -> "Path":
        shares = nodes(method)
        table = np.concatenate([run.states[None, :-1], run.samples.swapaxes(0, 1), run.states[None, 1:]])
        for k in range(1, len(shares)):  # divided differences
            table[k:] = (table[k:] - table[k - 1 : -1]) / (shares[k:] - shares[:-k])[:, None, None]
        return cls(run.mesh, np.ascontiguousarray(table.transpose(1, 2, 0)), shares.copy())

    def of_first(self, states: int, origin: float = 0.0) -> "Path":
        return Path(self.mesh, np.ascontiguousarray(self.coefficients[:, :states]), self.nodes, origin)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """(time, state)."""
        from filters._kernels.polynomials import evaluate  # imports Numba

        values = np.empty((len(times), self.coefficients.shape[1]))
        evaluate(
            *(
                np.require(part, float, ["C", "W"])
                for part in (self.mesh, self.coefficients, self.nodes, times - self.origin)
            ),
            values,
        )
        return values


def integrate(
    system: System,
    stretches: np.ndarray,
    request: Request,
    within: np.ndarray | None = None,
    share: float = 1.0,
    kicked: bool = False,
) -> Run:
    """`stretches` has rows (end, first, last, longest step). Steps keep to a `share` of those of the mesh `within`.

    A `kicked` solve is moved at the end of each stretch by what a solver may lose, back the way that it came.
    """
    t, y, runs, steps = system.span[0], system.start, list[Run](), 0
    most = min(_MAX_STEPS // (8 if system.problem.estimated else 1), _MAX_VALUES // (8 * len(y)))
    back, came_from = np.zeros(len(y)), y
    for stretch_end, first, last, longest in stretches.tolist():
        system.keep_times(first, last)
        hops = 0
        for end, max_step in _windows(t, stretch_end, longest, within, share):
            while t < end:
                run = run_solver(system, t, end, y, request._replace(max_step=max_step, most_steps=_STEPS_AT_ONCE))
                taken, reached = len(run.mesh) - 1, run.mesh[-1]
                hops = hops if reached - t < 1e6 * np.spacing(abs(reached)) else 0
                # At this pace the rest would take a hundred times the steps that there are.
                crawling = taken >= _STEPS_AT_ONCE - 1 and system.span[1] - reached > (reached - t) * most / 200
                runs.append(run)
                t, y, steps = reached, run.states[-1], steps + max(taken, 1000 * (reached < end))
                if steps > most or (crawling and steps > 2 * _STEPS_AT_ONCE):
                    raise Stuck(*_joined(runs)[:2], out_of_steps=True)
                if t < end and taken < _STEPS_AT_ONCE - 1:
                    hop = _hop(system, t, min(t + 16 ** (hops + 2) * _resolution(t, system), end), y, request)
                    if hop is None or (hops := hops + int(hop.mesh[-1] < end)) > _MOST_HOPS:
                        raise Stuck(*_joined(runs)[:2], out_of_steps=False)
                    runs.append(hop)
                    t, y = hop.mesh[-1], hop.states[-1]
        if kicked:
            moved = np.abs(y - came_from) > 1e3 * (kick := 4 * np.spacing(np.abs(y)) + 4 * request.atol)
            back, came_from = np.where(moved, np.sign(came_from - y), back), y
            y = y + back * kick
    system.keep_times(*system.span)
    return _joined(runs)


def _resolution(t: float, system: System) -> float:
    return max(float(np.spacing(abs(t))), 1e-100 * (system.span[1] - system.span[0]))


def _hop(system: System, t: float, later: float, y: np.ndarray, request: Request) -> Run | None:
    """Across a jump that needs steps below the last digit of t, with time counted from there."""
    slope = system.f(t, y)
    near, far = (np.abs(system.f(t + lead, y + lead * slope)).max() for lead in (later - t) * np.array([10, 1000]))
    if near > 2 * far > 0:
        return None  # f is steady after a jump, and falls away after a pole
    with system.counting_from(t):
        atol = np.maximum(request.atol, 1e-12 * (later - t) * np.abs(system.f(later - t, y)))
        run = run_solver(system, 0, later - t, y, request._replace(atol=atol, most_steps=_STEPS_AT_ONCE // 10))
    if run.mesh[-1] < later - t:
        return None
    mesh = np.minimum(t + run.mesh, later)
    kept = np.r_[0, np.flatnonzero(np.diff(mesh[1:], append=np.inf) * (mesh[1:] > t) > 0) + 1]
    return Run(mesh[kept], run.states[kept], run.samples[kept[1:] - 1])


def _windows(
    start: float, end: float, longest: float, within: np.ndarray | None, share: float
) -> Iterator[tuple[float, float]]:
    """The end of each part of a stretch in which the steps of `within` are much alike, and a bound for ours there."""
    if within is None:
        yield end, longest
        return
    mesh = within[within.searchsorted(start) : within.searchsorted(end) + 1]
    steps = np.diff(mesh)
    # A solver feels its way at a start, and so do steps at a jump. The error control repeats that where it is needed.
    padded = np.pad(steps, (0, -len(steps) % _WINDOW), mode="edge").reshape(-1, _WINDOW)
    bounds = share * np.maximum(np.median(padded, axis=1), padded.mean(axis=1) / 2)
    sizes = np.floor(3 * np.log2(bounds))
    firsts = np.flatnonzero(np.diff(sizes, prepend=np.inf))
    ends = [*mesh[firsts[1:] * _WINDOW].tolist(), end]
    for window_end, bound in zip(ends, np.minimum.reduceat(bounds, firsts).tolist(), strict=True):
        # Equal steps that end just past the window, so that the last is no sliver.
        length = window_end - start
        unit = math.ulp(max(abs(start), abs(window_end)))  # times add up exactly in multiples of this
        yield window_end, max(math.ceil(length / math.ceil(length / bound) / unit) + 1, 1000) * unit
        start = window_end


def _joined(runs: list[Run]) -> Run:
    return Run(
        np.concatenate([runs[0].mesh[:1], *(run.mesh[1:] for run in runs)]),
        np.concatenate([runs[0].states[:1], *(run.states[1:] for run in runs)]),
        np.concatenate([run.samples for run in runs]),
    )

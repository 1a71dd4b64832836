"""Drives the kernels over a plan, in pieces of bounded memory and time. What is common to equal and adaptive steps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from filters._input.limits import DIVERGED_ABOVE
from filters._kernels import layout, packing
from filters._kernels.backward import run_smoother
from filters._kernels.marginals import calibrate
from filters._kernels.packing import WIDTH, zeros
from filters._kernels.variants import choose_variant
from filters._priors.discretise import series_for
from filters._solver.plan import Plan

HISTORY_BYTES = 2**27  # beyond this, the smoother keeps checkpoints and filters each segment again
SEGMENT_BYTES = 2**21  # where nothing need be kept for later
OPERATIONS_PER_CALL = 2**27  # Ctrl-C takes effect between calls


@dataclass(frozen=True)
class Segment:
    """Some steps of cells that share their times. Its arrays are valid until the next segment is asked for."""

    cells: slice
    first_step: int
    t: np.ndarray  # (step + 1,)
    is_last: bool
    mean: np.ndarray  # (cell, step + 1, component)
    std: np.ndarray  # not yet times the fit's `scale`
    filtered: layout.States
    links: layout.Links
    standardised: layout.States  # the smoother's (μ, Z); unset without smoothing

    @property
    def steps(self) -> int:
        return len(self.t) - 1


class Outcome(NamedTuple):
    """Each (cell,)."""

    fit: layout.Fit
    fate: np.ndarray
    n_steps: np.ndarray  # that were sound
    n_rejected: np.ndarray
    reached: np.ndarray  # the time after the last of those
    largest_move: np.ndarray  # of x by an adaptive step's correction, in tolerances
    regrown: np.ndarray  # the component that has grown by itself from below its atol, or −1
    scales: np.ndarray  # (cell, `layout.SCALES`, component), after adaptive steps
    failures: dict[int, BaseException]  # what a Python vector field raised, by the cell that it ended


class Passes:
    """The filter's pass over a plan, and the smoother's. It runs once.

    `link_rows` is 0 for the filter alone, n to smooth, and 2n to smooth the process noise too. `keep` holds
    on to the filter's states even without smoothing.
    """

    def __init__(self, plan: Plan, link_rows: int, keep: bool = False) -> None:
        problem, options, d = plan.problem, plan.options, plan.problem.dimension
        self.plan, self.rows, self.smoothing, self.keep = plan, link_rows, link_rows > 0, keep or link_rows > 0
        self.unit, adaptive, follows = 2.0**plan.units.time, plan.tolerance is not None, plan.renews
        self.field = problem._field.for_kernel(options.method, plan.block, plan.cells, self.unit, own_times=adaptive)
        self.rate_field, self.follower = self.field, layout.Follower(0, zeros(d * (1 + problem.order * d) * follows))
        if plan.prior._follows_jacobian:
            self.rate_field = problem._field.for_kernel("ek1", d, 1, self.unit, own_times=adaptive)
            self.follower = layout.Follower(self.rate_field.address, zeros(self.rate_field.out_size))
        elif follows:
            self.follower.f[d:].reshape(d, -1, WIDTH)[:, -d:] = plan.drift()[0][0, :, -d:, None]
        triangular = plan.prior._triangular and not (plan.coupled and plan.block > 1)
        fixed_gain = options.method == "ek0" and not options.dynamic and not adaptive and not follows
        self.model = layout.Model(
            order=problem.order,
            block=plan.block,
            shared=plan.shared,
            triangular=triangular,
            terms=0 if options.method == "ek0" else problem.order * plan.block,
            dynamic=options.dynamic,
            componentwise=options.componentwise,
            weighs=options.componentwise and not plan.coupled,
            rtol=plan.tolerance.rtol if plan.tolerance else 1.0,
            settles=fixed_gain and triangular and problem.order == 1 and plan.groups == 1,
            sums_moves=adaptive and plan.block > 1,
            noise_std=math.ldexp(math.sqrt(options.noise), plan.units.time * problem.order + plan.units.spread),
            diverged_above=DIVERGED_ABOVE,
            field=self.field.address,
            params=self.field.params.ctypes.data,
        )
        self.variant = choose_variant(
            self.model, plan.n, plan.cells, plain=not (self.keep or adaptive), follows=follows
        )
        self.packs = packing.count_packs(plan.cells)
        self.totals = zeros(self.packs, layout.TOTALS)
        self.totals[:, layout.MANTISSA] = 1
        self.scales = zeros(self.packs, layout.SCALES, d * (adaptive or options.componentwise))
        if self.scales.size:
            self.scales[:] = plan.first_scales()[..., None]
        self.state_bytes = 8 * WIDTH * plan.groups * plan.n * (plan.n + plan.shared)
        self.step_bytes = self.keep * (
            2 * self.state_bytes + 8 * WIDTH * plan.groups * link_rows * (2 * plan.n + plan.shared)
        )
        self.packs_at_once = self.length = 1

    def choose_length(self, streaming: bool) -> int:
        """The steps in a segment. It does not depend on the number of cells."""
        plan = self.plan
        length = OPERATIONS_PER_CALL // (
            plan.groups * plan.n**2 * (plan.n + plan.shared) * (1 + 30 * self.variant.follows)
        )
        if self.smoothing:  # √steps balances a segment's memory against that of the checkpoints
            length = max(HISTORY_BYTES // self.step_bytes, math.isqrt(plan.n_steps // 4))
        elif streaming:
            length = min(length, SEGMENT_BYTES // (self.step_bytes + 16 * WIDTH * plan.problem.dimension))
        return max(1, min(length, plan.n_steps))

    def allocate(self) -> None:
        plan, packs, rows = self.plan, self.packs_at_once, self.rows
        groups, n, shared, rates = plan.groups, plan.n, plan.shared, plan.block * (self.variant.follows and self.keep)

        def states(slots: int) -> layout.States:
            return layout.States(zeros(packs, slots, n, groups * shared), zeros(packs, slots, groups, n, n))

        steps = self.length if self.keep else 1
        self.filtered = states(steps + self.keep)
        self.standardised = states((steps + 1) * self.smoothing)
        self.links = layout.Links(
            zeros(packs, steps, groups, rows, 2 * n),
            zeros(packs, steps, rows, groups * shared),
            zeros(packs, steps),
            zeros(packs, steps, plan.problem.dimension * (self.keep and plan.options.componentwise)),
            zeros(packs, steps, rates, rates),
        )
        self.work = layout.Work(
            predicted=zeros(n, groups * shared),
            f=zeros(self.field.out_size),
            M=zeros(rows + n, 2 * n),
            gain=zeros(rows + n, 1),
            rotations=zeros(n, 3),
            trial_totals=zeros(layout.TOTALS),
            moved=zeros(self.model.terms),
            t=zeros(1),
            w=zeros(plan.problem.dimension),
        )
        self.work.w[:] = 1

    def series(self) -> tuple[layout.Series, layout.SeriesWork]:
        """What a kernel needs to discretise the prior by itself."""
        plan = self.plan
        return series_for(plan.prior.q, plan.block if plan.coupled else 1, plan.sigma)

    def segments(self) -> Iterator[Segment]:
        """All cells and steps: for each run of cells, forward in time, or backward when smoothing."""
        self.length = self.choose_length(streaming=True)
        self.allocate()
        shape = (self.packs_at_once * WIDTH, (self.length + 1) * self.plan.problem.dimension)
        buffers = np.empty((2, *shape))
        for pack in range(0, self.packs, self.packs_at_once):
            cells = self.cells_from(pack)
            out = layout.Output(*buffers[:, : cells.stop - cells.start])
            for first_step, steps in self.run(pack, out, whole=False):
                yield from self.cut(pack, first_step, steps, out)

    def pieces(self) -> Iterator[tuple[int, int, np.ndarray, np.ndarray, np.ndarray]]:
        """For segments of one cell: that cell, the first step, and copies of t, the mean and the std."""
        return ((s.cells.start, s.first_step, s.t.copy(), s.mean[0].copy(), s.std[0].copy()) for s in self.segments())

    def run(self, pack: int, out: layout.Output, *, whole: bool) -> Iterator[tuple[int, int]]:
        """Yields the first step and the length of each segment, once `out` has it: in its place, or at the front."""
        plan, (m, U), diagonal = self.plan, self.filtered, np.arange(self.plan.n)
        d, distinct, (mean, std) = plan.problem.dimension, plan.groups * plan.block, plan.first_state()
        m[:, 0], U[:, 0] = mean[..., None], 0
        U[:, 0][:, :, diagonal, diagonal] = std[..., None]
        out.mean[:, :d], out.std[:, :distinct] = (
            plan.start.mean[0],
            plan.start.std[0, :distinct] * 2.0**plan.units.spread,
        )
        progress, checkpoints, first_step = self.begin(pack), [], 0
        while True:
            if self.smoothing:
                checkpoints.append((first_step, m[:, 0].copy(), U[:, 0].copy(), [part.copy() for part in progress]))
            steps, is_last = self.forward(pack, first_step, progress, out, first_step * whole)
            if not self.smoothing:
                yield first_step, steps
            if is_last:
                break
            first_step += steps
            m[:, 0], U[:, 0] = m[:, -1], U[:, -1]
            if not whole:
                out.mean[:, :d], out.std[:, :distinct] = out.mean[:, -d:], out.std[:, steps * distinct :][:, :distinct]
        if self.smoothing:
            yield from self._backward(pack, out, whole, steps, checkpoints)

    def _backward(
        self, pack: int, out: layout.Output, whole: bool, steps: int, checkpoints: list[Any]
    ) -> Iterator[tuple[int, int]]:
        plan, (m, U), (mu, Z) = self.plan, self.filtered, self.standardised
        packs = min(self.packs_at_once, self.packs - pack)
        work = (
            zeros(plan.n, 2 * plan.n),
            zeros(plan.block, plan.groups * plan.shared),
            zeros(plan.groups, plan.block, plan.n),
        )
        first_step, ends = checkpoints.pop()[0], zeros(packs)
        while True:
            ends[:] = self.totals[pack : pack + packs, layout.SURVIVED] - first_step
            stretch = layout.Stretch(pack, packs, first_step * whole, steps)
            run_smoother(plan.shared, self.filtered, self.links, self.standardised, out, *work, ends, stretch)
            yield first_step, steps
            if not checkpoints:
                return
            mu[:, -1], Z[:, -1] = mu[:, 0], Z[:, 0]
            # On copies of the totals, which are complete and must not count these steps twice.
            first_step, m[:, 0], U[:, 0], progress = checkpoints.pop()
            steps, _ = self.forward(pack, first_step, progress, out, first_step * whole)

    def cells_from(self, pack: int) -> slice:
        return slice(pack * WIDTH, min((pack + self.packs_at_once) * WIDTH, self.plan.cells))

    def marginals(self, out: layout.Output, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The front of `out`, as (cell, point, component)."""
        d, shared = self.plan.problem.dimension, self.plan.shared
        mean = out.mean[:, : (steps + 1) * d].reshape(-1, steps + 1, d)
        std = out.std[:, : (steps + 1) * d // shared].reshape(len(mean), steps + 1, -1)
        return mean, np.broadcast_to(std, mean.shape)

    def calibrate(self, cells: slice, finished: np.ndarray, out: layout.Output, fit: layout.Fit) -> None:
        plan, units = self.plan, self.plan.units
        scales = 2.0**units.spread, 2.0 ** (units.time * plan.problem.order)
        mle = plan.options.calibration == "mle"
        calibrate(
            self.totals, finished, plan.problem.dimension, plan.shared, mle, *scales, out, fit, cells.start, cells.stop
        )

    def by_cell(self, lanes: np.ndarray) -> np.ndarray:
        return lanes.ravel()[: self.plan.cells]

    def outcome(self, fit: layout.Fit | None = None) -> Outcome:
        """Once all cells have run."""
        fate, *rest = self.ending()
        if fit is None:
            fit, nowhere = (
                layout.Fit(*np.empty((3, self.plan.cells))),
                layout.Output(*np.empty((2, self.plan.cells, 0))),
            )
            self.calibrate(slice(0, self.plan.cells), fate == layout.Fate.FINISHED, nowhere, fit)
        raised = self.field.failures | self.rate_field.failures
        failures = {cell: error for cell, error in raised.items() if fate[cell] != layout.Fate.FINISHED}
        return Outcome(
            fit,
            fate,
            self.by_cell(self.totals[:, layout.SURVIVED]).astype(int),
            *rest,
            packing.unpack(self.scales, self.plan.cells),
            failures,
        )  # type: ignore[call-arg, arg-type]

    def begin(self, pack: int) -> list[np.ndarray]:
        """Get ready for the packs from this one on. Returns the arrays in which their progress is kept."""
        raise NotImplementedError

    def forward(
        self, pack: int, first_step: int, progress: list[np.ndarray], out: layout.Output, point: int
    ) -> tuple[int, bool]:
        """One segment of the filter, written to `out` after `point`. Returns its steps, and whether it is the last."""
        raise NotImplementedError

    def cut(self, pack: int, first_step: int, steps: int, out: layout.Output) -> Iterator[Segment]:
        raise NotImplementedError

    def ending(self) -> tuple[np.ndarray, ...]:
        """Each cell's fate, its rejected steps, the time that it reached, its largest move and what has regrown."""
        raise NotImplementedError

"""Drives the kernels over a plan, in pieces of bounded memory and time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from filters._input.limits import DIVERGED_ABOVE
from filters._kernels import layout, packing
from filters._kernels.backward import run_smoother
from filters._kernels.forward import filter_kernel
from filters._kernels.marginals import calibrate
from filters._kernels.packing import WIDTH, zeros
from filters._kernels.variants import choose_variant
from filters._solver.plan import Plan

CACHE_BYTES = 2**21  # packs that are small enough go to a kernel together
HISTORY_BYTES = 2**27  # beyond this, the smoother keeps checkpoints and filters each segment again
OPERATIONS_PER_CALL = 2**27  # Ctrl-C takes effect between calls


@dataclass(frozen=True)
class Segment:
    """Some steps of some packs. Its arrays are valid until the next segment is asked for."""

    cells: slice
    first_step: int
    steps: int
    filtered: layout.States
    links: layout.Links
    standardised: layout.States  # the smoother's (μ, Z); unset without smoothing


class Passes:
    """The filter's pass over a plan, and the smoother's.

    `link_rows` is 0 for the filter alone, n to smooth, and 2n to smooth the process noise too. `keep` holds
    on to the filter's states even without smoothing.
    """

    def __init__(self, plan: Plan, link_rows: int, keep: bool = False) -> None:
        problem, options = plan.problem, plan.options
        self.plan, self.smoothing, self.keep = plan, link_rows > 0, keep or link_rows > 0
        self.start = plan.first_state()
        self.field = problem._field.for_kernel(options.method, plan.block, plan.cells, 2.0**plan.units.time)
        triangular = plan.prior._triangular and not (plan.coupled and plan.block > 1)
        fixed_gain = options.method == "ek0" and options.calibration != "dynamic"
        self.model = layout.Model(
            order=problem.order,
            block=plan.block,
            shared=plan.shared,
            triangular=triangular,
            terms=0 if options.method == "ek0" else problem.order * plan.block,
            dynamic=options.calibration == "dynamic",
            settles=fixed_gain and triangular and problem.order == 1 and plan.groups == 1,
            noise_std=math.ldexp(math.sqrt(options.noise), plan.units.time * problem.order + plan.units.spread),
            diverged_above=DIVERGED_ABOVE,
            field=self.field.address,
            params=self.field.params.ctypes.data,
        )
        self.packs = packing.count_packs(plan.cells)
        A, Q_factor = map(packing.pack, plan.transition(plan.step))
        self.cells = layout.Cells(A, Q_factor, zeros(self.packs, layout.TOTALS))
        self.cells.totals[:, layout.MANTISSA] = 1
        self._allocate(link_rows)

    def _allocate(self, rows: int) -> None:
        plan, d = self.plan, self.plan.problem.dimension
        groups, n, shared = plan.groups, plan.n, plan.shared
        state_bytes = 8 * WIDTH * groups * n * (n + shared)
        step_bytes = self.keep * (2 * state_bytes + 8 * WIDTH * groups * rows * (2 * n + shared))
        length = max(1, OPERATIONS_PER_CALL // (groups * n * n * (n + shared)))
        if self.keep:  # √steps balances a segment's memory against that of the checkpoints
            length = max(HISTORY_BYTES // step_bytes, math.isqrt(plan.n_steps // 4), 1)
        self.length = min(length, plan.n_steps)
        pack_bytes = state_bytes + self.length * step_bytes + 16 * WIDTH * plan.n_steps * d
        self.packs_at_once = packs = min(max(CACHE_BYTES // pack_bytes, 1), self.packs)

        def states(slots: int) -> layout.States:
            return layout.States(zeros(packs, slots, n, groups * shared), zeros(packs, slots, groups, n, n))

        steps = self.length if self.keep else 1
        self.filtered = states(steps + self.keep)
        self.standardised = states((steps + 1) * self.smoothing)
        self.links = layout.Links(
            zeros(packs, steps, groups, rows, 2 * n),
            zeros(packs, steps, rows, groups * shared),
            zeros(packs, steps),
        )
        self.work = layout.Work(
            predicted=zeros(n, groups * shared),
            f=zeros(self.field.out_size),
            M=zeros(rows + n, 2 * n),
            gain=zeros(rows + n, 1),
            rotations=zeros(3, n),
            trial_totals=zeros(layout.TOTALS),
            t=zeros(1),
        )

    def posterior(self) -> tuple[layout.Output, layout.Fit, np.ndarray]:
        """The calibrated posterior of x, with each cell's fit and last sound grid point."""
        plan, problem, units = self.plan, self.plan.problem, self.plan.units
        d, shape = problem.dimension, (plan.cells, (plan.n_steps + 1) * problem.dimension)
        out = layout.Output(*np.empty((2, *shape)))  # one large allocation has fewer page faults than two
        fit = layout.Fit(*np.empty((3, plan.cells)))
        mle, scales = plan.options.calibration == "mle", (2.0**units.spread, 2.0 ** (units.time * problem.order))
        for first in range(0, self.packs, self.packs_at_once):
            cells = self._cells_from(first)
            out.mean[cells, :d], out.std[cells, :d] = plan.start.mean[0], plan.start.std[0] * scales[0]
            for _ in self._run(first, out):
                pass
            calibrate(self.cells.totals, d, plan.shared, mle, *scales, out, fit, cells.start, cells.stop)
        survived = self.cells.totals[:, layout.SURVIVED].ravel()[: plan.cells].astype(int)
        if self.smoothing:
            out.mean[survived < plan.n_steps] = out.std[survived < plan.n_steps] = np.nan
        return out, fit, survived

    def segments(self) -> Iterator[Segment]:
        """All cells and steps: for each run of cells, forward in time, or backward when smoothing."""
        nowhere = layout.Output(np.empty((0, 0)), np.empty((0, 0)))
        for first in range(0, self.packs, self.packs_at_once):
            yield from self._run(first, nowhere)

    def _cells_from(self, first_pack: int) -> slice:
        return slice(first_pack * WIDTH, min((first_pack + self.packs_at_once) * WIDTH, self.plan.cells))

    def _run(self, first_pack: int, out: layout.Output) -> Iterator[Segment]:
        plan, (m, U), diagonal = self.plan, self.filtered, np.arange(self.plan.n)
        packs = min(self.packs_at_once, self.packs - first_pack)
        starts = range(0, plan.n_steps, self.length)

        run_filter = filter_kernel(choose_variant(self.model, plan.n, plan.cells, self.keep))

        def forward(first_step: int, cells: layout.Cells) -> Segment:
            steps = min(self.length, plan.n_steps - first_step)
            stretch = layout.Stretch(first_pack, packs, first_step, steps)
            with self.field.running():
                run_filter(self.model, plan.times, cells, self.filtered, self.links, self.work, out, stretch)
            return Segment(
                self._cells_from(first_pack), first_step, steps, self.filtered, self.links, self.standardised
            )

        m[:, 0], U[:, 0] = self.start[0][..., None], 0
        U[:, 0][:, :, diagonal, diagonal] = self.start[1][..., None]
        checkpoints = {}
        for first_step in starts:
            if first_step and self.keep:
                m[:, 0], U[:, 0] = m[:, -1], U[:, -1]
            if self.smoothing and first_step != starts[-1]:
                checkpoints[first_step] = m[:, 0].copy(), U[:, 0].copy()
            segment = forward(first_step, self.cells)
            if not self.smoothing:
                yield segment
        if not self.smoothing:
            return

        mu, Z = self.standardised
        mu[:, segment.steps], Z[:, segment.steps] = 0, np.eye(plan.n)[..., None]
        work = (
            zeros(plan.n, 2 * plan.n),
            zeros(plan.block, plan.groups * plan.shared),
            zeros(plan.groups, plan.block, plan.n),
        )
        for first_step in reversed(starts):
            if first_step in checkpoints:
                m[:, 0], U[:, 0] = checkpoints.pop(first_step)
                mu[:, -1], Z[:, -1] = mu[:, 0], Z[:, 0]
                # The totals are complete, and must not count these steps twice.
                segment = forward(first_step, self.cells._replace(totals=self.cells.totals.copy()))
            stretch = layout.Stretch(first_pack, packs, first_step, segment.steps)
            run_smoother(plan.shared, self.filtered, self.links, self.standardised, out, *work, stretch)
            yield segment

"""The passes with equal steps."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from filters._kernels import layout
from filters._kernels.fixed_step import fixed_step_kernel
from filters._kernels.simd import packing
from filters._kernels.simd.packing import WIDTH
from filters._solver.passes.common import Block, Outcome, Passes, Segment
from filters._solver.setup.grid import grid_times

CACHE_BYTES = 2**21  # packs that are small enough go to a kernel together


class FixedStepPasses(Passes):
    def choose_length(self, streaming: bool) -> int:
        plan, length = self.plan, super().choose_length(streaming)
        written = 16 * WIDTH * (length if streaming else plan.n_steps) * plan.problem.dimension
        self.packs_at_once = min(
            max(CACHE_BYTES // (self.bytes_of(plan.n, plan.n) + length * self.step_bytes + written), 1), self.packs
        )
        return length

    def allocate(self, *_: Any) -> None:
        super().allocate()
        plan, self.transitions = self.plan, (self.space.A, self.space.Q_factor)
        if not self.variant.follows:
            one_or_all = np.arange(plan.cells if len(plan.poles) > 1 else 1)
            A, Q_factor = plan.transition(plan.step, one_or_all)
            self.transitions = packing.pack(A), packing.pack(Q_factor)

    def posterior(self) -> tuple[layout.Output, Outcome]:
        """The calibrated posterior of x at every step, written where it stays."""
        plan = self.plan
        self.length = self.choose_length(streaming=False)
        self.allocate()
        # One large allocation has fewer page faults than two.
        out = layout.Output(*np.empty((2, plan.cells, (plan.n_steps + 1) * plan.problem.dimension)))
        fit, finished = layout.Fit(*np.empty((3, plan.cells))), np.empty((self.packs, WIDTH), dtype=bool)
        for pack in range(0, self.packs, self.packs_at_once):
            cells, packs = self.cells_from(pack), slice(pack, pack + self.packs_at_once)
            for _ in self.run(pack, layout.Output(out.mean[cells], out.std[cells]), whole=True):
                pass
            finished[packs] = self.space.totals[packs, layout.SURVIVED] == plan.n_steps
            self.calibrate(cells, finished.ravel(), out, fit)
        if self.smoothing:
            stopped = ~finished.ravel()[: plan.cells]
            out.mean[stopped] = out.std[stopped] = np.nan
        return out, self.outcome(fit)

    def forward(
        self, pack: int, first_step: int, carried: list[np.ndarray], out: layout.Output, point: int
    ) -> tuple[int, bool]:
        steps = min(self.length, self.plan.n_steps - first_step)
        cells = layout.Cells(*(part[pack % len(part) :] for part in self.transitions), *carried)
        with self.field.running(), self.rate_field.running():
            fixed_step_kernel(self.variant)(
                self.model, self._times(first_step, steps), self.plan.step / self.unit, self.space.discretiser,
                self.follower, self.coupling,
                layout.Arrays(cells, self.space.filtered, self.space.links, self.space.work), out,
                layout.Extent(pack, len(cells.totals), point, steps),
            )  # fmt: skip
        return steps, first_step + steps == self.plan.n_steps

    def _times(self, first_step: int, steps: int) -> np.ndarray:
        return grid_times(self.plan.problem.t_span, self.plan.n_steps, np.arange(first_step, first_step + steps + 1))

    def times_of(self, cells: slice, first_step: int, steps: int) -> np.ndarray:
        return self._times(first_step, steps)[None]

    def cut(self, block: Block) -> Iterator[Segment]:
        cells, first_step, (t,), mean, std = block
        is_last = first_step + len(t) - 1 == self.plan.n_steps
        yield Segment(cells, first_step, t, is_last, mean, std, *self.kept(slice(None if self.plan.cells > 1 else 1)))

    def ending(self, n_steps: np.ndarray) -> tuple[np.ndarray, ...]:
        plan = self.plan
        status = np.where(n_steps == plan.n_steps, layout.Status.FINISHED, layout.Status.DIVERGED)
        return (
            status,
            np.zeros(plan.cells, dtype=int),
            grid_times(plan.problem.t_span, plan.n_steps, n_steps),
            np.zeros(plan.cells),
            np.full(plan.cells, -1),
            np.full((plan.cells, 2), -1),
        )

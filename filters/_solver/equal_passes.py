"""The passes with equal steps."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np

from filters._kernels import layout, packing
from filters._kernels.forward import filter_kernel
from filters._kernels.packing import WIDTH, zeros
from filters._kernels.variants import Variant, repays_compiling
from filters._solver.grid import grid_times
from filters._solver.passes import Block, Outcome, Passes, Segment

CACHE_BYTES = 2**21  # packs that are small enough go to a kernel together


class EqualPasses(Passes):
    def choose_length(self, streaming: bool) -> int:
        plan, length = self.plan, super().choose_length(streaming)
        written = 16 * WIDTH * (length if streaming else plan.n_steps) * plan.problem.dimension
        self.packs_at_once = min(
            max(CACHE_BYTES // (self.state_bytes + length * self.step_bytes + written), 1), self.packs
        )
        return length

    def allocate(self) -> None:
        self._allocate_blank()
        if not self.variant.follows:
            one_or_all = np.arange(self.plan.cells if len(self.plan.poles) > 1 else 1)
            self.A, self.Q_factor = map(packing.pack, self.plan.transition(self.plan.step, one_or_all))

    def _allocate_blank(self) -> None:
        """All that takes no kernel."""
        super().allocate()
        plan = self.plan
        self.renewal = None
        if self.variant.follows:
            self.A, self.Q_factor = zeros(2, 1, plan.n, plan.n)
            self.renewal = (self.follower, *self.series(), zeros(plan.block, plan.n))

    def compiling_ahead(self) -> AbstractContextManager[None]:
        """In place of running: have a second process compile the loop for these passes."""
        self._allocate_blank()
        self.A, self.Q_factor = zeros(2, 1, 1, 1)  # only their type matters
        arguments = self._arguments(0, 0, 0, self.begin(0), layout.Output(*np.empty((2, 1, 1))), 0)
        variant = self._worthwhile_variant(0, arguments)
        return filter_kernel(variant).compiling_ahead(partial(filter_kernel, variant), *arguments)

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
            finished[packs] = self.totals[packs, layout.SURVIVED] == plan.n_steps
            self.calibrate(cells, finished.ravel(), out, fit)
        if self.smoothing:
            out.mean[~self.by_cell(finished)] = out.std[~self.by_cell(finished)] = np.nan
        return out, self.outcome(fit)

    def begin(self, pack: int) -> list[np.ndarray]:
        return [part[pack : pack + self.packs_at_once] for part in (self.totals, self.scales)]

    def forward(
        self, pack: int, first_step: int, progress: list[np.ndarray], out: layout.Output, point: int
    ) -> tuple[int, bool]:
        steps = min(self.length, self.plan.n_steps - first_step)
        arguments = self._arguments(pack, first_step, steps, progress, out, point)
        with self.field.running(), self.rate_field.running():
            filter_kernel(self._worthwhile_variant(len(progress[0]) * steps, arguments))(*arguments)
        return steps, first_step + steps == self.plan.n_steps

    def _arguments(
        self, pack: int, first_step: int, steps: int, progress: list[np.ndarray], out: layout.Output, point: int
    ) -> tuple[Any, ...]:
        cells = layout.Cells(self.A[pack % len(self.A) :], self.Q_factor[pack % len(self.A) :], *progress)
        return (
            self.model, self._times(first_step, steps), self.plan.step / self.unit, self.renewal, self.coupling, cells,
            self.filtered, self.links, self.work, out, layout.Stretch(pack, len(cells.totals), point, steps),
        )  # fmt: skip

    def _worthwhile_variant(self, steps: int, arguments: tuple[Any, ...]) -> Variant:
        best, optional = self.variant, self.plan.thrifty and self.variant.size
        if not optional or filter_kernel(best).is_ready(*arguments) or repays_compiling(best, steps):
            return best
        return best._replace(size=0)

    def _times(self, first_step: int, steps: int) -> np.ndarray:
        return grid_times(self.plan.problem.t_span, self.plan.n_steps, np.arange(first_step, first_step + steps + 1))

    def times_of(self, cells: slice, first_step: int, steps: int) -> np.ndarray:
        return self._times(first_step, steps)[None]

    def cut(self, block: Block) -> Iterator[Segment]:
        cells, first_step, (t,), mean, std = block
        is_last = first_step + len(t) - 1 == self.plan.n_steps
        yield Segment(cells, first_step, t, is_last, mean, std, self.filtered, self.links, self.standardised)

    def ending(self) -> tuple[np.ndarray, ...]:
        plan, survived = self.plan, self.by_cell(self.totals[:, layout.SURVIVED])
        fate = np.where(survived == plan.n_steps, layout.Fate.FINISHED, layout.Fate.DIVERGED)
        return (
            fate,
            np.zeros(plan.cells, dtype=int),
            grid_times(plan.problem.t_span, plan.n_steps, survived),
            np.zeros(plan.cells),
            np.full(plan.cells, -1),
            np.full((plan.cells, 2), -1),
        )

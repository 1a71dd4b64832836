"""The passes with adaptive steps, a pack at a time."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from filters._equations.schedule.event_code import compile_events
from filters._kernels import layout
from filters._kernels.adaptive import adaptive_kernel
from filters._kernels.simd import packing
from filters._kernels.simd.packing import WIDTH, in_lanes
from filters._kernels.variants import Variant, is_quicker_alone
from filters._solver.checks.stability import SAMPLES, damped_modes, sample_times
from filters._solver.passes.common import Block, Passes, Segment
from filters._solver.setup.plan import slack_at
from filters._solver.setup.stretches import Timing

TRANSITIONS_BYTES = 2**26
_MOST_SLOTS = 256
_MOST_STEPS = 2**12  # in a segment
_NO_STEPS = layout.Output(*np.empty((2, 0, 0)))
_NO_TIMES = layout.Wanted(np.array([np.inf]), np.zeros(1), np.empty((0, 0)), np.empty((0, 0)), False)


class AdaptivePasses(Passes):
    wanted, records_steps = _NO_TIMES, True
    restart: layout.Restart | None = None

    def write_at(self, times: np.ndarray, mean: np.ndarray, std: np.ndarray, held: list[Block] | None) -> None:
        """Runs the filter, which fills these (cell, time, component) as it goes. Its steps may be `held` too."""
        ordered, slack = _wanted_times(times.tobytes(), self.plan.problem.t_span)
        mean, std = mean.reshape(len(mean), -1), std.reshape(len(std), -1)
        self.wanted = layout.Wanted(ordered, slack, mean, std, self.plan.options.local)
        if held is not None:
            held += (block.copy() for block in self.blocks())
            return
        self.records_steps, self.length = False, self.choose_length(streaming=False)
        self.allocate()
        for pack in range(self.packs):
            carried, steps, is_last = self.start(pack), 0, False
            while not is_last:
                self.carry_over(steps)
                steps, is_last = self.forward(pack, 0, carried, _NO_STEPS, 0)

    def choose_length(self, streaming: bool) -> int:
        return min(super().choose_length(streaming), _MOST_STEPS * (1 + 3 * self.smoothing))

    def allocate(self, *_: Any) -> None:
        plan, (t0, t1), size = self.plan, self.plan.problem.t_span, self.plan.last_rows.shape[2]
        slots = min(_MOST_SLOTS, max(WIDTH, TRANSITIONS_BYTES // (16 * WIDTH * size**2)))
        super().allocate(
            self.wanted.smooths, 1 if self.variant.follows or plan.is_wiener else slots, plan.is_wiener,
            (self.length + 1) * self.records_steps, (2 * SAMPLES * plan.watches, 3 + len(self.field.jacobian)),
        )  # fmt: skip
        self.timing, self.series_field, self.damped = Timing(plan), self.field, np.full((plan.cells, 2), -1.0)
        progress, first = self.space.progress, plan.first_steps
        progress[:, layout.TIME] = progress[:, layout.STARTED] = progress[:, layout.STALL_TIME] = t0
        progress[:, layout.COMPARISONS] = np.nan
        progress[:, layout.BUDGET] = plan.n_steps if plan.budgets is None else in_lanes(plan.budgets)
        if not plan.is_wiener:
            memory = np.minimum(self._memory(), t1 - t0)
            progress[:, layout.FIRST_LEVEL], first = (
                in_lanes(self.timing.levels.nearest(memory)),
                np.minimum(first, memory),
            )
        if plan.guides is None:
            progress[:, layout.LEVEL] = in_lanes(self.timing.levels.nearest(first))

    def _memory(self) -> np.ndarray:
        """(cell,): the time in which a prior like the Matérn forgets the state.

        A much longer first step would predict 0, and if that is a point of rest, see no error in it.
        """
        order, (_, coupled, size) = self.plan.problem.order, self.plan.last_rows.shape
        pulls = np.abs(self.plan.last_rows[:, 0, : order * coupled])
        with np.errstate(divide="ignore"):
            return self.unit / (pulls ** (1 / (size - np.arange(order * coupled)))).max(axis=1)

    def start(self, pack: int) -> list[np.ndarray]:
        plan, cells = self.plan, self.cells_from(pack)
        if pack == 0 or len(plan.poles) > 1:
            self._set_prior(cells)
        stretches, firsts = self.timing.of_cells(cells)
        if firsts is not None:
            self.space.progress[pack, layout.STRETCH] = in_lanes(firsts)[0]
        self.control = layout.Control(
            plan.prior.q + 1.0, self.unit, plan.guides is not None, self.timing.levels.sizes, *stretches[:-1]
        )
        if stretches.restarts:
            field, self.variant = plan.members.field, self.variant._replace(switches=True)
            variation = field.parameters.variation(plan.cells, own_times=True)
            self.series_field, expansion = field.for_series(plan.prior.q, plan.cells, self.unit)
            self.event_code = compile_events(tuple(self.timing.events), plan.problem.order, self.unit, variation)
            self.restart = layout.Restart(expansion, self.event_code.jumps(plan.n))
        return super().start(pack)

    def _set_prior(self, cells: slice) -> None:
        prior = self.space.discretiser
        assert prior
        prior.h.fill(0)
        if not prior.is_wiener:
            prior.last_rows[:], prior.pole[:] = (in_lanes(v, cells)[0] for v in (self.plan.last_rows, self.plan.poles))
            prior.level_in_slot.fill(-1)

    def forward(
        self, pack: int, first_step: int, carried: list[np.ndarray], out: layout.Output, point: int
    ) -> tuple[int, bool]:
        plan, space, cells, (totals, _, progress) = self.plan, self.space, self.cells_from(pack), carried
        statuses = progress[0, layout.STATUS, : cells.stop - cells.start]
        lanes, space.times[:1] = (*carried, space.times, space.samples, *space.filtered), progress[0, layout.TIME]
        has_members = len(plan.members.starts) > 1
        may_part = plan.cells > 1 and not (self.keep or has_members or plan.coupled or plan.problem.estimated)
        running = np.flatnonzero(statuses == layout.Status.RUNNING).tolist() if may_part else ()
        if may_part and is_quicker_alone(self.model, plan.n, len(running)):
            steps = max(self._forward_alone(pack, lane, lanes, out) for lane in running)
        else:
            steps = self._run_kernel(self.variant, cells, lanes, out)
        if layout.Status.RUNNING in statuses.tolist():
            self._stop_the_slow(totals[0], progress[0])
            return steps, False
        if any(progress[0, layout.LONG_SAMPLES].tolist()):
            n_steps = totals[0, layout.SURVIVED, : len(statuses)] * (statuses == layout.Status.FINISHED)
            for lane, found in damped_modes(plan, self.field.jacobian, space.samples, n_steps):
                self.damped[cells.start + lane] = found
        return steps, True

    def _stop_the_slow(self, totals: np.ndarray, progress: np.ndarray) -> None:
        (t0, t1), tried = self.plan.problem.t_span, totals[layout.SURVIVED] + progress[layout.REJECTED]
        is_behind = tried / self.plan.n_steps > (progress[layout.TIME] - t0) / (t1 - t0)
        progress[layout.BUDGET, is_behind & (tried > self.plan.patience)] = 0

    def _forward_alone(self, pack: int, lane: int, lanes: Sequence[np.ndarray], out: layout.Output) -> int:
        """One cell's share of a segment. A poor theta can take many times the steps of its neighbours."""
        cell, rows = slice(pack * WIDTH + lane, pack * WIDTH + lane + 1), slice(lane, lane + 1)
        self._set_prior(cell)
        self.space.work.M[:] = 0  # the lone kernel counts on zeros below the diagonals
        *others, U = lanes
        own = [*(part[..., lane, None].repeat(WIDTH, axis=-1) for part in others), packing.to_lone(U[..., lane], -2)]
        steps = self._run_kernel(self.variant._replace(alone=True), cell, own, layout.Output(*(v[rows] for v in out)))
        for part, found in zip(others, own, strict=False):
            part[..., lane] = found[..., 0]
        U[..., lane] = packing.from_lone(own[-1], -2, self.plan.n)
        return steps

    def _run_kernel(self, variant: Variant, cells: slice, lanes: Sequence[np.ndarray], out: layout.Output) -> int:
        (totals, scales, progress, times, samples, m, U), wanted = lanes, self.wanted
        carried = layout.Cells(self.space.A, self.space.Q_factor, totals, scales, progress)
        arrays = layout.Arrays(carried, layout.States(m, U), self.space.links, self.space.work)
        wanted = layout.Wanted(*wanted[:2], wanted.mean[cells], wanted.std[cells], wanted.smooths)
        with self.field.running(), self.rate_field.running(), self.series_field.running():
            return adaptive_kernel(variant)(
                self.model, self.control, self.space.discretiser, self.follower, self.coupling, self.restart, arrays,
                layout.Record(times, out, wanted, sample_times(self.plan.problem.t_span), samples),
                layout.Extent(cells.start // WIDTH, 1, 0, self.length),
            )  # fmt: skip

    def times_of(self, cells: slice, first_step: int, steps: int) -> np.ndarray:
        return self.space.times[: steps + 1, : cells.stop - cells.start].T

    def cut(self, block: Block) -> Iterator[Segment]:
        """A segment for each cell, with as many of the steps as are its own."""
        cells, first_step, t, mean, std = block
        pack = cells.start // WIDTH
        taken, statuses = (
            self.space.totals[pack, layout.SURVIVED].tolist(),
            self.space.progress[pack, layout.STATUS].tolist(),
        )
        for lane, cell in enumerate(range(cells.start, cells.stop)):
            own, alone = min(int(taken[lane]) - first_step, t.shape[1] - 1), slice(lane, lane + 1)
            if own > 0 or first_step == 0:
                yield Segment(
                    slice(cell, cell + 1), first_step, t[lane, : own + 1],
                    first_step + own == taken[lane] and statuses[lane] != layout.Status.RUNNING,
                    mean[alone, : own + 1], std[alone, : own + 1],
                    *self.kept(alone),
                )  # fmt: skip

    def ending(self, n_steps: np.ndarray) -> tuple[np.ndarray, ...]:
        progress = packing.unpack(self.space.progress, self.plan.cells).T
        whole = progress[: layout.REGROWN + 1].astype(int)
        counts = whole[layout.STATUS], whole[layout.REJECTED]
        return *counts, progress[layout.TIME], progress[layout.MOVE], whole[layout.REGROWN] - 1, self.damped


@functools.lru_cache(maxsize=4)
def _wanted_times(times: bytes, t_span: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """With their slack, as `layout.Wanted` has them."""
    given = np.frombuffer(times)
    return np.append(np.clip(given, *t_span), np.inf), np.append(slack_at(np.abs(given), t_span), 0)

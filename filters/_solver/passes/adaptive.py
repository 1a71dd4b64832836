"""The passes with adaptive steps, a pack at a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from filters._equations.schedule.event_code import compile_events
from filters._kernels import layout
from filters._kernels.adaptive import adaptive_kernel
from filters._kernels.simd import packing
from filters._kernels.simd.packing import WIDTH, in_lanes, many_zeros
from filters._kernels.variants import Variant, is_quicker_alone
from filters._solver.checks.stability import SAMPLES, damped_mode, sample_times
from filters._solver.passes.common import Block, Passes, Segment
from filters._solver.setup.stretches import Timing, nearest_level, step_sizes_of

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
        (t0, t1), ordered, slack = self.plan.problem.t_span, *np.zeros((2, len(times) + 1))
        ordered[:-1], ordered[-1], slack[:-1] = np.minimum(np.maximum(times, t0), t1), np.inf, self.plan.slack(times)
        local = self.spare_slots = self.plan.options.local
        self.wanted = layout.Wanted(ordered, slack, mean.reshape(len(mean), -1), std.reshape(len(std), -1), local)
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

    def allocate(self) -> None:
        super().allocate()
        plan, (t0, t1) = self.plan, self.plan.problem.t_span
        size = plan.last_rows.shape[2]
        slots = min(_MOST_SLOTS, max(WIDTH, TRANSITIONS_BYTES // (16 * WIDTH * size**2)))
        self.discretiser = self.make_discretiser(1 if self.variant.follows or plan.is_wiener else slots)
        self.A, self.Q_factor, self.times, self.samples = many_zeros(
            (1, size, size),
            (1, size, size),
            ((self.length + 1) * self.records_steps,),
            (2 * SAMPLES * plan.watches, 2 + len(self.field.jacobian)),
        )
        self.steps = step_sizes_of(plan)
        self.timing, self.series_field = Timing(plan, self.steps), self.field
        self.sample_times, self.damped = sample_times(plan), np.full((plan.cells, 2), -1.0)
        self.progress[:, [layout.TIME, layout.STARTED, layout.STALL_TIME]] = t0
        self.progress[:, layout.COMPARISONS] = np.nan
        self.progress[:, layout.BUDGET] = plan.n_steps if plan.budgets is None else in_lanes(plan.budgets)
        first = plan.first_steps
        if not plan.is_wiener:
            memory = np.minimum(self._memory(), t1 - t0)
            self.progress[:, layout.FIRST_LEVEL], first = (
                in_lanes(nearest_level(self.steps, memory)),
                np.minimum(first, memory),
            )
        if plan.guides is None:
            self.progress[:, layout.LEVEL] = in_lanes(nearest_level(self.steps, first))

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
        self.progress[pack, layout.STRETCH] = in_lanes(firsts)[0]
        self.control = layout.Control(plan.prior.q + 1.0, self.unit, plan.guides is not None, self.steps, *stretches)
        if stretches.actions.max() >= 0:
            field, self.variant = plan.members.field, self.variant._replace(switches=True)
            variation = field.parameters.variation(plan.cells, own_times=True)
            self.series_field, expansion = field.for_series(plan.prior.q, plan.cells, self.unit)
            self.event_code = compile_events(tuple(self.timing.events), plan.problem.order, self.unit, variation)
            self.restart = layout.Restart(expansion, self.event_code.jumps(plan.n))
        return super().start(pack)

    def _set_prior(self, cells: slice) -> None:
        prior = self.discretiser
        prior.last_rows[:], prior.pole[:] = (in_lanes(v, cells)[0] for v in (self.plan.last_rows, self.plan.poles))
        prior.h[:], prior.level_in_slot[:] = 0, -1

    def forward(
        self, pack: int, first_step: int, carried: list[np.ndarray], out: layout.Output, point: int
    ) -> tuple[int, bool]:
        totals, scales, progress = carried
        self.times[:1], cells = progress[0, layout.TIME], self.cells_from(pack)
        statuses, lanes = (
            progress[0, layout.STATUS, : cells.stop - cells.start],
            (totals, scales, progress, self.times, self.samples, *self.filtered),
        )
        plan = self.plan
        has_members = len(plan.members.starts) > 1
        may_part = plan.cells > 1 and not (self.keep or has_members or plan.coupled or plan.problem.estimated)
        if may_part and is_quicker_alone(
            self.model, plan.n, len(running := np.flatnonzero(statuses == layout.Status.RUNNING))
        ):
            steps = max(self._forward_alone(pack, lane, lanes, out) for lane in running.tolist())
        else:
            steps = self._run_kernel(self.variant, cells, lanes, out)
        is_last = layout.Status.RUNNING not in statuses.tolist()
        for lane in np.flatnonzero(statuses == layout.Status.FINISHED).tolist() if is_last and plan.watches else ():
            n_steps = int(totals[0, layout.SURVIVED, lane])
            found = damped_mode(plan, self.field.jacobian, self.samples[..., lane], n_steps)
            self.damped[cells.start + lane] = found or -1
        return steps, is_last

    def _forward_alone(self, pack: int, lane: int, lanes: Sequence[np.ndarray], out: layout.Output) -> int:
        """One cell's share of a segment. A poor theta can take many times the steps of its neighbours."""
        cell, rows = slice(pack * WIDTH + lane, pack * WIDTH + lane + 1), slice(lane, lane + 1)
        self._set_prior(cell)
        self.work.M[:] = 0  # the lone kernel counts on zeros below the diagonals
        *others, U = lanes
        own = [*(part[..., lane, None].repeat(WIDTH, axis=-1) for part in others), packing.to_lone(U[..., lane], -2)]
        steps = self._run_kernel(self.variant._replace(alone=True), cell, own, layout.Output(*(v[rows] for v in out)))
        for part, found in zip(others, own, strict=False):
            part[..., lane] = found[..., 0]
        U[..., lane] = packing.from_lone(own[-1], -2, self.plan.n)
        return steps

    def _run_kernel(self, variant: Variant, cells: slice, lanes: Sequence[np.ndarray], out: layout.Output) -> int:
        (totals, scales, progress, times, samples, m, U), wanted = lanes, self.wanted
        carried = layout.Cells(self.A, self.Q_factor, totals, scales, progress)
        arrays = layout.Arrays(carried, layout.States(m, U), self.links, self.work)
        wanted = layout.Wanted(*wanted[:2], wanted.mean[cells], wanted.std[cells], wanted.smooths)
        with self.field.running(), self.rate_field.running(), self.series_field.running():
            return adaptive_kernel(variant)(
                self.model, self.control, self.discretiser, self.follower, self.coupling, self.restart, arrays,
                layout.Record(times, out, wanted, self.sample_times, samples),
                layout.Extent(cells.start // WIDTH, 1, 0, self.length),
            )  # fmt: skip

    def times_of(self, cells: slice, first_step: int, steps: int) -> np.ndarray:
        return self.times[: steps + 1, : cells.stop - cells.start].T

    def cut(self, block: Block) -> Iterator[Segment]:
        """A segment for each cell, with as many of the steps as are its own."""
        cells, first_step, t, mean, std = block
        pack = cells.start // WIDTH
        taken, statuses = self.totals[pack, layout.SURVIVED].tolist(), self.progress[pack, layout.STATUS].tolist()
        for lane, cell in enumerate(range(cells.start, cells.stop)):
            own, alone = min(int(taken[lane]) - first_step, t.shape[1] - 1), slice(lane, lane + 1)
            if own > 0 or first_step == 0:
                yield Segment(
                    slice(cell, cell + 1), first_step, t[lane, : own + 1],
                    first_step + own == taken[lane] and statuses[lane] != layout.Status.RUNNING,
                    mean[alone, : own + 1], std[alone, : own + 1],
                    *self.kept(alone),
                )  # fmt: skip

    def ending(self) -> tuple[np.ndarray, ...]:
        rows = layout.STATUS, layout.REJECTED, layout.TIME, layout.MOVE, layout.REGROWN
        status, rejected, reached, move, regrown = (self.by_cell(self.progress[:, row]) for row in rows)
        return status.astype(int), rejected.astype(int), reached, move, regrown.astype(int) - 1, self.damped

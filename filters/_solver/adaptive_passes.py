"""The passes with adaptive steps, a pack at a time."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from filters._equations.switches import cut_at, stretches
from filters._kernels import layout, packing
from filters._kernels.adaptive import adaptive_kernel
from filters._kernels.control import RUNGS_PER_DOUBLING
from filters._kernels.packing import zeros
from filters._kernels.variants import Variant, is_quicker_alone
from filters._solver.passes import Passes, Segment
from filters._solver.stepping import first_step

LADDER_BYTES = 2**26
_MOST_SLOTS = 256
_TOP_RUNG = 33  # a step is under a sixteenth of the span, and no whole number of steps is the span
_WITHIN_STRETCH = 12  # rungs, for three steps or more: a dose may be 0 at both of its switches
_LEAST_VARIANCE = -900  # as a power of 2: h^(2q+1) must stay above this
_RUNGS = np.array([2.0 ** (-rung / RUNGS_PER_DOUBLING) for rung in range(RUNGS_PER_DOUBLING)])
_NO_EXPANSION = layout.Expansion(0, np.empty((0, 5), dtype=np.int64), np.empty(0, dtype=np.int64), 1.0, zeros(0, 0))


class AdaptivePasses(Passes):
    def choose_length(self, streaming: bool) -> int:
        return min(super().choose_length(streaming), 2**14)

    def allocate(self) -> None:
        super().allocate()
        plan, tolerance, (t0, t1) = self.plan, self.plan.tolerance, self.plan.problem.t_span
        assert tolerance
        self.last_rows, self.poles = (packing.pack(part) for part in plan.drift())
        a, size = self.last_rows.shape[1:3]
        slots = 1 if self.variant.follows else min(_MOST_SLOTS, max(8, LADDER_BYTES // (128 * size**2)))
        self.A, self.Q_factor = zeros(2, 1, size, size)
        self.ladder = layout.Ladder(
            zeros(slots + 1, size, size),
            zeros(slots + 1, size, size),
            zeros(a, size),
            zeros(1),
            zeros(1),
            zeros(plan.block, plan.n),
        )
        steps = self._ladder_steps()
        field = plan.problem._field
        smooth = stretches(field.switches((t0, t1)), (t0, t1))
        ends, firsts, lasts = cut_at(smooth, field.landmarks(plan.problem.x0, (t0, t1))).T.copy()
        with np.errstate(divide="ignore"):
            whole = RUNGS_PER_DOUBLING * np.log2((t1 - t0) / np.diff(ends, prepend=t0))
        tops = np.clip(np.ceil(whole) + _WITHIN_STRETCH, _TOP_RUNG, len(steps) - 2)
        afresh = (np.diff(firsts, prepend=firsts[0]) > 0) * float(tolerance.afresh)
        self.control = layout.Control(
            float(tolerance.max_steps), float(plan.prior.q + 1), self.unit, not plan.thrifty,
            steps, tops, ends, firsts, lasts, afresh, np.empty(slots, dtype=np.int64),
        )  # fmt: skip
        self.series_field, self.expansion = (
            field.for_series(plan.prior.q, plan.cells, self.unit) if afresh.any() else (self.field, _NO_EXPANSION)
        )
        self.discretiser, self.times = self.series(), zeros(self.length + 1)
        self.pace = zeros(self.packs, layout.PACE)
        self.pace[:, layout.TIME] = t0
        first, memory = (
            first_step(plan.start.mean, tolerance.rtol, plan.atol, t1 - t0),
            np.minimum(self._memory(), t1 - t0),
        )
        for row, step in ((layout.RUNG, np.minimum(first, memory)), (layout.FIRST_RUNG, memory)):
            self.pace[:, row] = np.abs(steps[:-1] / step[..., None] - 1).argmin(axis=-1)

    def _memory(self) -> np.ndarray:
        """(pack, lane): the time in which a prior like the Matérn forgets the state.

        A much longer first step would predict 0, and if that is a point of rest, see no error in it.
        """
        order, (_, coupled, size, _) = self.plan.problem.order, self.last_rows.shape
        pulls = np.abs(self.last_rows[:, 0, : order * coupled])
        with np.errstate(divide="ignore"):
            return self.unit / (pulls ** (1 / (size - np.arange(order * coupled)))[:, None]).max(axis=1)

    def _ladder_steps(self) -> np.ndarray:
        t0, t1 = self.plan.problem.t_span
        shortest = max(self.plan.units.time + _LEAST_VARIANCE / (2 * self.plan.prior.q + 1), math.log2(t1 - t0) - 160)
        halvings = np.arange(math.floor(math.log2(t1 - t0) - shortest))
        steps = np.ldexp((t1 - t0) * _RUNGS, -halvings[:, None]).ravel()
        # In multiples of this, times add up exactly, and the step that is taken is the one that `t` shows.
        unit = math.ulp(max(abs(t0), abs(t1)))
        return np.where(steps > unit, np.rint(steps / unit) * unit, steps)

    def begin(self, pack: int) -> list[np.ndarray]:
        self._set_prior(self.last_rows[pack], self.poles[pack])
        return [self.totals[pack : pack + 1], self.scales[pack : pack + 1], self.pace[pack]]

    def _set_prior(self, last_rows: np.ndarray, pole: np.ndarray) -> None:
        self.ladder.last_rows[:], self.ladder.pole[0], self.ladder.h[:] = last_rows, pole, 0
        self.control.rung_in_slot[:] = -1

    def forward(
        self, pack: int, first_step: int, progress: list[np.ndarray], out: layout.Output, point: int
    ) -> tuple[int, bool]:
        totals, scales, pace = progress
        self.times[0] = pace[layout.TIME]
        fates, lanes = pace[layout.FATE, : len(out.mean)], (totals, scales, pace, self.times, *self.filtered)
        running, plan = np.flatnonzero(fates == layout.Fate.RUNNING), self.plan
        may_part = not (self.keep or self.variant.alone or plan.coupled or plan.problem.estimated)
        if may_part and is_quicker_alone(self.model, plan.n, len(running)):
            steps = max(self._forward_alone(pack, lane, lanes, out) for lane in running.tolist())
        else:
            steps = self._run_kernel(self.variant, pack, lanes, out)
        return steps, bool((fates != layout.Fate.RUNNING).all())

    def _forward_alone(self, pack: int, lane: int, lanes: Sequence[np.ndarray], out: layout.Output) -> int:
        """One cell's share of a segment. A poor theta can take many times the steps of its neighbours."""
        self._set_prior(self.last_rows[pack, ..., lane, None], self.poles[pack, lane])
        self.work.M[:] = 0  # the lone kernel counts on zeros below the diagonals
        own, rows = [part[..., lane, None].repeat(packing.WIDTH, axis=-1) for part in lanes], slice(lane, lane + 1)
        steps = self._run_kernel(self.variant._replace(alone=True), pack, own, layout.Output(*(v[rows] for v in out)))
        for part, found in zip(lanes, own, strict=True):
            part[..., lane] = found[..., 0]
        return steps

    def _run_kernel(self, variant: Variant, pack: int, lanes: Sequence[np.ndarray], out: layout.Output) -> int:
        totals, scales, pace, times, m, U = lanes
        with self.field.running(), self.rate_field.running():
            return adaptive_kernel(variant)(
                self.model, self.control, *self.discretiser, self.ladder, self.follower, self.expansion,
                layout.Cells(self.A, self.Q_factor, totals, scales), layout.States(m, U), self.links, self.work,
                pace, times, out, layout.Stretch(pack, 1, 0, self.length),
            )  # fmt: skip

    def cut(self, pack: int, first_step: int, steps: int, out: layout.Output) -> Iterator[Segment]:
        """A segment for each cell, with as many of the steps as are its own."""
        (mean, std), cells = self.marginals(out, steps), self.cells_from(pack)
        taken, fates = self.totals[pack, layout.SURVIVED].tolist(), self.pace[pack, layout.FATE].tolist()
        for lane, cell in enumerate(range(cells.start, cells.stop)):
            own, alone = min(int(taken[lane]) - first_step, steps), slice(lane, lane + 1)
            if own > 0 or first_step == 0:
                arrays = (self.filtered, self.links, self.standardised)
                yield Segment(
                    slice(cell, cell + 1), first_step, self.times[: own + 1, lane],
                    first_step + own == taken[lane] and fates[lane] != layout.Fate.RUNNING,
                    mean[alone, : own + 1], std[alone, : own + 1],
                    *(type(group)(*(part[..., alone] for part in group)) if self.keep else group for group in arrays),  # type: ignore[arg-type]
                )  # fmt: skip

    def ending(self) -> tuple[np.ndarray, ...]:
        rows = layout.FATE, layout.REJECTED, layout.TIME, layout.MOVE, layout.REGROWN
        fate, rejected, reached, move, regrown = (self.by_cell(self.pace[:, row]) for row in rows)
        return fate.astype(int), rejected.astype(int), reached, move, regrown.astype(int) - 1

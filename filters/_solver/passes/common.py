"""Drives the kernels over a plan, in pieces of bounded memory and time. What is common to equal and adaptive steps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from filters._input.limits import DIVERGED_ABOVE
from filters._kernels import layout
from filters._kernels.output.marginals import calibrate
from filters._kernels.output.smoother import smoother_kernel
from filters._kernels.simd import packing
from filters._kernels.simd.packing import WIDTH, in_lanes, of_cells, zeros
from filters._kernels.variants import Variant, choose_variant
from filters._solver.passes.workspace import Sizes, Workspace
from filters._solver.setup.plan import Plan

HISTORY_BYTES = 2**27  # beyond this, the smoother keeps checkpoints and filters each segment again
CHECKPOINT_BYTES = 2**24  # and of those, as much again for each doubling of the steps
SEGMENT_BYTES = 2**21  # where nothing need be kept for later
OPERATIONS_PER_CALL = 2**27  # Ctrl-C takes effect between calls


@dataclass(frozen=True)
class LoneFactors:
    """A lone cell's factors (pack, slot, …), which read as if it had one lane of its own."""

    stored: np.ndarray
    axis: int
    size: int

    def __getitem__(self, index: tuple[slice, slice | np.ndarray]) -> np.ndarray:
        return packing.from_lone(self.stored[index], self.axis, self.size)[..., None]


class Block(NamedTuple):
    """Some steps of some cells. Past an adaptive cell's last step it holds anything. It is valid until the next one."""

    cells: slice
    first_step: int
    t: np.ndarray  # (cell, step + 1), or one row for all
    mean: np.ndarray  # (cell, step + 1, component)
    std: np.ndarray  # not yet times the fit's `scale`; it has one component if all are alike

    def copy(self) -> "Block":
        return Block(self.cells, self.first_step, self.t.copy(), self.mean.copy(), self.std.copy())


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
    standardised: layout.States  # the smoother's (μ, Z); without slots if it has not run

    @property
    def steps(self) -> int:
        return len(self.t) - 1


class Checkpoint(NamedTuple):
    """What it takes to filter again from the start of a segment."""

    first_step: int
    m: np.ndarray
    U: np.ndarray
    carried: list[np.ndarray]


class Check(NamedTuple):
    """What a second solve has found, each (cell,)."""

    widening: np.ndarray  # (cell, component), of the std
    parted: np.ndarray  # the component in which the two solves have, or −1
    missed: np.ndarray  # their largest difference, in tolerances of a component's range
    failed: np.ndarray  # the second; `parted` then has the component that differed most
    n_tried: np.ndarray


class Outcome(NamedTuple):
    """Each (cell,)."""

    fit: layout.Fit
    status: np.ndarray
    n_steps: np.ndarray  # that were sound
    n_rejected: np.ndarray
    reached: np.ndarray  # the time after the last of those
    largest_move: np.ndarray  # of x by an adaptive step's correction, in tolerances
    regrown: np.ndarray  # the component that has grown by itself from below its atol, or −1
    damped: np.ndarray  # (cell, 2): a component in which long steps have damped a growing mode, or −1; and from when
    scales: np.ndarray  # (cell, `layout.SCALES`, component), after adaptive steps
    check: Check | None
    failures: dict[int, BaseException]  # what a Python vector field raised, by the cell that it ended


Solved = tuple[np.ndarray, np.ndarray, np.ndarray, Outcome]  # t, and the mean and std (cell, time, component)


class Passes:
    """The filter's pass over a plan, and the smoother's. It runs once.

    `link_rows` is 0 for the filter alone, n to smooth, and 2n to smooth the process noise too. `keep` holds
    on to the filter's states even without links. Without going `backward`, the links smooth each step by itself.
    """

    def __init__(self, plan: Plan, link_rows: int, keep: bool = False, backward: bool = True) -> None:
        problem, options, field = plan.problem, plan.options, plan.members.field
        self.plan, self.rows, self.keep = plan, link_rows, keep or link_rows > 0
        self.smoothing, self.packs = link_rows > 0 and backward, packing.count_packs(plan.cells)
        self.unit, adaptive, follows = 2.0**plan.units.time, plan.tolerance is not None, plan.renews
        self.field = self.rate_field = field.for_kernel(options.method, plan.block, plan.cells, self.unit, adaptive)
        if plan.prior._follows_jacobian:
            self.rate_field = field.for_kernel("ek1", plan.block, plan.cells, self.unit, adaptive)
        self.elimination = field.elimination() if options.method == "ek1_block" else None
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
            steady_gain=fixed_gain and triangular and problem.order == 1 and plan.groups == 1,
            sums_moves=adaptive and plan.block > 1,
            noise_std=math.ldexp(math.sqrt(options.noise), plan.units.time * problem.order + plan.units.spread),
            diverged_above=DIVERGED_ABOVE,
            field=self.field.address,
            params=packing.address_of(self.field.params),
            jacobian=self.field.jacobian,
            comparisons=self.field.comparisons,
            has_resting=plan.resting is not None,
        )
        self.variant = choose_variant(
            self.model,
            plan.n,
            plan.cells,
            adaptive,
            keeps_states=self.keep,
            follows=follows,
            blocks=bool(self.elimination),
        )
        self.packs_at_once = self.length = 1

    def bytes_of(self, rows: int, columns: int) -> int:
        """A pack's factors of this shape, with their means."""
        plan = self.plan
        factors = math.prod(packing.lone_shape((plan.groups, rows, columns), self.variant.lone_axis))
        return 8 * WIDTH * (factors + rows * plan.groups * plan.shared)

    @property
    def step_bytes(self) -> int:
        n = self.plan.n
        return 2 * self.bytes_of(n, n) + self.bytes_of(self.rows, 2 * n) if self.keep else 0

    def choose_length(self, streaming: bool) -> int:
        """The steps in a segment. It does not depend on the number of cells."""
        plan = self.plan
        operations = plan.groups * plan.n**2 * (plan.n + plan.shared) * (1 + 30 * self.variant.follows)
        length = OPERATIONS_PER_CALL // (operations + (8 * self.elimination.updates if self.elimination else 0))
        if self.smoothing:
            length = HISTORY_BYTES // self.step_bytes
        elif streaming:
            length = min(length, SEGMENT_BYTES // (self.step_bytes + 16 * WIDTH * plan.problem.dimension))
        return max(1, min(length, plan.n_steps))

    def allocate(self, spare_slots: int = 0, *adaptive_sizes: Any) -> None:
        """The `adaptive_sizes` are the last of `Sizes`, from `transitions` on."""
        plan, follows, pattern = self.plan, self.variant.follows, self.elimination
        order, d, steps = plan.problem.order, plan.problem.dimension, self.length if self.keep else 1
        follower_f = self.rate_field.out_size if plan.prior._follows_jacobian else d * (1 + order * d) * follows
        has_scales = bool(plan.tolerance) or self.model.componentwise or self.model.has_resting
        self.space = space = Workspace.take(
            Sizes(
                order, plan.prior.q, plan.groups, plan.block, plan.shared, self.variant.lone_axis, self.packs,
                self.packs_at_once, steps + self.keep + spare_slots, (steps + 1) * self.smoothing, steps, self.rows,
                self.keep and self.model.componentwise, self.keep and follows, has_scales, self.field.out_size,
                self.model.terms, len(pattern.rows) if pattern else None, follower_f,
                plan.last_rows.shape[1] * (follows or bool(plan.tolerance)), plan.sigma, *adaptive_sizes,
            )
        )  # fmt: skip
        self.follower = self.coupling = None
        if pattern:
            entries = pattern.entries(self.field.jacobian)
            self.coupling = layout.Coupling(pattern.order, pattern.starts, pattern.rows, entries, *space.coupling)
        if follows:
            self.follower = layout.Follower(self.rate_field.address * plan.prior._follows_jacobian, space.follower_f)
        if follows and not plan.prior._follows_jacobian:
            space.follower_f[d:].reshape(d, -1, WIDTH)[:, -d:] = plan.last_rows[0, :, -d:, None]
        if has_scales:
            x0, scales = in_lanes(plan.start.mean[:, 0]), space.scales
            scales[:, layout.FLOOR], scales[:, layout.SHARE] = in_lanes(plan.atol), plan.atol_share[:, None]
            scales[:, layout.SIZE], scales[:, layout.LATEST] = np.abs(x0), x0
        if plan.resting is not None:
            space.scales[:, layout.RESTING] = in_lanes(plan.resting)

    def blocks(self) -> Iterator[Block]:
        """All cells and steps: for each run of cells, forward in time, or backward when smoothing."""
        self.length = self.choose_length(streaming=True)
        self.allocate()
        d, distinct = self.plan.problem.dimension, self.plan.groups * self.plan.block
        buffers = np.empty((2, min(self.packs_at_once * WIDTH, self.plan.cells), (self.length + 1) * d))
        for pack in range(0, self.packs, self.packs_at_once):
            cells = self.cells_from(pack)
            out = layout.Output(*buffers[:, : cells.stop - cells.start])
            for first_step, steps in self.run(pack, out, whole=False):
                mean = out.mean[:, : (steps + 1) * d].reshape(-1, steps + 1, d)
                std = out.std[:, : (steps + 1) * distinct].reshape(-1, steps + 1, distinct)
                yield Block(cells, first_step, self.times_of(cells, first_step, steps), mean, std)

    def kept(self, lanes: slice) -> tuple[layout.States, layout.Links, layout.States]:
        """The filter's states, the links and the smoother's states in these lanes."""
        plan, axis = self.plan, self.variant.lone_axis

        def own(group: Any, name: str, rows: int) -> Any:
            parts = type(group)(*(part[..., lanes] for part in group))
            if axis is None:
                return parts
            size = plan.groups if self.variant.blocks else rows
            return parts._replace(**{name: LoneFactors(getattr(group, name), axis, size)})

        if not self.keep:
            return self.space.filtered, self.space.links, self.space.standardised
        return (
            own(self.space.filtered, "U", plan.n),
            own(self.space.links, "BC", self.rows),
            own(self.space.standardised, "U", plan.n),
        )

    def segments(self) -> Iterator[Segment]:
        for block in self.blocks():
            yield from self.cut(block._replace(std=np.broadcast_to(block.std, block.mean.shape)))

    def pieces(self) -> Iterator[tuple[int, int, np.ndarray, np.ndarray, np.ndarray]]:
        """For segments of one cell: that cell, the first step, and copies of t, the mean and the std."""
        return ((s.cells.start, s.first_step, s.t.copy(), s.mean[0].copy(), s.std[0].copy()) for s in self.segments())

    def run(self, pack: int, out: layout.Output, *, whole: bool) -> Iterator[tuple[int, int]]:
        """Yields the first step and the length of each segment, once `out` has it: in its place, or at the front."""
        plan, cells = self.plan, self.cells_from(pack)
        d, distinct = plan.problem.dimension, plan.groups * plan.block
        out.mean[:, :d] = of_cells(plan.start.mean, cells)[:, 0]
        out.std[:, :distinct] = of_cells(plan.start.std, cells)[:, 0, :distinct] * 2.0**plan.units.spread
        carried, checkpoints, first_step = self.start(pack), list[Checkpoint](), 0
        while True:
            if self.smoothing:
                self._keep(checkpoints, first_step, carried)
            steps, is_last = self.forward(pack, first_step, carried, out, first_step * whole)
            if not self.smoothing:
                yield first_step, steps
            if is_last:
                break
            first_step += steps
            self.carry_over(steps)
            if not whole:
                out.mean[:, :d], out.std[:, :distinct] = out.mean[:, -d:], out.std[:, steps * distinct :][:, :distinct]
        if self.smoothing:
            yield from self._backward(pack, out, whole, steps, checkpoints)

    def _keep(self, checkpoints: list[Checkpoint], first_step: int, carried: list[np.ndarray]) -> None:
        """Past the room for them, they are thinned: the further back they lie, the further apart."""
        m, U = self.space.filtered
        checkpoints.append(Checkpoint(first_step, m[:, 0].copy(), U[:, 0].copy(), [part.copy() for part in carried]))
        room = max(CHECKPOINT_BYTES // (len(m) * self.bytes_of(self.plan.n, self.plan.n)), 1) * self.length
        if first_step > room:
            checkpoints[:] = [
                each
                for each in checkpoints
                if each.first_step % (self.length << ((first_step - each.first_step) // room).bit_length()) == 0
            ]

    def _filter_again(
        self, pack: int, out: layout.Output, whole: bool, until: int, checkpoints: list[Checkpoint]
    ) -> None:
        """The segment that ends with step `until`. It runs on copies of the totals, which must not count it twice."""
        m, U = self.space.filtered
        first, m[:, 0], U[:, 0], carried = checkpoints.pop()
        for first_step in range(first, until - self.length, self.length):
            self._keep(checkpoints, first_step, carried)
            self.forward(pack, first_step, carried, out, first_step * whole)
            self.carry_over(self.length)
        self.forward(pack, until - self.length, carried, out, (until - self.length) * whole)

    def _backward(
        self, pack: int, out: layout.Output, whole: bool, steps: int, checkpoints: list[Checkpoint]
    ) -> Iterator[tuple[int, int]]:
        plan, (mu, Z) = self.plan, self.space.standardised
        packs = min(self.packs_at_once, self.packs - pack)
        work = (
            zeros(plan.n, 2 * plan.n),
            zeros(plan.block, plan.groups * plan.shared),
            zeros(plan.groups, plan.block, plan.n),
        )
        size, alone, _, blocks, _ = self.variant
        run_smoother = smoother_kernel(Variant(size, alone, False, blocks and alone))
        first_step, ends = checkpoints.pop().first_step, zeros(packs)
        while True:
            ends[:] = self.space.totals[pack : pack + packs, layout.SURVIVED] - first_step
            extent = layout.Extent(pack, packs, first_step * whole, steps)
            run_smoother(
                plan.shared, self.space.filtered, self.space.links, self.space.standardised, out, *work, ends, extent
            )
            yield first_step, steps
            if not checkpoints:
                return
            mu[:, -1], Z[:, -1] = mu[:, 0], Z[:, 0]
            self._filter_again(pack, out, whole, first_step, checkpoints)
            first_step, steps = first_step - self.length, self.length

    def cells_from(self, pack: int) -> slice:
        return slice(pack * WIDTH, min((pack + self.packs_at_once) * WIDTH, self.plan.cells))

    def calibrate(self, cells: slice, finished: np.ndarray, out: layout.Output, fit: layout.Fit) -> None:
        plan, units = self.plan, self.plan.units
        scales = 2.0**units.spread, 2.0 ** (units.time * plan.problem.order)
        mle = plan.options.calibration == "mle"
        calibrate(
            self.space.totals,
            finished,
            plan.problem.dimension,
            plan.shared,
            mle,
            *scales,
            out,
            fit,
            cells.start,
            cells.stop,
        )

    def outcome(self, fit: layout.Fit | None = None) -> Outcome:
        """Once all cells have run. It is the last use of these passes."""
        cells, space = self.plan.cells, self.space
        n_steps = space.totals[:, layout.SURVIVED].ravel()[:cells].astype(int)
        status, *rest = self.ending(n_steps)
        if fit is None:
            fit, nowhere = layout.Fit(np.empty(cells), np.empty(cells), np.empty(cells)), np.empty((cells, 0))
            self.calibrate(slice(0, cells), status == layout.Status.FINISHED, layout.Output(nowhere, nowhere), fit)
        raised = self.field.failures | self.rate_field.failures
        failures = {cell: error for cell, error in raised.items() if status[cell] != layout.Status.FINISHED}
        scales = packing.unpack(space.scales, cells)
        del self.space
        space.give_back()
        return Outcome(fit, status, n_steps, *rest, scales, None, failures)  # type: ignore[call-arg, arg-type]

    def start(self, pack: int) -> list[np.ndarray]:
        """Get ready for the packs from this one on. Returns what they carry from one segment to the next."""
        plan, (m, U), cells = self.plan, self.space.filtered, self.cells_from(pack)
        mean, std = plan.first_state(cells)
        packs = len(m) if len(mean) == 1 else packing.count_packs(len(mean))
        m[:packs, 0] = in_lanes(mean)
        if pack:
            U[:, 0] = 0
        if std is not None and self.variant.lone_axis is not None:
            U[0, 0] = packing.to_lone(std[0, ..., None] * np.eye(plan.n), self.variant.lone_axis)
        elif std is not None:
            U[:packs, 0][:, :, range(plan.n), range(plan.n)] = in_lanes(std)
        return [
            part[pack : pack + self.packs_at_once]
            for part in (self.space.totals, self.space.scales, self.space.progress)
        ]

    def carry_over(self, steps: int) -> None:
        """Makes the state after so many steps the first of the next segment."""
        m, U = self.space.filtered
        if slot := steps % m.shape[1]:
            m[:, 0], U[:, 0] = m[:, slot], U[:, slot]

    def forward(
        self, pack: int, first_step: int, carried: list[np.ndarray], out: layout.Output, point: int
    ) -> tuple[int, bool]:
        """One segment of the filter, written to `out` after `point`. Returns its steps, and whether it is the last."""
        raise NotImplementedError

    def times_of(self, cells: slice, first_step: int, steps: int) -> np.ndarray:
        raise NotImplementedError

    def cut(self, block: Block) -> Iterator[Segment]:
        raise NotImplementedError

    def ending(self, n_steps: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each cell's status, its rejected steps, the time that it reached, its largest move, and what should grow."""
        raise NotImplementedError

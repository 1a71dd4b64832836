"""A vector field with a program, in the forms that the filter and the reference solver call."""

import ctypes
import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from filters._equations.calculus.elimination import Elimination, eliminate
from filters._equations.calculus.jacobian import components_read, with_jacobian
from filters._equations.calculus.limits import solution_derivatives
from filters._equations.calculus.resting import resting_components
from filters._equations.calculus.series import series_code
from filters._equations.programs.program import Builder, Program, Symbol
from filters._equations.schedule.clocks import clocks_of, timing_inputs, with_clocks_as_time
from filters._equations.schedule.events import Events
from filters._equations.schedule.pulses import find_pulses
from filters._equations.schedule.switches import (
    apart_from,
    find_switches,
    mixed_comparisons,
    stretches,
)
from filters._kernels.layout import Expansion
from filters._kernels.simd.packing import WIDTH, address_of, count_packs, in_lanes, many_zeros, pack, unpack, zeros

if TYPE_CHECKING:
    from filters._equations.programs.native import Compiled, Variation

NO_JACOBIAN = np.empty((0, 3), dtype=np.int64)
_MOST_COMPARISONS = 26  # that one double tells apart, at two bits each


@dataclass(frozen=True)
class KernelField:
    """What the kernel calls. It fills `layout.Work.f`."""

    address: int
    out_size: int
    params: np.ndarray
    owner: Any  # keeps the address valid
    jacobian: np.ndarray = field(default_factory=NO_JACOBIAN.copy)  # as `layout.Model` has it
    comparisons: int = 0  # likewise
    failures: dict[int, BaseException] = field(default_factory=dict)  # by cell
    running: Callable[[], AbstractContextManager[None]] = nullcontext  # to enter around each call of a kernel


def jacobian_slots(entries: np.ndarray, method: str, order: int, d: int, block: int) -> tuple[np.ndarray, int]:
    """`layout.Model.jacobian` for these entries (component, position in x), and the size of `layout.Work.f`."""
    (component, variable), size = entries.T, d + d * order * block
    slots = d + (component * order + variable // d) * block + variable % d % block
    if method == "ek1_block":
        others = np.flatnonzero(variable % d != component)
        slots[others], size = size + np.arange(len(others)), size + len(others)
    return np.ascontiguousarray(np.c_[slots, entries]), size


@dataclass(frozen=True, eq=False)
class Parameters:
    """The values that programs read: (1, param) for all cells, or (cell, param)."""

    values: np.ndarray

    @functools.cached_property
    def for_kernel(self) -> np.ndarray:
        return self.values[0].copy() if len(self.values) == 1 or not self.values.size else pack(self.values)

    def variation(self, cells: int, *, own_times: bool) -> "Variation":
        return cells > 1, cells > 1 and own_times, self.values.shape[1] * (len(self.values) > 1)


@dataclass(frozen=True)
class CompiledField:
    program: Program
    order: int
    params: tuple[float, ...] = ()
    members: Parameters | None = field(default=None, compare=False)  # in place of `params`, in kernels
    fixed: tuple[int, ...] = ()  # the params whose values a trace has built into the program

    @functools.cached_property
    def parameters(self) -> Parameters:
        return self.members or Parameters(np.array([self.params], dtype=float))

    def with_params(self, values: np.ndarray) -> "CompiledField":
        """For cells with these (cell, param). Outside kernels, it is the first one's."""
        return replace(self, params=tuple(values[0].tolist()), members=Parameters(values))

    def for_kernel(self, method: str, block: int, cells: int, unit: float, own_times: bool = False) -> KernelField:
        """For a state whose derivatives are per this `unit` of time, and lanes that may have their `own_times`."""
        variation = self.parameters.variation(cells, own_times=own_times)
        compiled, jacobian, comparisons = _compile(self.program, self.order, method, block, unit, variation)
        return KernelField(
            compiled.address, compiled.out_size, self.parameters.for_kernel, compiled, jacobian, comparisons
        )

    def elimination(self) -> Elimination:
        return _elimination(self.program)

    def for_series(self, q: int, cells: int, unit: float) -> tuple[KernelField, Expansion]:
        """For `_kernels.restart.taylor`."""
        variation = self.parameters.variation(cells, own_times=True)
        compiled, *tables = _compile_series(self.program, self.order, q, unit, variation)
        kept = KernelField(compiled.address, compiled.out_size, self.parameters.for_kernel, compiled)
        return kept, Expansion(kept.address, *tables, unit, zeros(q + 1 - self.order, kept.out_size))  # type: ignore[call-arg, arg-type]

    def derivatives(self, t0: float, starts: np.ndarray, q: int, span: float) -> np.ndarray:
        """The solution's derivatives 0…q at t0: (cell, q + 1, d), from `starts` (cell, order, d)."""
        if self.members is None and len(starts) == 1:
            return _own_derivatives(self, t0, starts.tobytes(), q).copy()
        return self.expanded(t0, starts, q)

    def expanded(self, t0: float, starts: np.ndarray, q: int) -> np.ndarray:
        cells, params = len(starts), np.broadcast_to(self.parameters.values, (len(starts), len(self.params)))
        if q == self.order:  # this needs nothing compiled
            columns = self.program.evaluate(np.full(cells, t0), starts.reshape(cells, -1).T.copy(), params.T.copy())
            slopes = np.transpose([np.broadcast_to(column, cells) for column in columns])
            return np.concatenate([starts, slopes[:, None]], axis=1)
        from filters._kernels.restart.taylor import expand_packs  # imports Numba

        (kept, expansion), packs = self.for_series(q, cells, 1.0), count_packs(cells)
        t, lanes, on_edge = many_zeros((1,), (packs, q + 1, starts.shape[2]), (packs,))
        t[:], lanes[:, : self.order] = t0, in_lanes(starts)
        expand_packs(expansion, self.order, address_of(kept.params), t, lanes, on_edge)
        found = unpack(lanes, cells)
        for cell in np.flatnonzero(on_edge.ravel()[:cells] + ~np.isfinite(found).all(axis=(1, 2))).tolist():
            found[cell] = _by_limits(self.program, self.order, t0, starts[cell].tobytes(), params[cell].tobytes(), q)
        return found

    def resting(self, x0: np.ndarray, events: Events) -> np.ndarray:
        """Which components f never moves, whatever the events set."""
        return resting_components(
            self.program, events.leave_at_zero(x0).tobytes(), np.sign(np.array(self.params, float)).tobytes()
        )

    def switches(self, t_span: tuple[float, float]) -> np.ndarray:
        return find_switches(self.program, self.params, t_span)

    def landmarks(self, x0: np.ndarray, t_span: tuple[float, float], events: Events) -> np.ndarray:
        """Times besides the switches at which a step must end, lest it pass over a dose."""
        if not clocks_of(self.program, self.order):
            return find_pulses(self.program, self.params, t_span)
        timed = with_clocks_as_time(self.program, x0.tobytes(), self.params, t_span, events)
        own, found = (
            stretches(find_switches(program, self.params, t_span), t_span)[:, 0] for program in (self.program, timed)
        )
        return np.union1d(find_pulses(timed, self.params, t_span), apart_from(found, own))

    def timing_inputs(self, events: Events) -> tuple[list[int], list[int]]:
        """The parameters and the entries of the start that the schedule may depend on."""
        return timing_inputs(self.program, self.order, events)

    def function(self) -> Callable[[float, np.ndarray], np.ndarray]:
        """f(t, x) for one state, its derivatives end to end."""
        return self._caller(self.program)

    def jacobian(self) -> Callable[[float, np.ndarray], Any]:
        """∂f/∂x for one state, as a sparse d × (order·d) matrix."""
        from scipy.sparse import coo_array

        program, entries = with_jacobian(self.program, diagonal=False)
        evaluate, d = self._caller(program), len(self.program.outputs)
        rows, columns = np.array(entries, dtype=int).reshape(-1, 2).T
        return lambda t, x: coo_array((evaluate(t, x)[d:], (rows, columns)), shape=(d, self.order * d))

    def _caller(self, program: Program) -> Callable[[float, np.ndarray], np.ndarray]:
        from filters._equations.programs.native import FIELD_ARGUMENTS, compile_program

        count = len(program.outputs)
        compiled = compile_program(program, tuple(range(count)), count, 1)
        native = ctypes.PYFUNCTYPE(None, *FIELD_ARGUMENTS)(compiled.address)
        buffers = (
            np.empty(1),
            np.empty(self.order * len(self.program.outputs)),
            np.array(self.params),
            np.empty(compiled.out_size),
        )
        addresses = [buffer.ctypes.data for buffer in buffers]

        def call(t: float, x: np.ndarray, _owner: "Compiled" = compiled) -> np.ndarray:
            buffers[0][0], buffers[1][:] = t, x
            native(*addresses, 0)
            return buffers[3][:count].copy()

        return call


@functools.lru_cache(maxsize=256)
def _compile(
    program: Program, order: int, method: str, block: int, unit: float, variation: "Variation"
) -> tuple["Compiled", np.ndarray, int]:
    """With the `jacobian` and the `comparisons` of `layout.Model`."""
    from filters._equations.programs.native import compile_program

    d, program = len(program.outputs), _in_unit(program, order, unit)
    jacobian, size = NO_JACOBIAN, d
    if method != "ek0":
        program, entries = with_jacobian(program, diagonal=method == "ek1_diagonal")
        jacobian, size = jacobian_slots(np.array(entries, dtype=np.int64).reshape(-1, 2), method, order, d, block)
    slots = (*range(d), *jacobian[:, 0].tolist())
    if len(mixed := mixed_comparisons(program, program.outputs[:d])) < 2:
        return compile_program(program, slots, size, WIDTH, variation), jacobian, 0
    builder = Builder(program.steps)
    holding = sum(Symbol(builder, position) * 4.0 ** (i % _MOST_COMPARISONS) for i, position in enumerate(mixed))
    program = builder.finish([*(Symbol(builder, output) for output in program.outputs), holding])
    return compile_program(program, (*slots, size), size + 1, WIDTH, variation), jacobian, size


@functools.lru_cache(maxsize=32)
def _elimination(program: Program) -> Elimination:
    return eliminate(components_read(program))


@functools.lru_cache(maxsize=256)
def _compile_series(
    program: Program, order: int, q: int, unit: float, variation: "Variation"
) -> tuple["Compiled", np.ndarray, np.ndarray, np.ndarray]:
    from filters._equations.programs.native import compile_program

    program = _in_unit(program, order, unit)
    values, code, gaps = series_code(program, q - order)
    return (
        compile_program(values, values.outputs, len(values.steps), WIDTH, variation, seldom=True),
        code,
        np.array(program.outputs),
        gaps,
    )


def _in_unit(program: Program, order: int, unit: float) -> Program:
    if unit == 1:
        return program
    builder, d = Builder(), len(program.outputs)
    outputs = builder.copy(program, lambda i: builder.symbol("x", i) * unit ** -(i // d))
    return builder.finish(output * unit**order for output in outputs)


@functools.lru_cache(maxsize=64)
def _own_derivatives(field: CompiledField, t0: float, x0: bytes, q: int) -> np.ndarray:
    """A study asks for them once for each row."""
    return field.expanded(t0, np.frombuffer(x0).reshape(1, field.order, -1), q)


@functools.lru_cache(maxsize=256)
def _by_limits(program: Program, order: int, t0: float, x0: bytes, params: bytes, q: int) -> np.ndarray:
    return solution_derivatives(program, t0, np.frombuffer(x0).reshape(order, -1), np.frombuffer(params), q)

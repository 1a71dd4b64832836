"""A vector field with a program, in the forms that the filter and the reference solver call."""

import ctypes
import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from filters._equations.clocks import with_clocks_as_time
from filters._equations.jacobian import with_jacobian
from filters._equations.program import Builder, Program
from filters._equations.pulses import find_pulses
from filters._equations.resting import resting_components
from filters._equations.series import series_code
from filters._equations.switches import apart_from, find_switches, stretches
from filters._equations.taylor import solution_derivatives
from filters._kernels.layout import Expansion
from filters._kernels.packing import WIDTH, zeros

if TYPE_CHECKING:
    from filters._equations.native import Compiled


@dataclass(frozen=True)
class KernelField:
    """What the kernel calls. It fills `layout.Work.f`."""

    address: int
    out_size: int
    params: np.ndarray
    owner: Any  # keeps the address valid
    failures: dict[int, BaseException] = field(default_factory=dict)  # by cell
    running: Callable[[], AbstractContextManager[None]] = nullcontext  # to enter around each call of a kernel


def jacobian_slot(component: Any, variable: Any, order: int, d: int, block: int) -> Any:
    """Where `layout.Work.f` holds the derivative of a component of f by x[variable]."""
    return d + (component * order + variable // d) * block + variable % d % block


@dataclass(frozen=True)
class CompiledField:
    program: Program
    order: int
    params: tuple[float, ...] = ()

    def for_kernel(self, method: str, block: int, cells: int, unit: float, *, own_times: bool = False) -> KernelField:
        """For a state whose derivatives are per this `unit` of time, and lanes that may have their `own_times`."""
        compiled = _compile(self.program, self.order, method, block, unit, own_times)
        return KernelField(compiled.address, compiled.out_size, np.array(self.params, float), compiled)

    def for_series(self, q: int, cells: int, unit: float) -> tuple[KernelField, Expansion]:
        """For `_kernels.taylor`."""
        compiled, code, outputs = _compile_series(self.program, self.order, q, unit)
        field = KernelField(compiled.address, compiled.out_size, np.array(self.params, float), compiled)
        return field, Expansion(field.address, code, outputs, unit, zeros(q + 1 - self.order, field.out_size))

    def derivatives(self, t0: float, x0: np.ndarray, q: int, span: float) -> np.ndarray:
        """The solution's derivatives 0…q at t0, (q + 1, d)."""
        return _derivatives(self, t0, x0.tobytes(), q).copy()

    def resting(self, x0: np.ndarray) -> np.ndarray:
        """Which components are known never to move."""
        return resting_components(self.program, (x0 == 0).tobytes(), np.sign(np.array(self.params, float)).tobytes())

    def switches(self, t_span: tuple[float, float]) -> np.ndarray:
        return find_switches(self.program, self.params, t_span)

    def landmarks(self, x0: np.ndarray, t_span: tuple[float, float]) -> np.ndarray:
        """Times besides the switches at which a step must end, lest it pass over a dose."""
        timed = with_clocks_as_time(self.program, x0.tobytes(), t_span[0])
        pulses = find_pulses(timed, self.params, t_span)
        if timed == self.program:
            return pulses
        own = stretches(self.switches(t_span), t_span)[:, 0]
        return np.union1d(pulses, apart_from(stretches(find_switches(timed, self.params, t_span), t_span)[:, 0], own))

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
        from filters._equations.native import FIELD_ARGUMENTS, compile_program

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
def _compile(program: Program, order: int, method: str, block: int, unit: float, own_times: bool) -> "Compiled":
    from filters._equations.native import compile_program

    d = len(program.outputs)
    if unit != 1:
        program = _in_unit(program, order, unit)
    if method == "ek0":
        return compile_program(program, tuple(range(d)), d, WIDTH, own_times)
    program, entries = with_jacobian(program, diagonal=method == "ek1_diagonal")
    slots = (*range(d), *(jacobian_slot(*entry, order, d, block) for entry in entries))
    return compile_program(program, slots, d + d * order * block, WIDTH, own_times)


@functools.lru_cache(maxsize=64)
def _compile_series(program: Program, order: int, q: int, unit: float) -> tuple["Compiled", np.ndarray, np.ndarray]:
    from filters._equations.native import compile_program

    program = program if unit == 1 else _in_unit(program, order, unit)
    values, code = series_code(program, q - order)
    return compile_program(values, values.outputs, len(values.steps), WIDTH, True), code, np.array(program.outputs)


def _in_unit(program: Program, order: int, unit: float) -> Program:
    builder, d = Builder(), len(program.outputs)
    outputs = builder.copy(program, lambda i: builder.symbol("x", i) * unit ** -(i // d))
    return builder.finish(output * unit**order for output in outputs)


@functools.lru_cache(maxsize=256)
def _derivatives(field: CompiledField, t0: float, x0: bytes, q: int) -> np.ndarray:
    start = np.frombuffer(x0).reshape(field.order, -1)
    return solution_derivatives(field.program, t0, start, np.array(field.params), q)

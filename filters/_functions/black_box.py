"""A vector field that can only be called. The same kernels run it, calling back into Python."""

import ctypes
import functools
import hashlib
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from filters._equations.calculus.elimination import Elimination, eliminate
from filters._equations.fields import NO_JACOBIAN, KernelField, Parameters, jacobian_slots
from filters._equations.schedule.events import Events
from filters._equations.schedule.switches import NO_SWITCHES
from filters._functions.behaviour import Calls
from filters._functions.calling import Caller, ComplexValues, Function
from filters._functions.estimates import differences, start_derivatives
from filters._input.limits import DIVERGED_ABOVE
from filters._kernels.compiler.interrupts import Interrupts, noticing_interrupts
from filters._kernels.layout import Expansion
from filters._kernels.simd.packing import WIDTH, zeros


@dataclass(frozen=True, eq=False)
class BlackBoxField:
    """Offers what `CompiledField` does, with estimated derivatives."""

    source: Function
    probes: Calls  # of the user's own function, when its problem was made
    repeatable: bool  # whether those came out the same in another order
    code_hash: str
    typical: np.ndarray  # the size of each entry of the state
    span: float  # the length of its problem's
    params: tuple[float, ...] = ()
    members: Parameters | None = None  # in place of `params`, in kernels
    fixed: tuple[int, ...] = ()  # none are: the function is called with them
    _estimates: dict[Any, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @property
    def order(self) -> int:
        return self.source.order

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.code_hash.encode() + self.probes.summary()).hexdigest()

    def resting(self, x0: np.ndarray, events: Events) -> np.ndarray:
        """A guess, from the probes. If it is wrong, the filter has less of the Jacobian, and takes more steps."""
        values = self.probes.values[self.probes.raised == ""]
        return (values == 0).all(axis=0) & events.leave_at_zero(x0)[1:].all(axis=0) & bool(len(values))

    def switches(self, t_span: tuple[float, float]) -> np.ndarray:
        return NO_SWITCHES  # that can be known

    def landmarks(self, x0: np.ndarray, t_span: tuple[float, float], events: Events) -> np.ndarray:
        return np.empty(0)

    def has_changed(self) -> bool:
        """Raising is no change: a solve that meets it fails by itself."""
        if not self.repeatable:
            return False
        again = self.probes.repeated(self.source.caller())
        return bool((self.probes.differ_from(again) & (again.raised == "") & (self.probes.raised == "")).any())

    def function(self) -> Caller:
        with noticing_interrupts():
            if self.has_changed():
                raise ValueError(
                    "The function has changed since its Problem was made. If it reads something that could not be "
                    "fixed then, such as a file, make the Problem again. If it was sent to another process, which "
                    "parts a view from its array, use threads or make the view inside the function."
                )
        call = self.source.caller()
        call.take(self.params)
        return call

    def jacobian(self) -> Callable[[float, np.ndarray], Any]:
        from scipy.sparse import coo_array

        call = self.function()
        return lambda t, x: coo_array(differences(call, t, x, call(t, x), self.typical))

    @functools.cached_property
    def parameters(self) -> Parameters:
        return self.members or Parameters(np.array([self.params], dtype=float))

    def with_params(self, values: np.ndarray) -> "BlackBoxField":
        return replace(self, params=tuple(values[0].tolist()), members=Parameters(values))

    def timing_inputs(self, events: Events) -> tuple[list[int], list[int]]:
        return list(events.timing_params), []

    def for_kernel(self, method: str, block: int, cells: int, unit: float, own_times: bool = False) -> KernelField:
        return _Field(self, method, block, cells, unit).for_kernel()

    def elimination(self) -> Elimination:
        return _dense_elimination(self.source.dimension)

    def for_series(self, q: int, cells: int, unit: float) -> tuple[KernelField, Expansion]:
        kept, d, none = _Series(self, q, cells, unit).for_kernel(), self.source.dimension, np.empty(0, dtype=np.int64)
        return kept, Expansion(kept.address, none.reshape(0, 5), np.arange(d), none, unit, zeros(q + 1 - self.order, d))

    def derivatives(self, t0: float, starts: np.ndarray, q: int, span: float) -> np.ndarray:
        """The solution's derivatives 0…q at t0: (cell, q + 1, d), from `starts` (cell, order, d)."""
        key = (t0, starts.tobytes(), span, q > self.order)
        if key not in self._estimates:
            call, found = self.function(), []
            with noticing_interrupts(), np.errstate(all="ignore"):
                for cell, x0 in enumerate(starts):
                    call.take(self.parameters.values[cell % len(self.parameters.values)])
                    found.append(start_derivatives(call, t0, x0, span) if q > self.order else call(t0, x0)[None])
            self._estimates[key] = np.array(found)
        return np.concatenate([starts, self._estimates[key][:, : q + 1 - self.order]], axis=1)


class _Callback:
    """What the kernel calls. No exception can pass through the kernel, so each is kept for afterwards."""

    size: int  # of what it writes
    jacobian = NO_JACOBIAN

    def __init__(self, box: BlackBoxField, cells: int, unit: float) -> None:
        self.call, self.parameters, self.cells = box.function(), box.parameters, cells
        self.state_units, self.value_unit = (
            np.repeat(unit ** np.arange(box.order), self.call.dimension),
            unit**box.order,
        )
        self.failures: dict[int, BaseException] = {}
        self.complex_values: dict[int, ComplexValues] = {}
        self.asked: list[object] = [None] * WIDTH
        self.interrupts = Interrupts()

    def for_kernel(self) -> KernelField:
        from filters._equations.programs.native import FIELD_ARGUMENTS

        native = ctypes.CFUNCTYPE(None, *FIELD_ARGUMENTS)(self)
        address = ctypes.cast(native, ctypes.c_void_p).value or 0
        return KernelField(
            address, self.size, self.parameters.for_kernel, native, self.jacobian, 0, self.failures, self.running
        )

    def evaluate(self, t: float, x: np.ndarray, out: np.ndarray) -> None:
        raise NotImplementedError

    @contextmanager
    def running(self) -> Iterator[None]:
        with noticing_interrupts() as self.interrupts, np.errstate(all="ignore"):
            self.interrupts.held_back = True
            yield
        if self.complex_values:
            warnings.warn(f"A solve ends as diverged: {self.complex_values.popitem()[1]}", stacklevel=1)
            self.complex_values.clear()

    def __call__(self, t_address: int, x_address: int, _params: int, out_address: int, pack: int) -> None:
        d, used = self.call.dimension, min(self.cells - pack * WIDTH, WIDTH)
        x, out = _lanes_at(x_address, len(self.state_units)), _lanes_at(out_address, self.size)
        (t,) = _lanes_at(t_address, 1)
        for lane in range(used):
            # An adaptive cell that has its step is asked again while its neighbours look for theirs.
            question = t[lane], x[:, lane].tobytes(), pack
            if question == self.asked[lane]:
                continue
            self.asked[lane], out[:d, lane] = question, np.nan  # which ends a cell that is skipped
            if self.interrupts.raised is None and np.isfinite(t[lane]) and np.abs(x[:d, lane]).max() <= DIVERGED_ABOVE:
                self._fill(t[lane], x[:, lane] / self.state_units, out[:, lane], pack * WIDTH + lane)
        out[:, used:] = out[:, used - 1, None]  # spare lanes repeat the last cell, and a lone cell reads them all

    def _fill(self, t: float, x: np.ndarray, out: np.ndarray, cell: int) -> None:
        try:
            try:
                self.interrupts.held_back = False
                if len(self.parameters.values) > 1:
                    self.call.take(self.parameters.values[cell])
                self.evaluate(t, x, out)
                for earlier in (self.failures, self.complex_values):  # that was a trial step, and was rejected
                    earlier.pop(cell, None)
            finally:
                self.interrupts.held_back = True
        except OverflowError:  # math.exp's way of diverging
            pass
        except ComplexValues as error:  # and that of a negative float to a fractional power
            self.complex_values[cell] = error
        except Exception as error:
            self.failures[cell] = error
        except BaseException as error:
            self.interrupts.raised = self.interrupts.raised or error


class _Field(_Callback):
    def __init__(self, box: BlackBoxField, method: str, block: int, cells: int, unit: float) -> None:
        super().__init__(box, cells, unit)
        order, d, self.typical, self.size = box.order, self.call.dimension, box.typical, self.call.dimension
        if method != "ek0":
            every = np.argwhere(np.ones((d, order * d)))
            entries = every[(every[:, 0] == every[:, 1] % d) | (method != "ek1_diagonal")]
            self.jacobian, self.size = jacobian_slots(entries, method, order, d, block)

    def evaluate(self, t: float, x: np.ndarray, out: np.ndarray) -> None:
        value = self.call(t, x)
        if len(self.jacobian):
            slopes = differences(self.call, t, x, value, self.typical) * (self.value_unit / self.state_units)
            out[self.jacobian[:, 0]] = np.nan_to_num(slopes[*self.jacobian[:, 1:].T], posinf=0, neginf=0)
        out[: len(value)] = value * self.value_unit


class _Series(_Callback):
    """The Taylor coefficients of f along the solution, for a fresh start."""

    def __init__(self, box: BlackBoxField, q: int, cells: int, unit: float) -> None:
        super().__init__(box, cells, unit)
        self.span, powers = box.span, np.arange(q + 1 - box.order)[:, None]
        self.factors = self.value_unit * unit**powers / np.maximum(powers, 1).cumprod(axis=0)
        self.size = len(powers) * self.call.dimension

    def evaluate(self, t: float, x: np.ndarray, out: np.ndarray) -> None:
        found = start_derivatives(self.call, t, x.reshape(self.call.order, -1), self.span)
        out[:] = (found[: len(self.factors)] * self.factors).ravel()


@functools.lru_cache(maxsize=8)
def _dense_elimination(d: int) -> Elimination:
    return eliminate([(1 << d) - 1] * d)


def _lanes_at(address: int, count: int) -> np.ndarray:
    return np.asarray((ctypes.c_double * WIDTH * count).from_address(address))

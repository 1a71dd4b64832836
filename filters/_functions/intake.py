"""Takes in a Python function. Only the user's own is the truth, and the first of these that agrees with it is solved:

1. its trace, which is compiled;
2. a copy, which runs in Python, and which later changes to the user's data do not reach;
3. the function itself.
"""

import contextlib
import functools
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from filters._equations.fields import CompiledField
from filters._equations.programs.program import Program
from filters._functions.behaviour import Calls, probe
from filters._functions.black_box import BlackBoxField
from filters._functions.calling import Function
from filters._functions.checking import Field, Span, fault_of_trace, points_along
from filters._functions.fingerprint import fingerprint, outline
from filters._functions.tracing.recorder import Untraceable
from filters._functions.tracing.trace import trace
from filters._kernels.compiler.interrupts import noticing_interrupts

_FEW_PROBES = 8
_TIME_NAMES = {"t", "time", "times", "tt", "ts", "tspan"}
_ODEINT = (
    "f has its parameters in the order of SciPy's odeint, f({}, {}), but is called with the time first, as by "
    "solve_ivp. Swap the two, or pass `lambda t, x, *args: f(x, t, *args)`."
)
_IN_PYTHON = (
    "The vector field cannot be compiled, because {}. It will run in Python, more slowly, and its Jacobian and initial "
    "derivatives will be estimated. Its switches in time cannot be seen, so adaptive steps may skip a short dose."
)
_NO_COPY = (
    "a copy of it does not behave as it does, as when it writes through a view of an array or tests an object's "
    "class. Your own function is called instead, so leave what it reads unchanged"
)
_UNREPEATABLE = " It gives different values for the same t and x, so results depend on the order of its calls."


@dataclass(frozen=True, eq=False)
class Source:
    """The function behind a problem's field."""

    own: Function
    box: BlackBoxField  # with the copy

    def truth(self, *, copy_will_do: bool) -> Function | None:
        """Where the user's function has changed since, a sound copy stands for it."""
        functions = (self.own, self.box.source)[: 1 + copy_will_do] if self.box.repeatable else ()
        return next((each for each in functions if not replace(self.box, source=each).has_changed()), None)

    def belies(self, field: Field, times: np.ndarray, states: np.ndarray) -> bool:
        """A quick check of a trace at other params than it was made with, at these points and a few of the probes."""
        if not isinstance(field, CompiledField) or not self.box.repeatable:
            return False
        probes = self.box.probes[:: max(1, len(self.box.probes.times) // _FEW_PROBES)]
        points = np.r_[times, probes.times], np.r_[states, probes.states]

        def is_belied_by(truth: Function) -> bool:
            calls = Calls.of(truth.with_params(field.params).caller(), *points)
            return bool((calls.raised == "").any() and fault_of_trace(field, calls[:0], calls))

        # Whether the function has changed takes longer to find out, so that is asked only if it matters.
        return is_belied_by(self.own) and (truth := self.truth(copy_will_do=True)) is not None and is_belied_by(truth)


def take_in(f: Callable[..., Any], args: Any, x0: np.ndarray, t_span: Span) -> tuple[Source, dict[str, float]]:
    """The function as it is now, and its params. A wrong shape is refused; an error is left to fail its cells."""
    try:
        args = () if args is None else tuple(args)
    except TypeError:
        raise ValueError(f"args: expected a tuple, received {args!r}. For one value, write args=({args!r},).") from None
    hint = _check_signature(f, args, x0)
    places = _numbers_by_name(f, args, 1 + len(x0))
    try:
        source = _source(Function(f, args, len(x0), x0.shape[1], places=tuple(places.values())), x0, t_span)
    except ValueError as error:
        raise ValueError(f"{error} {hint}".strip()) from None
    if hint:
        warnings.warn(hint, stacklevel=3)
    return source, dict(zip(places, source.own.params, strict=True))


def best_field(source: Source, x0: np.ndarray, t_span: Span) -> Field:
    field, reason = _held_to(source.own, source, x0, t_span)
    _tell(field, reason)
    return field


def moved_field(field: Field, source: Source, x0: np.ndarray, t_span: Span) -> Field:
    """For another start or span, or the other params that `field` has."""
    is_compiled = isinstance(field, CompiledField)
    if isinstance(field, BlackBoxField) and not field.source.is_copy:
        return field
    if (truth := source.truth(copy_will_do=is_compiled)) is None:
        if not field.fixed or field.params == source.own.params:
            return field
        raise ValueError("The function has changed since its Problem was made. Make the Problem again.")
    if field.params != truth.params:
        truth = truth.with_params(field.params)
        source = _source(truth, x0, t_span)
    field, reason = _held_to(truth, source, x0, t_span, traces=is_compiled)
    _tell(field, reason)
    return field


def solution_from_callable(solution: Callable[..., Any], d: int, t_span: Span) -> Program | BlackBoxField:
    own, x0 = Function(functools.partial(_without_state, solution), (), 1, d), np.zeros((1, d))
    try:
        source = _source(own, x0, t_span)
    except ValueError as error:
        raise ValueError(f"solution{str(error).removeprefix('f')}") from None
    field, _ = _held_to(own, source, x0, t_span, moves=False)
    return field.program if isinstance(field, CompiledField) else field


def _without_state(solution: Callable[..., Any], t: Any, x: Any) -> Any:
    return solution(t)


@noticing_interrupts()
@np.errstate(all="ignore")
def _source(own: Function, x0: np.ndarray, t_span: Span) -> Source:
    call, (t0, t1) = own.caller(), t_span
    try:
        result = call.raw(t0, x0)  # before it is copied, so that whatever it sets up at its first call is there
    except Exception:
        result = np.zeros(own.dimension)
    slope = call.checked(t0, result)
    copy = own.copy()
    before, probes = outline((own.f, own.args)), probe(call, x0.ravel(), slope, t_span)
    code_hash, again = fingerprint(before, outline((own.f, own.args))), probes[::-1].repeated(call)
    # A derivative that starts at zero is taken to move x by its own size within the span.
    by_span, largest = (np.abs(x0[0]).max() or 1.0) / (t1 - t0) ** np.arange(len(x0)), np.abs(x0).max(axis=1)
    typical = np.repeat(np.where(largest > 0, largest, by_span), x0.shape[1])
    repeatable = not probes.differ_from(again[::-1]).any()
    return Source(own, BlackBoxField(copy, probes, repeatable, code_hash, typical, t1 - t0, own.params))


@noticing_interrupts()
def _held_to(
    truth: Function, source: Source, x0: np.ndarray, t_span: Span, *, traces: bool = True, moves: bool = True
) -> tuple[Field, str]:
    """The field, and why it is not a better one."""
    box, own = source.box, replace(source.box, source=truth)
    traced, reason = _traced(box.source, x0.shape, t_span, range(len(box.params))) if traces else (None, "")
    points = points_along(own, traced, x0, t_span, moves=moves)
    twin = truth.copy()  # a function with a memory is no longer as it was when the first copy was made
    along = Calls.of(truth.caller(), *points)
    if traced and fault_of_trace(traced, along, box.probes) and box.params:  # it may ask what type one is
        traced, reason = _traced(box.source, x0.shape, t_span, ())
    if traced and not (reason := fault_of_trace(traced, along, box.probes)):
        return traced, ""
    # All of one before any of the other: by turns, each could read what the other has just written.
    expected, found = box.probes + along, box.probes.repeated(box.source.caller()) + along.repeated(twin.caller())
    if not (apart := np.flatnonzero(expected.differ_from(found))).size:
        return box, reason
    # Sending it to another process copies it too, and the probes must be able to tell.
    return replace(own, probes=box.probes + expected[apart[:1]]), _NO_COPY if box.repeatable else reason


def _traced(
    function: Function, shape: tuple[int, ...], t_span: Span, wanted: Sequence[int]
) -> tuple[CompiledField | None, str]:
    """With as many of the wanted params as it can follow. One that it needs as a plain number is built in."""

    def with_params(free: Sequence[int]) -> CompiledField:
        program = trace(function.f, function.args, {function.places[i]: i for i in free}, shape, t_span)
        fixed = tuple(i for i in range(len(function.places)) if i not in free)
        return CompiledField(program, function.order, function.params, fixed=fixed)

    with contextlib.suppress(Untraceable):
        if wanted:
            return with_params(wanted), ""
    try:
        field, free = with_params(()), list[int]()
    except Untraceable as refusal:
        return None, str(refusal)
    for i in wanted:
        with contextlib.suppress(Untraceable):
            field, free = with_params([*free, i]), [*free, i]
    return field, ""


def _numbers_by_name(f: Callable[..., Any], args: tuple[Any, ...], before: int) -> dict[str, int]:
    """The places in `args` of its numbers, sorted by their names in the signature. Those of `*p` are p0, p1, …"""
    try:
        bound = inspect.signature(_as_called(f)).bind(*[None] * before, *args)
    except ValueError:  # a built-in without a signature
        return {}
    names = list[str]()
    for name, value in bound.arguments.items():
        if bound.signature.parameters[name].kind is inspect.Parameter.VAR_POSITIONAL:
            skipped = max(before - len(names), 0)  # a decorator may take t and x this way too
            names += [f"{name}{i - skipped}" for i in range(len(value))]
        else:
            names.append(name)
    return {
        name: place
        for name, place in sorted(zip(names[before:], range(len(args)), strict=True))
        if isinstance(arg := args[place], numbers.Real) and not isinstance(arg, bool) and math.isfinite(arg)
    }


def _as_called(f: Any) -> Any:
    """For its signature. `inspect` takes the first parameter of any `__call__` for `self`, even a staticmethod's."""
    if isinstance(f, functools.partial):
        return functools.partial(_as_called(f.func), *f.args, **f.keywords)
    is_unbound = isinstance(inspect.getattr_static(type(f), "__call__", None), staticmethod | classmethod)
    return type(f).__call__ if is_unbound else f


def _tell(field: Field, reason: str) -> None:
    if isinstance(field, BlackBoxField) and reason:
        warnings.warn(_IN_PYTHON.format(reason) + _UNREPEATABLE * (not field.repeatable), stacklevel=4)


def _check_signature(f: Callable[..., Any], args: tuple[Any, ...], x0: np.ndarray) -> str:
    """Refuses the wrong number of parameters. Returns a warning if their names suggest the wrong order."""
    try:
        signature = inspect.signature(_as_called(f))
        signature.bind(0.0, *x0, *args)
    except TypeError as error:
        state = ", ".join(["x", "dx", "ddx", "..."][: len(x0)])
        raise ValueError(f"f: expected a function f(t, {state}{', *args' * bool(args)}): {error}.") from None
    except ValueError:  # a built-in without a signature
        return ""
    first, second, *_ = (*signature.parameters, "", "")
    # A capital T is as often a temperature.
    return (
        _ODEINT.format(first, second)
        if second.strip("_") in _TIME_NAMES and first.strip("_") not in _TIME_NAMES
        else ""
    )

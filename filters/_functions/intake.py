"""Takes in a Python function. Only the user's own is the truth, and the first of these that agrees with it is solved:

1. its trace, which is compiled;
2. a copy, which runs in Python, and which later changes to the user's data do not reach;
3. the function itself.
"""

import functools
import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from filters._equations.fields import CompiledField
from filters._equations.program import Program
from filters._functions.behaviour import Calls, probe
from filters._functions.black_box import BlackBoxField
from filters._functions.calling import Function
from filters._functions.checking import Field, Span, fault_of_trace, points_along
from filters._functions.fingerprint import fingerprint, outline
from filters._kernels.interrupts import noticing_interrupts
from filters._tracing.recorder import Untraceable
from filters._tracing.trace import trace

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


def take_in(f: Callable[..., Any], args: Any, x0: np.ndarray, t_span: Span) -> Source:
    """The function as it is now. One of the wrong shape is refused; one that raises is left to fail its cells."""
    try:
        args = () if args is None else tuple(args)
    except TypeError:
        raise ValueError(f"args: expected a tuple, received {args!r}. For one value, write args=({args!r},).") from None
    hint = _check_signature(f, args, x0)
    try:
        source = _source(Function(f, args, *x0.shape), x0, t_span)
    except ValueError as error:
        raise ValueError(f"{error} {hint}".strip()) from None
    if hint:
        warnings.warn(hint, stacklevel=3)
    return source


def best_field(source: Source, x0: np.ndarray, t_span: Span) -> Field:
    field, reason = _held_to(source.own, source, x0, t_span)
    _tell(field, reason)
    return field


def moved_field(field: Field, source: Source, x0: np.ndarray, t_span: Span) -> Field:
    """For another start or span. Where the user's function has changed since, a sound copy stands for it."""
    was_compiled = isinstance(field, CompiledField)
    if not source.box.repeatable or (isinstance(field, BlackBoxField) and not field.source.is_copy):
        return field
    for truth in (source.own, source.box.source)[: 1 + was_compiled]:
        if not replace(source.box, source=truth).has_changed():
            field, reason = _held_to(truth, source, x0, t_span, traces=was_compiled)
            _tell(field, reason)
            break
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
    return Source(own, BlackBoxField(copy, probes, repeatable, code_hash, typical, t1 - t0))


@noticing_interrupts()
def _held_to(
    truth: Function, source: Source, x0: np.ndarray, t_span: Span, *, traces: bool = True, moves: bool = True
) -> tuple[Field, str]:
    """The field, and why it is not a better one."""
    box, own, traced, reason = source.box, replace(source.box, source=truth), None, ""
    try:
        traced = CompiledField(trace(box.source.f, box.source.args, x0.shape, t_span), box.order) if traces else None
    except Untraceable as refusal:
        reason = str(refusal)
    points = points_along(own, traced, x0, t_span, moves=moves)
    twin = truth.copy()  # a function with a memory is no longer as it was when the first copy was made
    along = Calls.of(truth.caller(), *points)
    if traced and not (reason := fault_of_trace(traced, along, box.probes)):
        return traced, ""
    # All of one before any of the other: by turns, each could read what the other has just written.
    expected, found = box.probes + along, box.probes.repeated(box.source.caller()) + along.repeated(twin.caller())
    if not (apart := np.flatnonzero(expected.differ_from(found))).size:
        return box, reason
    # Sending it to another process copies it too, and the probes must be able to tell.
    return replace(own, probes=box.probes + expected[apart[:1]]), _NO_COPY if box.repeatable else reason


def _tell(field: Field, reason: str) -> None:
    if isinstance(field, BlackBoxField) and reason:
        warnings.warn(_IN_PYTHON.format(reason) + _UNREPEATABLE * (not field.repeatable), stacklevel=4)


def _check_signature(f: Callable[..., Any], args: tuple[Any, ...], x0: np.ndarray) -> str:
    """Refuses the wrong number of parameters. Returns a warning if their names suggest the wrong order."""
    try:
        signature = inspect.signature(f)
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

"""Takes in a Python function: compiled if its trace agrees with it, and as a black box otherwise."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from filters._equations.fields import CompiledField
from filters._equations.program import Program
from filters._functions.behaviour import Behaviour
from filters._functions.black_box import BlackBoxField, Snapshot
from filters._functions.checking import check_trace
from filters._functions.fingerprint import fingerprint
from filters._kernels.interrupts import noticing_interrupts
from filters._tracing.copying import Copier
from filters._tracing.recorder import Untraceable
from filters._tracing.trace import trace

_TIME_NAMES = {"t", "time", "times", "tt", "ts", "tspan"}
_ODEINT = (
    "f has its parameters in the order of SciPy's odeint, f({}, {}), but is called with the time first, as by "
    "solve_ivp. Swap the two, or pass `lambda t, x, *args: f(x, t, *args)`."
)
Span = tuple[float, float]


def take_in(f: Callable[..., Any], args: Any, x0: np.ndarray, t_span: Span) -> BlackBoxField:
    """The function as it is now. One of the wrong shape is refused; one that raises is left to fail its cells."""
    try:
        args = () if args is None else tuple(args)
    except TypeError:
        raise ValueError(f"args: expected a tuple, received {args!r}. For one value, write args=({args!r},).") from None
    hint = _check_signature(f, args, x0)
    with noticing_interrupts():
        snapshot = Snapshot(*Copier().copy((f, args)), *x0.shape)
        call = snapshot.caller()
        try:
            with np.errstate(all="ignore"):
                result = call.raw(t_span[0], x0)
        except Exception:
            pass
        else:
            try:
                call.checked(t_span[0], result)
            except ValueError as error:
                raise ValueError(f"{error} {hint}".strip()) from None
        box = _box(snapshot, fingerprint((f, args)), x0, t_span)
    if hint:
        warnings.warn(hint, stacklevel=3)
    return box


def best_field(box: BlackBoxField, x0: np.ndarray, t_span: Span) -> CompiledField | BlackBoxField:
    try:
        return _compiled(box, x0, t_span, solve=True)
    except Untraceable as reason:
        unrepeatable = " It gives different values for the same t and x, so results depend on the order of its calls."
        warnings.warn(
            f"The vector field cannot be compiled, because {reason}. It will run in Python, more slowly, and its "
            "Jacobian and initial derivatives will be estimated. Its switches in time cannot be seen, so adaptive "
            f"steps may skip a short dose.{unrepeatable * (not box.behaviour.repeatable)}",
            stacklevel=3,
        )
        return box


def solution_from_callable(solution: Callable[..., Any], d: int, t_span: Span) -> Program | BlackBoxField:
    snapshot, x0 = Snapshot(functools.partial(_without_state, Copier().copy(solution)), (), 1, d), np.zeros((1, d))
    box = _box(snapshot, fingerprint(solution), x0, t_span)
    try:
        return _compiled(box, x0, t_span, solve=False).program
    except Untraceable:
        return box


def _without_state(solution: Callable[..., Any], t: Any, x: Any) -> Any:
    return solution(t)


def _box(snapshot: Snapshot, code_hash: str, x0: np.ndarray, t_span: Span) -> BlackBoxField:
    # A derivative that starts at zero is taken to move x by its own size within the span.
    by_span = (np.abs(x0[0]).max() or 1.0) / (t_span[1] - t_span[0]) ** np.arange(len(x0))
    largest = np.abs(x0).max(axis=1)
    typical = np.repeat(np.where(largest > 0, largest, by_span), x0.shape[1])
    return BlackBoxField(snapshot, Behaviour.of(snapshot.caller(), x0, t_span), code_hash, typical)


def _compiled(box: BlackBoxField, x0: np.ndarray, t_span: Span, *, solve: bool) -> CompiledField:
    with noticing_interrupts():
        field = CompiledField(trace(box.snapshot.f, box.snapshot.args, x0.shape, t_span), box.order)
        check_trace(field, box, x0, t_span, solve)
    return field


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

"""Takes in a Python function: compiled if its trace agrees with it, and as a black box otherwise."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from filters._equations.black_box import BlackBoxField
from filters._equations.fields import CompiledField
from filters._equations.fingerprint import fingerprint
from filters._equations.program import Program
from filters._equations.tracing import Untraceable, trace

_PROBES = 8


def field_from_callable(
    f: Callable[..., Any], args: tuple[Any, ...], x0: np.ndarray, t_span: tuple[float, float]
) -> CompiledField | BlackBoxField:
    order, d = x0.shape
    box = BlackBoxField(f, args, order, d, fingerprint((f, args)), float(np.abs(x0).max()) or 1.0)
    _check_call(box, t_span[0], x0)
    try:
        return CompiledField(_checked_trace(box, x0, t_span), order)
    except Untraceable as reason:
        warnings.warn(
            f"The vector field cannot be compiled, because {reason}. It will run in Python, more slowly, "
            "and its Jacobian and initial derivatives will be estimated.",
            stacklevel=3,
        )
        return box


def solution_from_callable(
    solution: Callable[..., Any], d: int, t_span: tuple[float, float]
) -> Program | BlackBoxField:
    box = BlackBoxField(_IgnoringState(solution), (), 1, d, fingerprint(solution))
    try:
        return _checked_trace(box, np.zeros((1, d)), t_span)
    except Untraceable:
        return box


class _IgnoringState:
    def __init__(self, solution: Callable[..., Any]) -> None:
        self.solution = solution

    def __call__(self, t: Any, x: Any) -> Any:
        return self.solution(t)


def _check_call(box: BlackBoxField, t0: float, x0: np.ndarray) -> None:
    """Refuse a function of the wrong shape now. One that raises is left to fail the cells that call it."""
    try:
        inspect.signature(box.f).bind(t0, *x0, *box.args)
    except TypeError as error:
        state = ", ".join(["x", "dx", "ddx", "..."][: box.order])
        raise ValueError(f"f: expected a function f(t, {state}{', *args' * bool(box.args)}): {error}.") from None
    except ValueError:  # a built-in without a signature
        pass
    try:
        with np.errstate(all="ignore"):
            result = box.f(t0, *x0.copy(), *box.args)
    except Exception:
        return
    if result is None or np.size(result) != box.dimension:
        received = "None" if result is None else np.size(result)
        raise ValueError(f"f: expected {box.dimension} values, one for each component of x0, received {received}.")


def _checked_trace(box: BlackBoxField, x0: np.ndarray, t_span: tuple[float, float]) -> Program:
    """A function that draws random numbers, keeps state or asks for types can have a trace that lies."""
    program = trace(box.f, box.order, box.dimension, box.args)
    random, compared = np.random.default_rng(0), 0
    for probe in range(_PROBES):
        t = random.uniform(*t_span) if probe else t_span[0]
        x = x0.ravel() + box.typical * (probe / _PROBES) ** 2 * random.uniform(-(probe % 2), 1, x0.size)
        try:
            with np.errstate(all="ignore"):
                expected = box(t, x)
        except Exception:  # outside its domain
            continue
        # Summing in another order changes the result by about as much as rounding the inputs does.
        nudged = x[:, None] * (1 + 1e-12 * random.uniform(-1, 1, (x.size, 4)) * [0, 1, 1, 1])
        traced = np.array([np.broadcast_to(value, 4) for value in program.evaluate(t, nudged, ())])
        with np.errstate(all="ignore"):
            slack = np.nan_to_num(np.ptp(traced, axis=1))
            if not np.isclose(traced[:, 0], expected, rtol=1e-11, atol=slack, equal_nan=True).all():
                raise Untraceable("its trace gives other values than it does")
        compared += 1
    if not compared:
        raise Untraceable("it raises an exception when called with numbers")
    return program

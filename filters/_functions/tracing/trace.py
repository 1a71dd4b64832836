"""Runs a function on tracers, every way through it."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from filters._equations.programs.program import Program, Symbol
from filters._functions.tracing.recorder import CURRENT, OutsideSpan, Recorder, TooManyIndices, TooManyWays, Untraceable
from filters._functions.tracing.stand_ins import TracingCopier
from filters._functions.tracing.tracer import Tracer, roomy, symbol_of

_FEW_WAYS, _MOST_WAYS = 64, 1_024


def trace(
    function: Callable[..., Any], args: Sequence[Any], params: Mapping[int, int], shape: tuple[int, ...],
    t_span: tuple[float, float],
) -> Program:  # fmt: skip
    """The program of function(t, x, …, x⁽ᵒʳᵈᵉʳ⁻¹⁾, *args), for a `shape` (order, d). The caller must check it.

    `params` says, by their places in `args`, which parameter of the program some of those are.
    The two things that make more functions traceable each cost time, so they are tried when they are needed.
    """
    buffers = flat = False
    while True:
        try:
            return _attempt(function, args, params, shape, t_span, buffers=buffers, flat=flat)
        except Untraceable as refusal:
            if isinstance(refusal, TooManyWays) and not flat:
                flat, buffers = True, buffers or isinstance(refusal, TooManyIndices)
            elif not isinstance(refusal, TooManyWays) and not buffers:
                buffers = True
            else:
                raise


def _attempt(
    function: Callable[..., Any], args: Sequence[Any], params: Mapping[int, int], shape: tuple[int, ...],
    t_span: tuple[float, float], *, buffers: bool, flat: bool,
) -> Program:  # fmt: skip
    recorder = Recorder(t_span, _MOST_WAYS if flat else _FEW_WAYS)
    d = shape[1]
    state = np.array([Tracer(recorder.symbol("x", position)) for position in range(math.prod(shape))], dtype=object)
    errors: list[Exception] = []

    def run() -> list[Symbol]:
        """The outputs on one way, and then whether it raises."""
        try:
            with np.errstate(all="ignore"):
                result = function(Tracer(recorder.symbol("t")), *roomy(state.reshape(shape).copy()), *args)
            outputs = [recorder.wrap(symbol_of(value)) for value in np.asarray(result, dtype=object).flat]
            if len(outputs) != d:
                raise ValueError(f"it returns {len(outputs)} values")
        except OutsideSpan:
            return [*[recorder.wrap(math.nan)] * d, recorder.wrap(0)]
        except Exception as error:
            errors.append(error)
            return [*[recorder.wrap(math.nan)] * d, recorder.wrap(1)]
        return [*outputs, recorder.wrap(0)]

    token = CURRENT.set(recorder)
    try:
        function, args = TracingCopier(buffers=buffers, flat=flat).copy((function, args))
        args = [Tracer(recorder.symbol("param", params[i])) if i in params else arg for i, arg in enumerate(args)]
        *outputs, raises = recorder.explore(run)
    except Exception as error:
        raise Untraceable(f"{type(error).__name__}: {error}") from error
    finally:
        CURRENT.reset(token)
    # An exception must reach the caller, which only Python can do, unless its time never comes.
    times = recorder.over_span(raises)
    if times is None or times.any():
        cause = "it needs plain numbers" if raises.constant else "it may raise an exception"
        raise Untraceable(f"{cause} ({type(errors[0]).__name__}: {errors[0]})")
    return recorder.finish(outputs)

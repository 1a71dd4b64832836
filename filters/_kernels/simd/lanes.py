"""Teaches Numba a number that holds one value for each cell of a pack.

With it a kernel is written as the plain algorithm for one cell, and each `+` or `*` is one SIMD
instruction. All cells pass through the same instructions and never meet, so a cell's bits do not depend on
its neighbours, and one that overflows disturbs none of them. Each operation is rounded as written, never
fused or reordered, so every copy that the compiler makes of a piece gives the same bits.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import (
    lower_builtin,
    models,
    register_model,
    type_callable,
)

from filters._kernels.simd.packing import WIDTH

intrinsic: Any = extending.intrinsic  # its annotations would have callers pass the typing context

Lanes = Any  # for annotations: one float per cell

_DOUBLE, _INT, _LANE_INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
VECTOR, _INT_VECTOR = ir.VectorType(_DOUBLE, WIDTH), ir.VectorType(_INT, WIDTH)
_MASK = ir.VectorType(ir.IntType(1), WIDTH)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


class MaskType(types.Type):
    def __init__(self) -> None:
        super().__init__("LaneMask")


LANES, _mask = LanesType(), MaskType()
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))
register_model(MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _MASK))


def widened(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    if value.type != _DOUBLE:
        return value
    first = builder.insert_element(ir.Constant(VECTOR, None), value, _LANE_INDEX(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_LANE_INDEX, WIDTH), None))


def _operation(function: Any, arguments: list[Any], result: Any, emit: Callable[..., ir.Value]) -> None:
    """Define `function` on lanes. A float may stand for any argument but the first of an operator."""

    def accepted(*given: Any) -> Any:
        fits = all(a == b or (a, b) == (types.float64, LANES) for a, b in zip(given, arguments, strict=True))
        return result if fits and any(a in (LANES, _mask) for a in given) else None

    typers = (lambda a: accepted(a), lambda a, b: accepted(a, b), lambda a, b, c: accepted(a, b, c))
    type_callable(function)(lambda context: typers[len(arguments) - 1])

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return emit(builder, *(widened(builder, value) for value in values))

    lower_builtin(function, arguments[0], *[types.Any] * (len(arguments) - 1))(lower)


def _llvm(name: str) -> Callable[..., ir.Value]:
    def emit(builder: ir.IRBuilder, *values: ir.Value) -> ir.Value:
        kind = ir.FunctionType(VECTOR, [VECTOR] * len(values))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, values)

    return emit


def _binary_exponent(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    biased = builder.lshr(builder.bitcast(x, _INT_VECTOR), _INT_VECTOR([52] * WIDTH))
    return builder.sub(biased, _INT_VECTOR([1023] * WIDTH))


def _emit_exponent(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return builder.sitofp(builder.trunc(_binary_exponent(builder, x), ir.VectorType(_LANE_INDEX, WIDTH)), VECTOR)


def _emit_mantissa(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    biased = builder.sub(_INT_VECTOR([1023] * WIDTH), _binary_exponent(builder, x))
    return builder.fmul(x, builder.bitcast(builder.shl(biased, _INT_VECTOR([52] * WIDTH)), VECTOR))


def _emit_power_of_two(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    whole = builder.sext(builder.fptosi(x, ir.VectorType(_LANE_INDEX, WIDTH)), _INT_VECTOR)
    biased = builder.add(whole, _INT_VECTOR([1023] * WIDTH))
    return builder.bitcast(builder.shl(biased, _INT_VECTOR([52] * WIDTH)), VECTOR)


def _emit_any(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    return builder.icmp_unsigned("!=", builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))


def _lanewise(
    name: str, arguments: list[Any], result: Any, emit: Callable[..., ir.Value], on_floats: Any = None
) -> Any:
    """A new function for kernels. With `on_floats`, a piece that calls it can also run in Python, on one cell."""

    def function(*values: Any) -> Any:
        if on_floats is None:
            raise TypeError(f"{name} can be called from a kernel only.")
        return on_floats(*values)

    function.__name__ = name
    _operation(function, arguments, result, emit)
    return function


for _name in ("add", "sub", "mul"):
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _operation(_function, [LANES, LANES], LANES, getattr(ir.IRBuilder, f"f{_name}"))
_operation(operator.truediv, [LANES, LANES], LANES, ir.IRBuilder.fdiv)
_operation(operator.neg, [LANES], LANES, ir.IRBuilder.fneg)
_operation(abs, [LANES], LANES, _llvm("fabs"))
_operation(operator.lt, [LANES, LANES], _mask, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_operation(operator.le, [LANES, LANES], _mask, lambda builder, a, b: builder.fcmp_ordered("<=", a, b))
_operation(operator.gt, [LANES, LANES], _mask, lambda builder, a, b: builder.fcmp_ordered(">", a, b))
_operation(operator.eq, [LANES, LANES], _mask, lambda builder, a, b: builder.fcmp_ordered("==", a, b))
for _function in (operator.and_, operator.iand):
    _operation(_function, [_mask, _mask], _mask, ir.IRBuilder.and_)
for _function in (operator.or_, operator.ior):
    _operation(_function, [_mask, _mask], _mask, ir.IRBuilder.or_)
_operation(operator.invert, [_mask], _mask, lambda builder, a: builder.xor(a, _MASK([1] * WIDTH)))

sqrt = _lanewise("sqrt", [LANES], LANES, _llvm("sqrt"))
floor = _lanewise("floor", [LANES], LANES, _llvm("floor"), np.floor)
exp = _lanewise("exp", [LANES], LANES, _llvm("exp"))
power_of_two = _lanewise("power_of_two", [LANES], LANES, _emit_power_of_two)  # of a whole number within ±1022
copysign = _lanewise("copysign", [LANES, LANES], LANES, _llvm("copysign"))
where = _lanewise("where", [_mask, LANES, LANES], LANES, ir.IRBuilder.select, lambda c, a, b: a if c else b)
any_lane = _lanewise("any_lane", [_mask], types.boolean, _emit_any)
# For x ≥ 0, x = mantissa(x) · 2^exponent(x), exactly.
exponent = _lanewise("exponent", [LANES], LANES, _emit_exponent)
mantissa = _lanewise("mantissa", [LANES], LANES, _emit_mantissa)


def splat(value: float) -> Lanes:
    """The same float in every lane."""
    return value


type_callable(splat)(lambda context: lambda value: LANES(types.float64))
lower_builtin(splat, types.float64)(lambda context, builder, signature, values: widened(builder, values[0]))


@intrinsic
def lane(typing: Any, x: Any, index: Any) -> Any:
    """The float in one lane."""
    return types.float64(x, types.intp), lambda context, builder, _, values: builder.extract_element(*values)


@intrinsic
def consecutive(typing: Any, array: Any, start: Any) -> Any:
    """WIDTH neighbouring floats of a C-contiguous array, from a flat index on."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.load(builder.bitcast(builder.gep(data, [values[1]]), VECTOR.as_pointer()), align=8)

    return (LANES(array, types.intp), lower) if array.layout == "C" else None


@intrinsic
def gather(typing: Any, array: Any, indices: Any) -> Any:
    """Each lane's own entry of a contiguous array of floats."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        data, result = context.make_array(array)(context, builder, values[0]).data, ir.Constant(VECTOR, None)
        for i in map(_LANE_INDEX, range(WIDTH)):
            index = builder.fptosi(builder.extract_element(values[1], i), _INT)
            result = builder.insert_element(result, builder.load(builder.gep(data, [index])), i)
        return result

    return (LANES(array, LANES), lower) if array.layout == "C" else None

"""Teaches Numba a number that holds one value for each cell of a pack.

With it a kernel is written as the plain algorithm for one cell, and each `+` or `*` is one SIMD
instruction. All cells pass through the same instructions and never meet, so a cell's bits do not depend on
its neighbours, and one that overflows disturbs none of them. Each operation is rounded as written, never
fused or reordered, so every copy that the compiler makes of a piece gives the same bits.

`view(array)` reads a C-contiguous float array of shape (..., WIDTH) as an array of such numbers. A view has
`.shape` and takes whole-number indices. It checks no bounds and does not keep its array alive.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import (
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)

from filters._kernels.packing import WIDTH

intrinsic: Any = extending.intrinsic  # its annotations would have callers pass the typing context

Lanes = Any  # for annotations: one float per cell
View = Any  # for annotations: an array of Lanes

_DOUBLE, _INT, _LANE_INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_VECTOR, _INT_VECTOR = ir.VectorType(_DOUBLE, WIDTH), ir.VectorType(_INT, WIDTH)
_MASK = ir.VectorType(ir.IntType(1), WIDTH)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


class MaskType(types.Type):
    def __init__(self) -> None:
        super().__init__("LaneMask")


class ViewType(types.Type):
    def __init__(self, ndim: int) -> None:
        self.ndim = ndim
        super().__init__(f"LaneView{ndim}")


_lanes, _mask = LanesType(), MaskType()
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _MASK))
register_model(ViewType)(
    lambda manager, kind: models.StructModel(
        manager, kind, [("data", types.CPointer(_lanes)), ("shape", types.UniTuple(types.intp, kind.ndim))]
    )
)
make_attribute_wrapper(ViewType, "shape", "shape")


def _widened(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    if value.type != _DOUBLE:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, _LANE_INDEX(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_LANE_INDEX, WIDTH), None))


def _operation(function: Any, arguments: list[Any], result: Any, emit: Callable[..., ir.Value]) -> None:
    """Define `function` on lanes. A float may stand for any argument but the first of an operator."""

    def accepted(*given: Any) -> Any:
        fits = all(a == b or (a, b) == (types.float64, _lanes) for a, b in zip(given, arguments, strict=True))
        return result if fits and any(a in (_lanes, _mask) for a in given) else None

    typers = (lambda a: accepted(a), lambda a, b: accepted(a, b), lambda a, b, c: accepted(a, b, c))
    type_callable(function)(lambda context: typers[len(arguments) - 1])

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return emit(builder, *(_widened(builder, value) for value in values))

    lower_builtin(function, arguments[0], *[types.Any] * (len(arguments) - 1))(lower)


def _llvm(name: str) -> Callable[..., ir.Value]:
    def emit(builder: ir.IRBuilder, *values: ir.Value) -> ir.Value:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(values))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, values)

    return emit


def _binary_exponent(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    biased = builder.lshr(builder.bitcast(x, _INT_VECTOR), _INT_VECTOR([52] * WIDTH))
    return builder.sub(biased, _INT_VECTOR([1023] * WIDTH))


def _emit_exponent(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    return builder.sitofp(
        builder.trunc(_binary_exponent(builder, x), ir.VectorType(_LANE_INDEX, WIDTH)), _VECTOR
    )


def _emit_mantissa(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    biased = builder.sub(_INT_VECTOR([1023] * WIDTH), _binary_exponent(builder, x))
    return builder.fmul(x, builder.bitcast(builder.shl(biased, _INT_VECTOR([52] * WIDTH)), _VECTOR))


def _emit_any(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    return builder.icmp_unsigned("!=", builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))


def _lanewise(name: str, arguments: list[Any], result: Any, emit: Callable[..., ir.Value]) -> Any:
    """A new function that exists inside kernels only."""

    def function(*values: Any) -> Any:
        raise TypeError(f"{name} can be called from a kernel only.")

    function.__name__ = name
    _operation(function, arguments, result, emit)
    return function


for _name in ("add", "sub", "mul"):
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _operation(_function, [_lanes, _lanes], _lanes, getattr(ir.IRBuilder, f"f{_name}"))
_operation(operator.truediv, [_lanes, _lanes], _lanes, ir.IRBuilder.fdiv)
_operation(operator.neg, [_lanes], _lanes, ir.IRBuilder.fneg)
_operation(abs, [_lanes], _lanes, _llvm("fabs"))
_operation(operator.lt, [_lanes, _lanes], _mask, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_operation(operator.le, [_lanes, _lanes], _mask, lambda builder, a, b: builder.fcmp_ordered("<=", a, b))
_operation(operator.gt, [_lanes, _lanes], _mask, lambda builder, a, b: builder.fcmp_ordered(">", a, b))
_operation(operator.invert, [_mask], _mask, lambda builder, a: builder.xor(a, _MASK([1] * WIDTH)))

sqrt = _lanewise("sqrt", [_lanes], _lanes, _llvm("sqrt"))
copysign = _lanewise("copysign", [_lanes, _lanes], _lanes, _llvm("copysign"))
where = _lanewise("where", [_mask, _lanes, _lanes], _lanes, lambda builder, *values: builder.select(*values))
any_lane = _lanewise("any_lane", [_mask], types.boolean, _emit_any)
# For x ≥ 0, x = mantissa(x) · 2^exponent(x), exactly.
exponent = _lanewise("exponent", [_lanes], _lanes, _emit_exponent)
mantissa = _lanewise("mantissa", [_lanes], _lanes, _emit_mantissa)


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """The same float in every lane."""
    return _lanes(types.float64), lambda context, builder, signature, values: _widened(builder, values[0])


@intrinsic
def lane(typing: Any, x: Any, index: Any) -> Any:
    """The float in one lane."""
    return types.float64(x, types.intp), lambda context, builder, _, values: builder.extract_element(*values)


@intrinsic
def consecutive(typing: Any, array: Any, start: Any) -> Any:
    """WIDTH neighbouring floats of a C-contiguous array, from a flat index on."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.load(builder.bitcast(builder.gep(data, [values[1]]), _VECTOR.as_pointer()), align=8)

    return (_lanes(array, types.intp), lower) if array.layout == "C" else None


def _make_view(context: Any, builder: ir.IRBuilder, data: ir.Value, shape: list[ir.Value]) -> ir.Value:
    result = cgutils.create_struct_proxy(ViewType(len(shape)))(context, builder)
    result.data, result.shape = data, cgutils.pack_array(builder, shape)
    return result._getvalue()


@intrinsic
def view(typing: Any, array: Any) -> Any:
    if not (isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64):
        return None

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        source = context.make_array(array)(context, builder, values[0])
        shape = cgutils.unpack_tuple(builder, source.shape)[:-1]
        return _make_view(context, builder, builder.bitcast(source.data, _VECTOR.as_pointer()), shape)

    return ViewType(array.ndim - 1)(array), lower


@intrinsic
def matrix(typing: Any, source: Any, rows: Any, columns: Any) -> Any:
    """The start of a view, read as a matrix of this shape."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return _make_view(context, builder, builder.extract_value(values[0], 0), list(values[1:]))

    return ViewType(2)(source, types.intp, types.intp), lower


def _count_indices(index: Any) -> int:
    return len(index) if isinstance(index, types.UniTuple | types.Tuple) else 1


def _keep_loop_rolled(builder: ir.IRBuilder) -> None:
    """Emit nothing, in a way that stops LLVM from unrolling the loop around it.

    Loops here run a few times, so the checks before an unrolled loop cost more than the loop, and compile slowly.
    """
    nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
    builder.call(nothing, [], attrs=["nounwind", "readnone"])


def _locate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> tuple[ir.Value, list]:
    """The address that an index selects, and the shape that remains."""
    source = cgutils.create_struct_proxy(signature.args[0])(context, builder, values[0])
    shape = cgutils.unpack_tuple(builder, source.shape)
    several = isinstance(signature.args[1], types.BaseTuple)
    indices = cgutils.unpack_tuple(builder, values[1]) if several else [values[1]]
    _keep_loop_rolled(builder)
    offset = _INT(0)
    for axis, extent in enumerate(shape):
        offset = builder.add(builder.mul(offset, extent), indices[axis] if axis < len(indices) else _INT(0))
    return builder.gep(source.data, [offset], inbounds=True), shape[len(indices) :]


@type_callable(operator.getitem)
def _type_getitem(context: Any) -> Any:
    def typer(array: Any, index: Any) -> Any:
        if not isinstance(array, ViewType):
            return None
        remaining = array.ndim - _count_indices(index)
        return ViewType(remaining) if remaining else _lanes

    return typer


@type_callable(operator.setitem)
def _type_setitem(context: Any) -> Any:
    def typer(array: Any, index: Any, value: Any) -> Any:
        fits = isinstance(array, ViewType) and array.ndim == _count_indices(index)
        return types.none if fits and value in (_lanes, types.float64) else None

    return typer


@lower_builtin(operator.getitem, ViewType, types.Any)
def _getitem(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    address, shape = _locate(context, builder, signature, values)
    return _make_view(context, builder, address, shape) if shape else builder.load(address, align=8)


@lower_builtin(operator.setitem, ViewType, types.Any, types.Any)
def _setitem(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    address, _ = _locate(context, builder, signature, values)
    builder.store(_widened(builder, values[2]), address, align=8)
    return context.get_dummy_value()


@intrinsic
def call_field(typing: Any, address: Any, t: Any, x: Any, params: Any, out: Any, pack: Any) -> Any:
    """Call `void field(double t, Lanes *x, double *params, Lanes *out, int64 pack)` at an address.

    The kernel's own type does not depend on the function, so one compiled kernel serves every problem.
    """

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        arguments = [
            values[1],
            builder.extract_value(values[2], 0),
            context.make_array(params)(context, builder, values[3]).data,
            builder.extract_value(values[4], 0),
            values[5],
        ]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)
        return context.get_dummy_value()

    return types.none(types.intp, types.float64, x, params, out, types.intp), lower

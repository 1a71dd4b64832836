"""Arrays of `Lanes`, for kernels. A view has a shape and takes whole-number indices.

It checks no bounds, and does not keep its array alive.

A cell that is solved alone would leave all lanes but one idle. A `lone` array uses them for one of its own axes
instead: it stores WIDTH neighbouring rows, or matrices, as one bundle. It reads and writes like any other, with the
same value in every lane, so the same pieces work on it. Those that treat many alike work on its `bundles`.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, make_attribute_wrapper, models, register_model, type_callable

from filters._kernels.simd.lanes import LANES, VECTOR, intrinsic, widened
from filters._kernels.simd.packing import WIDTH

View = Any  # for annotations

_INT, _DOUBLE_POINTER = ir.IntType(64), ir.DoubleType().as_pointer()


class ViewType(types.Type):
    """`lone` says which axis lies in the lanes, counted from the last as 1. It is 0 in a part that has one lane."""

    def __init__(self, ndim: int, lone: int | None = None) -> None:
        self.ndim, self.lone = ndim, lone
        super().__init__(f"View{ndim}_{lone}")


register_model(ViewType)(
    lambda manager, kind: models.StructModel(
        manager, kind, [("data", types.CPointer(LANES)), ("shape", types.UniTuple(types.intp, kind.ndim))]
    )
)
make_attribute_wrapper(ViewType, "shape", "shape")


def _make_view(context: Any, builder: ir.IRBuilder, kind: ViewType, data: ir.Value, shape: Any) -> ir.Value:
    result = cgutils.create_struct_proxy(kind)(context, builder)
    result.data, result.shape = builder.bitcast(data, VECTOR.as_pointer()), cgutils.pack_array(builder, shape)
    return result._getvalue()


@intrinsic
def view(typing: Any, array: Any) -> Any:
    """A C-contiguous float array of shape (..., WIDTH), as an array of lanes."""
    if not (isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64):
        return None

    return ViewType(array.ndim - 1)(array), lambda context, builder, _, values: _view_of(
        context, builder, array, *values
    )


def _view_of(context: Any, builder: ir.IRBuilder, array: types.Array, value: ir.Value) -> ir.Value:
    source = context.make_array(array)(context, builder, value)
    shape = cgutils.unpack_tuple(builder, source.shape)[:-1]
    return _make_view(context, builder, ViewType(array.ndim - 1), source.data, shape)


@intrinsic
def matrix(typing: Any, source: Any, rows: Any, columns: Any) -> Any:
    """The start of a view, read as a matrix of this shape, with a cell in each lane."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return _make_view(context, builder, signature.return_type, builder.extract_value(values[0], 0), values[1:])

    return ViewType(2)(source, types.intp, types.intp), lower


def _reshaping(source: ViewType, shape: Any, lone: int | None) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        data, sizes = builder.extract_value(values[0], 0), cgutils.unpack_tuple(builder, values[1])
        return _make_view(context, builder, signature.return_type, data, sizes)

    return ViewType(len(shape), lone)(source, types.UniTuple(types.intp, len(shape))), lower


@intrinsic
def reshaped(typing: Any, source: Any, shape: Any) -> Any:
    """A view of the same kind. Restating its shape lets the compiler know it."""
    return _reshaping(source, shape, source.lone)


@intrinsic
def lone_rows(typing: Any, source: Any, shape: Any) -> Any:
    """The start of a view, as one cell's array whose rows lie in the lanes."""
    return _reshaping(source, shape, 2)


@intrinsic
def lone_matrices(typing: Any, source: Any, shape: Any) -> Any:
    """The start of a view, as one cell's array whose matrices lie in the lanes."""
    return _reshaping(source, shape, 3)


@intrinsic
def bundles(typing: Any, source: Any) -> Any:
    """A view by the bundles of its first axis, and the entries in each: WIDTH if that axis lies in the lanes, or 1."""
    is_bundled = source.lone == source.ndim

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return context.make_tuple(builder, signature.return_type, [values[0], _INT(WIDTH if is_bundled else 1)])

    return types.Tuple([ViewType(source.ndim) if is_bundled else source, types.intp])(source), lower


@intrinsic
def preceding(typing: Any, source: Any, earlier: Any, later: Any) -> Any:
    """Given a value for two neighbouring bundles of a matrix: that of the row before each row of the later one."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        first = WIDTH - 1 if source.lone else 0
        lanes = ir.VectorType(ir.IntType(32), WIDTH)(list(range(first, first + WIDTH)))
        return builder.shuffle_vector(values[1], values[2], lanes)

    return LANES(source, LANES, LANES), lower


def _count_indices(index: Any) -> int:
    return len(index) if isinstance(index, types.UniTuple | types.Tuple) else 1


def _locate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> tuple[ir.Value, list]:
    """The address that an index selects, and the shape that remains."""
    kind = signature.args[0]
    source = cgutils.create_struct_proxy(kind)(context, builder, values[0])
    data, shape = source.data, cgutils.unpack_tuple(builder, source.shape)
    several = isinstance(signature.args[1], types.BaseTuple)
    indices = cgutils.unpack_tuple(builder, values[1]) if several else [values[1]]
    remaining = shape[len(indices) :]
    if kind.lone:
        axis = kind.ndim - kind.lone
        shape[axis] = builder.udiv(builder.add(shape[axis], _INT(WIDTH - 1)), _INT(WIDTH))
        if axis < len(indices):
            lane, indices[axis] = builder.urem(indices[axis], _INT(WIDTH)), builder.udiv(indices[axis], _INT(WIDTH))
            data = builder.bitcast(builder.gep(builder.bitcast(data, _DOUBLE_POINTER), [lane]), data.type)
    offset = _INT(0)
    for axis, extent in enumerate(shape):
        offset = builder.add(builder.mul(offset, extent), indices[axis] if axis < len(indices) else _INT(0))
    return builder.gep(data, [offset], inbounds=True), remaining


@type_callable(operator.getitem)
def _type_getitem(context: Any) -> Any:
    def typer(array: Any, index: Any) -> Any:
        if not isinstance(array, ViewType):
            return None
        remaining = array.ndim - _count_indices(index)
        return ViewType(remaining, array.lone and array.lone * (array.lone <= remaining)) if remaining else LANES

    return typer


@type_callable(operator.setitem)
def _type_setitem(context: Any) -> Any:
    def typer(array: Any, index: Any, value: Any) -> Any:
        fits = isinstance(array, ViewType) and array.ndim == _count_indices(index)
        return types.none if fits and value in (LANES, types.float64) else None

    return typer


@lower_builtin(operator.getitem, ViewType, types.Any)
def _getitem(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    address, shape = _locate(context, builder, signature, values)
    if shape:
        return _make_view(context, builder, signature.return_type, address, shape)
    if signature.args[0].lone is not None:
        return widened(builder, builder.load(builder.bitcast(address, _DOUBLE_POINTER)))
    return builder.load(address, align=8)


@lower_builtin(operator.setitem, ViewType, types.Any, types.Any)
def _setitem(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    address, value = _locate(context, builder, signature, values)[0], widened(builder, values[2])
    if signature.args[0].lone is not None:
        address, value = builder.bitcast(address, _DOUBLE_POINTER), builder.extract_element(value, _INT(0))
    builder.store(value, address, align=8)
    return context.get_dummy_value()


@intrinsic
def views(typing: Any, arrays: Any) -> Any:
    """A named tuple of arrays, with a view in place of each."""
    kinds = [ViewType(array.ndim - 1) for array in arrays]
    result = types.BaseTuple.from_types(kinds, arrays.instance_class)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        parts = zip(arrays, cgutils.unpack_tuple(builder, values[0]), strict=True)
        return context.make_tuple(builder, result, [_view_of(context, builder, *part) for part in parts])

    return result(arrays), lower


@intrinsic
def call_field(typing: Any, address: Any, t: Any, x: Any, params: Any, out: Any, pack: Any) -> Any:
    """Call `void field(Lanes *t, Lanes *x, double *params, Lanes *out, int64 pack)` at an address.

    The kernel's own type does not depend on the function, so one compiled kernel serves every problem.
    """

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        t_data, x_data, out_data = (builder.extract_value(values[i], 0) for i in (1, 2, 4))
        arguments = [t_data, x_data, builder.inttoptr(values[3], _DOUBLE_POINTER), out_data, values[5]]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)
        return context.get_dummy_value()

    return types.none(types.intp, t, x, types.intp, out, types.intp), lower

"""Interpolation in tables. The knots stay in the program as the table of a `search`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from filters._equations.programs.program import Symbol
from filters._functions.tracing.tracer import Tracer, each, holds_tracer, plain, roomy, where


def _count(knots: np.ndarray, x: Symbol) -> Symbol:
    if not (np.diff(knots) >= 0).all():
        raise ValueError("the knots of an interpolation must increase")
    return x.builder.table(knots).apply("search", x)


def _on_tracers(traced: Callable[[Tracer], Any], function: Callable[[float], Any], x: Any) -> Any:
    """Each element of x gives one value, or one array of them."""
    results = [traced(at) if isinstance(at, Tracer) else function(at) for at in np.asarray(x, dtype=object).flat]
    values = np.stack([np.asarray(result, dtype=object) for result in results])
    return roomy(values.reshape((*np.shape(x), *values.shape[1:])))[()]


def _polynomial(knots: np.ndarray, starts: np.ndarray, coefficients: np.ndarray, x: Tracer) -> Any:
    """Piece i, after i of the knots, is a polynomial in x − starts[i]. `coefficients` is (power, piece, ...)."""
    piece, table = _count(knots, x.symbol), x.recorder.table
    offset = x.symbol - table(starts).apply("take", piece)
    values = np.empty(coefficients.shape[2:], dtype=object)
    for index in np.ndindex(values.shape):
        total = x.recorder.wrap(0)
        for row in coefficients[:, :, *index]:  # highest power first
            total = total * offset + table(row).apply("take", piece)
        values[index] = Tracer(total)
    return values[()]


def _lines(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):  # a knot that is given twice makes a jump, and a piece that is never used
        return np.array([(np.diff(values, axis=0).T / np.diff(knots)).T, values[:-1]])


def searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    knots = np.asarray(plain(a), dtype=float)
    passed = knots if side == "right" else np.nextafter(knots, np.inf)
    return _on_tracers(lambda x: Tracer(_count(passed, x.symbol)), lambda x: np.searchsorted(passed, x, "right"), v)


def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    knots = np.asarray(plain(xp), dtype=float)
    if holds_tracer(fp):  # it is linear in these
        return sum(interp(x, knots, unit, period=period) * y for unit, y in zip(np.eye(len(knots)), fp, strict=True))
    values = np.asarray(plain(fp), dtype=float)
    if period is not None:
        order = np.argsort(knots % period)
        knots, values = knots[order] % period, values[order]
        knots, values = np.r_[knots[-1] - period, knots, knots[0] + period], np.r_[values[-1], values, values[0]]
        return interp(each(lambda at: at % period, x), knots, values)
    pieces = np.c_[[0, values[0] if left is None else left], _lines(knots, values), [0, values[-1]]]
    result = _on_tracers(
        lambda at: _polynomial(knots, np.r_[knots[0], knots], pieces, at),
        lambda at: np.interp(at, knots, values, left),
        x,
    )
    return result if right is None else where(each(lambda at: at > knots[-1], x), right, result)


def _piecewise(spline: Any, x: Tracer) -> Any:
    """SciPy's `PPoly`, of which `CubicSpline`, `PchipInterpolator` and `Akima1DInterpolator` are kinds."""
    used = np.diff(spline.x) > 0
    starts, first, last = spline.x[:-1][used], spline.x[0], spline.x[-1]
    if spline.extrapolate == "periodic":
        x = first + (x - first) % (last - first)
    values = _polynomial(starts[1:], starts, spline.c[:, used], x)
    return values if spline.extrapolate else where((x >= first) & (x <= last), values, np.nan)


def _interp1d(table: Any, x: Tracer) -> Any:
    from scipy.interpolate import PPoly

    knots, values = table.x.astype(float), np.moveaxis(table.y, table.axis, 0).astype(float)
    if table.bounds_error and (x < knots[0] or x > knots[-1]):
        raise ValueError("a value is outside the interpolation range")
    middles = knots[1:] / 2 + knots[:-1] / 2
    steps = {"previous": knots[1:], "nearest-up": middles}
    steps |= {"next": np.nextafter(knots[:-1], np.inf), "nearest": np.nextafter(middles, np.inf)}
    kind = "previous" if table._kind == "spline" and table._spline.k == 0 else table._kind
    if kind in steps:
        inside = _polynomial(steps[kind], knots, values[None], x)
    elif kind == "linear":
        inside = _polynomial(knots[1:-1], knots[:-1], _lines(knots, values), x)
    else:
        spline = table._spline
        columns = [_piecewise(PPoly.from_spline((spline.t, column, spline.k)), x) for column in spline.c.T]
        inside = np.array(columns, dtype=object).reshape(values.shape[1:])
    if table.bounds_error or isinstance(table.fill_value, str):
        return inside
    below, above = table.fill_value if isinstance(table.fill_value, tuple) else (table.fill_value,) * 2
    return where(x < knots[0], below, where(x > knots[-1], above, inside))


def evaluate(interpolant: Any, x: Any) -> Any:
    """One of SciPy's interpolants in one variable, at tracers."""
    from scipy import interpolate

    if isinstance(interpolant, interpolate.interp1d):
        return _on_tracers(lambda at: _interp1d(interpolant, at), interpolant, x)
    if isinstance(interpolant, interpolate.UnivariateSpline) and interpolant.ext == 0:
        interpolant = interpolate.PPoly.from_spline(interpolant._eval_args)
    elif isinstance(interpolant, interpolate.BSpline):
        interpolant = interpolate.PPoly.from_spline(interpolant)
    if not isinstance(interpolant, interpolate.PPoly):
        raise TypeError(f"{type(interpolant).__name__} is not traced")
    return _on_tracers(lambda at: _piecewise(interpolant, at), interpolant, x)

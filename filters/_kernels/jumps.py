"""An event maps x, and its factor by the Jacobian of that map. A fresh start follows."""

from filters._kernels.compiling import piece
from filters._kernels.lanes import Lanes, splat, sqrt, where
from filters._kernels.layout import GAIN, Jumps, Model, Step, Work
from filters._kernels.scales import note_size
from filters._kernels.views import View, call_field, matrix, view


@piece
def row_of(model: Model, step: Step, d: int, state: int) -> View:
    """In the factor of its group."""
    derivative, component = divmod(state, d)
    return step.new_U[component % step.U.shape[0], derivative * model.block + component % model.block]


@piece
def square_of(row: View) -> Lanes:
    total = splat(0.0)
    for j in range(row.shape[0]):
        total += row[j] * row[j]
    return total


@piece
def jump(model: Model, jumps: Jumps, event: int, work: Work, step: Step, wanted: Lanes) -> None:
    """At `work.t`. Where components have their own covariances, what one takes from another only widens its row."""
    d, n, out, rows = work.w.shape[0], step.m.shape[0], view(jumps.out), view(jumps.rows)
    size = model.order * d
    call_field(jumps.fields[event], work.t, step.new_m, model.params, out, step.pack)
    for i in range(size):
        for j in range(n + 1):
            rows[i, j] = 0.0
    for e in range(jumps.starts[event], jumps.starts[event + 1]):
        i, source, slope = jumps.entries[e, 0], jumps.entries[e, 1], out[size + e - jumps.starts[event]]
        old = row_of(model, step, d, source)
        if model.block > 1 or i % d == source % d:
            for j in range(n):
                rows[i, j] += slope * old[j]
        else:
            rows[i, n] += slope * slope * square_of(old)
    x = matrix(step.new_m, 1, size)[0]
    for i in range(size):
        U, own = row_of(model, step, d, i), square_of(matrix(rows[i], 1, n)[0])
        widening = where(own > 0.0, sqrt(rows[i, n] / own + 1.0), 0.0)
        for j in range(n):
            U[j] = where(wanted, rows[i, j] * widening, U[j])
        U[0] = where(wanted & ~(own > 0.0), sqrt(rows[i, n]), U[0])
        step.scales[GAIN, i % d] = where(wanted & ~(x[i] == out[i]), 0.0, step.scales[GAIN, i % d])
        x[i] = where(wanted, out[i], x[i])
    for i in range(d):
        note_size(step.scales, i, x[i], wanted)

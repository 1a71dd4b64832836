"""An event maps x, and its factor by the Jacobian of that map. A fresh start follows."""

from filters._kernels.compiler.compiling import piece
from filters._kernels.filter.scales import note_size
from filters._kernels.layout import GAIN, RESTING, Jumps, Model, Step, Work
from filters._kernels.simd.lanes import Lanes, gather, splat, sqrt, where
from filters._kernels.simd.views import View, call_field, matrix, view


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
def jump(model: Model, jumps: Jumps, form: int, work: Work, step: Step, action: Lanes, wanted: Lanes) -> None:
    """At `work.t`.

    What one component takes from another only widens its row if they have their own covariances, or one of them rests.
    """
    d, n, inputs, out, rows = work.w.shape[0], step.m.shape[0], view(jumps.inputs), view(jumps.out), view(jumps.rows)
    size, resting = model.order * d, step.scales[RESTING]
    x, first = matrix(step.new_m, 1, size)[0], gather(jumps.firsts, action)
    for i in range(inputs.shape[0]):
        inputs[i] = x[i] if i < size else gather(jumps.amounts, first + float(i - size))
    call_field(jumps.fields[form], work.t, inputs, model.params, out, step.pack)
    for i in range(size):
        for j in range(n + 1):
            rows[i, j] = 0.0
    for e in range(jumps.starts[form], jumps.starts[form + 1]):
        i, source, slope = jumps.entries[e, 0], jumps.entries[e, 1], out[size + e - jumps.starts[form]]
        old, joint = row_of(model, step, d, source), slope
        if i % d != source % d:
            joint = where(resting[i % d] + resting[source % d] > 0.0, 0.0, slope) if model.block > 1 else splat(0.0)
            rows[i, n] += (slope - joint) * (slope - joint) * square_of(old)
        for j in range(n):
            rows[i, j] += joint * old[j]
    for i in range(size):
        U, own = row_of(model, step, d, i), square_of(matrix(rows[i], 1, n)[0])
        widening, diagonal = where(own > 0.0, sqrt(rows[i, n] / own + 1.0), 0.0), i // d * model.block + i % model.block
        for j in range(n):
            U[j] = where(wanted, rows[i, j] * widening, U[j])
        U[diagonal] = where(wanted & ~(own > 0.0), sqrt(rows[i, n]), U[diagonal])
        step.scales[GAIN, i % d] = where(wanted & ~(x[i] == out[i]), 0.0, step.scales[GAIN, i % d])
        x[i] = where(wanted, out[i], x[i])
    for i in range(d):
        note_size(step.scales, i, x[i], wanted)

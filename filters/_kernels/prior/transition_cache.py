"""Each lane's A and Q_factor for its own step, which is given in the state's unit of time."""

from filters._kernels.compiler.compiling import piece, subroutine
from filters._kernels.layout import Discretiser, Series, Step
from filters._kernels.prior.rate_matrix import leave_units_of
from filters._kernels.prior.transition import FAR_POLE, NO_TRACE, discretise, leave_unit_step
from filters._kernels.simd.lanes import Lanes, any_lane, exp, lane, splat, where
from filters._kernels.simd.packing import WIDTH
from filters._kernels.simd.views import View, view, views


@subroutine
def transition_over(prior: Discretiser, h: Lanes, w: View, A: View, Q_factor: View) -> None:
    """In all lanes. `w` (1, d) has the units of a rate matrix that is new in each step, and is otherwise empty."""
    series, work, last_rows = prior.series, views(prior.work), view(prior.last_rows)
    if prior.is_wiener:  # its series do not depend on the step, so they are summed once, into the first slot
        unit_A, unit_Q_factor = view(prior.A)[0], view(prior.Q_factor)[0]
        if prior.level_in_slot[0] < 0:
            one, none, bare = splat(1.0), splat(0.0), Series(series[0], series[1], series[2], 1.0)
            discretise(bare, work, last_rows, one, none, none, unit_A, unit_Q_factor)
            prior.level_in_slot[0] = 0
        leave_unit_step(series, work, 1, True, h, unit_A, unit_Q_factor, A, Q_factor)
        return
    decay = -view(prior.pole)[0] * h
    half = exp(where(decay < NO_TRACE, decay, NO_TRACE) * -0.5) if any_lane(decay > FAR_POLE) else decay
    discretise(series, work, last_rows, h, decay, half, A, Q_factor)
    if w.shape[1]:
        leave_units_of(w[0], A, Q_factor)


@piece
def set_transition(prior: Discretiser, step: Step, h: Lanes, level: Lanes, wanted: Lanes, w: View) -> None:
    """For the wanted lanes. A level is discretised for the whole pack, and kept."""
    spare, n, current = len(prior.level_in_slot), step.A.shape[0], view(prior.h)
    wanted &= ~(h == current[0])
    current[0] = where(wanted, h, current[0])
    if prior.is_wiener and any_lane(wanted):
        transition_over(prior, h, w, step.A, step.Q_factor)
        return
    for i in range(WIDTH):
        if not lane(where(wanted, splat(1.0), 0.0), i):
            continue
        own = int(lane(level, i))
        slot, alike = own % spare if own >= 0 else spare, wanted & (level == float(own))
        A, Q_factor = view(prior.A)[slot], view(prior.Q_factor)[slot]
        if own < 0 or prior.level_in_slot[slot] != own:
            transition_over(prior, where(alike, h, lane(h, i)) if own < 0 else splat(lane(h, i)), w, A, Q_factor)
            if own >= 0:
                prior.level_in_slot[slot] = own
        for row in range(n):
            for j in range(n):
                step.A[row, j] = where(alike, A[row, j], step.A[row, j])
            for j in range(row, n):
                step.Q_factor[row, j] = where(alike, Q_factor[row, j], step.Q_factor[row, j])
        wanted &= ~alike

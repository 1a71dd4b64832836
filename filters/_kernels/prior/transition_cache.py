"""Each lane's A and Q_factor for its own step."""

from filters._kernels.build.compiling import piece, subroutine
from filters._kernels.layout import Control, Ladder, Series, SeriesWork
from filters._kernels.prior.rate_matrix import leave_units_of
from filters._kernels.prior.transition import FAR_POLE, NO_TRACE, discretise, leave_unit_step
from filters._kernels.simd.lanes import Lanes, any_lane, exp, lane, splat, where
from filters._kernels.simd.packing import WIDTH
from filters._kernels.simd.views import View


@subroutine
def transition_over(
    control: Control, series: Series, work: SeriesWork, ladder: Ladder, h: Lanes, w: View, A: View, Q_factor: View
) -> None:
    """In all lanes. `w` (1, d) has the units of a rate matrix that is new in each step, and is otherwise empty."""
    length = h / control.unit
    if control.is_wiener:  # its series do not depend on the step, so they are summed once, into the first slot
        if control.rung_in_slot[0] < 0:
            one, none, bare = splat(1.0), splat(0.0), Series(series[0], series[1], series[2], 1.0)
            discretise(bare, work, ladder.last_rows, one, none, none, ladder.A[0], ladder.Q_factor[0])
            control.rung_in_slot[0] = 0
        leave_unit_step(series, work, 1, True, length, ladder.A[0], ladder.Q_factor[0], A, Q_factor)
        return
    decay = -ladder.pole[0] * length
    half = exp(where(decay < NO_TRACE, decay, NO_TRACE) * -0.5) if any_lane(decay > FAR_POLE) else decay
    discretise(series, work, ladder.last_rows, length, decay, half, A, Q_factor)
    if w.shape[1]:
        leave_units_of(w[0], A, Q_factor)


@piece
def set_transition(
    control: Control, series: Series, work: SeriesWork, ladder: Ladder, A: View, Q_factor: View,
    h: Lanes, rung: Lanes, wanted: Lanes, w: View,
) -> None:  # fmt: skip
    """For the wanted lanes. A rung is discretised for the whole pack, and kept."""
    spare, n = len(control.rung_in_slot), A.shape[0]
    wanted &= ~(h == ladder.h[0])
    ladder.h[0] = where(wanted, h, ladder.h[0])
    if control.is_wiener and any_lane(wanted):
        transition_over(control, series, work, ladder, h, w, A, Q_factor)
        return
    for i in range(WIDTH):
        if not lane(where(wanted, splat(1.0), 0.0), i):
            continue
        own = int(lane(rung, i))
        slot, alike = own % spare if own >= 0 else spare, wanted & (rung == float(own))
        if own < 0 or control.rung_in_slot[slot] != own:
            length = where(alike, h, lane(h, i)) if own < 0 else splat(lane(h, i))
            transition_over(control, series, work, ladder, length, w, ladder.A[slot], ladder.Q_factor[slot])
            if own >= 0:
                control.rung_in_slot[slot] = own
        for row in range(n):
            for j in range(n):
                A[row, j] = where(alike, ladder.A[slot, row, j], A[row, j])
            for j in range(row, n):
                Q_factor[row, j] = where(alike, ladder.Q_factor[slot, row, j], Q_factor[row, j])
        wanted &= ~alike

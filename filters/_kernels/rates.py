"""The prior whose rate is the Jacobian at the start of each step."""

from filters._kernels.compiling import piece
from filters._kernels.lanes import Lanes
from filters._kernels.layout import Follower, Model, Step, Work
from filters._kernels.views import View, call_field, view


@piece
def take_rate(follower: Follower, model: Model, work: Work, step: Step, t: Lanes, last_rows: View, kept: View) -> None:
    """Put ∂f/∂x⁽ᵏ⁻¹⁾ at the filtered mean into F's last block, and into `kept` if that has room."""
    (d, n), f = last_rows.shape, view(follower.f)
    work.t[0] = t
    call_field(follower.field, work.t, step.m, model.params, f, step.pack)
    for c in range(d):
        for i in range(d):
            last_rows[c, n - d + i] = f[d + ((c + 1) * model.order - 1) * d + i]
            if kept.shape[0]:
                kept[c, i] = last_rows[c, n - d + i]

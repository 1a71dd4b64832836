"""A rate matrix that is discretised anew for each step: the Jacobian at its start, or a fixed one under a new w.

The noise of one component reaches the others within the step, so Q is not just scaled by w. The prior is discretised
with each component in units of its w, which also makes the result independent of the user's units.
"""

from filters._kernels.compiler.compiling import piece
from filters._kernels.layout import RESTING, Follower, Model, Step, Work
from filters._kernels.simd.lanes import Lanes, where
from filters._kernels.simd.views import View, call_field, matrix, view


@piece
def find_rate(follower: Follower, model: Model, work: Work, step: Step, t: Lanes) -> None:
    """The Jacobian at the filtered mean, unless the rate is fixed."""
    if follower.field:
        work.t[0] = t
        d, f = work.w.shape[0], view(follower.f)
        call_field(follower.field, work.t, step.m, model.params, f, step.pack)
        for slot in range(d, d + d * model.order * d if model.has_resting else 0):  # as in `linearise`
            f[slot] = where(step.scales[RESTING, slot % d] > 0.0, 0.0, f[slot])


@piece
def take_rate(follower: Follower, model: Model, work: Work, step: Step, last_rows: View) -> None:
    """Put ∂f/∂x⁽ᵏ⁻¹⁾ into F's last block, and into the step's link if that has room."""
    (d, n), f = last_rows.shape, view(follower.f)
    for c in range(d):
        for i in range(d):
            last_rows[c, n - d + i] = f[d + ((c + 1) * model.order - 1) * d + i] * (work.w[i] / work.w[c])
            if step.rate.shape[0]:
                step.rate[c, i] = last_rows[c, n - d + i]


@piece
def units_of_rate(follower: Follower | None, work: Work) -> View:
    """(1, d) for a rate that is new in each step, and otherwise (1, 0)."""
    return matrix(work.w, 1, 0 if follower is None else work.w.shape[0])


@piece
def leave_units_of(w: View, A: View, Q_factor: View) -> None:
    n, d = A.shape[0], w.shape[0]
    for i in range(n):
        for j in range(n):
            A[i, j] *= w[i % d] / w[j % d]
            Q_factor[i, j] *= w[i % d]

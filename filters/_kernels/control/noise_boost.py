"""With equal steps, raises the weight of a component whose residual is far beyond its recent corrections.

No step can be rejected, so σ would rise to cover it, and give all the others so much noise that the filter forgets
them. What it feeds must be raised too: otherwise the ODE of that one would forbid it to move.
"""

from filters._kernels.compiler.compiling import piece, subroutine
from filters._kernels.filter.scales import by_derivative, power
from filters._kernels.layout import MOVES, Coupling, Model, Step, Work
from filters._kernels.simd.lanes import Lanes, any_lane, splat, where

_ABRUPT = 10.0  # times the recent corrections. A component that merely passes through a zero of its error has less.
_PASSED_ON = 0.25  # about what a correction of x⁽ᵏ⁾·hᵏ does to x


@piece
def damping(model: Model, work: Work, h: Lanes, i: int) -> Lanes:
    """How much less than hᵏ times a force moves component i, since it is stiff."""
    d, total = work.w.shape[0], splat(1.0)
    for k in range(model.order if model.terms else 0):
        total += abs(work.f[d + (i * model.order + k) * model.block + i % model.block]) * power(h, model.order - k)
    return total


@subroutine
def raise_move(model: Model, work: Work, step: Step, h: Lanes, i: int, move: Lanes) -> bool:
    """Once in a step, and by less if the component is stiff. `work.corrections` has what each was raised to."""
    move = abs(move) / damping(model, work, h, i)
    raised = (work.corrections[i] == 0.0) & (move * move > step.scales[MOVES, i] * _ABRUPT**2)
    work.corrections[i] = where(raised, move, work.corrections[i])
    step.scales[MOVES, i] = where(raised, move * move, step.scales[MOVES, i])
    return any_lane(raised)


@piece
def pass_on(model: Model, work: Work, step: Step, h: Lanes, i: int, j: int, k: int, slope: Lanes) -> bool:
    """From derivative k of component j to component i."""
    move = slope * work.corrections[j] * power(h, model.order - k) * _PASSED_ON
    return any_lane(abs(move) > 0.0) and raise_move(model, work, step, h, i, move)


@subroutine
def boost_noise(model: Model, coupling: Coupling | None, work: Work, step: Step, h: Lanes) -> bool:
    """After `predict`. Returns whether any weight must change."""
    d, found = work.w.shape[0], False
    predicted, reach = by_derivative(work.predicted, d), power(h, model.order)
    for i in range(d):
        work.corrections[i] = 0.0
        found |= raise_move(model, work, step, h, i, (work.f[i] - predicted[model.order, i]) * reach)
    spreading = found
    while spreading:
        spreading = False
        for i in range(d if model.block > 1 else 0):
            for term in range(model.terms):
                spreading |= pass_on(model, work, step, h, i, term % d, term // d, work.f[d + i * model.terms + term])
        if coupling is not None:
            for e in range(len(coupling.entries)):
                entry, slope = coupling.entries[e], work.f[d * (model.order + 1) + e]
                spreading |= pass_on(model, work, step, h, entry[4], entry[0], entry[1], slope)
    return found

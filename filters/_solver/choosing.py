"""What `solve` does when it is given no prior: it picks the settings, and tries others if the solve shows a need."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from filters._input.limits import LEAST_RTOL, MAX_Q
from filters._kernels.layout import Status
from filters._priors.priors import IWP
from filters._problem.problem import Problem
from filters._solver.checks.warnings import TINY_ATOL
from filters._solver.posterior import Posterior
from filters._solver.setup.settings import Settings
from filters._solver.setup.stepping import DEFAULT_MAX_STEPS

_RTOL = 1e-6
_EXTRA_Q = 4  # above the ODE's order. On published models, one more or one less is slower.
_LOW_EXTRA_Q = 2  # where stability limits the step: with equal steps, and for methods that leave out couplings
_MISSED = 30.0  # times rtol, of a component's range. The errors of single steps add up to less on most problems.
_FAR_OFF = 100.0  # and beyond this, the user is told
_AIM = 3.0  # times rtol, for the solve after one that has missed
_MOST_TIGHTENING = 1e-3  # in one go, since the difference of two solves that have parted says little
_TIGHTEST = 100 * LEAST_RTOL  # beyond this, rounding gives back what shorter steps gain
_MOST_TRIES = 4  # after the first, which bounds what a chaotic problem wastes
_DENSE_WORK = 10**11  # steps times the cube of the state, for a try of ek1: about half a minute
_LEAST_PATIENCE = 4000  # steps. Stiff problems start slowly, but most have ended by then.
_DENSE_STEPS = 500  # about what ek1 takes where fast modes at many rates hold ek1_block to short steps
_UPDATE_COST, _COMPONENT_COST = 160, 3000  # in a step of ek1_block, if one of ek1 costs the cube of its state
_DENSE_WITH_H = 10  # components, up to which equal steps get ek1, which is stable at every step
_DEAR_BLOCKS = 2000  # updates of its factor for each component, when ek1_block's step is 100 times ek1_diagonal's

Attempt = Callable[[Settings, np.ndarray | None, float], Posterior]  # on all members or some; see `Plan.patience`
_wiener = functools.cache(IWP)


class Method(NamedTuple):
    name: str
    q: int
    max_steps: int | None

    def applied_to(self, settings: Settings) -> Settings:
        return settings._replace(method=self.name, prior=_wiener(self.q), max_steps=self.max_steps)


def solve_safely(problem: Problem, given: Settings, attempt: Attempt) -> Posterior:
    """All members of a batch get the same settings. Others are tried on those that need them, before all take them."""
    method, *others = _methods(problem, given)
    first = given._replace(
        rtol=_RTOL if given.h is None and given.rtol is None else given.rtol,
        calibration="checked" if given.calibration is None else given.calibration,
        smooth="local" if given.smooth is None else given.smooth,
    )
    patience = _patience(problem, others)
    whole = attempt(method.applied_to(first), None, patience)
    if first.rtol is None:
        return whole
    faults = functools.partial(_faults, rtol=first.rtol)
    if not (troubled := np.flatnonzero(faults(whole).any(axis=0))).size:
        return whole

    def rank(posterior: Posterior) -> list[float]:
        return [*faults(posterior).sum(axis=1), -posterior._outcome.reached.sum()]

    members = troubled if len(troubled) < whole._plan.cells else None
    tries = [whole if members is None else attempt(whole._settings, members, patience)]
    while len(tries) <= _MOST_TRIES and (settings := _remedy(tries, faults(tries[-1]), others)):
        tries.append(attempt(settings, members, _patience(problem, others)))
    best = min(tries, key=rank)
    if members is not None:
        best = whole if best is tries[0] else min(whole, attempt(best._settings, None, math.inf), key=rank)
    is_first_method = (best._settings.method, best._plan.prior.q) == method[:2]
    if patience < math.inf and is_first_method and Status.OUT_OF_STEPS in best._outcome.status:
        return attempt(best._settings, None, math.inf)  # it may have been dropped early, and no other did better
    return best


def missed_warning(posterior: Posterior, given: Settings) -> str:
    """If no setting brought each member to the end, or came near the tolerance, though the error bars hold."""
    check, rtol = posterior._outcome.check, given.rtol or _RTOL
    if np.count_nonzero(stopped := posterior._outcome.status != Status.FINISHED):
        which = f"Member {stopped.argmax()} ({stopped.sum():,} of {len(stopped):,} in all)"
        return f"{which if posterior._plan.batch_shape else 'The solve'} diverged or gave up, and is NaN from there on."
    if given.h is not None or check is None or (check.parted >= 0).any():
        return ""
    if (missed := _faults(posterior, rtol)[-1].max()) < _FAR_OFF:
        return ""
    return (
        f"The error reaches about {missed * rtol:.0e} of a component's range, though rtol is {rtol:g}, and other "
        "settings did no better. The error bars show it. The solution may be sensitive: end t_span sooner."
    )


def _methods(problem: Problem, given: Settings) -> list[Method]:
    """In the order in which to try them."""
    high, low = (min(problem.order + extra, MAX_Q) for extra in (_EXTRA_Q, _LOW_EXTRA_Q))
    method = functools.partial(Method, max_steps=given.max_steps)
    if given.method is not None:
        return [method(given.method, high if given.h is None and given.method in ("ek1", "ek1_block") else low)]
    try:
        is_dear = problem._field.elimination().updates > _DEAR_BLOCKS * problem.dimension
    except ValueError:  # it is past its limit
        return [method("ek1_diagonal", low)]
    if given.h is not None:
        return [method("ek1" if problem.dimension <= _DENSE_WITH_H else "ek1_block", low)]
    first, last = method("ek1_block", high), method("ek1_block", low)
    if is_dear:
        return [method("ek1_diagonal", low), first, last]
    affordable = _DENSE_WORK // _dense_cost(problem, high)
    if affordable < _DENSE_STEPS:
        return [first, last]
    dense_steps = given.max_steps or (affordable if affordable < DEFAULT_MAX_STEPS else None)
    return [first, Method("ek1", high, dense_steps), last]


def _dense_cost(problem: Problem, q: int) -> int:
    return (problem.dimension * (q + 1)) ** 3


def _patience(problem: Problem, others: list[Method]) -> float:
    """The steps of ek1_block that cost what a solve by ek1 would, if that is the next method."""
    if not others or others[0].name != "ek1":
        return math.inf
    cost = _UPDATE_COST * problem._field.elimination().updates + _COMPONENT_COST * problem.dimension
    return max(_LEAST_PATIENCE, _DENSE_STEPS * _dense_cost(problem, others[0].q) / cost)


def _faults(posterior: Posterior, rtol: float) -> np.ndarray:
    """Over (fault, cell), worst first: it stopped, its check failed, it lost a growth, and by how much it missed."""
    outcome, faults = posterior._outcome, np.zeros((4, posterior._plan.cells))
    faults[0], faults[2] = outcome.status != Status.FINISHED, np.maximum(outcome.regrown, outcome.damped[:, 0]) >= 0
    if outcome.check:
        missed = outcome.check.missed * (posterior._settings.rtol / rtol)  # type: ignore[operator]
        faults[1], faults[3] = outcome.check.failed, missed * (missed > _MISSED)
    return faults


def _remedy(tries: list[Posterior], faults: np.ndarray, methods: list[Method]) -> Settings | None:
    """For the faults of the last try. It uses up the `methods`."""
    settings, (stopped, failed, lost, missed) = tries[-1]._settings, faults.max(axis=1)
    assert settings.rtol
    if lost and settings.atol is None:
        return settings._replace(atol=TINY_ATOL)
    was_tightened = len(tries) > 1 and settings.rtol != tries[-2]._settings.rtol
    if missed and settings.rtol > _TIGHTEST and not (was_tightened and methods and methods[0].name == "ek1"):
        tighter = settings.rtol * max(_AIM / missed, _MOST_TIGHTENING)
        return settings._replace(rtol=max(float(f"{tighter:.0e}"), _TIGHTEST))
    if methods and (stopped or failed or (missed and methods[0].name == "ek1")):
        return methods.pop(0).applied_to(settings)
    return None

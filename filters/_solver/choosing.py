"""What `solve` does when it is given no prior: it picks the settings, and tries others if the solve shows a need."""

import functools
from collections.abc import Callable

import numpy as np

from filters._input.limits import LEAST_RTOL, MAX_Q
from filters._kernels.layout import Status
from filters._priors.priors import IWP
from filters._problem.problem import Problem
from filters._solver.checks.warnings import TINY_ATOL
from filters._solver.posterior import Posterior
from filters._solver.setup.settings import Settings

_RTOL = 1e-6
_EXTRA_Q = 4  # above the ODE's order. On published models, one more or one less is slower.
_LOW_EXTRA_Q = 2  # where stability limits the step: with equal steps, and for methods that leave out couplings
_MISSED = 30.0  # times rtol, of a component's range. The errors of single steps add up to less on most problems.
_FAR_OFF = 100.0  # and beyond this, the user is told
_AIM = 3.0  # times rtol, for the solve after one that has missed
_MOST_TIGHTENING = 1e-3  # in one go, since the difference of two solves that have parted says little
_TIGHTEST = 100 * LEAST_RTOL  # beyond this, rounding gives back what shorter steps gain
_MOST_TRIES = 4  # after the first, which bounds what a chaotic problem wastes
_DENSE_STATE = 300  # the largest for ek1, whose step then takes a millisecond
_DENSE_WITH_H = 10  # components, up to which equal steps get ek1, which is stable at every step
_DEAR_BLOCKS = 2000  # updates of its factor for each component, when ek1_block's step is 100 times ek1_diagonal's

Attempt = Callable[[Settings, np.ndarray | None], Posterior]  # on all members, or on some
_wiener = functools.cache(IWP)


def solve_safely(problem: Problem, given: Settings, attempt: Attempt) -> Posterior:
    """All members of a batch get the same settings. Others are tried on those that need them, before all take them."""
    methods = _methods(problem, given)
    first = given._replace(
        rtol=_RTOL if given.h is None and given.rtol is None else given.rtol,
        calibration="checked" if given.calibration is None else given.calibration,
        smooth="local" if given.smooth is None else given.smooth,
    )
    whole = attempt(_with_method(first, *methods[0]), None)
    if first.rtol is None:
        return whole
    faults = functools.partial(_faults, rtol=first.rtol)
    if not (troubled := np.flatnonzero(faults(whole).any(axis=0))).size:
        return whole

    def rank(posterior: Posterior) -> list[float]:
        return faults(posterior).sum(axis=1).tolist()

    members = troubled if len(troubled) < whole._plan.cells else None
    tries, others = [whole if members is None else attempt(whole._settings, members)], methods[1:]
    while len(tries) <= _MOST_TRIES and (settings := _remedy(tries, faults(tries[-1]), others)):
        tries.append(attempt(settings, members))
    best = min(tries, key=rank)
    if best is tries[0]:
        return whole
    return best if members is None else min(whole, attempt(best._settings, None), key=rank)


def missed_warning(posterior: Posterior, given: Settings) -> str | None:
    """If no setting came near the tolerance, though the error bars hold."""
    check, rtol = posterior._outcome.check, given.rtol or _RTOL
    if given.h is not None or check is None or (check.parted >= 0).any():
        return None
    if (missed := _faults(posterior, rtol)[-1].max()) < _FAR_OFF:
        return None
    return (
        f"The error reaches about {missed * rtol:.0e} of a component's range, though rtol is {rtol:g}, and other "
        "settings did no better. The error bars show it. The solution may be sensitive: end t_span sooner."
    )


def _methods(problem: Problem, given: Settings) -> list[tuple[str, int]]:
    """With their q, in the order in which to try them."""
    high, low = (min(problem.order + extra, MAX_Q) for extra in (_EXTRA_Q, _LOW_EXTRA_Q))
    if given.method is not None:
        return [(given.method, high if given.h is None and given.method in ("ek1", "ek1_block") else low)]
    try:
        is_dear = problem._field.elimination().updates > _DEAR_BLOCKS * problem.dimension
    except ValueError:  # it is past its limit
        return [("ek1_diagonal", low)]
    if given.h is not None:
        return [("ek1" if problem.dimension <= _DENSE_WITH_H else "ek1_block", low)]
    if is_dear:
        return [("ek1_diagonal", low), ("ek1_block", high), ("ek1_block", low)]
    return [
        ("ek1_block", high),
        *[("ek1", high)] * ((high + 1) * problem.dimension <= _DENSE_STATE),
        ("ek1_block", low),
    ]


def _with_method(settings: Settings, method: str, q: int) -> Settings:
    return settings._replace(method=method, prior=_wiener(q))


def _faults(posterior: Posterior, rtol: float) -> np.ndarray:
    """Over (fault, cell), worst first: it stopped, its check failed, it lost a growth, and by how much it missed."""
    outcome, faults = posterior._outcome, np.zeros((4, posterior._plan.cells))
    faults[0], faults[2] = outcome.status != Status.FINISHED, np.maximum(outcome.regrown, outcome.damped[:, 0]) >= 0
    if outcome.check:
        missed = outcome.check.missed * (posterior._settings.rtol / rtol)  # type: ignore[operator]
        faults[1], faults[3] = outcome.check.failed, missed * (missed > _MISSED)
    return faults


def _remedy(tries: list[Posterior], faults: np.ndarray, methods: list[tuple[str, int]]) -> Settings | None:
    """For the faults of the last try. It uses up the `methods`."""
    settings, (stopped, failed, lost, missed) = tries[-1]._settings, faults.max(axis=1)
    assert settings.rtol
    if lost and settings.atol is None:
        return settings._replace(atol=TINY_ATOL)
    was_tightened = len(tries) > 1 and settings.rtol != tries[-2]._settings.rtol
    if missed and settings.rtol > _TIGHTEST and not (was_tightened and methods and methods[0][0] == "ek1"):
        tighter = settings.rtol * max(_AIM / missed, _MOST_TIGHTENING)
        return settings._replace(rtol=max(float(f"{tighter:.0e}"), _TIGHTEST))
    if methods and (stopped or failed or (missed and methods[0][0] == "ek1")):
        return _with_method(settings, *methods.pop(0))
    return None

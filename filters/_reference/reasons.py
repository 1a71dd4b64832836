"""Why a problem has no reference. A cause is named only where the solve has shown it."""

from collections.abc import Sequence

import numpy as np

from filters._reference.integration import MOST_VALUES, Limit, Stuck, step_limit
from filters._reference.system import System

TOO_SENSITIVE = "the solution is too sensitive to be followed this far in double precision. Shorten t_span."

_LAST_PART = 1e-2  # of the time solved: the approach to the trouble, which is set against all before it
_HUGE, _HUGE_GROWTH = 1e90, 1e50  # a size whose cube is near overflow, and a growth that no choice of units explains
_SUDDEN = 100  # times the size or speed before the last part
_BLOW_UP_RATE = 1e8  # the slope over the size, times the time solved
_LEADS = np.geomspace(1e-15, 1e-6, 10)  # of the span: how far f is looked at beyond the end
_NEAR_LEADS = 7  # of those; further on, a smooth f may turn round too
_LEAST_RETURN = 1e-6  # of the slope: a smaller one the other way is rounding


def why_stuck(system: System, failures: Sequence[Stuck]) -> str:
    """The solve that came furthest says why."""
    stuck = max(failures, key=lambda each: each.mesh[-1])
    mesh, sizes = stuck.mesh, np.abs(stuck.states).max(axis=1)
    t, y, (t0, t1) = float(mesh[-1]), stuck.states[-1], system.span
    place = f"past t = {system.origin + t:.6g}, where the state's size is {sizes[-1]:.2g}"
    reached = f"The solvers reached t = {system.origin + t:.6g} in {len(mesh) - 1:,} steps"
    slope = system.f(t, y)
    early = slice(max(mesh.searchsorted(t - _LAST_PART * (t - t0)), 1))
    speeds = np.abs(np.diff(stuck.states[early], axis=0)).max(axis=1) / np.diff(mesh[early])
    earlier, speed = sizes[early].max(), speeds.max(initial=0) or np.inf
    if sizes[-1] > _HUGE and sizes[-1] > _HUGE_GROWTH * sizes[0]:
        return f"No solver can go {place}: the solution grows beyond what double precision holds."
    if sizes[-1] > _SUDDEN * earlier > 0 and np.abs(slope).max() * (t - t0) > _BLOW_UP_RATE * sizes[-1]:
        return f"No solver can go {place}: the solution blows up there."
    if stuck.limit is Limit.JUMPS:
        return f"{reached}, and their limit of jumps that no switch in time announces. Shorten t_span."
    # Where the steps still have a length, a look ahead sees nothing that stopped the solver.
    if stuck.limit in (Limit.MEMORY, Limit.STEPS) and mesh[-1] - mesh[-2] > (t1 - t0) * _LEADS[_NEAR_LEADS]:
        return f"{reached}. {too_long(system)}"

    ahead = [(t + lead, y + lead * slope) for lead in (t1 - t0) * _LEADS]
    slopes = np.array([system.f(*point) for point in ahead])
    if not np.isfinite(slopes).all():
        system.f(*ahead[np.isfinite(slopes).all(axis=1).argmin()])
        system.raise_failure()
        return f"No solver can go {place}: the equations have no finite value just beyond it."
    if _pushes_back(slope, slopes[:_NEAR_LEADS]) and np.abs(slopes).max() < _SUDDEN * speed:
        return (
            f"No solver can go {place}: the equations jump there, and push the state back from both sides, as dry "
            "friction does. Smooth the jump, with tanh for sign."
        )
    if stuck.limit is Limit.PACE:
        return f"{reached}, and gave up at that pace. {too_long(system)}"
    if stuck.limit:
        return f"{reached}. {too_long(system)}"
    return f"No solver can go {place} and its slope is {np.abs(slope).max():.2g}: the steps shrink to nothing there."


def too_long(system: System) -> str:
    limit = f"A reference may take {step_limit(system):,} steps"
    if step_limit(system) * len(system.start) > MOST_VALUES:
        limit = f"A reference may hold {MOST_VALUES:,} numbers, too few for these {len(system.start):,} states"
    return f"{limit}. Shorten t_span."


def _pushes_back(slope: np.ndarray, ahead: np.ndarray) -> bool:
    return bool((ahead * slope < -_LEAST_RETURN * slope**2).any())

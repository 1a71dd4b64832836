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
_HALVINGS = 60  # narrow the place of a jump down to rounding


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
    leads = (t1 - t0) * _LEADS
    if any(_slides(system, t, y, lead, _SUDDEN * speed) for lead in leads):
        return (
            f"No solver can go {place}: the equations jump there, and push the state back from both sides, as dry "
            "friction does. Smooth the jump, with tanh for sign."
        )
    if stuck.limit is Limit.JUMPS:
        return f"{reached}, and their limit of jumps that no switch in time announces. Shorten t_span."
    if stuck.limit in (Limit.MEMORY, Limit.STEPS):
        return f"{reached}. {too_long(system)}"
    if any(not np.isfinite(system.f(t + lead, y + lead * slope)).all() for lead in leads):
        system.raise_failure()
        return f"No solver can go {place}: the equations have no finite value just beyond it."
    if stuck.limit is Limit.PACE:
        return f"{reached}, and gave up at that pace. {too_long(system)}"
    return f"No solver can go {place} and its slope is {np.abs(slope).max():.2g}: the steps shrink to nothing there."


def too_long(system: System) -> str:
    limit = f"A reference may take {step_limit(system):,} steps"
    if step_limit(system) * len(system.start) > MOST_VALUES:
        limit = f"A reference may hold {MOST_VALUES:,} numbers, too few for these {len(system.start):,} states"
    return f"{limit}. Shorten t_span."


def _slides(system: System, t: float, y: np.ndarray, lead: float, fastest: float) -> bool:
    """Whether f turns round by a jump within this time of y, and sends the state back across it. A pole is no jump."""
    slope = system.f(t, y)
    near, far = y, y + lead * slope
    turned = system.f(t, far) * slope < 0
    if not turned.any():
        return False
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        near, far = (near, middle) if (system.f(t, middle) * slope < 0)[turned].any() else (middle, far)
    before, beyond = system.f(t, near), system.f(t, far)
    jumps = (beyond * slope < 0) & (np.abs(beyond - before) > np.abs(slope) / 2)
    returns = system.f(t, far + lead * beyond) * slope > 0
    return bool((jumps & returns).any() and np.abs(beyond).max() < fastest)

"""Why a problem has no reference. A cause is named only where the solve has shown it."""

import numpy as np

from filters._reference.integration import Stuck
from filters._reference.system import System


def why_stuck(system: System, stuck: Stuck) -> str:
    system.keep_times(*system.span)
    mesh, sizes = stuck.mesh, np.abs(stuck.states).max(axis=1)
    t, y, (t0, t1) = float(mesh[-1]), stuck.states[-1], system.span
    place = f"past t = {system.origin + t:.6g}, where the state's size is {sizes[-1]:.2g}"
    slope = system.f(t, y)
    early = slice(max(mesh.searchsorted(t - 1e-2 * (t - t0)), 1))
    speeds = np.abs(np.diff(stuck.states[early], axis=0)).max(axis=1) / np.diff(mesh[early])
    earlier, speed = sizes[early].max(), speeds.max(initial=0) or np.inf
    if sizes[-1] > 1e90 and sizes[-1] > 1e50 * sizes[0]:
        return f"No solver can go {place}: the solution grows beyond what double precision holds."
    if sizes[-1] > 100 * earlier > 0 and np.abs(slope).max() * (t - t0) > 1e8 * sizes[-1]:
        return f"No solver can go {place}: the solution blows up there."
    ahead = [(t + lead, y + lead * slope) for lead in (t1 - t0) * np.geomspace(1e-15, 1e-6, 10)]
    slopes = np.array([system.f(*point) for point in ahead])
    if not np.isfinite(slopes).all():
        system.f(*ahead[np.isfinite(slopes).all(axis=1).argmin()])
        system.raise_failure()
        return f"No solver can go {place}: the equations have no finite value just beyond it."
    if (slopes[:-3] * slope < -(slope**2) / 1e6).any() and np.abs(slopes).max() < 100 * speed:
        return (
            f"No solver can go {place}: the equations jump there, and push the state back from both sides, as dry "
            "friction does. Smooth the jump, with tanh for sign."
        )
    if stuck.out_of_steps:
        return f"The solvers reached only t = {system.origin + t:.6g} in {len(mesh):,} steps."
    return f"No solver can go {place} and its slope is {np.abs(slope).max():.2g}: the steps shrink to nothing there."

"""Gets `ek1_block` over the steps at which it is unstable.

Where several components share a fast mode of rate λ, each one's covariance is that of a half-stiff problem, and from
q = 4 on the filter is unstable for h·|λ| between about 1 and 6. It is stable again beyond. But error control stops at
the near edge, held there by the oscillation that it feeds. So when a stiff problem's step has long stood still, a
shorter one is tried. If the error keeps falling, it was that oscillation; once it has died, the step leaps the gap.
"""

from filters._kernels.compiler.compiling import subroutine
from filters._kernels.control.step_size import LEVELS_PER_DOUBLING, growth_allowed
from filters._kernels.layout import (
    BEFORE,
    CALMING,
    COUNT,
    EARLIER,
    LEVEL,
    PATIENCE,
    PLATEAU,
    REACH,
    STRETCH,
    Control,
    Model,
    Trial,
    Work,
)  # fmt: skip
from filters._kernels.simd.lanes import Lanes, gather, splat, where
from filters._kernels.simd.views import View

_STILL, _FIRST_PATIENCE, _BACK_OFF = (
    5.0,
    40.0,
    1.5,
)  # levels of a plateau, steps on it, and their growth after a failure
_STIFF = 0.1  # h·|J| on the diagonal
_DOWN, _LEAP = 11.0, 22.0  # levels below the plateau to calm down, and above it to land: 0.4 and 6.7 times its step
_NEEDED = (_DOWN + _LEAP + 2) / LEVELS_PER_DOUBLING  # doublings of the step that the error must allow
_WINDOW, _PROGRESS = 6.0, 0.1  # steps, longer than the oscillation's period, in which the reach must gain this much


@subroutine
def watch_plateau(
    model: Model, control: Control, work: Work, progress: View, trial: Trial, square: Lanes, accepted: Lanes
) -> None:
    """After `move_level`."""
    d, fastest, h, level = work.w.shape[0], splat(0.0), trial.h, trial.level
    for i in range(d):
        rate = abs(work.f[d + (i + 1) * model.order - 1])
        fastest = where(rate > fastest, rate, fastest)
    calming = accepted & (progress[CALMING] > 0.0)
    free = accepted & ~calming
    has_room = progress[LEVEL] - _LEAP > gather(control.tops, progress[STRETCH])
    moved = free & ~(
        (abs(progress[LEVEL] - progress[PLATEAU]) <= _STILL) & has_room & (fastest * h > _STIFF * control.unit)
    )
    progress[PLATEAU] = where(moved, progress[LEVEL], progress[PLATEAU])
    count = where(moved, 0.0, progress[COUNT] + where(accepted, splat(1.0), 0.0))
    begins = free & (count > progress[PATIENCE] + _FIRST_PATIENCE)

    allowed = growth_allowed(control, square)
    reach = where(calming & (allowed < progress[REACH]), allowed, progress[REACH])
    judged = calming & ~(count < _WINDOW)
    leaps = judged & (reach > _NEEDED)
    fails = (judged & ~leaps & ~(reach > progress[EARLIER] + _PROGRESS)) | (calming & (level < 0.0))
    progress[PATIENCE] = where(
        fails, (progress[PATIENCE] + _FIRST_PATIENCE) * _BACK_OFF - _FIRST_PATIENCE, progress[PATIENCE]
    )
    progress[EARLIER] = where(begins, -100.0, where(judged, reach, progress[EARLIER]))
    progress[REACH], progress[COUNT] = where(begins | judged, 100.0, reach), where(begins | judged | fails, 0.0, count)
    progress[PLATEAU] = where(begins, progress[LEVEL], progress[PLATEAU])
    held = (begins | calming) & ~leaps & ~fails & (progress[PLATEAU] + _DOWN < float(len(control.step_sizes) - 1))
    progress[CALMING] = where(accepted, where(held, splat(1.0), 0.0), progress[CALMING])
    progress[LEVEL] = where(leaps, progress[PLATEAU] - _LEAP, where(held, progress[PLATEAU] + _DOWN, progress[LEVEL]))
    progress[BEFORE] = where(leaps, 0.0, progress[BEFORE])

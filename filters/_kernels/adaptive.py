"""The filter's loop with adaptive steps.

The lanes of a pack have their own times and steps, but take the same number of accepted steps: a trial is repeated
until all have one, and then all take theirs. A lane that has ended runs along idle, and nothing of it is kept.
"""

import functools
import math

from filters._kernels import variants
from filters._kernels.compiler.compiling import Kernel, piece
from filters._kernels.control.error_estimate import estimate_error
from filters._kernels.control.regrowth import sample_jacobian, watch_regrowth
from filters._kernels.control.rejections import learn_from_rejection
from filters._kernels.control.stability_gap import watch_plateau
from filters._kernels.control.step_size import (
    is_below_rounding_of_t,
    move_level,
    note_move,
    passes_window,
    propose,
    time_for_field,
)
from filters._kernels.filter.linearisation import continue_below_zero, lacks_value
from filters._kernels.filter.observation import note_survivors
from filters._kernels.filter.scales import note_scales, weigh
from filters._kernels.filter.step import correct, predict, step_at
from filters._kernels.layout import (
    BUDGET,
    CARRY,
    COMPARISONS,
    LEVEL,
    REJECTED,
    STATUS,
    STRETCH,
    SURVIVED,
    TIME,
    TOTALS,
    UNSOUND,
    Arrays,
    Control,
    Coupling,
    Discretiser,
    Extent,
    Follower,
    Model,
    Record,
    Restart,
    Status,
    Step,
    Trial,
    Work,
)  # fmt: skip
from filters._kernels.output.at_times import is_passed, write_on_step, write_within
from filters._kernels.output.local_smoother import write_smoothed_within
from filters._kernels.output.marginals import write_mean, write_std
from filters._kernels.prior.rate_matrix import find_rate, take_rate, units_of_rate
from filters._kernels.prior.transition_cache import set_transition
from filters._kernels.restart.reinitialise import reinitialise
from filters._kernels.simd.lanes import Lanes, any_lane, gather, splat, where
from filters._kernels.simd.views import view, views
from filters._kernels.variants import Variant

_RUNNING, _FINISHED, _DIVERGED, _OUT_OF_STEPS, _VANISHED = map(
    float, (Status.RUNNING, Status.FINISHED, Status.DIVERGED, Status.OUT_OF_STEPS, Status.VANISHED)
)


@functools.cache
def adaptive_kernel(variant: Variant) -> Kernel:
    # Numba drops the branches that these constants rule out, and those for an argument that is None.
    size, blocks, (in_lanes, _, _) = variant.size, variant.blocks, variants.layout_of(variant)

    def run_adaptive(
        given: Model, control: Control, prior: Discretiser, follower: Follower | None, given_coupling: Coupling | None,
        restart: Restart | None, arrays: Arrays, record: Record, segment: Extent,
    ) -> int:  # fmt: skip
        """For one pack. Returns the most steps that any lane has taken."""
        for taken in range(segment.steps):
            own, wanted = step_at(arrays, 0, taken, segment.first_pack), record.wanted
            model, coupling, work, step = in_lanes(given, given_coupling, views(arrays.work), own)
            if size:
                model, work, step = variants.usual(size, model, work, step)
            if not taken:
                write_on_step(model, step.m, step.U, step.progress, wanted, step.progress[TIME], is_running(step))

            trial = find_step(model, control, prior, follower, coupling, work, step)
            running = is_running(step)
            if not any_lane(running):
                return taken
            if not wanted.smooths and any_lane(running & is_passed(wanted, step.progress, trial.t, 1.0)):
                write_within(model, control, prior, work, step, wanted, trial.t, units_of_rate(follower, work), running)
            running = take_step(model, control, coupling, record, work, step, trial)
            if blocks and wanted.smooths:
                write_smoothed_within(model, control, prior, coupling, work, step, wanted, trial, running)
            action = advance(control, step, trial)
            if restart is not None and any_lane(action > -0.5):
                reinitialise(model, control, restart, work, step, trial.t, action)
            write_step(model, record, step, taken + 1, trial.t, running)
        return segment.steps

    return Kernel(run_adaptive, variant)


@piece
def find_step(
    model: Model, control: Control, prior: Discretiser, follower: Follower | None, coupling: Coupling | None,
    work: Work, step: Step,
) -> Trial:  # fmt: skip
    """Tries steps until each lane has one within its tolerance, or has ended. Leaves its prediction and its σ."""
    progress, searching = step.progress, is_running(step)
    trial = propose(control, progress)
    if follower is not None:
        find_rate(follower, model, work, step, time_for_field(control, progress, progress[TIME]))
        view(prior.h)[0] = 0.0
    while True:
        end_lanes(step, searching & ~(step.totals[SURVIVED] + progress[REJECTED] < progress[BUDGET]), _OUT_OF_STEPS)
        end_lanes(step, searching & (progress[LEVEL] == float(len(control.step_sizes) - 1)), _VANISHED)
        if not any_lane(is_running(step)):
            return trial
        try_step(model, control, prior, follower, work, step, trial, searching & is_running(step))
        sigma, square = estimate_error(model, control, coupling, work, step, trial.h)
        step.sigma[0] = sigma if model.dynamic else splat(1.0)
        if model.comparisons:
            square = where(passes_window(model, control, work, step, trial), math.inf, square)

        accepted = searching & is_running(step) & (square <= 1.0)
        searching &= is_running(step) & ~accepted
        move_level(control, progress, trial, square, accepted, searching)
        if coupling is not None:
            watch_plateau(model, control, work, progress, trial, square, accepted)
        if not any_lane(searching):
            return trial
        if model.componentwise:
            learn_from_rejection(model, control, work, step, trial.h / control.unit, searching)
        progress[REJECTED] += where(searching, splat(1.0), 0.0)
        h, t, level = propose(control, progress)
        trial = Trial(where(searching, h, trial.h), where(searching, t, trial.t), where(searching, level, trial.level))


@piece
def try_step(
    model: Model, control: Control, prior: Discretiser, follower: Follower | None, work: Work, step: Step,
    trial: Trial, searching: Lanes,
) -> None:  # fmt: skip
    """Predicts the trial's end. The lanes that have their step already get the same prediction again."""
    h, level, running = trial.h / control.unit, trial.level, is_running(step)
    if model.componentwise:
        weigh(model, work, step, h, math.inf)
    if follower is not None:
        take_rate(follower, model, work, step, view(prior.last_rows))
        level = splat(-1.0)  # no transition can be used again
    set_transition(prior, step, h, level, searching, units_of_rate(follower, work))
    work.t[0] = where(running, time_for_field(control, step.progress, trial.t), math.nan)
    predict(model, work, step)
    end_lanes(step, searching & is_below_rounding_of_t(model, control, work, step, trial), _VANISHED)
    if any_lane(running & lacks_value(work)):
        continue_below_zero(model, work, step, running & lacks_value(work))


@piece
def take_step(
    model: Model, control: Control, coupling: Coupling | None, record: Record, work: Work, step: Step, trial: Trial
) -> Lanes:
    """Corrects the prediction, and notes what the step has shown. Returns the lanes that have come through it."""
    running, h = is_running(step), trial.h / control.unit
    for k in range(TOTALS):
        work.trial_totals[k] = step.totals[k]
    step.progress[COMPARISONS] = work.f[model.comparisons]
    correct(model, coupling, work, step)
    note_move(model, work, step, running)
    note_survivors(step.totals)
    for k in range(TOTALS):  # the lanes that have ended keep theirs
        step.totals[k] = where(running, step.totals[k], work.trial_totals[k])
    end_lanes(step, step.totals[UNSOUND] > 0.0, _DIVERGED)
    running = is_running(step)
    note_scales(model, work, step, h, running)
    if len(record.samples):
        sample_jacobian(model, control, record, work, step, trial, running)
        watch_regrowth(model, work, step, h, running)
    return running


@piece
def advance(control: Control, step: Step, trial: Trial) -> Lanes:
    """Moves on in time, to the next stretch or to the end. Returns the action of the lanes that have landed, or −1."""
    progress, running, t = step.progress, is_running(step), trial.t
    progress[CARRY] = where(running, (trial.h + progress[CARRY]) - (t - progress[TIME]), progress[CARRY])
    progress[TIME] = where(running, t, progress[TIME])
    landed = running & (t == gather(control.ends, progress[STRETCH]))
    action = where(landed, gather(control.actions, progress[STRETCH]), -1.0)
    end_lanes(step, landed & (t == control.ends[len(control.ends) - 1]), _FINISHED)
    progress[STRETCH] += where(landed & is_running(step), splat(1.0), 0.0)
    return action


@piece
def write_step(model: Model, record: Record, step: Step, point: int, t: Lanes, running: Lanes) -> None:
    if any_lane(running & is_passed(record.wanted, step.progress, t, -1.0)):
        write_on_step(model, step.new_m, step.new_U, step.progress, record.wanted, t, running)
    if len(record.t):
        write_mean(step.new_m, model.block * step.m.shape[1], record.steps.mean, 0, point)
        write_std(step.new_U, model.block, record.steps.std, 0, point)
        view(record.t)[point] = t


@piece
def is_running(step: Step) -> Lanes:
    return step.progress[STATUS] == _RUNNING


@piece
def end_lanes(step: Step, which: Lanes, status: float) -> None:
    step.progress[STATUS] = where(which & is_running(step), status, step.progress[STATUS])

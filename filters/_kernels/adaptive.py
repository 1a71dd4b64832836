"""The filter's loop with adaptive steps.

The lanes of a pack have their own times and steps, but keep pace in accepted steps: a trial is repeated until all have
one, and then all take theirs. A lane that has ended runs along idle, and nothing of it is kept.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from filters._kernels import variants
from filters._kernels.build.compiling import kernel, piece
from filters._kernels.control.regrowth import sample_jacobian, watch_regrowth
from filters._kernels.control.rejections import learn_from_rejection
from filters._kernels.control.stability_gap import watch_plateau
from filters._kernels.control.step_size import (
    is_beyond_time,
    judge,
    judge_blocks,
    move_rung,
    note_move,
    propose,
    time_for_field,
)
from filters._kernels.filter.block_ek1 import correct_blocks
from filters._kernels.filter.linearisation import continue_below_zero, lacks_value
from filters._kernels.filter.observation import note_survivors
from filters._kernels.filter.scales import note_scales, weigh
from filters._kernels.filter.step import correct, predict
from filters._kernels.layout import (
    BUDGET,
    CARRY,
    FATE,
    REGROWN,
    REJECTED,
    RUNG,
    STRETCH,
    SURVIVED,
    TIME,
    TOTALS,
    UNSOUND,
    Cells,
    Control,
    Coupling,
    Expansion,
    Fate,
    Follower,
    Jumps,
    Ladder,
    Links,
    Model,
    Output,
    Series,
    SeriesWork,
    States,
    Step,
    Stretch,
    Wanted,
    Work,
)  # fmt: skip
from filters._kernels.output.at_times import is_passed, write_on_step, write_within
from filters._kernels.output.marginals import write_mean, write_std
from filters._kernels.prior.rate_matrix import find_rate, take_rate
from filters._kernels.prior.transition_cache import set_transition
from filters._kernels.restart.reinitialise import start_afresh
from filters._kernels.simd.lanes import Lanes, any_lane, gather, splat, where
from filters._kernels.simd.views import View, lone, matrix, view, views
from filters._kernels.variants import Variant

_RUNNING, _FINISHED, _DIVERGED, _OUT_OF_STEPS, _VANISHED = map(
    float, (Fate.RUNNING, Fate.FINISHED, Fate.DIVERGED, Fate.OUT_OF_STEPS, Fate.VANISHED)
)


@piece
def end_lanes(pace: View, which: Lanes, fate: float) -> None:
    pace[FATE] = where(which & (pace[FATE] == _RUNNING), fate, pace[FATE])


@piece
def advance(control: Control, pace: View, totals: View, before: View, h: Lanes, t: Lanes) -> Lanes:
    """After a step to t: move on to the next stretch, or end. Returns the action of the lanes that have landed, or −1.

    Those that had ended get their totals back.
    """
    running = pace[FATE] == _RUNNING
    for k in range(TOTALS):
        totals[k] = where(running, totals[k], before[k])
    end_lanes(pace, totals[UNSOUND] > 0.0, _DIVERGED)
    running = pace[FATE] == _RUNNING
    pace[CARRY] = where(running, (h + pace[CARRY]) - (t - pace[TIME]), pace[CARRY])
    pace[TIME] = where(running, t, pace[TIME])
    landed = running & (t == gather(control.ends, pace[STRETCH]))
    action = where(landed, gather(control.actions, pace[STRETCH]), -1.0)
    end_lanes(pace, landed & (t == control.ends[len(control.ends) - 1]), _FINISHED)
    pace[STRETCH] += where(landed & (pace[FATE] == _RUNNING), splat(1.0), 0.0)
    return action


@functools.cache
def adaptive_kernel(variant: Variant) -> Callable[..., int]:
    _, alone, follows, blocks, switches = variant

    def run_adaptive(
        model: Model, control: Control, series: Series, series_work: SeriesWork, ladder_arrays: Ladder,
        follower: Follower, coupling: Coupling, expansion: Expansion, jumps: Jumps, cell_arrays: Cells,
        state_arrays: States, link_arrays: Links, work_arrays: Work, pace_array: np.ndarray, times: np.ndarray,
        out: Output, wanted: Wanted, stretch: Stretch,
    ) -> int:  # fmt: skip
        """For one pack. Fills `times` (step + 1,), and returns the most steps that any lane has taken."""
        cells, states, links, ladder = views(cell_arrays), views(state_arrays), views(link_arrays), views(ladder_arrays)
        work = variants.alone(views(work_arrays)) if alone else views(work_arrays)
        HQ = lone(ladder.HQ, model.block, ladder.HQ.shape[1]) if alone else ladder.HQ
        pace, keeps_states, m, U = view(pace_array), states.m.shape[1] > 1, states.m[0], states.U[0]
        w, tables = matrix(work.w, 1, work.w.shape[0] if follows else 0), views(series_work)
        write_on_step(model, m[0], U[0], pace, wanted, pace[TIME], pace[FATE] == _RUNNING)
        for taken in range(stretch.steps):
            old = taken if keeps_states else 0
            new = old + keeps_states
            step = Step(
                cells.A[0], cells.Q_factor[0], m[old], m[new], U[old], U[new],
                links.shift[0, old], links.BC[0, old], cells.totals[0], cells.scales[0], stretch.first_pack,
            )  # fmt: skip
            if follows:
                find_rate(follower, model, work, step, time_for_field(control, pace, pace[TIME]))
                ladder.h[0] = 0.0

            h, t, rung = propose(control, pace)
            searching, sigma = pace[FATE] == _RUNNING, splat(1.0)
            while True:
                end_lanes(pace, searching & ~(step.totals[SURVIVED] + pace[REJECTED] < pace[BUDGET]), _OUT_OF_STEPS)
                end_lanes(pace, searching & (pace[RUNG] == float(len(control.ladder) - 1)), _VANISHED)
                running = pace[FATE] == _RUNNING
                searching &= running
                if not any_lane(running):
                    return taken
                if model.componentwise:
                    weigh(model, work, step, h / control.unit, links.w[0, old], math.inf)
                if follows:
                    take_rate(follower, model, work, ladder.last_rows, links.rate[0, old])
                kept_rung = splat(-1.0) if follows else rung
                set_transition(control, series, tables, ladder, step.A, step.Q_factor, h, kept_rung, searching, w)
                work.t[0] = where(running, time_for_field(control, pace, t), math.nan)

                predict(model, work, step)
                end_lanes(pace, searching & is_beyond_time(model, control, work, step, pace, t, h), _VANISHED)
                searching &= pace[FATE] == _RUNNING
                if any_lane(running & lacks_value(work)):
                    continue_below_zero(model, work, step, running & lacks_value(work))
                if blocks:
                    sigma, square = judge_blocks(model, control, work, coupling, step, h)
                else:
                    sigma, square = judge(model, control, work, step, h, HQ)

                accepted = searching & (square <= 1.0)
                searching &= ~accepted
                move_rung(control, pace, h, rung, square, accepted, searching)
                if blocks:
                    watch_plateau(model, control, work, pace, h, rung, square, accepted)
                if not any_lane(searching):
                    break
                if model.componentwise:
                    learn_from_rejection(model, control, work, step, pace, h / control.unit, searching)
                pace[REJECTED] += where(searching, splat(1.0), 0.0)
                next_h, next_t, next_rung = propose(control, pace)
                h, t, rung = where(searching, next_h, h), where(searching, next_t, t), where(searching, next_rung, rung)

            for k in range(TOTALS):
                work.trial_totals[k] = step.totals[k]
            links.sigma[0, old] = sigma = sigma if model.dynamic else splat(1.0)
            running = pace[FATE] == _RUNNING
            if any_lane(running & is_passed(wanted, pace, t, 1.0)):
                write_within(model, control, series, tables, ladder, work, step, pace, wanted, sigma, t, w, running)
            if blocks:
                correct_blocks(model, work, coupling, step, sigma)
            else:
                correct(model, work, step, sigma)
            note_move(model, work, step, pace, running)
            note_survivors(step.totals)
            running &= step.totals[UNSOUND] < 1.0
            note_scales(model, work, step, h / control.unit, running)
            if control.watches:
                sample_jacobian(model, control, work, step, pace, t, h / control.unit, running)
                watch_regrowth(model, work, step, pace, h / control.unit, running & (pace[REGROWN] == 0.0))
            action = advance(control, pace, step.totals, work.trial_totals, h, t)
            if switches and any_lane(action > -0.5):
                start_afresh(model, control, expansion, jumps, work, step, pace, t, action)

            if any_lane(running & is_passed(wanted, pace, t, -1.0)):
                write_on_step(model, step.new_m, step.new_U, pace, wanted, t, running)
            write_mean(step.new_m, model.block * step.m.shape[1], out.mean, 0, taken + 1)
            write_std(step.new_U, model.block, out.std, 0, taken + 1)
            view(times)[taken + 1] = t
        return stretch.steps

    return kernel(run_adaptive, variant)

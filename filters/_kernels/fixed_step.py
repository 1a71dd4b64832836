"""The filter's loop with equal steps."""

import functools

import numpy as np

from filters._kernels import variants
from filters._kernels.compiler.compiling import Kernel, piece
from filters._kernels.control.noise_boost import boost_noise
from filters._kernels.filter.observation import note_survivors
from filters._kernels.filter.scales import note_scales, weigh
from filters._kernels.filter.steady_gain import run_with_steady_gain
from filters._kernels.filter.step import correct, noise_scale, predict, step_at
from filters._kernels.layout import (
    UNSOUND,
    Arrays,
    Coupling,
    Discretiser,
    Extent,
    Follower,
    Model,
    Output,
    Step,
    Work,
)
from filters._kernels.output.marginals import write_mean, write_std
from filters._kernels.prior.rate_matrix import find_rate, leave_units_of, take_rate
from filters._kernels.prior.transition import discretise
from filters._kernels.simd.lanes import splat
from filters._kernels.simd.views import view, views
from filters._kernels.variants import Variant

# Of a component's size. One that has just left 0 moves by all of that, which says nothing of the others' errors.
_MOST_TYPICAL = 1e-6


@piece
def renew_prior(
    model: Model, prior: Discretiser, follower: Follower, work: Work, step: Step, t: float, h: float
) -> None:
    """For a rate matrix that is new in each step."""
    rows, none = view(prior.last_rows), splat(0.0)
    find_rate(follower, model, work, step, splat(t))
    take_rate(follower, model, work, step, rows)
    discretise(prior.series, views(prior.work), rows, splat(h), none, none, step.A, step.Q_factor)
    leave_units_of(work.w, step.A, step.Q_factor)


@functools.cache
def fixed_step_kernel(variant: Variant) -> Kernel:
    # Numba drops the branches that these constants rule out, and those for an argument that is None.
    (size, alone, _, blocks, _), (in_lanes, _, _) = variant, variants.layout_of(variant)

    def run_fixed_step(
        given: Model, times: np.ndarray, h: float, prior: Discretiser | None, follower: Follower | None,
        given_coupling: Coupling | None, arrays: Arrays, out: Output, segment: Extent,
    ) -> None:  # fmt: skip
        """h is in the state's unit of time."""
        for p in range(segment.packs):
            for taken in range(segment.steps):
                own, point = step_at(arrays, p, taken, segment.first_pack), segment.first_point + taken + 1
                model, coupling, work, step = in_lanes(given, given_coupling, views(arrays.work), own)
                if size:
                    model, work, step = variants.small(size, model, work, step)
                for attempt in range(2):
                    if not size and model.componentwise:
                        weigh(model, work, step, splat(h), _MOST_TYPICAL)
                    if follower is not None:
                        renew_prior(model, prior, follower, work, step, times[taken], h)
                    work.t[0] = times[taken + 1]
                    predict(model, work, step)
                    if size or attempt or not model.componentwise:
                        break
                    if not boost_noise(model, coupling, work, step, splat(h)):
                        break
                step.sigma[0] = noise_scale(model, coupling, work, step, splat(h))
                steady = correct(model, coupling, work, step)
                if not size and model.componentwise:
                    note_scales(model, work, step, splat(h), step.totals[UNSOUND] < 1.0)

                write_mean(step.new_m, model.block * step.m.shape[1], out.mean, p, point)
                write_std(step.new_U, model.block, out.std, p, point)
                if not note_survivors(step.totals):
                    break
                if not alone and not blocks and steady and arrays.states.m.shape[1] == 1:
                    run_with_steady_gain(model, work, step, times[taken + 2 :], out, p, point + 1)
                    break

    return Kernel(run_fixed_step, variant)

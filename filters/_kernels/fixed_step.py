"""The filter's loop with equal steps."""

import functools
from typing import Any

import numpy as np

from filters._kernels import variants
from filters._kernels.build.compiling import Kernel
from filters._kernels.control.noise_boost import note_surprises
from filters._kernels.filter.block_ek1 import correct_blocks, scale_of_blocks
from filters._kernels.filter.observation import note_survivors
from filters._kernels.filter.scales import note_scales, weigh
from filters._kernels.filter.steady_gain import coast
from filters._kernels.filter.step import correct, noise_scale, predict
from filters._kernels.layout import UNSOUND, Cells, Coupling, Links, Model, Output, States, Step, Stretch, Work
from filters._kernels.output.marginals import write_mean, write_std
from filters._kernels.prior.rate_matrix import find_rate, leave_units_of, take_rate
from filters._kernels.prior.transition import discretise
from filters._kernels.simd.lanes import splat
from filters._kernels.simd.views import view, views
from filters._kernels.variants import Variant

# Of a component's size. One that has just left 0 moves by all of that, which says nothing of the others' errors.
_MOST_TYPICAL = 1e-6


@functools.cache
def filter_kernel(variant: Variant) -> Kernel:
    # Numba takes these as constants, and drops the branches that they rule out.
    size, alone, follows, blocks, _ = variant

    def run_filter(
        given: Model, times: np.ndarray, h: float, renewal: Any, coupling: Coupling, cell_arrays: Cells,
        state_arrays: States, link_arrays: Links, work_arrays: Work, out: Output, stretch: Stretch,
    ) -> None:  # fmt: skip
        """`renewal` is None, or what it takes to discretise the prior for each step. h is in the state's unit."""
        cells, states, links = views(cell_arrays), views(state_arrays), views(link_arrays)
        model, work = given, variants.alone(views(work_arrays)) if alone else views(work_arrays)
        keeps_states = states.m.shape[1] > 1
        for p in range(stretch.packs):
            m, U, own = states.m[p], states.U[p], min(p, cells.A.shape[0] - 1)  # all may have one prior
            A, Q_factor = cells.A[own], cells.Q_factor[own]
            for taken in range(stretch.steps):
                old, point = taken if keeps_states else 0, stretch.first_point + taken + 1
                new = old + keeps_states
                step = Step(
                    A, Q_factor, m[old], m[new], U[old], U[new],
                    links.shift[p, old], links.BC[p, old], cells.totals[p], cells.scales[p], stretch.first_pack + p,
                )  # fmt: skip
                if size:
                    model, work, step = variants.small(size, model, work, step)
                for attempt in range(2):
                    if not size and model.componentwise:
                        weigh(model, work, step, splat(h), links.w[p, old], _MOST_TYPICAL)
                    if follows:
                        follower, series, series_work, last_rows = renewal
                        rows, none = view(last_rows), splat(0.0)
                        find_rate(follower, model, work, step, splat(times[taken]))
                        take_rate(follower, model, work, rows, links.rate[p, old])
                        discretise(series, views(series_work), rows, splat(h), none, none, step.A, step.Q_factor)
                        leave_units_of(work.w, step.A, step.Q_factor)
                    work.t[0] = times[taken + 1]
                    predict(model, work, step)
                    if size or attempt or not model.componentwise:
                        break
                    if not note_surprises(model, work, coupling, step, splat(h)):
                        break
                if blocks:
                    links.sigma[p, old] = sigma = scale_of_blocks(model, work, coupling, step, splat(h))
                    settled = False
                    correct_blocks(model, work, coupling, step, sigma)
                else:
                    links.sigma[p, old] = sigma = noise_scale(model, work, step, splat(h))
                    settled = correct(model, work, step, sigma)
                if not size and model.componentwise:
                    note_scales(model, work, step, splat(h), step.totals[UNSOUND] < 1.0)

                write_mean(step.new_m, model.block * step.m.shape[1], out.mean, p, point)
                write_std(step.new_U, model.block, out.std, p, point)
                if not note_survivors(step.totals):
                    break
                if not alone and not blocks and settled and not keeps_states:
                    coast(model, work, step, times[taken + 2 :], out, p, point + 1)
                    break

    return Kernel(run_filter, variant)

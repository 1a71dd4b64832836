"""The filter's loop over packs and steps."""

import functools
from collections.abc import Callable

import numpy as np

from filters._kernels import variants
from filters._kernels.compiling import kernel
from filters._kernels.layout import Cells, Links, Model, Output, States, Step, Stretch, Work
from filters._kernels.marginals import write_mean, write_std
from filters._kernels.observation import note_survivors
from filters._kernels.settling import coast
from filters._kernels.step import correct, noise_scale, predict
from filters._kernels.variants import Variant
from filters._kernels.views import views


@functools.cache
def filter_kernel(variant: Variant) -> Callable[..., None]:
    size, alone = variant  # Numba takes these as constants, and drops the branches that they rule out

    def run_filter(
        given: Model, times: np.ndarray, cell_arrays: Cells, state_arrays: States, link_arrays: Links,
        work_arrays: Work, out: Output, stretch: Stretch,
    ) -> None:  # fmt: skip
        cells, states, links = views(cell_arrays), views(state_arrays), views(link_arrays)
        model, work = given, variants.alone(views(work_arrays)) if alone else views(work_arrays)
        keeps_states, stop = states.m.shape[1] > 1, stretch.first_step + stretch.steps + 1
        for p in range(stretch.packs):
            pack, m, U = stretch.first_pack + p, states.m[p], states.U[p]
            for point in range(stretch.first_step + 1, stop):
                old = point - stretch.first_step - 1 if keeps_states else 0
                new = old + keeps_states
                step = Step(
                    cells.A[pack], cells.Q_factor[pack], m[old], m[new], U[old], U[new],
                    links.shift[p, old], links.BC[p, old], cells.totals[pack], pack,
                )  # fmt: skip
                if size:
                    model, work, step = variants.small(size, model, work, step)

                work.t[0] = times[point]
                predict(model, work, step)
                links.sigma[p, old] = sigma = noise_scale(model, work, step)
                settled = correct(model, work, step, sigma)

                write_mean(step.new_m, model.block * step.m.shape[1], out.mean, pack, point)
                write_std(step.new_U, model.block, out.std, pack, point)
                if not note_survivors(step.totals, point):
                    break
                if not alone and settled and not keeps_states:
                    coast(model, work, step, times, out, range(point + 1, stop))
                    break

    return kernel(run_filter, variant)

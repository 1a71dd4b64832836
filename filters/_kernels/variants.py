"""Every specialisation of the filter. All take the same step to the same bits, but the compiler knows more.

A variant is compiled when a solve first needs it, which takes some seconds. So there are few.
"""

from typing import NamedTuple

from filters._kernels.build.compiling import piece
from filters._kernels.layout import Model, Step, Work
from filters._kernels.simd.packing import WIDTH
from filters._kernels.simd.views import lone, matrix

_SMALL = (3, 4, 5)  # q = 2, 3 and 4


class Variant(NamedTuple):
    size: int  # of the state, if it is small; otherwise 0
    alone: bool
    follows: bool  # the rate is new in each step: see `rate_matrix`
    blocks: bool = False  # ek1_block
    switches: bool = False  # some stretch ends in a fresh start


def choose_variant(model: Model, n: int, cells: int, *, plain: bool, follows: bool, blocks: bool) -> Variant:
    """A `plain` solve has equal steps, and keeps no states."""
    small = model.block == 1 and n in _SMALL and plain and not (follows or blocks or model.componentwise)
    alone = cells == 1 and model.block > 1 and n > WIDTH
    return Variant(n * small, alone, follows, blocks)


def is_quicker_alone(model: Model, n: int, running: int) -> bool:
    """Whether so many cells of a pack take less time one after another than in their lanes."""
    return model.block > 1 and running <= min(3, n // 12)


@piece
def small(n: int, model: Model, work: Work, step: Step) -> tuple[Model, Work, Step]:
    """For block = 1 and no links. With a constant n, most of the indexing compiles away."""
    columns = step.m.shape[1]
    A, Q_factor = matrix(step.A, n, n), matrix(step.Q_factor, n, n)
    return (
        Model(1, False, model.order, model.shared, model.terms, model.dynamic, False, False, *model[8:]),
        Work(matrix(work.predicted, n, columns), matrix(work.M, n, 2 * n), matrix(work.gain, n, 1), *work[3:]),
        Step(A, Q_factor, matrix(step.m, n, columns), matrix(step.new_m, n, columns), *step[4:]),
    )


@piece
def alone(work: Work) -> Work:
    """For one coupled cell: the lanes of M hold its rows."""
    rows, columns = work.M.shape
    M, gain, rotations = lone(work.M, rows, columns), lone(work.gain, rows, 1), lone(work.rotations, columns // 2, 3)
    HQ = lone(work.HQ, work.HQ.shape[0], work.HQ.shape[1])
    return Work(work.predicted, M, gain, work.f, rotations, *work[5:10], HQ, work.spare)

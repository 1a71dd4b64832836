"""Every specialisation of the filter. All take the same step to the same bits, but the compiler knows more.

A variant is compiled when a solve first needs it, which takes some seconds. So there are few.
"""

from typing import Any, NamedTuple

from filters._kernels.compiler.compiling import piece
from filters._kernels.layout import Coupling, Model, Step, Work
from filters._kernels.simd.packing import WIDTH
from filters._kernels.simd.views import View, lone_matrices, lone_rows, matrix, reshaped, view

_SMALL = (3, 4, 5)  # q = 2, 3 and 4, with equal steps
_USUAL = 6  # q = 5 under ek1_block, as `solve` chooses it

Parts = tuple[Model, Coupling | None, Work, Step]


class Variant(NamedTuple):
    size: int  # of the state, if it is a constant; otherwise 0
    alone: bool  # the lanes hold one cell's rows, or under ek1_block its components
    follows: bool  # the rate is new in each step: see `rate_matrix`
    blocks: bool = False  # ek1_block
    switches: bool = False  # some stretch ends in a fresh start

    @property
    def lone_axis(self) -> int | None:
        """That of a factor (group, row, column) which lies in the lanes."""
        return (-3 if self.blocks else -2) if self.alone else None


def choose_variant(
    model: Model, n: int, cells: int, adaptive: bool, *, keeps_states: bool, follows: bool, blocks: bool
) -> Variant:
    if blocks:
        is_usual = adaptive and n == _USUAL and model.order == 1 and model.componentwise and model.triangular
        return Variant(n * is_usual, cells == 1, follows, blocks)
    is_small = model.block == 1 and n in _SMALL and not (adaptive or keeps_states or follows or model.componentwise)
    return Variant(n * is_small, cells == 1 and model.block > 1 and n > WIDTH, follows)


def is_quicker_alone(model: Model, n: int, running: int) -> bool:
    """Whether so many cells of a pack take less time one after another than in their lanes."""
    return model.block > 1 and running <= min(3, n // 12)


def layout_of(variant: Variant) -> tuple[Any, Any, Any]:
    """The pieces that say what lies in the lanes: of the `Parts` of a step, of its factors, and of a work matrix."""
    if not variant.alone:
        return cells_in_lanes, factors_of_cells, matrix_of_cells
    if variant.blocks:
        return components_in_lanes, factors_by_component, matrix_of_cells
    return rows_in_lanes, factors_by_row, matrix_by_row


@piece
def factors_of_cells(factors: View, shape: tuple[int, int, int]) -> View:
    return reshaped(factors, shape)


@piece
def factors_by_row(factors: View, shape: tuple[int, int, int]) -> View:
    return lone_rows(factors, shape)


@piece
def factors_by_component(factors: View, shape: tuple[int, int, int]) -> View:
    return lone_matrices(factors, shape)


@piece
def matrix_of_cells(source: View, rows: int, columns: int) -> View:
    return matrix(source, rows, columns)


@piece
def matrix_by_row(source: View, rows: int, columns: int) -> View:
    return lone_rows(source, (rows, columns))


@piece
def cells_in_lanes(model: Model, coupling: Coupling | None, work: Work, step: Step) -> Parts:
    if coupling is None:
        return model, None, work, step
    blocks, corners, solution, results, rows = coupling[4:]
    viewed = Coupling(*coupling[:4], view(blocks), view(corners), view(solution), view(results), view(rows))
    return model, viewed, work, step


@piece
def rows_in_lanes(model: Model, coupling: None, work: Work, step: Step) -> Parts:
    n, links = step.m.shape[0], step.shift.shape[0]
    M, gain, rotations, HQ = by_row(work.M), by_row(work.gain), by_row(work.rotations), by_row(work.HQ)
    U, new_U, BC = lone_rows(step.U, (1, n, n)), lone_rows(step.new_U, (1, n, n)), lone_rows(step.BC, (1, links, 2 * n))
    lone = Work(work.predicted, M, gain, work.f, rotations, *work[5:10], HQ, work.spare)
    return model, None, lone, Step(*step[:4], U, new_U, step.shift, BC, *step[8:])


@piece
def components_in_lanes(model: Model, coupling: Coupling, work: Work, step: Step) -> Parts:
    (n, d), links, (blocks, corners, solution, results, rows) = step.m.shape, step.shift.shape[0], coupling[4:]
    U, new_U = lone_matrices(step.U, (d, n, n)), lone_matrices(step.new_U, (d, n, n))
    lone = by_row(view(blocks)), by_row(view(corners)), by_row(view(solution)), by_row(view(results))
    own = Step(*step[:4], U, new_U, step.shift, lone_matrices(step.BC, (d, links, 2 * n)), *step[8:])
    return model, Coupling(*coupling[:4], *lone, view(rows)), work, own


@piece
def by_row(source: View) -> View:
    return lone_rows(source, source.shape)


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
def usual(n: int, model: Model, work: Work, step: Step) -> tuple[Model, Work, Step]:
    """Likewise for ek1_block on a first-order ODE, with a scale for each component."""
    d, links = step.m.shape[1], step.shift.shape[0]
    A, Q_factor, m, new_m = matrix(step.A, n, n), matrix(step.Q_factor, n, n), step.m, step.new_m
    U, new_U, BC = reshaped(step.U, (d, n, n)), reshaped(step.new_U, (d, n, n)), reshaped(step.BC, (d, links, 2 * n))
    return (
        Model(1, True, 1, 1, 1, True, True, True, *model[8:]),
        Work(matrix(work.predicted, n, d), matrix(work.M, links + n, 2 * n), *work[2:]),
        Step(A, Q_factor, matrix(m, n, d), matrix(new_m, n, d), U, new_U, step.shift, BC, *step[8:]),
    )

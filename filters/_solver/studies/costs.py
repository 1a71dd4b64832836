"""What solves take, before they are made. Times are good to a factor of about three, on a core of 2021."""

from filters._equations.fields import CompiledField
from filters._equations.programs.program import LEAVES
from filters._kernels.simd.packing import WIDTH, count_packs
from filters._problem.problem import Problem
from filters._solver.setup.grid import count_steps
from filters._solver.setup.options import Options
from filters._solver.setup.stepping import Steps, Tolerance

LOCKSTEP = WIDTH  # so many cells of one batch take as long as one
_CHUNK_BYTES = 2**23  # of posteriors held at a time, if a whole pack of cells fits
_MOST_BYTES = 2**28  # and if not
_ARITHMETIC = ("add", "sub", "neg", "mul", "scale", "div", "sqrt", "abs", "min", "max", "lt", "le", "eq", "where")
_LIBRARY_CALL, _USUAL_OPERATIONS = 50, 5  # additions: in a function such as exp, and for a component of an unknown f
_JACOBIAN = 2  # times the work in f
_BLOCKS = 1.2  # a component's step under ek1_block, over that under ek1_diagonal
_ALONE = 0.3  # a lone cell of coupled components spreads its covariance over the lanes: its step, over that of a pack
_DISCRETISING = 25  # a rate matrix, over the rest of a step; it is 10 to 70


def cells_at_once(problem: Problem, steps: Steps) -> int:
    """How many cells to give `measure`."""
    if isinstance(steps, Tolerance):
        return WIDTH
    cell_bytes = 16 * (count_steps(problem.t_span, steps) + 1) * problem.dimension
    return _CHUNK_BYTES // cell_bytes // WIDTH * WIDTH or min(max(_MOST_BYTES // cell_bytes, 1), WIDTH)


def expected_steps(q: int, rtol: float, max_steps: int) -> int:
    """A guess, from the order alone: a stiff problem takes twenty times as many."""
    return min(round(60 * rtol ** (-1 / (q + 1))), max_steps)


def operations_in(problem: Problem) -> int:
    """The work in f, in additions; 0 if it runs in Python."""
    steps = problem._field.program.steps if isinstance(problem._field, CompiledField) else ()
    return sum(1 if step[0] in _ARITHMETIC else _LIBRARY_CALL for step in steps if step[0] not in LEAVES)


def step_nanoseconds(
    d: int,
    q: int,
    options: Options,
    coupled: bool = False,
    follows: bool = False,
    operations: int = 0,
    *,
    alone: bool = False,
) -> float:
    """One step of a pack, or of a cell `alone`. A `coupled` prior has a rate matrix, which perhaps `follows` J."""
    renews, dense = follows or (coupled and options.componentwise), coupled or options.method == "ek1"
    n, shares = (q + 1) * (d if dense else 1), dense or (options.method == "ek0" and not options.componentwise)
    covariance = (1 if shares else d) * (30 * n + 4 * n**2 + 0.8 * n**3)
    covariance *= 1 + 3 * options.smooth + 0.5 * options.dynamic + _DISCRETISING * renews
    if options.method == "ek1_block":
        covariance *= _BLOCKS
    elif alone and dense and d > 1:
        covariance *= _ALONE
    field = (operations or _USUAL_OPERATIONS * d) * (1 + _JACOBIAN * ((options.method != "ek0") + follows))
    return covariance + 6 * d * (q + 3) + field


def estimate_seconds(problem: Problem, nanoseconds: float, options: Options, steps: float, cells: int) -> float:
    steps *= 1 + 2 * options.checked
    seconds = 4e-4 + count_packs(cells) * (steps + 10) * nanoseconds * 1e-9
    if problem.estimated:
        seconds += cells * steps * 2e-5 * (1 if options.method == "ek0" else 2 + problem.dimension * problem.order)
    return seconds

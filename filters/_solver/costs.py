"""What solves take, before they are made. Times are good to a factor of about three, on a core of 2021."""

from filters._kernels.packing import WIDTH, count_packs
from filters._problem.problem import Problem
from filters._solver.grid import count_steps
from filters._solver.options import Options
from filters._solver.stepping import Steps, Tolerance

LOCKSTEP = WIDTH  # so many cells of one batch take as long as one
_CHUNK_BYTES = 2**23  # of posteriors held at a time, if a whole pack of cells fits
_MOST_BYTES = 2**28  # and if not


def cells_at_once(problem: Problem, steps: Steps) -> int:
    """How many cells to give `measure`."""
    if isinstance(steps, Tolerance):
        return WIDTH
    cell_bytes = 16 * (count_steps(problem.t_span, steps) + 1) * problem.dimension
    return _CHUNK_BYTES // cell_bytes // WIDTH * WIDTH or min(max(_MOST_BYTES // cell_bytes, 1), WIDTH)


def expected_steps(q: int, rtol: float, max_steps: int) -> int:
    """A guess, from the order alone: a stiff problem takes twenty times as many."""
    return min(round(60 * rtol ** (-1 / (q + 1))), max_steps)


def step_nanoseconds(d: int, q: int, options: Options, coupled: bool = False, follows: bool = False) -> float:
    """One step of a pack. The prior is `coupled` if it has a rate matrix, which `follows` the Jacobian or not."""
    coupled = coupled or options.method == "ek1"
    n, groups = (q + 1) * (d if coupled else 1), d if options.method == "ek1_diagonal" and not coupled else 1
    covariance = groups * (30 * n + 4 * n**2 + 0.8 * n**3)
    covariance *= 1 + 3 * options.smooth + 0.5 * (options.calibration == "dynamic") + 6 * follows
    return covariance + 6 * d * (q + 3)


def estimate_seconds(problem: Problem, nanoseconds: float, options: Options, steps: float, cells: int) -> float:
    seconds = 4e-4 + count_packs(cells) * (steps + 10) * nanoseconds * 1e-9
    if problem.estimated:
        seconds += cells * steps * 2e-5 * (1 if options.method == "ek0" else 2 + problem.dimension * problem.order)
    return seconds

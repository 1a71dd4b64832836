"""What solves take, before they are made."""

from filters._kernels.packing import WIDTH, count_packs
from filters._problem.problem import Problem
from filters._solver.grid import count_steps
from filters._solver.options import Options

LOCKSTEP = WIDTH  # so many cells of one batch take as long as one
_CHUNK_BYTES = 2**23  # of posteriors held at a time, if a whole pack of cells fits
_MOST_BYTES = 2**28  # and if not


def cells_at_once(problem: Problem, h: float) -> int:
    """How many cells to give `measure`."""
    cell_bytes = 16 * (count_steps(problem.t_span, h) + 1) * problem.dimension
    return _CHUNK_BYTES // cell_bytes // WIDTH * WIDTH or min(max(_MOST_BYTES // cell_bytes, 1), WIDTH)


def estimate_seconds(problem: Problem, q: int, coupled: bool, h: float, options: Options, cells: int) -> float:
    """Good to a factor of about three, on a core of 2021. `coupled` says that the prior has a rate matrix."""
    d, steps = problem.dimension, count_steps(problem.t_span, h)
    coupled = coupled or options.method == "ek1"
    n, groups = (q + 1) * (d if coupled else 1), d if options.method == "ek1_diagonal" and not coupled else 1
    covariance = groups * (30 * n + 4 * n**2 + 0.8 * n**3)
    covariance *= 1 + 3 * options.smooth + 0.5 * (options.calibration == "dynamic")
    seconds = 4e-4 + count_packs(cells) * (steps + 10) * (covariance + 6 * d * (q + 3)) * 1e-9
    if problem.estimated:
        seconds += cells * steps * 2e-5 * (1 if options.method == "ek0" else 2 + d * problem.order)
    return seconds

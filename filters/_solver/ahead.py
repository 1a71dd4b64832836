"""Has the longest compile of a study done on another core, while its references and priors get their own kernels."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from filters._priors.priors import Prior
from filters._problem.problem import Problem
from filters._solver.options import Options
from filters._solver.plan import make_plan
from filters._solver.stepping import Steps, Tolerance


@contextmanager
def compiling_ahead(problem: Problem, prior: Prior, steps: Steps, options: Options) -> Iterator[None]:
    """Within this, a second process compiles the loop that `measure` needs for these, unless it is cached."""
    if isinstance(steps, Tolerance):  # that loop holds the priors' kernel too, which leaves little to do meanwhile
        yield
        return
    from filters._kernels.errors import measure_errors  # imports Numba
    from filters._solver.equal_passes import EqualPasses

    plan = make_plan(problem, prior, steps, options, for_study=True)
    passes = EqualPasses(plan, plan.n * options.smooth)
    with passes.compiling_ahead():
        # The kernels that follow the loop are called on nothing, so that they are compiled beside it and not after.
        passes.outcome()
        measure_errors(np.empty((0, 2, 1)), np.empty((0, 2, 1)), np.empty((2, 1)), np.ones(1))
        yield

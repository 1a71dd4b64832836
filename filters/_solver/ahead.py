"""Has the longest compile of a study done on another core, while its references and priors get their own kernels."""

from contextlib import AbstractContextManager, nullcontext

from filters._priors.priors import Prior
from filters._problem.problem import Problem
from filters._solver.options import Options
from filters._solver.plan import make_plan
from filters._solver.stepping import Steps, Tolerance


def compiling_ahead(problem: Problem, prior: Prior, steps: Steps, options: Options) -> AbstractContextManager[None]:
    """Within this, a second process compiles the loop that `measure` needs for these, unless it is cached."""
    if isinstance(steps, Tolerance):  # that loop holds the priors' kernel too, which leaves little to do meanwhile
        return nullcontext()
    from filters._solver.equal_passes import EqualPasses  # imports Numba

    plan = make_plan(problem, prior, steps, options, thrifty=True)
    return EqualPasses(plan, plan.n * options.smooth).compiling_ahead()

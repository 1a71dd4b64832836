"""A problem as other solvers take it."""

from collections.abc import Callable

import numpy as np

from filters._equations.first_order import FirstOrder
from filters._input.checks import NotApplicable
from filters._problem.problem import Problem


def first_order(problem: Problem) -> FirstOrder:
    return FirstOrder(problem._field, problem._start, problem.t_span)


def closed_form(problem: Problem) -> Callable[[np.ndarray], np.ndarray] | None:
    """From times to the given solution, (time, component)."""
    return None if problem._solution is None else problem._closed_form


def linear_rate(problem: Problem) -> np.ndarray:
    """If x⁽ᵏ⁾ = L x⁽ᵏ⁻¹⁾, then x⁽ᑫ⁺¹⁾ = L x⁽ᑫ⁾: so the Jacobian is that by the highest derivative in f."""
    if problem.linear_part is not None:
        return problem.linear_part
    with np.errstate(all="ignore"):
        jacobian = problem._field.jacobian()(problem.t_span[0], problem.x0.ravel()).toarray()
    rate = jacobian[:, -problem.dimension :]
    if not np.isfinite(rate).all():
        raise NotApplicable("The Jacobian is not finite at the start; give the problem a linear_part.")
    return rate

"""The rate matrix that suits a problem."""

import numpy as np

from filters._input.checks import NotApplicable
from filters._problem.problem import Problem


def linear_rate(problem: Problem) -> np.ndarray:
    """If x⁽ᵏ⁾ = L x⁽ᵏ⁻¹⁾, then x⁽ᑫ⁺¹⁾ = L x⁽ᑫ⁾: so the Jacobian is that by the highest derivative in f."""
    if problem.linear_part is not None:
        return problem.linear_part
    with np.errstate(all="ignore"):
        jacobian = problem._field.jacobian()(problem.t_span[0], problem._start.ravel()).toarray()
    rate = jacobian[:, -problem.dimension :]
    if not np.isfinite(rate).all():
        raise NotApplicable("The Jacobian is not finite at the start; give the problem a linear_part.")
    return rate

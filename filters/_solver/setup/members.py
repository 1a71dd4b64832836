"""The `params` and `initial` of a solve."""

from typing import Any

import numpy as np

from filters._problem.problem import Problem
from filters._solver.setup.plan import Plan
from filters._solver.setup.start import Members

_CHECKED_MEMBERS, _CHECKED_POINTS = 4, 8  # a fitting loop must not wait for more


def members_of(problem: Problem, params: Any, initial: Any) -> tuple[Problem, Members, bool]:
    """And whether any value is an array. The problem is traced again if that is the only way to change a param."""
    if params is None and initial is None:
        return problem, Members.of(problem), False
    values, starts = problem._members(params, initial)
    batched = any(np.ndim(value) for table in (params, initial) for value in (table or {}).values())
    names, field = list(problem.params), problem._field
    fixed = {names[i]: values[:, i] for i in field.fixed if (values[:, i] != field.params[i]).any()}
    if varied := [name for name, own in fixed.items() if (own != own[0]).any()]:
        raise ValueError(
            f"params: the function needs {varied[0]!r} as a plain number, as an index or for compiled code, so it "
            "cannot differ between members. Solve for each of its values in turn."
        )
    if fixed:
        problem = problem.replace(params={name: own[0] for name, own in fixed.items()})
    return problem, Members(problem._field.with_params(values), starts), batched


def check_members(plan: Plan, t: np.ndarray, mean: np.ndarray) -> None:
    """A function's trace was held to it for its own params and start. Here it is, briefly, for some of the others."""
    if (source := plan.problem._source) is None:
        return
    mean = mean.reshape(plan.cells, -1, plan.problem.dimension)
    t, count = np.broadcast_to(t, mean.shape[:2]), len(plan.members.starts)
    sizes = np.nan_to_num(np.fmax.reduce(np.abs(mean[:count]), axis=(1, 2)))
    for cell in dict.fromkeys(sizes.argsort()[np.linspace(0, count - 1, _CHECKED_MEMBERS).astype(int)].tolist()):
        member, reached = plan.members.part(slice(cell, cell + 1)), np.flatnonzero(np.isfinite(mean[cell, :, 0]))
        points = reached[:: -(len(reached) // _CHECKED_POINTS + 1)]
        states = np.c_[mean[cell, points], np.tile(member.starts[0, 1:].ravel(), (len(points), 1))]
        if source.belies(member.field, t[cell, points], states):
            raise ValueError(
                f"The compiled trace of f gives other values than f does{f', for member {cell}' * (count > 1)}. "
                "Solve problem.replace(params=..., initial=...), which checks it again, and can do without."
            )

"""The one door through which `pipeline` reaches what is not public. It changes between releases.

The contract:

- `pipeline` imports the public names and this module, and touches no underscored member of what it gets.
- `measure` gives a cell the same bits in any batch, thread or process, for as long as `SOLVER_VERSION` stays.
  It raises `NotApplicable` for a combination with no meaning. What goes wrong in one cell is in its result.
- Problems with equal definitions give equal cells, unless the definition holds a fingerprint in place of a program.
  `from_definition` runs no code.
- Whatever is a fact about solvers (cost, size limits, options) is asked for here, and not restated.
- Importing this does not import Numba.
"""

from filters._equations.fields import CompiledField
from filters._equations.schedule.switches import SWITCHES
from filters._equations.text.system import read_number, state_names
from filters._input.checks import NotApplicable, finite_number, in_full, positive_number, whole_number
from filters._input.limits import DIVERGED_ABOVE, MAX_Q
from filters._input.spelling import suggest
from filters._kernels.compiler.notice import announce_compile, announcing_through
from filters._priors.polynomial import read_polynomial
from filters._priors.priors import Prior, identify
from filters._problem.definition import from_definition, jump_times, to_definition
from filters._problem.discrete import discrete_values
from filters._problem.linear_part import linear_rate
from filters._problem.problem import Problem
from filters._reference.baselines import BASELINES, measure_baseline
from filters._reference.character import Character, find_character
from filters._reference.reference import Reference, compute_reference
from filters._solver.setup.grid import count_steps, grid_times
from filters._solver.setup.options import CALIBRATIONS, INITS, METHODS, Options, default_calibration
from filters._solver.setup.plan import check_size, check_switches
from filters._solver.setup.start import neglected_components, start_note
from filters._solver.setup.stepping import (
    DEFAULT_MAX_STEPS,
    Steps,
    Tolerance,
    checked_max_steps,
    checked_rtol,
    default_atol_ratios,
    per_component,
)
from filters._solver.studies.costs import (
    LOCKSTEP,
    cells_at_once,
    estimate_seconds,
    expected_steps,
    operations_in,
    step_nanoseconds,
)
from filters._solver.studies.measuring import Measured, Points, kept_points, measure
from filters._solver.version import SOLVER_VERSION


def plain_values(problem: Problem) -> dict[tuple[str, str], bool]:
    """For each value that is a number and not text, whether it is a quantity, and no stoichiometry, flag or count.

    A key is the keyword of `Problem.replace` and the name under it.
    """
    values, discrete = problem._values, discrete_values(problem)
    tables = zip(("params", "initial"), values.positions, strict=True)
    return {(kind, name): i not in discrete for kind, at in tables for name, i in at.items() if i not in values.texts}


def has_switches(problem: Problem) -> bool:
    """Whether f jumps or has a kink at some time of the span, as far as can be known."""
    return bool(len(problem._field.switches(problem.t_span)))


def has_resting(problem: Problem) -> bool:
    """Whether f never moves some component."""
    return bool(problem._resting.any())


def is_smooth(problem: Problem) -> bool:
    """Whether it has no event, and f no switch of any kind, and no root or logarithm that ends at 0."""
    names = {step[0] for step in problem._field.program.steps} if isinstance(problem._field, CompiledField) else None
    return names is not None and not problem._events and names.isdisjoint((*SWITCHES, "pow", "sqrt", "log"))

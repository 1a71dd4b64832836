"""An initial value problem."""

import copy
import dataclasses
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from filters._equations.fields import CompiledField
from filters._equations.programs.program import Program
from filters._equations.schedule.events import Events, Timetable, std_after
from filters._equations.text.system import plain_name, read_system, split_equations, state_names
from filters._functions.black_box import BlackBoxField
from filters._functions.intake import Source, best_field, moved_field, take_in
from filters._input.checks import in_full, whole_number
from filters._input.limits import MAX_Q
from filters._problem import arguments as inputs
from filters._problem.arguments import checked_span
from filters._problem.events import read_events, written_events
from filters._problem.values import Values

Solution = str | Sequence[str] | Mapping[str, str] | Callable[[Any], ArrayLike]
EventList = Sequence[Mapping[str, Any]]
_AFTER_ULPS = 4  # of an event's time: by then a formula has jumped, however it rounds and whether it says > or >=


@dataclass(frozen=True, init=False, eq=False)
class Problem:
    """The ODE x⁽ᵏ⁾ = f(t, x, …, x⁽ᵏ⁻¹⁾) of order k, with its start and its span.

    `f` is as for SciPy's `solve_ivp`, `args` included. With `order=2` it is f(t, x, dx) and `x0` is [x, dx].

    >>> Problem(lambda t, x: -x, x0=[1.0], t_span=(0, 10))

    `x0_std` makes the start uncertain, `linear_part` is the matrix L of a field L x + g(t, x), and `solution`
    is the closed form: a function of t, or a text for each component. `events` set the state at given times, as in
    `[{"at": [12, 24], "set": {"x0": "x0 + 100"}}]`.
    """

    components: tuple[str, ...]
    order: int
    t_span: tuple[float, float]
    x0: np.ndarray  # (d,), or (order, d) for a higher order
    x0_std: np.ndarray = field(repr=False)  # the same shape
    linear_part: np.ndarray | None = field(repr=False)

    _field: CompiledField | BlackBoxField = field(repr=False)
    _equations: tuple[str, ...] | None = field(repr=False)
    _params: dict[str, float] = field(repr=False)
    _values: Values = field(repr=False)  # the params and initial values, with the text of those that follow others
    _events: Events = field(repr=False)
    _acting_at_start: list[tuple[int, Any]] = field(repr=False)
    _start: np.ndarray = field(repr=False)  # (order, d): x0 after the events at t0
    _start_std: np.ndarray = field(repr=False)
    _solution: Program | BlackBoxField | None = field(repr=False)
    _given: dict[str, Any] = field(repr=False)  # as written, so that text follows a change of parameters
    _source: Source | None = field(default=None, repr=False)  # the function behind `_field`
    _stoichiometries: frozenset[str] = field(default=frozenset(), repr=False)  # by name, of a model in SBML

    def __init__(
        self,
        f: Callable[..., ArrayLike],
        x0: ArrayLike,
        t_span: Sequence[float],
        *,
        order: int = 1,
        args: Sequence[Any] | None = (),
        components: Sequence[str] | None = None,
        x0_std: ArrayLike | Mapping[str, float] | None = None,
        linear_part: ArrayLike | None = None,
        solution: Solution | None = None,
        events: EventList | None = None,
    ) -> None:
        if not callable(f):
            raise ValueError(f"f: expected a function, received {f!r}. Text goes to Problem.from_equations.")
        order = whole_number("order", order, 1, MAX_Q)
        start = inputs.start_array(x0, order)
        names = inputs.component_names(components, start.shape[1])
        source, params = take_in(f, args, start, checked_span(t_span))
        object.__setattr__(self, "_source", source)
        self._define(
            best_field(source, start, checked_span(t_span)), names, None, params,
            initial=dict(zip(state_names(names, order), start.ravel().tolist(), strict=True)),
            t_span=t_span, x0_std=x0_std, linear_part=linear_part, solution=solution, events=events,
        )  # fmt: skip

    @classmethod
    def from_equations(
        cls,
        equations: str | Sequence[str],
        initial: Mapping[str, float | str],
        t_span: Sequence[float],
        params: Mapping[str, float | str] | None = None,
        *,
        x0_std: ArrayLike | Mapping[str, float] | None = None,
        linear_part: ArrayLike | None = None,
        solution: Solution | None = None,
        events: EventList | None = None,
    ) -> Self:
        """A problem from text, all of one order. A line with no derivative names an expression.

        Parameters, initial values and `linear_part` may be text in the params.

        >>> Problem.from_equations("x'' = -k*x", initial={"x": 1, "x'": 0}, t_span=(0, 10), params={"k": 4})
        """
        values, texts = inputs.sorted_params(params), split_equations(equations)
        firsts = {name: values.pop(name) for name in list(values) if name in inputs.differentiated_names(texts)}
        system = read_system(texts, tuple(values))
        vector_field = CompiledField(system.program, system.order)
        if changing := sorted(firsts.keys() - _constant_components(vector_field, system.components)):
            raise ValueError(f"{changing[0]!r} is both a variable and a parameter.")
        initial = inputs.given_once(firsts, inputs.by_state_name("initial", initial, system.components, system.order))
        problem = cls.__new__(cls)
        problem._define(
            vector_field, system.components, texts, values,
            initial=initial, t_span=t_span, x0_std=x0_std, linear_part=linear_part, solution=solution, events=events,
        )  # fmt: skip
        return problem

    @classmethod
    def from_sbml(
        cls,
        path: str | os.PathLike[str],
        t_span: Sequence[float],
        params: Mapping[str, float | str] | None = None,
        initial: Mapping[str, float | str] | None = None,
    ) -> Self:
        """A model in SBML, levels 1 to 3, as equations. `params` and `initial` change it, by its ids.

        A species is a concentration, or an amount if it has only substance units. What is not modelled is refused.
        """
        from filters._sbml.reading import blaming_file, read_sbml  # imports libSBML

        span = checked_span(t_span)
        params = inputs.checked_table("params", {} if params is None else params)
        initial = inputs.checked_table("initial", {} if initial is None else initial)
        with blaming_file(path):
            model = read_sbml(path, span, given=set(map(plain_name, [*params, *initial])))
        # A species that never changes is a parameter here, which the caller need not know.
        known = model.params | model.initial
        changes = inputs.given_once(
            inputs.by_known_name("parameter", params, known), inputs.by_known_name("initial value", initial, known)
        )
        params, initial = (
            {name: changes.get(name, own[name]) for name in own} for own in (model.params, model.initial)
        )
        with blaming_file(path):
            problem = cls.from_equations(model.equations, initial, span, params, events=model.events)
        object.__setattr__(problem, "_stoichiometries", model.stoichiometries)
        return problem

    def replace(
        self,
        *,
        params: Mapping[str, float | str] | None = None,
        initial: Mapping[str, float | str] | None = None,
        t_span: Sequence[float] | None = None,
        x0_std: ArrayLike | Mapping[str, float] | None = None,
        linear_part: ArrayLike | None = None,
        solution: Solution | None = None,
        events: EventList | None = None,
    ) -> Self:
        """A copy with some values changed. A new start, or new events, drop the old closed form.

        Equations are not compiled again. A function's trace or copy is checked again, along the new solution.
        """
        changed, firsts = self._split_params(params or {})
        values = self._values.written()[0] | changed
        new_initial = inputs.by_state_name("initial", initial or {}, self.components, self.order)
        new_initial = inputs.given_once(firsts, new_initial)
        given = self._given | {"initial": self._given["initial"] | new_initial}
        if events is not None:
            given["events"] = written_events(events, self.components, self.order, tuple(values))
        if any(given[name] != self._given[name] for name in ("initial", "events")) or (
            t_span is not None and checked_span(t_span)[0] != self.t_span[0]
        ):
            given["solution"] = None
        if not isinstance(given["solution"], tuple) and values != self._values.written()[0]:
            given["solution"] = None  # a function of t does not follow the params, as text does
        others = {"t_span": t_span, "x0_std": x0_std, "linear_part": linear_part, "solution": solution}
        given |= {name: value for name, value in others.items() if value is not None}

        problem = copy.copy(self)
        problem._define(self._field, self.components, self._equations, values, **given)
        object.__setattr__(problem, "_source", self._source)
        if self._source is None and not self._equations and not self.estimated:
            _check_within_trace(self, problem.t_span)
        field, source = problem._field, self._source
        moved = problem.t_span != self.t_span or (problem._start != self._start).any()
        if fixed := [list(values)[i] for i in field.fixed if field.params[i] != self._field.params[i]]:
            if source is None:
                raise ValueError(
                    f"params: the function needs {fixed[0]!r} as a plain number, and a stored or pickled problem does "
                    "not keep its code. Make the Problem from the function again."
                )
        elif source and not moved and field.params != self._field.params:
            moved = source.belies(field, np.array(problem.t_span[:1]), problem._start.reshape(1, -1))
        if source and (moved or fixed):
            object.__setattr__(problem, "_field", moved_field(field, source, problem._start, problem.t_span))
        return problem

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_source": None}  # a compiled function travels without its code

    @property
    def dimension(self) -> int:
        return len(self.components)

    @property
    def params(self) -> Mapping[str, float]:
        return MappingProxyType(self._params)

    @property
    def estimated(self) -> bool:
        """Whether f could not be traced, so that its Jacobian and the initial derivatives are estimates."""
        return isinstance(self._field, BlackBoxField)

    @property
    def _timetable(self) -> Timetable:
        return self._events.timetable(tuple(self._params.values()), self.t_span)

    @property
    def _constants(self) -> tuple[str, ...]:
        return _constant_components(self._field, self.components)

    @property
    def _resting(self) -> np.ndarray:
        """Over the components: those that f never moves."""
        return self._field.resting(self._start, self._events)

    def _split_params(self, params: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """What is given under `params`: values of parameters, and first values of the components that stand for one."""
        params = inputs.checked_table("params", params)
        if params.keys() <= self._params.keys():  # as in a fitting loop, which must not wait
            return dict(params), {}
        known = dict.fromkeys([*self._params, *self._constants])
        if changing := [name for name in params if name in self.components and name not in known]:
            raise ValueError(
                f"Unknown parameter {changing[0]!r}. It is a component that changes, so give its start under initial."
            )
        named = inputs.by_known_name("parameter", params, known)
        return {name: named.pop(name) for name in list(named) if name in self._params}, named

    def _members(self, params: Any = None, initial: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The params (m, P), and the starts (m, order, d) after the events at t0, as `replace` would give each.

        The arguments map names to numbers, or to arrays of one length m.
        """
        of_params, of_states = self._values.positions
        changed, firsts = self._split_params({} if params is None else params)
        initial = inputs.checked_table("initial", {} if initial is None else initial)
        initial = inputs.given_once(firsts, inputs.by_known_name("initial value", initial, of_states))
        given = {of_params[name]: value for name, value in changed.items()}
        given |= {of_states[name]: value for name, value in initial.items()}
        table, count, t0 = self._values.following(given), len(self._params), self.t_span[0]
        if self._events:
            columns = table[0].tolist() if len(table) == 1 else list(table.T.copy())
            timing, acting = self._events.timing_params, self._acting_at_start
            if timing and (table[:, timing] != self._values.numbers[list(timing)]).any():
                acting = self._events.acting_at(t0, columns)
            after = self._events.applied(acting, t0, columns[count:], columns)
            for i in self._events.targets if acting else ():
                table[:, count + i] = after[i]
            if not np.isfinite(table).all():
                name = self._values.states[np.argwhere(~np.isfinite(table))[0, 1] - count]
                raise ValueError(f"events: at the start, t = {t0:g}, they set {name} to a value that is not finite.")
        return table[:, :count].copy(), table[:, count:].copy().reshape(len(table), self.order, -1)

    def _closed_form(self, times: np.ndarray) -> np.ndarray:
        """The given solution, (time, component). At an event's time, it is the one after it."""
        if self._events:
            jumps = np.r_[self._timetable.times, self.t_span[: bool(self._acting_at_start)]]
            times = times + np.isin(times, jumps) * _AFTER_ULPS * np.spacing(np.abs(times))
        if isinstance(self._solution, BlackBoxField):
            solution = self._solution.function()
            return np.array([solution(t, self._start[0]) for t in times]).reshape(-1, self.dimension)
        assert self._solution is not None
        columns = self._solution.evaluate(times, (), list(self._params.values()))
        return np.stack([np.broadcast_to(column, times.shape) for column in columns], axis=1, dtype=float)

    def _define(
        self, vector_field: CompiledField | BlackBoxField, components: tuple[str, ...],
        equations: tuple[str, ...] | None, params: dict[str, Any], **given: Any,
    ) -> None:  # fmt: skip
        assign = functools.partial(object.__setattr__, self)
        order, d = vector_field.order, len(components)
        shape = (d,) if order == 1 else (order, d)
        given["initial"] = inputs.ordered_initial(given["initial"], components, order)
        values = Values.read(params, given["initial"], equations or (), checked_span(given["t_span"])[0])
        params = dict(zip(params, values.numbers.tolist(), strict=False))
        vector_field = dataclasses.replace(vector_field, params=tuple(params.values()))
        given["events"] = written_events(given["events"], components, order, values.params)
        assign("components", components)
        assign("order", order)
        assign("t_span", checked_span(given["t_span"]))
        assign("x0", values.numbers[len(params) :].reshape(shape))
        assign("x0_std", inputs.initial_stds(given["x0_std"], components, order, params).reshape(shape))
        assign("linear_part", inputs.linear_matrix(given["linear_part"], d, params))
        given["solution"] = inputs.solution_source(given["solution"], components, self.t_span)
        assign("_solution", inputs.solution_program(given["solution"], params, equations or ()))
        assign("_field", vector_field)
        assign("_equations", equations)
        assign("_params", params)
        assign("_values", values)
        assign("_events", read_events(given["events"], equations or (), values.states, values.params))
        self._begin()
        # Copies, since the caller may go on to change what it gave.
        assign(
            "_given",
            given | {name: copy.deepcopy(given[name]) for name in ("t_span", "x0_std", "linear_part")},
        )
        if self._solution is not None:
            inputs.check_solution_start(self._closed_form(np.array(self.t_span[:1]))[0], self._start[0], components)

    def _begin(self) -> None:
        """Applies the events at t0."""
        params, t0, std = tuple(self._params.values()), self.t_span[0], self.x0_std.ravel()
        if self._events:
            self._events.timetable(params, self.t_span)  # refuses too many
        acting = self._events.acting_at(t0, params)
        object.__setattr__(self, "_acting_at_start", acting)
        if acting and std.any():
            std = std_after(self._events.composed([i for i, _ in acting]), t0, self.x0.ravel(), params, std)
        for name, array in (("_start", self._members()[1][0]), ("_start_std", std.reshape(self.order, -1))):
            array.flags.writeable = False
            object.__setattr__(self, name, array)


def _constant_components(vector_field: CompiledField | BlackBoxField, components: Sequence[str]) -> tuple[str, ...]:
    """Those with k' = 0. That is the form of a parameter that events set, so `params` may give their first values."""
    if not isinstance(vector_field, CompiledField):
        return ()
    steps, outputs = vector_field.program.steps, vector_field.program.outputs
    return tuple(name for name, output in zip(components, outputs, strict=True) if steps[output] == ("const", 0))


def _check_within_trace(problem: Problem, t_span: tuple[float, float]) -> None:
    """A trace gives NaN at times for which it could not follow its function, and that function is not at hand."""
    assert isinstance(problem._field, CompiledField)
    (start, end), slack = problem.t_span, 1e-12 * max(map(abs, problem.t_span))
    has_gaps = any(step[0] == "const" and np.isnan(step[1]) for step in problem._field.program.steps)
    if has_gaps and (t_span[0] < start - slack or t_span[1] > end + slack):
        raise ValueError(
            f"t_span: the function was traced for [{in_full(start)}, {in_full(end)}] alone, and a stored or pickled "
            "problem does not keep its code. Make the Problem from the function again."
        )

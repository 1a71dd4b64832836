"""What a formula does in time: its derivative, and the times at which it turns true."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from filters._equations.programs.program import LEAVES, Builder, Program, Step, Symbol, operands
from filters._equations.schedule.switches import SAME_TIME
from filters._equations.text.scope import Scope, Text
from filters._sbml.formulas import NAME, Formula, Writer

_COMPARISONS = ("lt", "le", "eq")
_JUMPING = (*_COMPARISONS, "floor", "sign", "mod")
_MOST_COMPARISONS = 100  # with time, in one trigger: each is held against all the others
_NEVER = -1e300  # a time before any span
# Times up to SAME_TIME apart act as one. With this delay after c, each time between the two is one with c or with the
# later time, and none is one with both.
_DELAY_ULPS = 2 * SAME_TIME + 1
# 0 has no last place. This is far below the times of any model, and yet a step's variance does not underflow with it.
_DELAY_AT_ZERO = 1e-24
_ROUNDS_TO_ONE_ULP = 0.625 * 2.0**-52  # this share of any double is from 0.625 to 1.25 units in its last place
_BEYOND_THE_DELAY = 1 + 2.0**-43  # a factor that makes a time larger by more than the delay
_NOT_FIXED = "its trigger is not a fixed time, such as time >= 5, and only those are supported."


class _Crossing(NamedTuple):
    """Of the difference between the sides of a comparison."""

    root: Symbol
    slope: Symbol  # a parameter may make it 0
    offset: Symbol  # at time 0


class Rises(NamedTuple):
    """The times when a trigger turns true, as numbers or text."""

    just_after: list[float | str]  # as for time > 5, which is still false at 5
    exactly: list[float | str]  # as for time >= 5


def time_derivative(
    formula: Formula, writer: Writer, drifting: Collection[str], rate: Callable[[str], Formula]
) -> Formula:
    program, names = _program(formula, {}, writer)
    builder, slopes = Builder(program.steps), list[Symbol]()
    for position, step in enumerate(program.steps):
        moving = [(i, slopes[source]) for i, source in enumerate(operands(step)) if slopes[source].constant != 0]
        if step[0] == "x" and names[step[1]] in drifting and names[step[1]] != writer.time.text:
            names.append(rate(names[step[1]]).text)
            slopes.append(builder.symbol("x", len(names) - 1))
        elif not moving:
            slopes.append(builder.wrap(step[0] == "x" and names[step[1]] == writer.time.text))
        elif step[0] in _JUMPING:
            raise ValueError("it may jump, by piecewise, rounding or a comparison. That is not supported.")
        elif step[0] == "where":
            slopes.append(Symbol(builder, step[1]).apply("where", slopes[step[2]], slopes[step[3]]))
        else:
            slopes.append(builder.wrap(sum(builder.partial(position, i) * slope for i, slope in moving)))
    return writer.of_symbol(slopes[program.outputs[0]], names)


def rises(
    trigger: Formula, timed: Mapping[str, Formula], writer: Writer, t_span: tuple[float, float], was_true: bool
) -> Rises:
    """When a trigger turns true, from t0 on.

    It uses constants, time and the `timed` named expressions alone. Each of its comparisons with time changes at one
    time, and it is worked out before, at and after each of those.
    """
    program, names = _program(trigger, timed, writer)
    builder = Builder(program.steps)
    lines, crossings = _crossings(program, builder, names.index(writer.time.text))

    def holds(time: Symbol, side: int) -> Symbol:
        values: dict[int, Symbol] = {}
        for position, step in enumerate(program.steps):
            if position in crossings:
                root, slope, offset = crossings[position]
                lead = builder.wrap(0) if root.position == time.position else time - root
                is_past = lead.apply("where", lead, side) if side else lead
                values[position] = slope.apply("where", is_past * slope, offset).apply(step[0], 0)
            elif step[0] in LEAVES:
                values[position] = Symbol(builder, position)
            elif position not in lines:
                values[position] = values[step[1]].apply(step[0], *(values[i] for i in step[2:]))
        return values[program.outputs[0]]

    start, roots = builder.wrap(t_span[0]), list({root.position: root for root, *_ in crossings.values()}.values())
    just_after, exactly = [], [] if was_true else [(holds(start, 0), start)]
    for i, root in enumerate(roots):
        before, then, after = (holds(root, side) for side in (-1, 0, 1))
        is_new = builder.wrap(1)
        for other in roots[:i]:
            is_new *= 1 - root.apply("eq", other)
        exactly.append((is_new * before.apply("lt", then) * start.apply("lt", root), root))
        just_after.append((is_new * then.apply("lt", after) * start.apply("le", root), _just_after(root)))

    def written(found: list[tuple[Symbol, Symbol]]) -> list[float | str]:
        times = [acts.apply("where", time, _NEVER) for acts, time in found if acts.constant != 0]
        return [writer.of_symbol(time, names).text if time.constant is None else time.constant for time in times]

    return Rises(written(just_after), written(exactly))


def _just_after(time: Symbol) -> Symbol:
    """It depends on the time alone. The unit is that beyond the delay, which may pass a power of 2."""
    size = time.apply("abs") * _BEYOND_THE_DELAY
    ulp = size + size * _ROUNDS_TO_ONE_ULP - size
    return time + (_DELAY_ULPS * ulp).apply("max", _DELAY_AT_ZERO)


def _crossings(program: Program, builder: Builder, time: int) -> tuple[set[int], dict[int, _Crossing]]:
    """The steps that are linear in time, and the comparisons of those."""
    lines: dict[int, tuple[Symbol, Symbol]] = {}  # the value at time 0, and the slope
    crossings, stepping = {}, set[int]()
    for position, step in enumerate(program.steps):
        sources = operands(step)
        if step == ("x", time):
            lines[position] = builder.wrap(0), builder.wrap(1)
        elif not any(i in lines for i in sources):
            stepping.update([position] * any(i in stepping for i in sources))
        elif any(i in stepping for i in sources):
            raise ValueError(_NOT_FIXED)
        else:
            sides = [lines.get(i) or (Symbol(builder, i), builder.wrap(0)) for i in sources]
            (a, a_slope), (b, b_slope) = sides[0], sides[-1]
            if step[0] in _COMPARISONS:
                root = (b - a) / (a_slope - b_slope) if sources[0] in lines else (a - b) / b_slope
                crossings[position] = _Crossing(root, a_slope - b_slope, a - b)
                stepping.add(position)
            elif step[0] in ("add", "sub"):
                lines[position] = a.apply(step[0], b), a_slope.apply(step[0], b_slope)
            elif step[0] == "neg":
                lines[position] = -a, -a_slope
            elif step[0] in ("mul", "div") and sources[1] not in lines:
                lines[position] = a.apply(step[0], b), a_slope.apply(step[0], b)
            elif step[0] == "mul" and sources[0] not in lines:
                lines[position] = a * b, a * b_slope
            else:
                raise ValueError(_NOT_FIXED)
    if len(crossings) > _MOST_COMPARISONS:
        raise ValueError(f"its trigger compares time more often than the limit of {_MOST_COMPARISONS} times.")
    return set(lines), crossings


def _program(formula: Formula, inlined: Mapping[str, Formula], writer: Writer) -> tuple[Program, list[str]]:
    """With time and every other name as an entry of x, and the names of those entries."""
    used = (name for each in (formula, *inlined.values()) for name in NAME.findall(each.text) if name in writer.taken)
    names = [writer.time.text, *dict.fromkeys(used)]
    steps: dict[str, Step] = {name: ("x", i) for i, name in enumerate(names)}
    scope = Scope(steps, {name: Text.of(f"in {name} =", each.text) for name, each in inlined.items()}, Builder())
    return scope.builder.finish([scope.read(Text.of("in", formula.text))]), names

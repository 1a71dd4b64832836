"""The times at which a program jumps or has a kink, whatever x does.

Interval arithmetic shows in which parts of the span a switch cannot change. The other parts are cut again, down to
neighbouring doubles. So no pulse is too brief to be found.
"""

import functools

import numpy as np

from filters._equations.calculus.intervals import Bounds, bounds_of, pieces_of
from filters._equations.programs.program import LEAVES, Program, operands
from filters._input.limits import MAX_SWITCHES

SWITCHES = ("sign", "abs", "floor", "lt", "le", "eq", "min", "max", "mod", "search", "isnan")
_PARTS = 8
_IN_DOUBT = 2**17  # parts; bounds that are never sharp, as those of t - t, would cut for ever
VALUES_AT_ONCE = 2**23
SAME_TIME = 64  # units in the last place
NO_SWITCHES = np.empty((0, 2))


class TooManySwitches(ValueError):
    def __init__(self) -> None:
        super().__init__(
            f"The equations switch, or events act, more often than the limit of {MAX_SWITCHES:,} times. Shorten t_span."
        )


def stretches(switches: np.ndarray, t_span: tuple[float, float]) -> np.ndarray:
    """For each stretch between switches, (end, first, last): f is smooth from `first` to `last`.

    Those miss the ends by a rounding error at most. A switch that near an end of the span begins no new stretch.
    """
    (t0, t1), (before, after) = t_span, switches.T
    at_start, at_end = same_time(t0, before), same_time(after, t1) & ~same_time(t0, before)
    inside = ~at_start & ~at_end
    first, last = min(after[at_start].max(initial=t0), t1), before[at_end].min(initial=t1)
    return np.c_[[*before[inside], t1], [first, *after[inside]], [*before[inside], last]]


def cut_at(stretches: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Stretches that also end at these times. Each part keeps what else was said of the whole."""
    ends = np.union1d(stretches[:, 0], times)
    return np.c_[ends, stretches[stretches[:, 0].searchsorted(ends), 1:]]


def apart_from(times: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The times that are more than a rounding error from all the others, which are in order."""
    reach = SAME_TIME * np.spacing(np.abs(times))
    return times[others.searchsorted(times - reach) == others.searchsorted(times + reach, side="right")]


def same_time(earlier: np.ndarray | float, later: np.ndarray | float) -> np.ndarray:
    size = np.maximum(np.maximum(np.abs(earlier), np.abs(later)), 1e-100)
    return np.subtract(later, earlier) <= SAME_TIME * np.spacing(size)


@functools.lru_cache(maxsize=32)
@np.errstate(all="ignore")
def find_switches(program: Program, params: tuple[float, ...], t_span: tuple[float, float]) -> np.ndarray:
    """(switch, 2): the last time before each and the first after it. Those a rounding error apart are one."""
    timed = switches_in_time(program)
    if not timed.outputs:
        return NO_SWITCHES
    parts, found, blunt = _ordinals(np.array([t_span], dtype=float)), [NO_SWITCHES], set[int]()
    is_counted = False
    while len(parts):
        parts = _cut(parts)
        if len(parts) > MAX_SWITCHES // 10 and not is_counted:
            _refuse_by_samples(timed, params, t_span)
            is_counted = True
        size = max(1, VALUES_AT_ONCE // len(timed.steps))
        judged = [_judge(timed, params, _times(parts[i : i + size])) for i in range(0, len(parts), size)]
        may_change, changes = (np.concatenate(masks, axis=1) for masks in zip(*judged, strict=True))
        blunt.update(
            np.flatnonzero((may_change & ~changes).sum(axis=1) > max(_IN_DOUBT, 8 * changes.any(axis=0).sum())).tolist()
        )
        may_change[list(blunt)] = False
        changed, smallest = changes.any(axis=0), parts[:, 1] - parts[:, 0] == 1
        starts, ends = _times(parts[changed]).T
        if (~same_time(ends[:-1], starts[1:])).sum() >= MAX_SWITCHES or len(ends) + sum(
            map(len, found)
        ) > 4 * MAX_SWITCHES:
            raise TooManySwitches
        found.append(_times(parts[changed & smallest]))
        parts = parts[(changed | may_change.any(axis=0)) & ~smallest]
    before, after = np.sort(np.concatenate(found), axis=0).T
    apart = np.flatnonzero(~same_time(after[:-1], before[1:]))
    if len(apart) >= MAX_SWITCHES:
        raise TooManySwitches
    return np.c_[before[[0, *(apart + 1)]], after[[*apart, -1]]] if len(before) else NO_SWITCHES


def variables_of(program: Program) -> list[set[str]]:
    """For each step, which of "t" and "x" it depends on."""
    leaves: list[set[str]] = []
    for step in program.steps:
        leaves.append({step[0]} & {"t", "x"} if step[0] in LEAVES else set().union(*(leaves[i] for i in step[1:])))
    return leaves


def switches_in_time(program: Program) -> Program:
    """The program whose outputs are those switches of this one that depend on t, and not on x."""
    variables = variables_of(program)
    return program.part([i for i, step in enumerate(program.steps) if step[0] in SWITCHES and variables[i] == {"t"}])


def mixed_comparisons(program: Program, outputs: tuple[int, ...]) -> list[int]:
    """The steps that compare something in both t and x, as far as the last of these outputs."""
    if ("t",) not in program.steps:
        return []
    variables, steps = variables_of(program), program.steps[: max(outputs) + 1]
    return [i for i, step in enumerate(steps) if step[0] in ("lt", "le") and variables[i] == {"t", "x"}]


def _refuse_by_samples(program: Program, params: tuple[float, ...], t_span: tuple[float, float]) -> None:
    """Most that have too many show it between times that are drawn at random, long before each could be placed."""
    (t0, t1), count, changes = t_span, 4 * MAX_SWITCHES, 0
    all_times = t0 + (t1 - t0) / count * (np.arange(count) + np.random.default_rng(0).random(count))
    for times in np.array_split(all_times, count * len(program.steps) // VALUES_AT_ONCE + 1):
        changes += (np.abs(np.diff(_pieces(program, params, times, times)[:, 0])) > 0).any(axis=0).sum()
    if changes > MAX_SWITCHES:
        raise TooManySwitches


def _pieces(program: Program, params: tuple[float, ...], start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Over (switch, 2, part): the first and the last smooth piece that it may be in."""
    bounds = list[Bounds]()
    for step in program.steps:
        if step[0] in LEAVES:
            value = params[step[1]] if step[0] == "param" else step[-1]
            bounds.append((start, end) if step[0] == "t" else (value, value))
        else:
            bounds.append(bounds_of(step[0], *(bounds[i] for i in step[1:])))
    steps = (program.steps[output] for output in program.outputs)
    return np.array([pieces_of(step[0], *(bounds[i] for i in operands(step))) for step in steps])


def _judge(program: Program, params: tuple[float, ...], parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over (switch, part): whether it may change there, and whether it differs at the two ends."""
    start, end = parts.T
    # Each part, and then its ends as parts of no length.
    pieces = _pieces(program, params, np.r_[start, start, end], np.r_[end, start, end])
    (low, at_start, at_end), high = np.split(pieces[:, 0], 3, axis=1), pieces[:, 1, : len(parts)]
    undefined = np.isnan(at_start) & np.isnan(at_end)
    return (low != high) & ~undefined, (at_start != at_end) & ~undefined


def _cut(parts: np.ndarray) -> np.ndarray:
    start, end = parts[:, :1], parts[:, 1:]
    length = end - start
    cuts = start + np.minimum(np.arange(_PARTS + 1, dtype=np.uint64) * (length // _PARTS + 1), length)
    cut = np.stack([cuts[:, :-1], cuts[:, 1:]], axis=-1).reshape(-1, 2)
    return cut[cut[:, 0] < cut[:, 1]]


def _ordinals(times: np.ndarray) -> np.ndarray:
    """Doubles, counted in their order. Cutting these reaches neighbours in 22 rounds, however near zero they are."""
    counts = np.abs(times).view(np.uint64)
    return np.where(times < 0, 2**63 - counts, 2**63 + counts)


def _times(ordinals: np.ndarray) -> np.ndarray:
    negative = ordinals < 2**63
    return np.where(negative, 2**63 - ordinals, ordinals - 2**63).view(float) * np.where(negative, -1, 1)

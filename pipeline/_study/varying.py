"""`vary` and `members`: the values that make a problem's neighbours."""

import math
import reprlib
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from filters import Problem
from filters._internal import in_full, plain_values, state_names, suggest, whole_number
from pipeline._messages.wording import listing
from pipeline._study import axes
from pipeline._study.limits import MAX_PROBLEMS, MAX_VARIED

FAMILY_KEYS = ("vary", "members")
DEFAULT_MEMBERS = 16
_SEED = 0  # Another would give other members, and stored families could not be extended.
MOST_LISTED = 20  # names, in a note on what is varied
_RANGE_KEYS = ("from", "to", "scale")

Place = tuple[str, str]  # the keyword of `Problem.replace`, and the name under it


@dataclass(frozen=True)
class _Range:
    start: float
    end: float
    log: bool = False

    def at(self, share: float) -> float:
        if self.log:
            return axes.rounded(math.copysign(abs(self.start) ** (1 - share) * abs(self.end) ** share, self.start))
        return axes.rounded(self.start * (1 - share) + self.end * share)


def count_members(vary: Any, members: Any) -> int:
    """With the problem as written."""
    if vary is None and members is not None:
        raise ValueError("members needs vary, which says how they differ, as in vary = 0.2.")
    if members is None:
        return 1 if vary is None else DEFAULT_MEMBERS
    return whole_number("members", axes.number("members", members), 2, MAX_PROBLEMS)


def draw(problem: Problem, vary: Any, n: int, swept: Mapping[str, float]) -> list[dict[str, dict[str, float]]]:
    """For each of n members but the first, the arguments of `problem.replace`. A larger n keeps the earlier ones."""
    from scipy.stats import qmc  # takes half a second

    # Sorted, so that the order in which they were written changes nothing.
    ranges = dict(sorted(_ranges(problem, vary, swept).items()))
    if len(ranges) > MAX_VARIED:
        raise ValueError(f"vary would change {len(ranges):,} values; the limit is {MAX_VARIED:,}. Name those to vary.")
    points = qmc.Sobol(len(ranges), seed=np.random.default_rng(_SEED)).random_base2(math.ceil(math.log2(n)))
    members = []
    for point in points[1:n].tolist():
        changes: dict[str, dict[str, float]] = {"params": {}, "initial": {}}
        for ((kind, name), bounds), share in zip(ranges.items(), point, strict=True):
            changes[kind][name] = bounds.at(share)
        members.append(changes)
    return members


def describe_share(problem: Problem, vary: Any, swept: Mapping[str, float]) -> str:
    """What a share for all values changes, and what it leaves. A table needs no such note, since it names them."""
    if isinstance(vary, Mapping):
        return ""
    varied, discrete = ([name for _, name in places] for places in _under_a_share(problem, swept))
    return f"vary changes {listing(varied, MOST_LISTED)}.{_left(discrete)}"


def _left(discrete: list[str]) -> str:
    return (
        f" It leaves what is used as a stoichiometry, a flag or a count: {listing(discrete, MOST_LISTED)}. "
        "To vary those, name them in a vary table."
    ) * bool(discrete)


def _values(problem: Problem) -> dict[Place, float]:
    starts = zip(state_names(problem.components, problem.order), problem.x0.ravel().tolist(), strict=True)
    values = {("params", name): value for name, value in problem.params.items()}
    return values | {("initial", name): value for name, value in starts}


def _swept_places(problem: Problem, swept: Mapping[str, float]) -> set[Place]:
    """A swept name that is no parameter's is that of a constant component."""
    names = set(map(_normal, swept))
    found = {("params", name) for name in problem.params if _normal(name) in names}
    names -= {_normal(name) for _, name in found}
    return found | {("initial", name) for name in problem.components if _normal(name) in names}


def _under_a_share(problem: Problem, swept: Mapping[str, float]) -> tuple[list[Place], list[Place]]:
    """Of the numbers that are neither 0 nor swept: the quantities, and the others."""
    values, fixed, is_quantity = _values(problem), _swept_places(problem, swept), plain_values(problem)
    places = [place for place in is_quantity if values[place] and place not in fixed]
    return [place for place in places if is_quantity[place]], [place for place in places if not is_quantity[place]]


def _ranges(problem: Problem, vary: Any, swept: Mapping[str, float]) -> dict[Place, _Range]:
    values = _values(problem)
    if not isinstance(vary, Mapping):
        share = _share("vary", vary)
        places, discrete = _under_a_share(problem, swept)
        if not places:
            raise ValueError(
                "vary has nothing to change: each quantity is 0, is swept or follows another. Give ranges, as in "
                f'vary = {{ "{problem.components[0]}" = [0, 1] }}.{_left([name for _, name in discrete])}'
            )
        return {place: _around(values[place], share) for place in places}
    if not vary:
        raise ValueError("vary is empty. Give a share, such as 0.2, or a range for each value to vary.")
    ranges, fixed = {}, _swept_places(problem, swept)
    for name, written in vary.items():
        if (place := _place(str(name), list(values))) in fixed:
            raise ValueError(f"{name} is swept under params, so it cannot be under vary too.")
        ranges[place] = _range(f"vary.{name}", written, values[place])
    return ranges


def _normal(name: str) -> str:
    return unicodedata.normalize("NFKC", name.strip()).replace("’", "'")


def _place(name: str, known: list[Place]) -> Place:
    found = [place for place in known if _normal(place[1]) == _normal(name)]
    if len(found) > 1:
        raise ValueError(f"vary: {name!r} is both a parameter and a component. Rename one of them.")
    if not found:
        names = [own for _, own in known]
        raise ValueError(
            f"vary: {name!r} is not a parameter or an initial value that can vary.{suggest(name, names)} Those are "
            f"{listing(names, 12)}. What changes the equations themselves, such as their size, is swept under params."
        )
    return found[0]


def _share(what: str, written: Any) -> float:
    try:
        if 0 < (share := axes.number(what, written)) < 1:
            return share
    except ValueError:
        pass
    other = "a table of ranges, as in { k = [1, 2] }" if what == "vary" else "a range, as in [1, 2]"
    raise ValueError(
        f"{what}: expected a share between 0 and 1, such as 0.2 for ±20%, or {other}; received {reprlib.repr(written)}."
    )


def _around(value: float, share: float) -> _Range:
    return _Range(value * (1 - share), value * (1 + share))


def _range(what: str, written: Any, value: float) -> _Range:
    if not axes.is_many(written):
        if not value:
            raise ValueError(f"{what}: its value is 0, which no share can change. Give a range, as in [0, 1].")
        return _around(value, _share(what, written))
    try:
        table = axes.known_keys(written, _RANGE_KEYS) if isinstance(written, Mapping) else None
        log = axes.known_name("scale", (table or {}).get("scale", "linear"), ("linear", "log")) == "log"
    except ValueError as error:
        raise ValueError(f"{what}: {error}") from error
    ends = axes.values(what, written) if table is None else [table[key] for key in ("from", "to") if key in table]
    if len(ends) != 2:
        raise ValueError(
            f"{what}: a range has two ends, as in [1, 2] or {{ from = 1, to = 2 }}; received {reprlib.repr(written)}."
        )
    start, end = sorted(axes.rounded(axes.number(what, end)) for end in ends)
    if start == end:
        raise ValueError(f"{what}: both ends are {in_full(start)}, so nothing varies. Set it under params or initial.")
    if log and start <= 0 <= end:
        raise ValueError(f"{what}: a log range cannot reach or cross zero, as {start:g} to {end:g} does.")
    return _Range(start, end, log)

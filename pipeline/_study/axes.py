"""Turns what a person writes for an axis (a value, a list or a range) into its labels."""

import contextlib
import math
import reprlib
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from filters._internal import finite_number, suggest, whole_number
from pipeline._study.limits import MAX_AXIS_LENGTH

_RANGE_KEYS = ("from", "to", "num", "scale")


def is_many(written: Any) -> bool:
    """Whether this is a list or a range, and not a single value."""
    if isinstance(written, np.ndarray):
        return written.ndim > 0
    return isinstance(written, Iterable) and not isinstance(written, str | bytes)


def rounded(number: float) -> float:
    """Twelve significant digits, so that a label is the same however it was arrived at."""
    return float(f"{number:.12g}") + 0.0  # Adding zero turns -0.0 into 0.0.


def folded(word: str) -> str:
    """A word without letter case, accents or surrounding spaces: 'Matérn' is 'matern'."""
    letters = unicodedata.normalize("NFKD", word.strip().casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def known_name(what: str, word: Any, known: Sequence[str]) -> str:
    """The one of `known` that `word` spells."""
    name = folded(str(word)).replace("-", "_").replace(" ", "_")
    if name not in known:
        hint = suggest(name, known) or f" Expected one of {', '.join(known)}."
        raise ValueError(f"unknown {what} {reprlib.repr(word)}.{hint}")
    return name


def known_keys(table: Mapping[Any, Any], known: Sequence[str]) -> dict[str, Any]:
    """A table with its keys spelled as in `known`."""
    spelled: dict[str, Any] = {}
    for key, value in table.items():
        name = known_name("key", key, known)
        if name in spelled:
            raise ValueError(f"the key {name!r} is given twice.")
        spelled[name] = value
    return spelled


def values(axis: str, written: Any, most: int = MAX_AXIS_LENGTH) -> list[Any]:
    """A single value or a list, as a list."""
    if not is_many(written):
        return [written]
    if not hasattr(written, "__len__"):
        written = list(written)
    if len(written) == 0:
        raise ValueError(f"{axis} is empty. Give it at least one value.")
    if len(written) > most:
        raise ValueError(f"{axis} has {len(written):,} values; the limit is {most:,}.")
    return np.asarray(written).tolist() if hasattr(written, "__array__") else list(written)


def names(axis: str, written: Any, known: Sequence[str]) -> tuple[str, ...]:
    """Names in the order given, without repeats."""
    return tuple(dict.fromkeys(known_name(axis, word, known) for word in values(axis, written)))


def numbers(axis: str, written: Any, most: int = MAX_AXIS_LENGTH) -> tuple[float, ...]:
    """Numbers, rounded, ascending and without repeats."""
    given = _spaced(axis, written, most) if isinstance(written, Mapping) else values(axis, written, most)
    return tuple(np.unique([rounded(number(axis, value)) for value in given]).tolist())


def number(axis: str, written: Any) -> float:
    """A number, in quotes or not."""
    if isinstance(written, float) and math.isfinite(written):  # There may be a million.
        return written
    if isinstance(written, str):
        with contextlib.suppress(ValueError):
            written = float(written.replace("−", "-"))
    return finite_number(axis, written)


def switches(axis: str, written: Any) -> tuple[bool, ...]:
    """False, true or both, in that order."""
    words = names(axis, written, ("false", "true"))
    return tuple(sorted(word == "true" for word in words))


def _spaced(axis: str, written: Mapping[Any, Any], most: int) -> list[float]:
    """The values of `{ from, to, num, scale }`."""
    table = known_keys(written, _RANGE_KEYS)
    if "from" not in table or "to" not in table:
        raise ValueError(f"a range of {axis} needs 'from' and 'to', as in {{ from = 1, to = 4, num = 4 }}.")
    start, end = number(axis, table["from"]), number(axis, table["to"])
    if axis == "q":
        table.setdefault("num", abs(end - start) + 1)
    if "num" not in table:
        raise ValueError(f"a range of {axis} needs 'num', its number of values.")
    length = whole_number("num", number("num", table["num"]), 1)
    if length > most:
        raise ValueError(f"{axis} has {length:,} values; the limit is {most:,}.")
    if known_name("scale", table.get("scale", "linear"), ("linear", "log")) == "log":
        if np.sign(start) * np.sign(end) <= 0:
            raise ValueError(f"a log range of {axis} cannot reach or cross zero, as {start:g} to {end:g} does.")
        return np.geomspace(start, end, length).tolist()
    with np.errstate(over="ignore", invalid="ignore"):
        spaced = np.linspace(start, end, length)
    # Rounding to significant digits would keep the 1e-17 that stands where a range crosses zero.
    spaced[1:-1][np.abs(spaced[1:-1]) < 1e-14 * max(abs(start), abs(end))] = 0
    return spaced.tolist()

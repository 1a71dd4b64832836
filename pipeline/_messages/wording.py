"""Counts, sizes, durations and errors as a person would say them."""

import re
from collections.abc import Iterable, Mapping

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def count(number: int, noun: str) -> str:
    """'1 cell', '1,200 cells'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(values: Iterable[object], most: int = 6) -> str:
    """The values between commas, cut short if there are many."""
    words = [label(value) for value in values]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def said_once(notes: Mapping[str, str]) -> list[str]:
    """From a note on each of some names, one line for each distinct note. Empty ones are left out."""
    names: dict[str, list[str]] = {}
    for name, note in notes.items():
        names.setdefault(note, []).append(name)
    return [f"{listing(own)}: {note}" for note, own in names.items() if note]


def label(value: object) -> str:
    """A value on an axis, as a study file spells it."""
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def printable(text: str) -> str:
    """Text from a file, with the control characters that could drive a terminal spelled out."""
    return _CONTROLS.sub(lambda control: repr(control[0])[1:-1], text)


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def size(n_bytes: float) -> str:
    return _in_units(n_bytes, {"TB": 1e12, "GB": 1e9, "MB": 1e6, "kB": 1e3})


def duration(seconds: float) -> str:
    return _in_units(seconds, {"days": 86_400, "h": 3_600, "min": 60, "s": 1})


def _in_units(amount: float, units: dict[str, float]) -> str:
    """`amount` in the largest of the descending `units` that it fills."""
    unit = next((unit for unit, worth in units.items() if amount >= worth), list(units)[-1])
    number = amount / units[unit]
    return f"{number:,.0f} {unit}" if number >= 10 else f"{max(number, 0.1):.1f} {unit}"

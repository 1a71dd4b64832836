"""Whether the files of a merge measured their errors against the same reference solutions."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pipeline._messages.wording import listing
from pipeline._store.solved import ReferenceSummary
from pipeline._store.store import Store

_ERROR_MARGIN = 100  # A reference's error is an estimate. Two that are this many times further apart are not the same.
_ROUNDING = 1e-12  # Of its size, for a closed form, which has no error of its own.


def reconcile_references(store: Store, references: Mapping[str, Mapping[str, ReferenceSummary]]) -> list[str]:
    """Refuse references that are not the same solution, and return a note on those that differ in their last digits."""
    nearly = {}
    for problem, named in enumerate(store.study.problems):
        found = references.get(named.identity, {})
        if not found:
            continue
        (file, first), *others = found.items()
        for other_file, other in others:
            if disagreement := _disagreement(first, other):
                raise ValueError(
                    f"{file} and {other_file} disagree on the reference of {named.name}: {disagreement}. So their "
                    "errors cannot be compared. Has its code changed? Delete the older file, and run it again."
                )
            if not np.array_equal(_numbers(first), _numbers(other), equal_nan=True):
                nearly[named.name] = f"{named.name} in {file} and {other_file}"
        # These notes depend on the grid, so the fullest one holds.
        start = max((each.start_note or "" for each in found.values()), key=len)
        units = max((each.units_note or "" for each in found.values()), key=len)
        store.references[problem] = replace(
            store.references[problem], start_note=start or None, units_note=units or None
        )
    text = (
        f"References differ, though within their own error, as on two kinds of machine: {listing(nearly.values(), 3)}. "
        "The digest will not be that of one run."
    )
    return [text] * bool(nearly)


def _numbers(reference: ReferenceSummary) -> list[float]:
    return [reference.error, reference.scale, reference.range, reference.scaled_error, *reference.samples]


def _disagreement(one: ReferenceSummary, other: ReferenceSummary) -> str | None:
    if bool(one.failure) != bool(other.failure):
        return f"one has none ({(one.failure or other.failure or '').rstrip('.')})"
    gap = max(map(math.fabs, np.subtract(one.samples, other.samples)), default=0.0)
    if gap > _ERROR_MARGIN * np.nansum([one.error, other.error]) + _ROUNDING * one.scale:
        return f"they are {gap:.2g} apart, where their error is {max(one.error, other.error):.2g}"
    return None

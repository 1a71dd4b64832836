"""Joins results files in one. Compressed trajectories are copied as they are, wherever they fit."""

import math
import os
import shutil
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from filters._internal import SOLVER_VERSION
from pipeline._cells.status import Status
from pipeline._messages.wording import count, listing, size
from pipeline._store.destination import Destination
from pipeline._store.reading import ResultsFile
from pipeline._store.solved import ReferenceSummary
from pipeline._store.store import FORMAT, MOST_SOURCES, Store
from pipeline._store.union import union

_ERROR_MARGIN = 100  # A reference's error is an estimate. Two that are this many times further apart are not the same.
_ROUNDING = 1e-12  # Of its size, for a closed form, which has no error of its own.

# A run that was stopped before it wrote its file has only a checkpoint, and that is read at once.
_Input = ResultsFile | Store


@dataclass(frozen=True)
class Merged:
    n_files: int
    n_cells: int
    n_pending: int
    n_failed: int
    notes: list[str]


def merge_files(paths: Sequence[Path], output: Destination, *, overwrite: bool, threads: int) -> Merged:
    """Nothing is written unless every input is sound, and all fit together."""
    sources = _distinct(paths, output)
    with output.locked() as require_lease:
        inputs = {name: _open(name, source) for name, source in sources.items()}
        store = Store(union({name: each.study for name, each in inputs.items()}), SOLVER_VERSION)
        references = _adopt_all(store, inputs, threads)
        notes = _settle_references(store, references)
        if not overwrite:
            output.require_no_loss(store)
        _require_disk(output.path, inputs)
        output.finish(store, require_lease, threads=threads)
    pending, failed = (int((store.status == status).sum()) for status in (Status.PENDING, Status.FAILED))
    return Merged(len(inputs), store.study.n_cells, pending, failed, notes + _absent_parts(inputs) * bool(pending))


def _distinct(paths: Sequence[Path], output: Destination) -> dict[str, Destination]:
    """By the name that each was given."""
    if not paths:
        raise ValueError("There are no files to merge.")
    sources: dict[Path, tuple[str, Destination]] = {}
    for path in paths:
        is_checkpoint_alone = path.suffix == ".partial" and not path.with_suffix("").exists()
        source = Destination(path.with_suffix("") if is_checkpoint_alone else path)
        if source.path in (output.path, output.checkpoint.path):
            raise ValueError(f"{path} is both an input and the output, and a merge changes no input. Choose another.")
        sources.setdefault(source.path, (os.fspath(path), source))
    if len(sources) > MOST_SOURCES // 2:  # A checkpoint may be several sources.
        raise ValueError(f"There are {len(sources):,} files; the limit is {MOST_SOURCES // 2:,}. Merge them in stages.")
    return dict(sources.values())


def _open(name: str, source: Destination) -> _Input:
    found = ResultsFile(source.path) if source.path.exists() else source.read()[0]
    version = found.format.version
    if (found.solver_version, version) != (SOLVER_VERSION, FORMAT.version):
        raise ValueError(
            f"{name} comes from solver version {found.solver_version} (format {version}), and this is "
            f"{SOLVER_VERSION} (format {FORMAT.version}), so its cells cannot be merged. Run its study again."
        )
    return found


def _adopt_all(store: Store, inputs: Mapping[str, _Input], threads: int) -> dict[str, dict[str, ReferenceSummary]]:
    """Returns each file's reference for each problem, by the problem's identity."""
    # The first to have a cell gives it. Going by content, and not by the order given, makes that the same one always.
    order = sorted(inputs, key=lambda name: (str(getattr(inputs[name], "attrs", {}).get("digest", "~")), name))
    references: dict[str, dict[str, ReferenceSummary]] = {}
    pool, spare = ThreadPoolExecutor(threads), None
    try:
        reading = {
            name: pool.submit(each.read_chunks) for name in order if isinstance(each := inputs[name], ResultsFile)
        }
        for name in order:
            cells = inputs[name]
            if isinstance(file := cells, ResultsFile):
                cells = spare = file.load(spare)
                reading[name].result()
                file.require_sound(cells)
            assert isinstance(cells, Store)
            store.adopt(cells)
            for problem, reference in zip(cells.study.problems, cells.references, strict=True):
                if reference.method or reference.failure:
                    references.setdefault(problem.identity, {})[name] = reference
    finally:
        pool.shutdown(cancel_futures=True)
    return references


def _settle_references(store: Store, references: Mapping[str, Mapping[str, ReferenceSummary]]) -> list[str]:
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


def _require_disk(path: Path, inputs: Mapping[str, _Input]) -> None:
    sizes = {
        each.attrs["digest"]: each.path.stat().st_size for each in inputs.values() if isinstance(each, ResultsFile)
    }
    needed, free = sum(sizes.values()), shutil.disk_usage(path.parent).free
    if needed > free:
        raise ValueError(
            f"Too little disk: the merge needs about {size(needed)} in {path.parent}, and {size(free)} is free."
        )


def _absent_parts(inputs: Mapping[str, _Input]) -> list[str]:
    stated = [str(getattr(each, "attrs", {}).get("part", "")).partition("/") for each in inputs.values()]
    totals = {total for _, _, total in stated}
    if len(totals) > 1 or not (total := totals.pop()).isdecimal():
        return []
    given = {number for number, _, _ in stated}
    absent = [number for number in range(1, min(int(total), MOST_SOURCES) + 1) if str(number) not in given]
    return [f"Not among the files: {count(len(absent), 'part')} of {total}, namely {listing(absent, 20)}."] * bool(
        absent
    )

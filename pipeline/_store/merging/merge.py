"""Joins results files in one. Compressed trajectories are copied as they are, wherever they fit."""

import itertools
import math
import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from filters._internal import SOLVER_VERSION
from pipeline._cells.status import Status
from pipeline._messages.wording import count, listing, size
from pipeline._store.destination import CHECKPOINT_SUFFIX, Destination, Recheck, changed_in
from pipeline._store.losses import describe_losses
from pipeline._store.merging.union import union
from pipeline._store.reading.results_file import ResultsFile, is_netcdf
from pipeline._store.solved import ReferenceSummary
from pipeline._store.store import FORMAT, MOST_SOURCES, Store
from pipeline._study.resolved import ResolvedStudy

_ERROR_MARGIN = 100  # A reference's error is an estimate. Two that are this many times further apart are not the same.
_ROUNDING = 1e-12  # Of its size, for a closed form, which has no error of its own.
_MOST_NAMED = 20  # Parts in one note.


@dataclass(frozen=True)
class Merged:
    n_files: int
    n_cells: int
    n_pending: int
    n_failed: int
    is_complete: bool  # With its baselines, which are not cells.
    notes: list[str]


@dataclass(frozen=True)
class _Input:
    """A results file, its checkpoint, or both. Its cells take much memory, and so are read only in their turn."""

    name: str  # As it was given.
    source: Destination
    study: ResolvedStudy
    part: str  # Such as "3/16", or empty.
    digest: str | None  # An unfinished run has none.


def merge_files(
    paths: Sequence[Path],
    output: Destination,
    *,
    overwrite: bool,
    threads: int,
    study: ResolvedStudy | None = None,
    recheck: Recheck | None = None,
) -> Merged:
    """Nothing is written unless every input is sound, and all fit together and into `study`, if there is one."""
    sources = _sources(paths, output)
    with output.locked() as require_lease:
        inputs = [found for name, source in sources.items() if (found := _describe(name, source))]
        if not inputs:
            raise ValueError(f"There is nothing to merge: {listing(sources)} stopped before solving a cell.")
        # The first to have a cell gives it. Going by content, and not by the order given, makes that always the same.
        inputs.sort(key=lambda each: (each.digest is None, each.digest, each.name))
        store = Store(study or union({each.name: each.study for each in inputs}), SOLVER_VERSION)
        references, notes = dict[str, dict[str, ReferenceSummary]](), list[str]()
        for each in inputs:
            cells = _read(each, notes)
            if study:
                _require_part_of(study, each.name, cells, recheck)
            store.adopt(cells)
            for problem, reference in zip(cells.study.problems, cells.references, strict=True):
                if reference.method or reference.failure:
                    references.setdefault(problem.identity, {})[each.name] = reference
        notes += _settle_references(store, references)
        if not overwrite:
            output.require_no_loss(store)
        _require_disk(output.path, inputs)
        output.finish(store, require_lease, threads=threads)
    pending, failed = (int((store.status == status).sum()) for status in (Status.PENDING, Status.FAILED))
    if pending:
        notes += _unfinished_parts(inputs)
    is_complete = not (pending or failed or store.baselines.lacking().any())
    return Merged(len(inputs), store.study.n_cells, pending, failed, is_complete, notes)


def _sources(paths: Sequence[Path], output: Destination) -> dict[str, Destination]:
    """Each once, by the name that it was given. A file and its checkpoint are one source, under either name."""
    if not paths:
        raise ValueError("There are no files to merge.")
    sources: dict[Path, tuple[str, Destination]] = {}
    for path in itertools.chain.from_iterable(map(_files_in, paths)):
        real = path.expanduser().resolve()
        is_checkpoint = real.suffix == CHECKPOINT_SUFFIX and not is_netcdf(real)
        source = Destination(real.with_suffix("") if is_checkpoint else path)
        if source.path in (output.path, output.checkpoint.path):
            raise ValueError(f"{path} is both an input and the output, and a merge changes no input. Choose another.")
        sources.setdefault(source.path, (os.fspath(path), source))
    if len(sources) > MOST_SOURCES // 2:  # A checkpoint may be several sources.
        raise ValueError(f"There are {len(sources):,} files; the limit is {MOST_SOURCES // 2:,}. Merge them in stages.")
    return dict(sources.values())


def _files_in(path: Path) -> list[Path]:
    """A folder stands for its results files and checkpoints."""
    folder = path.expanduser()
    if not folder.is_dir():
        return [path]
    if files := sorted([*folder.glob("*.nc"), *folder.glob(f"*.nc{CHECKPOINT_SUFFIX}")]):
        return files
    raise ValueError(f"There is nothing to merge in the folder {path}: it has no *.nc and no *.nc{CHECKPOINT_SUFFIX}.")


def _describe(name: str, source: Destination) -> _Input | None:
    """None for a run that was killed before it had recorded its study."""
    found: ResultsFile | Store | None
    if source.checkpoint.path.exists():
        if (found := source.read_checked()[0]) is None:
            return None
        part, digest = "{}/{}".format(*found.part) if found.part else "", None
    elif source.path.exists():
        found = ResultsFile(source.path)
        part, digest = str(found.attrs.get("part", "")), str(found.attrs.get("digest"))
    else:
        raise ValueError(f"There is no file {source.path}.")
    version = found.format.version
    if (found.solver_version, version) != (SOLVER_VERSION, FORMAT.version):
        raise ValueError(
            f"{name} comes from solver version {found.solver_version} (format {version}), and this is "
            f"{SOLVER_VERSION} (format {FORMAT.version}), so its cells cannot be merged. Run its study again."
        )
    return _Input(name, source, found.study, part, digest)


def _read(each: _Input, notes: list[str]) -> Store:
    cells, dropped = each.source.read_checked()
    if cells is None:
        raise ValueError(f"{each.name} has been removed during the merge.")
    if dropped:
        notes.append(
            f"An unfinished run is overwriting {each.name}, and what it drops is left out: {'; '.join(dropped)}."
        )
    return cells


def _require_part_of(study: ResolvedStudy, name: str, cells: Store, recheck: Recheck | None) -> None:
    """By the rule that a run goes by, so a file passes if a run of `study` would keep all its results."""
    if losses := describe_losses(cells, study, SOLVER_VERSION, changed=changed_in(cells, study, recheck)):
        differences = "".join(f"\n  - {loss}" for loss in losses)
        raise ValueError(
            f"{name} has cells of another study. In this one:{differences}\n"
            "Delete that file, or run its part again with --overwrite (overwrite=True)."
        )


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


def _require_disk(path: Path, inputs: Sequence[_Input]) -> None:
    sizes = {
        each.digest or file: file.stat().st_size
        for each in inputs
        for file in (each.source.path, each.source.checkpoint.path)
        if file.exists()
    }
    needed, free = sum(sizes.values()), shutil.disk_usage(path.parent).free
    if needed > free:
        raise ValueError(
            f"Too little disk: the merge needs about {size(needed)} in {path.parent}, and {size(free)} is free."
        )


def _unfinished_parts(inputs: Sequence[_Input]) -> list[str]:
    """Notes on the files whose runs were stopped, and on the parts that have no file."""
    notes = []
    if stopped := [each.name for each in inputs if each.digest is None]:
        notes.append(f"Unfinished, and merged as far as solved: {listing(stopped, _MOST_NAMED)}.")
    stated = [each.part.partition("/") for each in inputs]
    totals, given = {total for _, _, total in stated}, {number for number, _, _ in stated}
    if len(totals) == 1 and (total := totals.pop()).isdecimal():
        numbers = range(1, min(int(total), MOST_SOURCES) + 1)
        if absent := [number for number in numbers if str(number) not in given]:
            notes.append(
                f"Not among the files: {count(len(absent), 'part')} of {total}, namely {listing(absent, _MOST_NAMED)}. "
                f"A part that was killed may have left a {CHECKPOINT_SUFFIX} file: name that too, or its folder."
            )
    return notes

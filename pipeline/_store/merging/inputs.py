"""The files that a merge is given, finished or not."""

import itertools
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from filters._internal import SOLVER_VERSION
from pipeline._messages.wording import count, listing
from pipeline._store.destination import CHECKPOINT_SUFFIX, Destination
from pipeline._store.reading.results_file import ResultsFile, is_netcdf
from pipeline._store.store import MOST_SOURCES, Store
from pipeline._study.resolved import ResolvedStudy

_MOST_NAMED = 20  # Parts in one note.


@dataclass(frozen=True)
class Input:
    """A results file, its checkpoint, or both. Its cells take much memory, and so are read only in their turn."""

    name: str  # As it was given.
    source: Destination
    study: ResolvedStudy
    part: str  # Such as "3/16", or empty.
    digest: str | None  # An unfinished run has none.


def sources_of(paths: Sequence[Path], output: Destination) -> dict[str, Destination]:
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


def describe(name: str, source: Destination) -> Input | None:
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
    if found.solver_version != SOLVER_VERSION:
        raise ValueError(
            f"{name} comes from solver version {found.solver_version}, and this is {SOLVER_VERSION}, so its cells "
            "cannot be merged. Run its study again."
        )
    return Input(name, source, found.study, part, digest)


def read_cells(each: Input, notes: list[str]) -> Store:
    cells, dropped = each.source.read_checked()
    if cells is None:
        raise ValueError(f"{each.name} has been removed during the merge.")
    if dropped:
        notes.append(
            f"An unfinished run is overwriting {each.name}, and what it drops is left out: {'; '.join(dropped)}."
        )
    return cells


def unfinished_parts(inputs: Sequence[Input]) -> list[str]:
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

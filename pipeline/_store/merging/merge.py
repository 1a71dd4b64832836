"""Joins the cells of several runs in one results file."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from filters._internal import SOLVER_VERSION
from pipeline._cells.status import Status
from pipeline._messages.wording import listing, size
from pipeline._store.destination import Destination, Recheck, changed_in
from pipeline._store.losses import describe_losses
from pipeline._store.merging.inputs import Input, describe, read_cells, sources_of, unfinished_parts
from pipeline._store.merging.references import reconcile_references
from pipeline._store.merging.union import union
from pipeline._store.solved import ReferenceSummary
from pipeline._store.store import Store
from pipeline._study.resolved import ResolvedStudy


@dataclass(frozen=True)
class Merged:
    n_files: int
    n_cells: int
    n_pending: int
    n_failed: int
    is_complete: bool  # With its baselines, which are not cells.
    notes: list[str]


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
    sources = sources_of(paths, output)
    with output.locked() as require_lease:
        inputs = [found for name, source in sources.items() if (found := describe(name, source))]
        if not inputs:
            raise ValueError(f"There is nothing to merge: {listing(sources)} stopped before solving a cell.")
        # The first to have a cell gives it. Going by content, and not by the order given, makes that always the same.
        inputs.sort(key=lambda each: (each.digest is None, each.digest, each.name))
        store = Store(study or union({each.name: each.study for each in inputs}), SOLVER_VERSION)
        references, notes = dict[str, dict[str, ReferenceSummary]](), list[str]()
        for each in inputs:
            cells = read_cells(each, notes)
            if study:
                _require_part_of(study, each.name, cells, recheck)
            store.adopt(cells)
            for problem, reference in zip(cells.study.problems, cells.references, strict=True):
                if reference.method or reference.failure:
                    references.setdefault(problem.identity, {})[each.name] = reference
        notes += reconcile_references(store, references)
        if not overwrite:
            output.require_no_loss(store)
        _require_disk(output.path, inputs)
        output.finish(store, require_lease, threads=threads)
    pending, failed = (int((store.status == status).sum()) for status in (Status.PENDING, Status.FAILED))
    if pending:
        notes += unfinished_parts(inputs)
    is_complete = not (pending or failed or store.baselines.lacking().any())
    return Merged(len(inputs), store.study.n_cells, pending, failed, is_complete, notes)


def _require_part_of(study: ResolvedStudy, name: str, cells: Store, recheck: Recheck | None) -> None:
    """By the rule that a run goes by, so a file passes if a run of `study` would keep all its results."""
    if losses := describe_losses(cells, study, SOLVER_VERSION, changed=changed_in(cells, study, recheck)):
        differences = "".join(f"\n  - {loss}" for loss in losses)
        raise ValueError(
            f"{name} has cells of another study. In this one:{differences}\n"
            "Delete that file, or run its part again with --overwrite (overwrite=True)."
        )


def _require_disk(path: Path, inputs: Sequence[Input]) -> None:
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

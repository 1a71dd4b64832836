"""`odesweep run`."""

from pathlib import Path

import typer
from rich.console import Console

from filters._internal import positive_number
from pipeline._api.study import Study
from pipeline._cells.status import Status
from pipeline._cli import viewing
from pipeline._cli.exits import FAILED, Signalled, stopping_on_signals
from pipeline._cli.placement import Placement
from pipeline._messages.wording import count, duration, size
from pipeline._store.destination import Destination
from pipeline._store.writing.atomic import require_writable_folder
from pipeline._sweep.costs import Estimate
from pipeline._sweep.parts import Part, cells_of
from pipeline._sweep.progress import Progress

_CARRY_ON = "Finished cells are kept: the same command carries on from here."


def run(
    source: str,
    until: float | None,
    path: Path | None,
    placement: Placement,
    which: str | None,
    *,
    overwrite: bool,
    report: bool,
) -> None:
    progress, part = Progress(Console(stderr=True)), None if which is None else Part.parse(which)
    study, path = _load(source, until, path, part, progress)
    output = Destination(path)
    if report and path.suffix.lower() == ".html":
        raise ValueError(f"{path} would be replaced by its own report. Give the results a name with .nc.")

    from pipeline._api.results import open_results
    from pipeline._sweep.sweep import sweep

    try:
        with stopping_on_signals():
            sweep(
                study._resolved,
                output,
                lambda: placement.start(progress),
                progress,
                overwrite=overwrite,
                threads=placement.local_threads,
                part=part,
            )
    except Signalled:
        progress.say(f"Interrupted. {_CARRY_ON}")
        raise
    except OSError as error:
        raise OSError(f"Could not finish {path}: {error.strerror or error}. {_CARRY_ON}") from error

    results = open_results(path)
    if part:  # Advice from some of the cells would mislead.
        for note in results.notes:
            progress.say(note)
        progress.say(f"Part {part} is in {path}. `odesweep merge` joins the parts.")
    else:
        viewing.print_verdict(results)
        progress.say(f"Results: {path}")
    if report and not part:
        with stopping_on_signals():
            viewing.write_report(results, path.with_suffix(".html"))
    if n_failed := int((results.summary.status == Status.FAILED).sum()):
        progress.say(f"{count(n_failed, 'cell')} failed. The same command tries them again.")
        raise typer.Exit(FAILED)


def dry_run(
    source: str, until: float | None, path: Path | None, placement: Placement, which: str | None, *, overwrite: bool
) -> None:
    part = None if which is None else Part.parse(which)
    study, path = _load(source, until, path, part, Progress(Console(stderr=True)))
    resolved = study._resolved
    store, _ = Destination(path).resume(resolved, overwrite=overwrite, check_digest=False)
    estimate = Estimate.of(store, store.missing(cells_of(resolved, part)))

    grid = study.grid
    axes = " × ".join(f"{len(grid[axis]):,} {axis}" for axis in ("problem", *resolved.grid.dims))
    threads = placement.local_threads if placement.is_local else 1
    lines = {
        "cells": f"{resolved.n_cells:,} ({axes})",
        "stored": f"{int((store.status != Status.PENDING).sum()):,} cells",
        "solves": f"{estimate.solves:,}" + f" in part {part}" * bool(part),
        "steps": f"{estimate.steps:,}",
        "time": f"roughly {duration(estimate.core_seconds / threads)} on {count(threads, 'core')}",
        "file size": f"roughly {size(estimate.file_bytes)} in {path}",
        "checkpoint": f"{size(estimate.checkpoint_bytes)} beside it, until the run ends",
    }
    if resolved.grid.adaptive:
        lines["steps"] = f"roughly {float(f'{estimate.steps:.1g}'):,.0f}, and far more if a problem is stiff"
        worst = max(estimate.worst_seconds, estimate.core_seconds)
        lines["time"] += f", or {duration(worst / threads)} if every solve takes max_steps"
    Progress(Console()).say("\n".join([study.title, *(f"  {name:<12}{text}" for name, text in lines.items())]))


def _load(
    source: str, until: float | None, path: Path | None, part: Part | None, progress: Progress
) -> tuple[Study, Path]:
    """The study, and where its results go."""
    if until is None:
        study = Study.load(source)
    elif Path(source).suffix.lower() in (".toml", ".nc"):
        raise ValueError("--until is for a model in SBML. A study gives each problem its own t_span.")
    else:
        study = Study._of_sbml(Path(source).expanduser(), positive_number("--until", until))
    for note in study.notes:
        progress.say(f"Note: {note}")
    path = path or Path(f"{study._name}.part{part.number}of{part.total}.nc" if part else f"{study._name}.nc")
    if path.suffix.lower() == ".toml":
        raise ValueError(f"{path} is a name for a study. Give the results a name with .nc.")
    require_writable_folder(path.expanduser().resolve())
    return study, path

"""`odesweep merge`."""

import shlex
from pathlib import Path

import typer
from dask.system import CPU_COUNT
from rich.console import Console
from rich.text import Text

from pipeline._cli.exits import FAILED, Signalled, stopping_on_signals
from pipeline._messages.wording import count, printable
from pipeline._store.destination import Destination
from pipeline._store.merging import merge_files


def merge(files: list[Path], path: Path, *, overwrite: bool) -> None:
    console = Console(stderr=True)
    try:
        with stopping_on_signals(), console.status(Text(f"Merging {count(len(files), 'file')}")):
            merged = merge_files(files, Destination(path), overwrite=overwrite, threads=CPU_COUNT)
    except Signalled:
        typer.echo("Interrupted. The inputs are as they were.", err=True)
        raise
    except OSError as error:
        raise OSError(f"Could not write {path}: {error.strerror or error}. The inputs are as they were.") from error

    # A leading dash would make the name an option.
    word = shlex.quote(f"./{path}" if str(path).startswith("-") else str(path))
    counts = {"pending": merged.n_pending, "failed": merged.n_failed}
    tally = " and ".join(f"{number:,} {state}" for state, number in counts.items() if number)
    cells = f"{count(merged.n_cells, 'cell')}, {tally or 'none pending'}"
    lines = [
        f"Merged {count(merged.n_files, 'file')} into {path}: {cells}.",
        *merged.notes,
        f"To solve the rest: odesweep run {word} -o {word}" if tally else f"For the verdict: odesweep show {word}",
    ]
    typer.echo(printable("\n".join(lines)))
    if merged.n_failed:
        raise typer.Exit(FAILED)

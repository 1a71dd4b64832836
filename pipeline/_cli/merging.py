"""`odesweep merge`."""

from pathlib import Path

import typer
from rich.console import Console
from rich.text import Text

from pipeline._api.merge import merge_into
from pipeline._cli.exits import FAILED, Signalled, stopping_on_signals
from pipeline._messages.wording import count, printable
from pipeline._views.shell import as_argument


def merge(files: list[Path], path: Path, study: str | None, *, overwrite: bool) -> None:
    console = Console(stderr=True)
    try:
        with stopping_on_signals(), console.status(Text(f"Merging {count(len(files), 'file')}")):
            merged = merge_into(files, path, overwrite=overwrite, study=study)
    except Signalled:
        typer.echo("Interrupted. The inputs are as they were.", err=True)
        raise
    except OSError as error:
        raise OSError(f"Could not write {path}: {error.strerror or error}. The inputs are as they were.") from error

    word = as_argument(path)
    counts = {"pending": merged.n_pending, "failed": merged.n_failed}
    tally = " and ".join(f"{number:,} {state}" for state, number in counts.items() if number)
    state = tally or ("none pending" if merged.is_complete else "with baselines pending")
    lines = [
        f"Merged {count(merged.n_files, 'file')} into {path}: {count(merged.n_cells, 'cell')}, {state}.",
        *merged.notes,
        f"For the verdict: odesweep show {word}"
        if merged.is_complete
        else f"To solve the rest: odesweep run {word} -o {word}",
    ]
    typer.echo(printable("\n".join(lines)))
    if merged.n_failed or (study is not None and not merged.is_complete):
        raise typer.Exit(FAILED)

"""`odesweep verify`."""

from pathlib import Path

import typer
from rich.console import Console

from filters._version import SOLVER_VERSION
from pipeline._cli.exits import FAILED
from pipeline._store.output import Output
from pipeline._sweep.progress import Progress
from pipeline._verify import checking, tolerance
from pipeline._wording import count


def verify(file: Path, *, every_cell: bool) -> None:
    output = Output(file)
    if not output.path.exists() and output.checkpoint.path.exists():
        raise ValueError(f"The run that writes {file} is unfinished, so there is nothing to verify yet.")
    outcome = checking.verify(file, every_cell=every_cell, progress=Progress(Console(stderr=True)))

    say = Progress(Console()).say
    say("The digest matches." if outcome.digest_matches else "The digest does not match: values have changed.")
    say(
        f"Recomputed {count(outcome.identical + outcome.within_tolerance + outcome.different, 'cell')}: "
        f"{outcome.identical:,} bit for bit, {outcome.within_tolerance:,} within tolerance, "
        f"{outcome.different:,} different."
    )
    if outcome.within_tolerance or outcome.different:
        say(
            f"The tolerance is {tolerance.RELATIVE:g} of each value, plus {tolerance.SENSITIVITY} times what "
            "rounding does to it."
        )
    if outcome.solver_version != SOLVER_VERSION:
        say(f"The file comes from solver version {outcome.solver_version}, and this is {SOLVER_VERSION}.")
    for difference in outcome.differences:
        say(f"  {difference}")
    if outcome.need_code:
        say(f"Not recomputed, because that takes the author's Python code: {', '.join(outcome.need_code)}.")
    say(f"{file} is verified." if outcome.passed else f"{file} fails verification.")
    if not outcome.passed:
        raise typer.Exit(FAILED)

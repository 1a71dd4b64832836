"""`odesweep verify`."""

from pathlib import Path

import typer
from rich.console import Console

from filters._internal import SOLVER_VERSION
from pipeline._cli.exits import FAILED
from pipeline._messages.wording import count
from pipeline._sweep.progress import Progress
from pipeline._verify import checking, tolerance


def verify(file: Path, *, every_cell: bool) -> None:
    outcome = checking.verify(file, every_cell=every_cell, progress=Progress(Console(stderr=True)))

    say = Progress(Console()).say
    if outcome.digest_matches is None:
        say("The run is unfinished, so there is no digest yet.")
    else:
        say("The digest matches." if outcome.digest_matches else "The digest does not match: values have changed.")
    say(
        f"Recomputed {count(outcome.recomputed, 'cell')}: "
        f"{outcome.identical:,} bit for bit, {outcome.within_tolerance:,} within tolerance, "
        f"{outcome.different:,} different."
    )
    if outcome.within_tolerance or outcome.different:
        say(
            f"The tolerance is {tolerance.RELATIVE:g} of each value, plus {tolerance.SENSITIVITY} times what "
            f"rounding does to it. Where rounding decides a cell, it is a factor of {tolerance.FACTOR} in the errors."
        )
    if outcome.solver_version != SOLVER_VERSION:
        say(
            f"The file comes from solver version {outcome.solver_version}, and this is {SOLVER_VERSION}. What is "
            "computed in another way now is not compared."
        )
    for difference in outcome.differences:
        say(f"  {difference}")
    if outcome.need_code:
        say(f"Not recomputed, because that takes the author's Python code: {', '.join(outcome.need_code)}.")
    if rest := outcome.cells - outcome.recomputed:
        covered = ", which the digest alone covers" if outcome.digest_matches else ""
        advice = "" if every_cell or not outcome.recomputed else " --all recomputes every cell that can be."
        say(f"Not recomputed: {rest:,} of {count(outcome.cells, 'cell')}{covered}.{advice}")
    if outcome.pending:
        say(f"Pending, and so not checked: {count(outcome.pending, 'cell')}.")
    if not outcome.passed:
        say(f"{file} fails verification.")
        raise typer.Exit(FAILED)
    if not outcome.recomputed:
        say(f"None of the numbers in {file} could be checked by solving again.")
    elif outcome.digest_matches is None:
        say(f"The {outcome.recomputed:,} recomputed are verified.")
    else:
        say(f"{file} is verified{f', in its digest and the {outcome.recomputed:,} recomputed' if rest else ''}.")

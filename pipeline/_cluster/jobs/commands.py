"""Runs a batch system's commands, and tells a failure that may pass from one that will not."""

import os
import re
import subprocess
from collections.abc import Sequence

_TIMEOUT_SECONDS = 120
_PASSING = re.compile(
    r"timed? ?out|temporarily|try again|busy|not responding|is down|communicat|zero bytes|transport endpoint"
    r"|connection (refused|reset|closed|failure)|(unable to|cannot|can't|could not|failed to) (contact|connect)",
    re.IGNORECASE,
)


class Failed(Exception):
    """In the batch system's own words."""

    @property
    def may_pass(self) -> bool:
        return bool(_PASSING.search(str(self)))


def run(command: Sequence[str], stdin: str = "") -> subprocess.CompletedProcess[str]:
    """Whatever its exit status."""
    # With these, a user narrows what the commands list or cancel.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        return subprocess.run(
            command,
            input=stdin,
            capture_output=True,
            text=True,
            errors="replace",
            env=environment,
            timeout=_TIMEOUT_SECONDS,
            start_new_session=True,  # Ctrl-C must not cost us the id of a job that then has to be cancelled.
        )
    except subprocess.TimeoutExpired:
        raise Failed(f"{command[0]} timed out after {_TIMEOUT_SECONDS} s") from None
    except OSError as error:
        raise Failed(f"{command[0]}: {error.strerror}") from error


def output_of(command: Sequence[str], stdin: str = "") -> str:
    done = run(command, stdin)
    if done.returncode:
        raise Failed(words_of(done) or f"{command[0]} ended with status {done.returncode}")
    return done.stdout


def words_of(done: subprocess.CompletedProcess[str]) -> str:
    return " ".join(f"{done.stderr} {done.stdout}".split()).rstrip(".")

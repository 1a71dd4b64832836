"""Tells the user how a sweep is going."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

import rich.progress
from rich.console import Console
from rich.text import Text

from pipeline._messages.wording import printable
from pipeline._sweep.batches import Batch

_LOG_SECONDS = 30
_TALLY = "{task.fields[done]:,} of {task.fields[solves]:,} solves"


class Progress:
    """A bar in a terminal or a notebook, an occasional line in a log file, and nothing without a console."""

    def __init__(self, console: Console | None = None) -> None:
        self._console = console or Console(quiet=True)
        self._waiting_for: str | None = None

    def say(self, text: str) -> None:
        with suppress(OSError):  # A terminal that has gone must not stop the clean-up that follows.
            self._console.print(Text(printable(text)), soft_wrap=True)

    def waiting(self, reason: str | None) -> None:
        """Say why nothing is happening, once each time that it changes."""
        if reason and reason != self._waiting_for:
            self.say(reason)
        self._waiting_for = reason

    def spinner(self, activity: str) -> AbstractContextManager[object]:
        return self._console.status(Text(activity)) if self._console.is_terminal else nullcontext()

    @contextmanager
    def bar(self, activity: str, plan: Mapping[int, list[Batch]]) -> Iterator[Callable[[Batch], None]]:
        """Yields a function to call with each finished batch."""
        batches = [batch for problem in plan.values() for batch in problem]
        live = self._console.is_terminal or self._console.is_jupyter
        display = rich.progress.Progress(
            activity,
            rich.progress.BarColumn(),
            rich.progress.TaskProgressColumn(),
            _TALLY,
            rich.progress.TimeRemainingColumn(),
            console=self._console,
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,
        )
        # The bar measures estimated seconds, since solves differ in cost a thousandfold.
        seconds, n_solves = (
            sum(batch.seconds for batch in batches),
            sum(len(batch.cells) for batch in batches),
        )
        display.add_task(activity, total=seconds, done=0, solves=n_solves)
        (task,) = display.tasks
        next_line = time.monotonic() + _LOG_SECONDS

        def advance(batch: Batch) -> None:
            nonlocal next_line
            display.update(task.id, advance=batch.seconds, done=task.fields["done"] + len(batch.cells))
            if not live and time.monotonic() > next_line:
                self.say(f"{activity}: {task.percentage:.0f}%, {_TALLY.format(task=task)}.")
                next_line = time.monotonic() + _LOG_SECONDS

        with display if live else nullcontext():
            yield advance

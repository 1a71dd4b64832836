"""The verdict in a terminal."""

from __future__ import annotations

import rich.box
import rich.table
from rich.console import Console
from rich.text import Text

from pipeline._api.results import Results
from pipeline._messages.wording import printable
from pipeline._views import sentences
from pipeline._views.advice import advise
from pipeline._views.family_sentences import folded_notes
from pipeline._views.paper import paper_outcomes
from pipeline._views.solve_call import solve_call
from pipeline._views.tables import Table, advice_tables, paper_table


def print_verdict(results: Results, console: Console, accuracy: float | None = None) -> None:
    def say(lines: list[str], style: str = "") -> None:
        for line in lines:
            console.print(Text(printable(line), style=style))  # As Text, in which Rich reads no markup.

    def show(table: Table) -> None:
        say(["", table.title], "bold")
        console.print(_grid(table, console.width), crop=False)
        say([table.footnote], "dim")

    summary, found = results.summary, advise(results.summary, accuracy)
    say([results.title] if results.title else [], "bold")
    for table in advice_tables(found, summary):
        show(table)
    say([*sentences.overall(found), *sentences.caveats(found, summary)])
    if len(found) == 1 and found[0].use:
        console.print(Text(printable(f"\n{solve_call(results, found[0])}")), soft_wrap=True)
    elif any(advice.use for advice in found):
        say(["The report has a call to paste for each, which keeps its accuracy between the steps."])
    if outcomes := paper_outcomes(summary):
        show(paper_table(outcomes))
    if notes := [*sentences.progress(summary), *folded_notes(results.notes, found)]:
        say(["", *notes], "yellow")


def _grid(table: Table, width: int) -> rich.table.Table:
    rows = [[printable(cell) for cell in row] for row in table.rows]
    if sum(max(map(len, column)) + 2 for column in zip(*rows, strict=True)) > width:
        # Better to break "vdp[mu=1]" at its bracket than wherever the column ends.
        rows = [[name.replace("[", "\n[", 1), *rest] for name, *rest in rows]
    grid = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    names_are_short = all(len(line) <= width // 4 for name, *_ in rows for line in name.splitlines())
    for i, heading in enumerate(table.columns):
        # A narrow terminal folds a cell, and never cuts it short.
        grid.add_column(Text(_on_two_lines(heading)), overflow="fold", no_wrap=i == 0 and names_are_short)
    for row in rows:
        grid.add_row(*map(Text, row))
    return grid


def _on_two_lines(heading: str) -> str:
    """Broken at the space nearest its middle, so that a heading seldom sets a column's width."""
    spaces = [i for i, char in enumerate(heading) if char == " "]
    if len(heading) <= 10 or not spaces:
        return heading
    middle = min(spaces, key=lambda i: abs(2 * i + 1 - len(heading)))
    return f"{heading[:middle]}\n{heading[middle + 1 :]}"

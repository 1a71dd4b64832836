"""The verdict in a terminal."""

from __future__ import annotations

from typing import TYPE_CHECKING

import rich.box
import rich.table
from rich.console import Console
from rich.text import Text

from pipeline._messages.wording import printable
from pipeline._views import sentences
from pipeline._views.findings import find
from pipeline._views.paper import paper_outcomes
from pipeline._views.tables import Table, verdict_tables

if TYPE_CHECKING:
    from pipeline._api.results import Results

# Past this many problems, the table says it better than a sentence each.
_MOST_SENTENCES = 3


def print_verdict(results: Results, console: Console) -> None:
    # Everything is printed as Text, in which Rich reads no markup.
    findings = find(results.summary)
    if results.title:
        console.print(Text(printable(results.title), style="bold"))
    if len(findings) <= _MOST_SENTENCES:
        for finding in findings:
            console.print(Text(printable(f"{finding.problem}: {sentences.headline(finding)}")))
    for table in verdict_tables(findings, paper_outcomes(results.summary)):
        console.print()
        console.print(Text(table.title, style="bold"))
        console.print(_grid(table, console.width))
        if table.footnote:
            console.print(Text(table.footnote, style="dim"))
    if notes := [*sentences.progress(findings), *results.notes]:
        console.print()
        for note in notes:
            console.print(Text(printable(note), style="yellow"))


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

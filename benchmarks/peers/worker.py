"""Measure one solver on one row and save the result: `worker.py SOLVER ROW FILE`. Started by compare.py."""

import sys
from importlib import import_module
from pathlib import Path

from measurement import Measurement
from work import ADAPTIVE_ROWS, OURS, PEERS, ROWS, AdaptiveRow, Row


def time_solver(solver: str, row: Row | AdaptiveRow) -> Measurement:
    # No environment has both our package and the peers, so each is imported only when asked for.
    if isinstance(row, AdaptiveRow):
        if solver in PEERS:
            return import_module(f"adaptive_{solver}").time_row(row)
        return import_module("adaptive_ours").time_row(solver, row)
    if solver == OURS:
        return import_module("time_ours").time_row(row)
    peer = import_module(f"with_{solver.replace('-', '_')}")
    return import_module("time_peer").time_row(peer.solve_cell, row)


if __name__ == "__main__":
    solver, name, file = sys.argv[1:]
    time_solver(solver, (ROWS | ADAPTIVE_ROWS)[name]).save(Path(file))

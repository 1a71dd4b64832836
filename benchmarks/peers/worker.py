"""Measure one solver on one row and save the result: `worker.py SOLVER ROW FILE`. Started by compare.py."""

import sys
from importlib import import_module
from pathlib import Path

from measurement import Measurement
from work import OURS, ROWS, Row


def time_solver(solver: str, row: Row) -> Measurement:
    # No environment has both our package and the peers, so each is imported only when asked for.
    if solver == OURS:
        return import_module("time_ours").time_row(row)
    peer = import_module(f"with_{solver.replace('-', '_')}")
    return import_module("time_peer").time_row(peer.solve_cell, row)


if __name__ == "__main__":
    solver, name, file = sys.argv[1:]
    time_solver(solver, ROWS[name]).save(Path(file))

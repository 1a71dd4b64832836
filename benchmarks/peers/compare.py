"""Time odesweep beside probdiffeq and ode-filters, on one core, and check that the answers agree.

The peers need an environment of their own:

    python3.13 -m venv PEERS
    PEERS/bin/pip install -r benchmarks/peers/requirements.txt
    python benchmarks/peers/compare.py --peers PEERS/bin/python

The exit status is 1 if the answers disagree. A missed target is only marked in the table.
"""

import argparse
import shutil
import sys

import adaptive_table
from comparison import Comparison
from machine import pin_to_one_core, run_worker
from measurement import Measurement
from table import markdown
from work import ADAPTIVE_ROWS, OURS, PEERS, ROWS, AdaptiveRow, Row


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--peers", metavar="PYTHON", help="the peers' Python; without it, time odesweep alone")
    rows = [*ROWS, *ADAPTIVE_ROWS]
    parser.add_argument("--only", nargs="+", choices=rows, default=rows, metavar="ROW", help="any of: %(choices)s")
    arguments = parser.parse_args()
    if arguments.peers is not None and shutil.which(arguments.peers) is None:
        parser.error(f"--peers needs a Python executable, and {arguments.peers!r} is not one")
    return arguments


def compare(row: Row, peer_python: str | None) -> Comparison:
    print(f"Measuring {row.name}", file=sys.stderr)
    peers = {peer: run_worker(peer_python, peer, row) for peer in PEERS} if peer_python else {}
    return Comparison(row, run_worker(sys.executable, OURS, row), peers)


def compare_adaptive(row: AdaptiveRow, peer_python: str | None) -> dict[str, Measurement]:
    print(f"Measuring {row.name}", file=sys.stderr)
    peer = {PEERS[0]: run_worker(peer_python, PEERS[0], row)} if peer_python else {}
    solvers = (OURS,) if row.members else ("Radau", "LSODA", OURS)
    return peer | {solver: run_worker(sys.executable, solver, row) for solver in solvers}


def main() -> None:
    arguments = parse_arguments()
    hardware = pin_to_one_core()
    comparisons = [compare(ROWS[name], arguments.peers) for name in arguments.only if name in ROWS]
    if comparisons:
        print(markdown(comparisons), end="\n\n")
    if adaptive := [ADAPTIVE_ROWS[name] for name in arguments.only if name in ADAPTIVE_ROWS]:
        print(adaptive_table.markdown({row: compare_adaptive(row, arguments.peers) for row in adaptive}))
    print(f"CPU: {hardware}.")
    if disagreeing := [comparison.row.name for comparison in comparisons if not comparison.agrees]:
        raise SystemExit(f"The answers disagree on {', '.join(disagreeing)}.")


if __name__ == "__main__":
    main()

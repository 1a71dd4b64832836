"""The adaptive rows as a Markdown table. Solvers choose their own steps, so each shows its own error."""

import numpy as np
from adaptive_ours import end_by_scipy
from measurement import Measurement
from table import as_markdown, three_digits
from work import OURS, PEERS, AdaptiveRow


def markdown(rows: dict[AdaptiveRow, dict[str, Measurement]]) -> str:
    legend = "Times are ms per cell. In brackets: the largest |error| / (|x| + 1e-3) at the end, over all cells."
    return f"{as_markdown([_columns(row, solvers) for row, solvers in rows.items()])}\n\n{legend}"


def _columns(row: AdaptiveRow, solvers: dict[str, Measurement]) -> dict[str, str]:
    exact, columns = end_by_scipy(row, "LSODA" if row.members else "Radau", 1e-13, 1e-16), {"work": row.name}
    milliseconds = {name: 1e3 * solver.seconds / len(solver.mean) for name, solver in solvers.items()}
    for name, solver in solvers.items():
        error = np.max(np.abs(solver.mean - exact) / (np.abs(exact) + 1e-3))
        columns[name] = f"{three_digits(milliseconds[name])} ({error:.0e})"
    if PEERS[0] in solvers:
        ratio = milliseconds[PEERS[0]] / milliseconds[OURS]
        columns |= {"ratio": f"{ratio:,.1f}×", "target": f"{row.target:,}×" + " (missed)" * (ratio < row.target)}
    return columns

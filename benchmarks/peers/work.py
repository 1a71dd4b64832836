"""The solvers and the work they are given. Both environments import this, so it needs NumPy alone."""

from dataclasses import dataclass

import numpy as np

OURS = "odesweep"
PEERS = ("probdiffeq", "ode-filters")

Q = 3
STEPS = 1000
END = 10.0
STEP = END / STEPS
CELLS = 256
# ek0 is stable on both problems throughout this range.
THETAS = np.linspace(-5.0, -0.1, CELLS)
PROBLEMS = {2: "detest_b1", 10: "detest_c2"}


@dataclass(frozen=True)
class Row:
    """One row of the table: an IOUP for each theta if `batched`, and otherwise one IWP."""

    method: str
    dimension: int
    target: int
    batched: bool = True
    smooth: bool = False
    peer_cells: int = CELLS

    @property
    def name(self) -> str:
        kind = "smooth-" if self.smooth else "" if self.batched else "single-"
        return f"{kind}{self.method}-d{self.dimension}"

    @property
    def peer_indices(self) -> np.ndarray:
        """The cells that the peers solve, spread over the whole range of theta."""
        if not self.batched:
            return np.zeros(1, dtype=int)
        return np.linspace(0, CELLS - 1, self.peer_cells).round().astype(int)


ROWS = {
    row.name: row
    for row in (
        Row("ek0", 2, target=100),
        Row("ek0", 10, target=1000, peer_cells=8),
        Row("ek1", 2, target=10),
        Row("ek1", 10, target=5, peer_cells=8),
        Row("ek0", 2, target=2, batched=False),
        Row("ek0", 10, target=2, batched=False),
        Row("ek1", 2, target=2, batched=False),
        Row("ek1", 10, target=2, batched=False),
        Row("ek0", 2, target=30, smooth=True, peer_cells=64),
    )
}

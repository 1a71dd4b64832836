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


ADAPTIVE_Q, RTOL, ATOL = 5, 1e-6, 1e-9
ADAPTIVE_THETAS = -np.geomspace(0.01, 1.0, 16)
MEMBER_FACTORS = np.linspace(0.9, 1.1, 1024)  # of the first component's start
ENDS = {"detest_b1": 20.0, "hires": 321.8122}


@dataclass(frozen=True)
class AdaptiveRow:
    """With ek1 and dynamic calibration, to the value at the end alone."""

    problem: str
    batched: bool
    target: int
    members: bool = False  # an IWP from each of many starts

    @property
    def name(self) -> str:
        return f"adaptive-{'ioup' if self.batched else 'members' if self.members else 'iwp'}-{self.problem}"

    def starts(self, x0: np.ndarray) -> np.ndarray:
        """(member, component)."""
        factors = MEMBER_FACTORS if self.members else np.ones(1)
        return np.c_[x0[0] * factors, np.tile(x0[1:], (len(factors), 1))]


ADAPTIVE_ROWS = {
    row.name: row
    for row in (
        AdaptiveRow("detest_b1", False, target=5),
        AdaptiveRow("hires", False, target=4),
        AdaptiveRow("detest_b1", True, target=300),
        AdaptiveRow("hires", True, target=150),
        AdaptiveRow("detest_b1", False, target=20, members=True),
    )
}

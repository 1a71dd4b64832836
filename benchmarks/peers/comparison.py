"""One row's measurements side by side: how much faster we are, and whether the answers agree."""

from dataclasses import dataclass

import numpy as np
from measurement import Measurement
from work import Row

MEAN_TOLERANCE = 1e-11
STD_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Comparison:
    """The maxima below go through NumPy, so a NaN anywhere counts as disagreement."""

    row: Row
    ours: Measurement
    peers: dict[str, Measurement]

    @property
    def ratio(self) -> float:
        """How many times longer the faster peer takes."""
        return min(peer.nanoseconds for peer in self.peers.values()) / self.ours.nanoseconds

    @property
    def mean_gap(self) -> float:
        """The largest absolute difference in the mean. Both solutions are of order one."""
        ours = self.ours.mean[self.row.peer_indices]
        return float(np.max([np.abs(peer.mean - ours) for peer in self.peers.values()]))

    @property
    def std_gap(self) -> float:
        """The largest relative difference in the standard deviation, after the start, where it is zero."""
        ours = self.ours.std[self.row.peer_indices, 1:]
        return float(np.max([np.abs(peer.std[:, 1:] / ours - 1) for peer in self.peers.values()]))

    @property
    def agrees(self) -> bool:
        return not self.peers or (self.mean_gap <= MEAN_TOLERANCE and self.std_gap <= STD_TOLERANCE)

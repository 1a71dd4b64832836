"""The digest of a results file: a hash of its values that does not depend on how they came about.

Each variable of the root group but `seconds` is hashed on its own, as is each row of each trajectory
variable, without its padding. The digest is the SHA-256 of those hashes, in the order of their names. So the
pieces can be hashed in any order and in any number of threads.
"""

import hashlib
import json
from collections.abc import Mapping

import numpy as np

from pipeline._store.layout import Variable

# A variable's name and then the indices of a row: ("rmse",), or ("x_mean", problem, step, solver).
Name = tuple[str | int, ...]
BASELINES_GROUP = -1  # In place of a problem's index.


def canonical(values: np.ndarray) -> np.ndarray:
    """A C-ordered copy with one bit pattern for NaN, whose sign depends on the instruction that made it."""
    copy = np.array(values, dtype="<f8", order="C")
    np.copyto(copy, np.nan, where=np.isnan(copy))
    return copy


class Digest:
    def __init__(self) -> None:
        self._hashes: dict[Name, bytes] = {}

    def add_variables(self, variables: Mapping[str, Variable], *indices: int) -> None:
        for name, (_, values, _) in variables.items():
            if name != "seconds":
                is_text = values.dtype.kind in "UO"
                content = json.dumps(values.tolist()).encode() if is_text else canonical(values).data
                self.add((name, *indices), hashlib.sha256(content).digest())

    def add(self, name: Name, sha256: bytes) -> None:
        self._hashes[name] = sha256

    def __str__(self) -> str:
        hashes = b"".join(self._hashes[name] for name in sorted(self._hashes))
        return f"sha256:{hashlib.sha256(hashes).hexdigest()}"

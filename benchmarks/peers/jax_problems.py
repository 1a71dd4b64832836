"""DETEST B1 and C2 for the peers, written apart from our catalogue so that agreement checks it too."""

import jax.numpy as jnp
import numpy as np
from jax import Array

_RATES = np.arange(1.0, 10.0)
_CHAIN = np.diag(_RATES, -1) - np.diag(np.append(_RATES, 0.0))


def _populations(x: Array, *, t: Array) -> Array:
    return jnp.stack([2 * (x[0] - x[0] * x[1]), x[0] * x[1] - x[1]])


def _decay_chain(x: Array, *, t: Array) -> Array:
    return _CHAIN @ x


FIELDS = {2: _populations, 10: _decay_chain}
STARTS = {2: np.array([1.0, 3.0]), 10: np.eye(10)[0]}

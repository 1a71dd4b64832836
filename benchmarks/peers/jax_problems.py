"""The vector fields as the peers take them, by dimension."""

import jax.numpy as jnp
from plain_problems import CHAIN, hires, populations

FIELDS = {
    2: lambda x, *, t: jnp.stack(populations(x)),
    8: lambda x, *, t: jnp.stack(hires(x)),
    10: lambda x, *, t: CHAIN @ x,
}

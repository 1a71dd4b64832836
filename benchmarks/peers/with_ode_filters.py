"""One cell solved by ode-filters, in the fastest way found that gives our answer.

Its `gaussian_filter` stores whole states. Scanning its own `filter_step`, and keeping only what is asked for,
is about 15% faster. It has one state-space model, which is dense.
"""

from typing import Any

import jax
import jax.numpy as jnp
import ode_filters
from jax import Array
from jax_problems import FIELDS
from ode_filters.filters.kernel import OnlineInformation, filter_step
from ode_filters.gaussian import Conditional, Gaussian, marginalize
from work import STEP, STEPS, Q, Row

# Enough for double precision at these values of theta times the step; the default is 64.
QUADRATURE_NODES = 8


def solve_cell(row: Row, theta: Array | None, x0: Array) -> tuple[Array, Array]:
    """Mean and standard deviation of x at every grid point."""
    d, field = row.dimension, FIELDS[row.dimension]
    prior = ode_filters.IWP(Q, d) if theta is None else ode_filters.IOUPPrior(Q, d, theta, n_quad=QUADRATURE_NODES)
    transition = prior.transition(STEP)
    information = OnlineInformation(
        ode_filters.ODEInformation(field, prior.E0, prior.E1),
        ode_filters.TaylorCorrection(order=0 if row.method == "ek0" else 1),
    )

    def marginal(state: Gaussian) -> tuple[Array, Array]:
        return state.m[:d], jnp.linalg.norm(state.P_sqr[:, :d], axis=0)

    def forward(state: Gaussian, t: Array) -> tuple[Gaussian, Any]:
        step = filter_step(
            state,
            transition,
            information,
            t=t,
            calibration=ode_filters.NoCalibration(),
            scale_noise=lambda factor, _: factor,
        )
        kept = step.backward if row.smooth else marginal(step.filtered)
        return step.filtered, (kept, ode_filters.quasi_mle_sigma_sqr(*step.innovation))

    def backward(later: Gaussian, conditional: Conditional) -> tuple[Gaussian, tuple[Array, Array]]:
        return marginalize(conditional.G, conditional.d, conditional.P_sqr, later), marginal(later)

    start = Gaussian(*ode_filters.taylor_mode_initialization(field, x0, Q))
    last, (kept, sigma2) = jax.lax.scan(forward, start, STEP * jnp.arange(1, STEPS + 1))
    mean, std = jax.lax.scan(backward, last, kept, reverse=True)[1] if row.smooth else kept
    return jnp.vstack([x0, mean]), jnp.vstack([jnp.zeros_like(x0), jnp.sqrt(sigma2.mean()) * std])

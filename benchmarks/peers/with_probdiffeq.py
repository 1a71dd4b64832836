"""One cell solved by probdiffeq, in the fastest way found that gives our answer.

Its `solve_fixed_grid` discretises the prior at every step and stores whole states. Scanning the solver's own
`step` over a prior discretised once is about five times faster for an IOUP. Only the dense model has an IOUP.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax_problems import FIELDS
from probdiffeq import probdiffeq
from work import STEP, STEPS, Q, Row


@jax.tree_util.register_static
@dataclass(eq=False)
class DiscretisedPrior:
    """A prior for one step size and unit scale. It is static, so the loop does not carry its matrices."""

    init: Any
    one_step: Any

    def transition(self, *, dt: float, output_scale: Array) -> Any:
        return self.one_step


def solve_cell(row: Row, theta: Array | None, x0: Array) -> tuple[Array, Array]:
    """Mean and standard deviation of x at every grid point."""
    isotropic = row.method == "ek0" and theta is None
    model = probdiffeq.state_space_model_isotropic() if isotropic else probdiffeq.state_space_model_dense()
    ode = probdiffeq.ode(FIELDS[row.dimension], jacobian=probdiffeq.jacobian_materialize())
    derivatives, _ = probdiffeq.jetexpand_ode_unroll(num=Q)(ode, (x0,), t=0.0)
    if theta is None:
        prior = model.prior_wiener_integrated(derivatives)
    else:
        prior = model.prior_ornstein_uhlenbeck_integrated(lambda x: theta * x, derivatives)
    solver = probdiffeq.solver_mle(
        constraint=model.constraint_ode_ts0(ode) if row.method == "ek0" else model.constraint_ode_ts1(ode),
        strategy=probdiffeq.strategy_smoother_fixedinterval() if row.smooth else probdiffeq.strategy_filter(),
        correct_asymptotic_underconfidence=False,
    )

    def marginal(normal: Any) -> tuple[Array, Array]:
        # The `std` property takes a QR for every entry of the state.
        of_x = 0 if isotropic else slice(row.dimension)
        return normal.mean_flat[of_x], jnp.linalg.norm(normal.cholesky_flat[of_x], axis=-1, keepdims=isotropic)

    def forward(state: Any, _: None) -> tuple[Any, Any]:
        state = solver.step(state, dt=STEP, damp=0.0)
        return state, state.solution_full.conditional if row.smooth else marginal(state.u)

    def backward(later: Any, conditional: Any) -> tuple[Any, tuple[Array, Array]]:
        return conditional.marginalise(later), marginal(later)

    discretised = DiscretisedPrior(prior.init, prior.transition(dt=STEP, output_scale=1.0))
    last, kept = jax.lax.scan(forward, solver.init(0.0, discretised, damp=0.0), length=STEPS)
    mean, std = jax.lax.scan(backward, last.u, kept, reverse=True)[1] if row.smooth else kept
    _, sigma, _ = last.auxiliary
    std = jnp.broadcast_to(sigma * std, mean.shape)
    return jnp.vstack([x0, mean]), jnp.vstack([jnp.zeros_like(x0), std])

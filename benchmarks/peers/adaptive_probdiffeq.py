"""Timing probdiffeq's adaptive solver, compiled once and mapped over theta or the starts."""

import jax
from jax import Array
from jax_problems import FIELDS
from measurement import Measurement, measure
from plain_problems import DIMENSIONS, STARTS
from probdiffeq import ivpsolve, probdiffeq
from work import ADAPTIVE_Q, ADAPTIVE_THETAS, ATOL, ENDS, RTOL, AdaptiveRow


def time_row(row: AdaptiveRow) -> Measurement:
    d, model = DIMENSIONS[row.problem], probdiffeq.state_space_model_dense()
    ode = probdiffeq.ode(FIELDS[d], jacobian=probdiffeq.jacobian_materialize())
    constraint = model.constraint_ode_ts1(ode)
    solver = probdiffeq.solver_dynamic(constraint=constraint, strategy=probdiffeq.strategy_filter())
    to_the_end = ivpsolve.solve_adaptive_terminal_values(solver, probdiffeq.error_residual_std(constraint=constraint))

    def solve(theta: Array | None, x0: Array) -> tuple[Array, Array]:
        derivatives, _ = probdiffeq.jetexpand_ode_unroll(num=ADAPTIVE_Q)(ode, (x0,), t=0.0)
        if theta is None:
            prior = model.prior_wiener_integrated(derivatives)
        else:
            prior = model.prior_ornstein_uhlenbeck_integrated(lambda x: theta * x, derivatives)
        end = to_the_end(prior, t0=0.0, t1=ENDS[row.problem], atol=ATOL, rtol=RTOL).u
        return end.mean[0][None], end.std[0][None]

    starts = row.starts(STARTS[d]) if row.members else STARTS[d]
    arguments = jax.device_put((ADAPTIVE_THETAS if row.batched else None, starts))
    mapped = jax.vmap(solve, in_axes=(0, None) if row.batched else (None, 0))
    compiled = jax.jit(mapped if row.batched or row.members else solve).lower(*arguments).compile()
    return measure(lambda: jax.block_until_ready(compiled(*arguments)))

"""Timing a peer: compiled once, mapped over theta, and with the compile time kept apart."""

from collections.abc import Callable
from functools import partial
from time import perf_counter

import jax
from jax import Array
from measurement import Measurement, measure
from plain_problems import STARTS
from work import THETAS, Row

CellSolver = Callable[[Row, Array | None, Array], tuple[Array, Array]]


def time_row(solve_cell: CellSolver, row: Row) -> Measurement:
    solve = partial(solve_cell, row)
    if row.batched:
        solve = jax.vmap(solve, in_axes=(0, None))
    # As arguments, these keep the compiler from doing any of the solve ahead of time.
    arguments = jax.device_put((THETAS[row.peer_indices] if row.batched else None, STARTS[row.dimension]))
    start = perf_counter()
    compiled = jax.jit(solve).lower(*arguments).compile()
    compile_seconds = perf_counter() - start
    return measure(lambda: jax.block_until_ready(compiled(*arguments)), compile_seconds)

"""What a sweep does about kernels that are not compiled yet: it shortens the wait, and has it announced once."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from filters._internal import announce_compile, announcing_through, cells_at_once, compiling_ahead
from pipeline._study.resolved import ResolvedStudy
from pipeline._sweep.blas import one_blas_thread

if TYPE_CHECKING:
    from distributed import Client

_TOPIC = "odesweep-compiling"


@contextmanager
def compiling_beside(study: ResolvedStudy, problem: int, step: int, solver: int, thetas: np.ndarray) -> Iterator[None]:
    """Use a second core to compile for this row. The arguments are indices into the grid."""
    named, (kind, q, options) = study.problems[problem], study.grid.solver(solver)
    steps = named.steps(study.grid, step)
    with ExitStack() as stack:
        with suppress(Exception), one_blas_thread():  # What is wrong with the row is reported when it is solved.
            values = study.grid.thetas[thetas[: cells_at_once(named.problem, steps)]]
            stack.enter_context(compiling_ahead(named.problem, kind.build(named.problem, q, values), steps, options))
        yield


@contextmanager
def telling_the_driver() -> Iterator[None]:
    """On a Dask worker, a compile is announced to the driver, in place of a line from each worker."""
    with ExitStack() as stack:
        if "distributed" in sys.modules:
            from distributed import get_worker

            with suppress(ValueError):  # This is no worker.
                stack.enter_context(announcing_through(partial(get_worker().log_event, _TOPIC)))
        yield


@contextmanager
def listening_to_workers(client: "Client") -> Iterator[None]:
    client.subscribe_topic(_TOPIC, lambda event: announce_compile(bool(event[1])))
    try:
        yield
    finally:
        with suppress(Exception):  # The scheduler may be gone.
            client.unsubscribe_topic(_TOPIC)

"""What surrounds a task on a worker, which may belong to someone else and have other work to do."""

import functools
import importlib.metadata
import pickle
from typing import Any

from distributed import get_worker

from filters._internal import SOLVER_VERSION
from pipeline._sweep.blas import one_blas_thread


class WrongVersion(ValueError):
    """A worker would compute other numbers than the driver."""


def wrong_version(name: object, address: str, theirs: str, ours: str) -> WrongVersion:
    return WrongVersion(
        f"The worker {name!r} at {address} has {theirs}, but this is {ours}. Install the same version on both."
    )


@functools.cache
def version() -> str:
    return f"odesweep {importlib.metadata.version('odesweep')} (solver version {SOLVER_VERSION})"


def call(drivers_version: str, task: bytes, *needs: Any) -> Any:
    if drivers_version != version():
        raise wrong_version(get_worker().name, get_worker().address, version(), drivers_version)
    function = pickle.loads(task)
    with one_blas_thread():
        return function(*needs)

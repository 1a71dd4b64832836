"""Has the driver say once that workers are compiling the solver."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING

from filters._internal import announce_compile, announcing_through

if TYPE_CHECKING:
    from distributed import Client

_TOPIC = "odesweep-compiling"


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

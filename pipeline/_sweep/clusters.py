"""Starts, or connects to, the Dask cluster that the command line asks for."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from distributed import Client, LocalCluster

from pipeline._sweep.progress import Progress
from pipeline._sweep.remote import Workers

LOOPBACK_ANY_PORT = "127.0.0.1:0"
_CONNECT_SECONDS = 10


@contextmanager
def local_processes(n_workers: int) -> Iterator[Workers]:
    """Worker processes that use TLS with a throwaway certificate, and listen on loopback alone."""
    with (
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            security=True,
            # Every node serves HTTP, dashboard or not, and would do so on every interface.
            dashboard_address=LOOPBACK_ANY_PORT,
            worker_dashboard_address=LOOPBACK_ANY_PORT,
            scheduler_kwargs={"dashboard": False},
            dashboard=False,
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False, direct_to_workers=True) as client,
    ):
        yield Workers(client, expected_threads=n_workers)


@contextmanager
def running_scheduler(address: str, progress: Progress) -> Iterator[Workers]:
    """Someone else's cluster. Certificates, if it needs any, come from the Dask configuration."""
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        yield client_workers(client, progress)


def client_workers(client: Client, progress: Progress) -> Workers:
    def watch(threads: int) -> None:
        progress.waiting(None if threads else "Waiting for a worker to join the cluster.")

    return Workers(client, watch)

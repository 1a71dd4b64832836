"""Starts, or connects to, the Dask cluster that the command line asks for."""

import logging
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import dask
from distributed import Client, Nanny, Scheduler, Security, SpecCluster

from pipeline._cluster.executor import Workers
from pipeline._cluster.site import Site
from pipeline._sweep.progress import Progress

LOOPBACK_ANY_PORT = "127.0.0.1:0"
_CONNECT_SECONDS = 10
_LOCAL_CONFIG = {
    "distributed.deploy.lost-worker-timeout": "365d",  # Or a worker that is slow to restart is given up.
    "distributed.worker.profile.enabled": False,  # Only a dashboard would show it.
    # Otherwise workers hand every large array back to the system, and pay to get it again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


@contextmanager
def local_processes(n_workers: int, progress: Progress | None = None) -> Iterator[Workers]:
    """Worker processes that use TLS with a throwaway certificate, and listen on loopback alone."""
    security = Security.temporary()
    # Every node serves HTTP, dashboard or not, and by default on every interface.
    node: dict[str, Any] = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": LOOPBACK_ANY_PORT}
    node |= {"protocol": "tls://", "security": security}
    worker = {**node, "nthreads": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
    with dask.config.set(_LOCAL_CONFIG):
        with _ignoring_ctrl_c():
            cluster = SpecCluster(
                scheduler={"cls": Scheduler, "options": {**node, "port": 0}},
                workers={number: {"cls": Nanny, "options": worker} for number in range(n_workers)},
                security=security,
                silence_logs=logging.CRITICAL,
            )
        with client_of(cluster) as client:
            yield Workers(client, Site(say=(progress or Progress()).say), n_workers)


@contextmanager
def _ignoring_ctrl_c() -> Iterator[None]:
    """Processes started meanwhile ignore it for good, and so leave it to the driver to stop them."""
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


@contextmanager
def client_of(cluster: SpecCluster) -> Iterator[Client]:
    """A client of a cluster that we started. Both are closed afterwards."""
    try:
        # The scheduler is in this process, so results that went through it would only be copied once more.
        with Client(cluster, set_as_default=False, direct_to_workers=True) as client:
            yield client
    finally:
        # A cluster that has lost workers may stumble as it closes. By then the results are safe.
        with suppress(Exception):
            cluster.close()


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

    return Workers(client, Site(say=progress.say, watch=watch))

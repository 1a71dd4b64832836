"""Workers as jobs of SLURM, PBS and their like, through dask-jobqueue."""

import logging
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
import platformdirs
from distributed import Client

from pipeline._study.axes import known_name
from pipeline._sweep.clusters import LOOPBACK_ANY_PORT
from pipeline._sweep.progress import Progress
from pipeline._sweep.remote import Workers
from pipeline._wording import count

_CLUSTERS = {
    "slurm": "SLURMCluster",
    "pbs": "PBSCluster",
    "sge": "SGECluster",
    "lsf": "LSFCluster",
    "oar": "OARCluster",
    "moab": "MoabCluster",
    "htcondor": "HTCondorCluster",
}
_LOOK_SECONDS = 1.0
_LOOKS_BEFORE_REPLACING = 10  # Time for a nanny to restart a worker whose job is still running.


@contextmanager
def submitted_jobs(system: str, n_jobs: int, progress: Progress) -> Iterator[Workers]:
    """`n_jobs` jobs as the user's Dask configuration describes them. They use TLS."""
    system = known_name("cluster", system, tuple(_CLUSTERS))
    with _start_cluster(system) as cluster, Client(cluster, set_as_default=False) as client:
        keeper = _JobKeeper(cluster, n_jobs)
        try:
            keeper.submit()
        except RuntimeError as error:
            raise ValueError(f"{system} refused the job. {error}") from error

        def watch(threads: int) -> None:
            message = (
                f"Waiting for {count(n_jobs, 'job')} in the {system} queue. "
                "If they leave it and nothing starts, their log files say why."
            )
            progress.waiting(None if threads else keeper.complaint or message)

        with keeper.replacing_lost_jobs():
            yield Workers(client, watch, n_jobs * dask.config.get(f"jobqueue.{system}.cores"))


def _start_cluster(system: str) -> Any:
    try:
        import dask_jobqueue
    except ImportError:
        raise ValueError("--cluster needs dask-jobqueue: pip install 'odesweep[cluster]'.") from None
    kind = getattr(dask_jobqueue, _CLUSTERS[system])
    # Without this check, dask-jobqueue would wait for ever for jobs that were never submitted.
    command = kind.job_cls.submit_command.split()[0]
    if shutil.which(command) is None:
        raise ValueError(f"--cluster {system} needs the command {command}, which is not on the PATH.")
    config = dask.config.get(f"jobqueue.{system}")
    if not (config.get("cores") and config.get("memory")):
        raise ValueError(
            f"Say how large a job is, in {dask.config.PATH}/jobqueue.yaml. For example:\n\n"
            f"jobqueue:\n  {system}:\n    cores: 8\n    memory: 16GB\n    walltime: '01:00:00'"
        )
    return kind(
        security=True,
        # Jobs read their certificate from here. A home folder is nearly always shared with the nodes.
        shared_temp_directory=dask.config.get(f"jobqueue.{system}.shared-temp-directory", None)
        or str(platformdirs.user_cache_path("odesweep", ensure_exists=True)),
        scheduler_options={
            "dashboard_address": LOOPBACK_ANY_PORT,
            **dask.config.get(f"jobqueue.{system}.scheduler-options", {}),
        },
        silence_logs=logging.CRITICAL,
    )


class _JobKeeper:
    """Keeps the number of jobs up. dask-jobqueue does not replace one that is cancelled or out of time."""

    def __init__(self, cluster: Any, n_jobs: int) -> None:
        self._cluster = cluster
        self._n_jobs = n_jobs
        self._looks_missed: dict[str, int] = {}  # By job, from the time its first worker is seen.
        self.complaint: str | None = None

    def submit(self) -> None:
        """Like `cluster.scale`, but a refusal is raised and not logged."""
        while len(self._cluster.worker_spec) < self._n_jobs:
            self._cluster.worker_spec.update(self._cluster.new_worker_spec())
        self._cluster.sync(_settle, self._cluster)

    @contextmanager
    def replacing_lost_jobs(self) -> Iterator[None]:
        # In a thread, because the driver may be blocked on a result that only a new job can recompute.
        stop = threading.Event()

        def keep() -> None:
            while not stop.wait(_LOOK_SECONDS):
                self._replace_lost()

        thread = threading.Thread(target=keep, name="odesweep-jobs", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    def _replace_lost(self) -> None:
        names = {str(worker["name"]) for worker in list(self._cluster.scheduler_info["workers"].values())}
        # The workers of a job with several processes are named "<job>-0", "<job>-1" and so on.
        alive = names | {name.rpartition("-")[0] for name in names}
        for job in list(self._cluster.worker_spec):
            if job in alive:
                self._looks_missed[job] = 0
            elif job in self._looks_missed:
                self._looks_missed[job] += 1
            if self._looks_missed.get(job, 0) >= _LOOKS_BEFORE_REPLACING:
                self._resubmit(job)

    def _resubmit(self, job: str) -> None:
        del self._cluster.worker_spec[job]
        try:
            self.submit()
        except RuntimeError as error:
            self.complaint = f"A job could not be replaced. {error}"


async def _settle(cluster: Any) -> None:
    """Awaiting a cluster submits and cancels jobs until they match its specification."""
    await cluster

"""Workers as jobs of SLURM, PBS and their like, through dask-jobqueue."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
import platformdirs

from pipeline._cluster.clusters import LOOPBACK_ANY_PORT, client_of
from pipeline._cluster.job_keeper import JobKeeper, slurm_queue
from pipeline._cluster.remote import Workers
from pipeline._study.axes import known_name
from pipeline._sweep.progress import Progress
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


@contextmanager
def submitted_jobs(system: str, n_jobs: int, progress: Progress) -> Iterator[Workers]:
    """`n_jobs` jobs as the user's Dask configuration describes them. They use TLS."""
    system = known_name("cluster", system, tuple(_CLUSTERS))
    cluster = _start_cluster(system)
    keeper = JobKeeper(cluster, n_jobs, slurm_queue if system == "slurm" else None)

    def watch(threads: int) -> None:
        if not threads and keeper.trouble:
            raise OSError(keeper.trouble)
        progress.waiting(None if threads else f"Waiting for {count(n_jobs, 'job')} in the {system} queue.")

    with client_of(cluster) as client, keeper.keeping():
        yield Workers(client, watch, n_jobs * dask.config.get(f"jobqueue.{system}.cores"))


def _start_cluster(system: str) -> Any:
    try:
        import dask_jobqueue
    except ImportError:
        raise ValueError("--cluster needs dask-jobqueue: pip install dask-jobqueue.") from None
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
            "dashboard": False,
            "dashboard_address": LOOPBACK_ANY_PORT,
            **dask.config.get(f"jobqueue.{system}.scheduler-options", {}),
        },
        silence_logs=logging.CRITICAL,
    )

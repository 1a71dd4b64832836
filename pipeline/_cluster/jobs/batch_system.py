"""Workers as jobs of SLURM, PBS and their like, through dask-jobqueue."""

import logging
import os
import shlex
import shutil
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
from distributed.utils import get_ip_interface

from pipeline._cluster.clusters import LOOPBACK_ANY_PORT, client_of
from pipeline._cluster.executor import Workers
from pipeline._cluster.jobs.certificate import certificate_in, security_from
from pipeline._cluster.jobs.monitor import JobMonitor
from pipeline._cluster.jobs.pool import JobPool
from pipeline._cluster.jobs.queues import Phase
from pipeline._cluster.jobs.submitter import Submitter
from pipeline._cluster.jobs.systems import SYSTEMS
from pipeline._cluster.site import Site
from pipeline._messages.wording import count, describe, listing
from pipeline._study.axes import known_name
from pipeline._sweep.progress import Progress

# A worker serves HTTP even without a dashboard, by default on every interface and with no authentication.
_NO_DASHBOARD = ["--no-dashboard", "--dashboard-address", LOOPBACK_ANY_PORT]
_MEMORY_ADVICE = "In jobqueue.yaml, raise `memory`, or lower `processes` or `cores`."
_NETWORK_ADVICE = (
    "In jobqueue.yaml, set `interface` to a network that joins the nodes and the driver, or give ports that the "
    "firewall allows with --worker-port in `worker-extra-args`."
)
_ENDINGS = {
    "OUT_OF_MEMORY": f"A job was killed for using too much memory. {_MEMORY_ADVICE}",
    "TIMEOUT": "A job ran out of time. In jobqueue.yaml, raise `walltime`.",
}


@contextmanager
def submitted_jobs(system: str, n_jobs: int, progress: Progress) -> Iterator[Workers]:
    """`n_jobs` jobs as the user's Dask configuration describes them. They use TLS."""
    system = known_name("cluster", system, tuple(SYSTEMS))
    kind, config = _cluster_class(system), dask.config.get(f"jobqueue.{system}")
    # Not the cache folder, which sites like to move to each node's own disk.
    shared = _setting(system, "shared-temp-directory") or str(Path.home())
    with certificate_in(Path(os.path.expandvars(shared)).expanduser().absolute()) as certificate:
        cluster = _start_scheduler(system, kind, certificate)
        with client_of(cluster) as client:
            submitter = Submitter(SYSTEMS[system], _job_describer(system, cluster, _on_nodes(certificate, shared)))
            advice = (
                f"A node must be able to read {certificate.parents[1]} (`shared-temp-directory` in jobqueue.yaml), "
                f"and to reach {cluster.scheduler.address} (`interface`)"
            )
            pool = JobPool(submitter, n_jobs, progress.say, advice)
            monitor = JobMonitor(pool, submitter, lambda: [*map(str, list(cluster.scheduler.aliases))], progress.say)
            with monitor.running():
                yield Workers(client, _site(system, n_jobs, monitor, pool, progress), n_jobs * config["cores"])


def _start_scheduler(system: str, kind: Any, certificate: Path) -> Any:
    options = _setting(system, "scheduler-options") or {}
    interface = options.get("interface") or (None if "host" in options else _setting(system, "interface"))
    remedy = (
        "In jobqueue.yaml, `interface` is for the nodes, and for the driver too unless `scheduler-options` gives it an "
        "`interface` or a `host` of its own."
    )
    try:
        if interface:
            get_ip_interface(interface)
    except ValueError as error:
        raise ValueError(f"The driver cannot listen on {interface}: {str(error).rstrip('.')}. {remedy}") from None
    try:
        return kind(
            security=security_from(str(certificate)),
            scheduler_options={"dashboard": False, "dashboard_address": LOOPBACK_ANY_PORT} | options,
            silence_logs=logging.CRITICAL,
        )
    except (RuntimeError, TypeError) as error:
        cause = describe(error.__cause__ or error).rstrip(".")
        raise ValueError(f"The driver cannot start with the settings for {system} in jobqueue.yaml. {cause}.") from None


def _site(system: str, n_jobs: int, monitor: JobMonitor, pool: JobPool, progress: Progress) -> Site:
    def watch(threads: int) -> None:
        if not threads and monitor.trouble:
            raise OSError(monitor.trouble)
        reasons = sorted({state.detail for state in monitor.unstarted} - {""})
        why = f" ({listing(reasons)})" if reasons else ""
        is_queueing = monitor.unstarted and not threads  # Not while a worker restarts.
        progress.waiting(f"Waiting for {count(n_jobs, 'job')} in the {system} queue{why}." if is_queueing else None)

    return Site(
        say=progress.say,
        watch=watch,
        expects_more=lambda: any(state.phase is Phase.WAITING for state in monitor.unstarted),
        cause_of_deaths=lambda: _ENDINGS.get(pool.last_ending),
        memory_advice=_MEMORY_ADVICE,
        network_advice=_NETWORK_ADVICE,
    )


def _setting(system: str, name: str) -> Any:
    return dask.config.get(f"jobqueue.{system}.{name}", None)


def _cluster_class(system: str) -> Any:
    """Once all that it needs is there."""
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    try:
        import dask_jobqueue
    except ImportError:
        raise ValueError("--cluster needs dask-jobqueue: pip install dask-jobqueue.") from None
    finally:
        # Importing it sets a handler that exits with status 0, as if the run were done.
        if signal.getsignal(signal.SIGINT) is not on_ctrl_c:
            signal.signal(signal.SIGINT, on_ctrl_c)
    kind = getattr(dask_jobqueue, SYSTEMS[system].cluster_class)
    command = kind.job_cls.submit_command.split()[0]
    if shutil.which(command) is None:
        raise ValueError(f"--cluster {system} needs the command {command}, which is not on the PATH.")
    if not all(_setting(system, name) for name in SYSTEMS[system].required):
        example = {"cores": "8", "memory": "16GB"} | SYSTEMS[system].example
        raise ValueError(
            f"Say how large a job is, in {dask.config.PATH}/jobqueue.yaml. For example:\n\njobqueue:\n  {system}:"
            + "".join(f"\n    {name}: {value}" for name, value in example.items())
        )
    return kind


def _on_nodes(certificate: Path, shared: str) -> str:
    """Its path for a job's shell. A variable such as $SCRATCH may mean something else there."""
    if shared.startswith("$"):
        return f'"{shared}/{certificate.parent.name}/{certificate.name}"'
    return shlex.quote(str(certificate))


def _job_describer(system: str, cluster: Any, certificate: str) -> Callable[[str], Any]:
    # Of two options that disagree, a worker takes the later, which is the user's.
    arguments = [*_NO_DASHBOARD, *(_setting(system, "worker-extra-args") or _setting(system, "extra") or ())]
    prologue = [
        *(_setting(system, "job-script-prologue") or _setting(system, "env-extra") or ()),
        f"test -r {certificate} || echo This node cannot read {certificate}: see shared-temp-directory.",
    ]
    ours = {"security": security_from(certificate), "worker_extra_args": arguments, "job_script_prologue": prologue}
    address = cluster.scheduler.contact_address or cluster.scheduler.address
    return lambda name: cluster.new_spec["cls"](address, **cluster.new_spec["options"] | ours | {"name": name})

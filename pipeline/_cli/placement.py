"""Where a run's work is done, from the options of `odesweep run`."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pipeline._sweep.executors import Executor
    from pipeline._sweep.progress import Progress


@dataclass(frozen=True)
class Placement:
    workers: int | None
    processes: bool
    scheduler: str | None
    cluster: str | None
    jobs: int | None

    def __post_init__(self) -> None:
        places = {"--processes": self.processes, "--scheduler": self.scheduler, "--cluster": self.cluster}
        chosen = [option for option, value in places.items() if value]
        if len(chosen) > 1:
            raise ValueError(f"{' and '.join(chosen)} each say where to run. Choose one.")
        if self.jobs and not self.cluster:
            raise ValueError("--jobs goes with --cluster. On this machine, use --workers.")
        if self.workers and not self.is_local:
            raise ValueError(f"--workers is for this machine, so it cannot be given with {chosen[0]}.")

    @property
    def is_local(self) -> bool:
        return not (self.scheduler or self.cluster)

    @property
    def local_threads(self) -> int:
        from dask.system import CPU_COUNT

        return self.workers or CPU_COUNT

    def start(self, progress: "Progress") -> AbstractContextManager["Executor"]:
        # `distributed` takes most of a second to import, and threads do without it.
        if self.cluster:
            from pipeline._cluster.jobs.batch_system import submitted_jobs

            return submitted_jobs(self.cluster, self.jobs or 1, progress)
        if self.scheduler:
            from pipeline._cluster.clusters import running_scheduler

            return running_scheduler(self.scheduler, progress)
        if self.processes:
            from pipeline._cluster.clusters import local_processes

            return local_processes(self.local_threads, progress)
        from pipeline._sweep.executors import LocalThreads

        return nullcontext(LocalThreads(self.local_threads))

"""Runs a sweep on the workers of a `distributed.Client`."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from distributed import Client

from pipeline._cluster.dispatcher import Dispatcher
from pipeline._cluster.health.killed_workers import KilledWorkers
from pipeline._cluster.health.stalls import Health
from pipeline._cluster.site import Site
from pipeline._sweep.batches import Batch
from pipeline._sweep.executors import Job, Receiver
from pipeline._sweep.tasks import lost


@dataclass(frozen=True)
class Workers:
    client: Client
    site: Site = field(default_factory=Site)
    expected_threads: int = 1

    @property
    def threads(self) -> int:
        return max(self.expected_threads, sum(self.client.nthreads().values()))

    def execute(self, jobs: Sequence[Job], receive: Receiver) -> None:
        health = Health(self.client, self.site)
        health.refuse_other_versions()
        killed = KilledWorkers(self.client, health, self.site)
        dispatcher = Dispatcher(self.client, self.site, health, killed, receive)
        # Dask retries the tasks of a dead worker, but gives up on any that was on several as they died,
        # though it may only have waited beside the culprit. Alone, the innocent ones get through.
        suspects = [batch for batch, _ in dispatcher.run(jobs, one_at_a_time=False)]
        for batch, error in dispatcher.run(_only(suspects, jobs), one_at_a_time=True):
            receive(batch, lost(batch, killed.explain(error)))


def _only(batches: list[Batch], jobs: Sequence[Job]) -> list[Job]:
    kept = (Job(job.prepare, [batch for batch in batches if batch.problem == job.batches[0].problem]) for job in jobs)
    return [job for job in kept if job.batches]

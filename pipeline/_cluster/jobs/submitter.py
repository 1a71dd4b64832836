"""Submits and cancels the jobs that dask-jobqueue describes, and asks after them."""

import asyncio
import re
import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pipeline._cluster.jobs import queues
from pipeline._cluster.jobs.commands import Failed, output_of
from pipeline._cluster.jobs.queues import JobId, Phase, State
from pipeline._cluster.jobs.systems import System


@dataclass(frozen=True)
class Submitter:
    system: System
    describe_job: Callable[[str], Any]  # From a name to a `dask_jobqueue.core.Job`.

    def submit(self, name: str) -> JobId:
        job = self.describe_job(name)

        # dask-jobqueue's own has no time limit. It uses a shell for LSF alone, to feed bsub and discard its stderr.
        async def call(command: list[str], shell: bool = False) -> str:
            return output_of(shlex.split(job.submit_command), job.job_script()) if shell else output_of(command)

        job._call = call
        with job.job_file() as script:
            receipt = asyncio.run(job._submit_job(script))
        if self.system.receipt and (line := re.search(self.system.receipt, receipt, re.MULTILINE)):
            cluster = line.groupdict().get("cluster")
            return JobId(line["id"], (f"--clusters={cluster}",) if cluster else ())
        try:
            return JobId(job._job_id_from_submit_output(receipt))
        except ValueError:
            raise Failed(f"{job.submit_command.strip()} gave no job id, but {receipt.strip()!r}") from None

    def states(self, jobs: Sequence[JobId]) -> dict[JobId, State]:
        if self.system.queue is None:
            return dict.fromkeys(jobs, State(Phase.UNKNOWN))
        return queues.states(self.system.queue, jobs)

    def cancel(self, jobs: Sequence[JobId]) -> None:
        """Raises Failed only if trying again may help. Most systems complain of a job that has gone already."""
        command = shlex.split(self.describe_job("any").cancel_command)
        for numbers, options in queues.by_options(jobs):
            try:
                output_of([*command, *options, *numbers])
            except Failed as error:
                if error.may_pass:
                    raise

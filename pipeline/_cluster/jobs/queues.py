"""Asks a batch system about our own jobs. A job has ended only if the system says so."""

import enum
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pipeline._cluster.jobs.commands import Failed, run, words_of


class JobId(NamedTuple):
    number: str
    options: tuple[str, ...] = ()  # For any command about it.


class Phase(enum.Enum):
    WAITING = enum.auto()
    RUNNING = enum.auto()
    ENDED = enum.auto()
    UNKNOWN = enum.auto()


@dataclass(frozen=True)
class State:
    phase: Phase
    detail: str = ""


# From the numbers of some jobs and their options, to the state of each.
Queue = Callable[[Sequence[str], tuple[str, ...]], dict[str, State]]


def by_options(jobs: Sequence[JobId]) -> Iterator[tuple[list[str], tuple[str, ...]]]:
    """The jobs in groups that one command can name."""
    for options, group in itertools.groupby(sorted(jobs, key=lambda job: job.options), lambda job: job.options):
        yield [job.number for job in group], options


def states(queue: Queue, jobs: Sequence[JobId]) -> dict[JobId, State]:
    found: dict[JobId, State] = {}
    for numbers, options in by_options(jobs):
        try:
            answers = queue(numbers, options)
        except Failed as error:
            answers = dict.fromkeys(numbers, State(Phase.UNKNOWN, str(error)))
        found |= {JobId(number, options): answers[number] for number in numbers}
    return found


def _phases(*, waiting: str, running: str, ended: str) -> Callable[[str], Phase]:
    words = {Phase.WAITING: waiting.split(), Phase.RUNNING: running.split(), Phase.ENDED: ended.split()}
    return lambda word: next((phase for phase in words if word in words[phase]), Phase.UNKNOWN)


_SLURM = _phases(
    waiting="PENDING CONFIGURING REQUEUED REQUEUE_HOLD REQUEUE_FED RESV_DEL_HOLD SUSPENDED STOPPED",
    running="RUNNING COMPLETING",
    ended="BOOT_FAIL CANCELLED COMPLETED DEADLINE FAILED NODE_FAIL OUT_OF_MEMORY PREEMPTED TIMEOUT",
)
_PBS = _phases(waiting="Q H W T S U", running="R E", ended="C F X")
_LSF = _phases(waiting="PEND PROV WAIT PSUSP USUSP SSUSP", running="RUN", ended="DONE EXIT")


def slurm(numbers: Sequence[str], options: tuple[str, ...]) -> dict[str, State]:
    listing = ["--noheader", "--all", "--states=all", "--format=%i|%T|%r", f"--jobs={','.join(numbers)}"]
    done = run(["squeue", *options, *listing])
    found = {
        number: State(_SLURM(word), reason.strip() if word == "PENDING" and reason.strip() != "None" else word)
        for number, word, reason in re.findall(r"(?m)^\s*(\d+)\|(\w+)\|(.*)$", done.stdout)
    }
    is_forgotten = "Invalid job id" in done.stderr
    for number in set(numbers) - found.keys():
        if len(numbers) > 1 and (is_forgotten or not done.returncode):
            found |= slurm([number], options)  # Only of a single job does it say that it has forgotten it.
        else:
            found[number] = State(Phase.ENDED) if is_forgotten else State(Phase.UNKNOWN, words_of(done))
    return found


def pbs(numbers: Sequence[str], options: tuple[str, ...]) -> dict[str, State]:
    done = run(["qstat", "-f", *numbers])
    listed = re.findall(r"(?ms)^Job Id: (\d+).*?^\s+job_state = (\w)", done.stdout)
    ended = re.findall(r"Unknown Job Id(?: Error)? (\d+)", done.stderr)
    ended += re.findall(r"qstat: (\d+)\S* Job has finished", done.stderr)
    found = {number: State(_PBS(word), "held" if word == "H" else "") for number, word in listed}
    found |= dict.fromkeys(ended, State(Phase.ENDED))
    return {number: found.get(number, State(Phase.UNKNOWN, done.stderr.strip())) for number in numbers}


def lsf(numbers: Sequence[str], options: tuple[str, ...]) -> dict[str, State]:
    done = run(["bjobs", "-w", *numbers])
    listed = re.findall(r"(?m)^(\d+)\s+\S+\s+([A-Z]+)\b", done.stdout)
    found = {number: State(_LSF(word), word) for number, word in listed}
    found |= dict.fromkeys(re.findall(r"Job <(\d+)> is not found", words_of(done)), State(Phase.ENDED))
    return {number: found.get(number, State(Phase.UNKNOWN, done.stderr.strip())) for number in numbers}

"""Keeping jobs going, against stand-ins for the commands of SLURM, PBS and LSF. The tests set the clock."""

from typing import NamedTuple

import pytest

from pipeline._cluster.jobs import commands as running
from pipeline._cluster.jobs.pool import JobPool
from pipeline._cluster.jobs.queues import JobId
from pipeline._cluster.jobs.submitter import Submitter
from pipeline._cluster.jobs.systems import SYSTEMS

dask_jobqueue = pytest.importorskip("dask_jobqueue")


class Dialect(NamedTuple):
    """What the commands are called and what they say. Job 1 is the one that is asked about."""

    submit: str
    ask: str
    cancel: str
    receipt: str
    refusal: str
    outage: str
    pending: str
    running: str
    ended: str
    forgotten: str


DIALECTS = {
    "slurm": Dialect(
        *("sbatch", "squeue", "scancel", "Submitted batch job $n\n"),
        "sbatch: error: Batch job submission failed: Invalid partition name specified",
        "error: Socket timed out on send/recv operation",
        *("1|PENDING|Priority\n", "1|RUNNING|None\n", "1|TIMEOUT|TimeLimit\n"),
        "slurm_load_jobs error: Invalid job id specified",
    ),
    "pbs": Dialect(
        *("qsub", "qstat", "qdel", "$n.head\n", "qsub: Unknown queue", "cannot connect to server head (errno=15010)"),
        *(f"Job Id: 1.head\n    Job_Name = dask-worker\n    job_state = {state}\n" for state in "QRC"),
        "qstat: 1.head Job has finished, use -x or -H to obtain historical job information",
    ),
    "lsf": Dialect(
        *("bsub", "bjobs", "bkill", "Job <$n> is submitted to default queue <normal>.\n"),
        *("nowhere: No such queue. Job not submitted", "LSF is down. Please wait"),
        *(f"JOBID USER STAT QUEUE\n1 me {state} normal\n" for state in ("PEND", "RUN", "EXIT")),
        "Job <1> is not found",
    ),
}
HOUR = 3600


@pytest.fixture(params=DIALECTS)
def system(request):
    return request.param


@pytest.fixture
def dialect(system, commands):
    dialect = DIALECTS[system]
    commands.reply(dialect.submit, f"Project 4711 has 12 hours left.\n{dialect.receipt}")
    commands.reply(dialect.ask, dialect.pending)
    commands.reply(dialect.cancel)
    return dialect


@pytest.fixture
def said():
    return []


@pytest.fixture
def pool_of(system, dialect, said):
    job = getattr(dask_jobqueue, SYSTEMS[system].cluster_class).job_cls
    submitter = Submitter(SYSTEMS[system], lambda name: job("tls://127.0.0.1:1", name, cores=1, memory="1GB"))
    return lambda n_jobs: JobPool(submitter, n_jobs, said.append, "")


@pytest.fixture
def pool(pool_of):
    pool = pool_of(1)
    pool.update(0, [])
    assert pool.ids == [JobId("1")]
    return pool


@pytest.mark.parametrize("answer", ["pending", "running", "nothing", "outage", "nonsense"])
def test_a_job_that_may_be_waiting_is_left_alone(pool, dialect, commands, answer):
    replies = {"nothing": ("",), "outage": ("", dialect.outage, 1), "nonsense": ("1|ODD|\n1 me ODD\n",)}
    commands.reply(dialect.ask, *replies.get(answer) or [getattr(dialect, answer)])
    for hour in range(1, 4):
        pool.update(hour * HOUR, [])
    assert len(commands.calls(dialect.ask)) == 3
    assert (pool.ids, pool.trouble, commands.calls(dialect.cancel)) == ([JobId("1")], None, [])


@pytest.mark.parametrize("is_forgotten", [False, True])
def test_a_job_that_has_ended_is_replaced(pool, dialect, commands, said, is_forgotten):
    pool.update(20, ["odesweep0-1"])
    commands.reply(dialect.ask, *(("", dialect.forgotten, 1) if is_forgotten else (dialect.ended,)))
    pool.update(21, [])
    assert pool.ids == [JobId("2")]
    assert "Job 1 has ended" in said[0]


def test_a_slow_restart_is_not_a_lost_job_but_an_endless_one_is(pool, dialect, commands):
    commands.reply(dialect.ask, dialect.running)
    for now, workers in [(20, ["odesweep0"]), (500, []), (520, ["odesweep0"]), (1000, [])]:
        pool.update(now, workers)
    assert (pool.ids, commands.calls(dialect.cancel)) == ([JobId("1")], [])
    pool.update(HOUR, [])
    assert (pool.ids, commands.calls(dialect.cancel)) == ([JobId("2")], ["1"])


def test_a_job_in_doubt_gets_a_successor_and_is_not_cancelled(pool, dialect, commands):
    pool.update(20, ["odesweep0"])
    commands.reply(dialect.ask, "", dialect.outage, 1)
    pool.update(HOUR, [])
    assert (set(pool.ids), commands.calls(dialect.cancel)) == ({JobId("1"), JobId("2")}, [])


def test_jobs_that_never_connect_are_given_up(pool, dialect, commands):
    for number in (1, 2):
        assert pool.trouble is None
        commands.reply(dialect.ask, "", dialect.forgotten.replace("1", str(number)), 1)
        pool.update(number * HOUR, [])
    assert "The log of job 2" in pool.trouble


def test_a_refusal_is_final_and_keeps_its_reason(pool_of, dialect, commands):
    commands.reply(dialect.submit, "", dialect.refusal, 255)
    pool = pool_of(2)
    pool.update(0, [])
    assert pool.trouble == f"The job was refused: {dialect.refusal}"


def test_an_outage_is_waited_out_with_growing_pauses(pool_of, dialect, commands, said):
    commands.reply(dialect.submit, "", dialect.outage, 1)
    pool = pool_of(2)
    for now in range(100):
        pool.update(now, [])
    assert (len(commands.calls(dialect.submit)), pool.trouble, len(said)) == (5, None, 1)
    pool.update(5 * HOUR, [])
    assert dialect.outage in pool.trouble
    commands.reply(dialect.submit, dialect.receipt)
    pool.update(6 * HOUR, [])
    pool.update(6 * HOUR, [])
    assert (len(pool.ids), pool.trouble) == (2, None)


only_slurm = pytest.mark.parametrize("system", ["slurm"])


@only_slurm
def test_a_command_that_hangs_is_tried_again(pool_of, commands, said, monkeypatch):
    monkeypatch.setattr(running, "_TIMEOUT_SECONDS", 0.1)
    commands.define("sbatch", "exec sleep 60")
    pool = pool_of(1)
    pool.update(0, [])
    assert pool.trouble is None
    assert "tried again: sbatch timed out" in said[0]


@only_slurm
def test_a_limit_is_final_only_for_the_first_job(pool, pool_of, dialect, commands):
    commands.reply("sbatch", "", "Job violates accounting/QOS policy (job submit limit, user's size or time limits)", 1)
    commands.reply("squeue", dialect.ended)
    fresh = pool_of(1)
    for each in (pool, fresh):
        each.update(HOUR, [])
    assert (pool.ids, pool.trouble) == ([], None)
    assert "refused: Job violates" in fresh.trouble


@only_slurm
def test_a_receipt_without_an_id_is_quoted(pool_of, commands):
    commands.reply("sbatch", "Thank you")
    pool = pool_of(1)
    pool.update(0, [])
    assert "sbatch gave no job id, but 'Thank you'" in pool.trouble


@only_slurm
def test_slurm_is_asked_about_our_job_wherever_it_is(pool_of, commands, monkeypatch):
    monkeypatch.setenv("SQUEUE_PARTITION", "another")
    commands.reply("sbatch", "Submitted batch job $n on cluster far\n")
    commands.reply("squeue", "CLUSTER: far\n1|PENDING|Priority$SQUEUE_PARTITION\n")
    pool = pool_of(1)
    pool.update(0, [])
    pool.update(HOUR, [])
    assert {"--clusters=far", "--all", "--jobs=1"} <= set(commands.calls("squeue")[0].split())
    assert [state.detail for state in pool.unstarted] == ["Priority"]

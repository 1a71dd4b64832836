"""Real Dask workers that pause, cannot be reached, or are killed for memory. Most are in this process."""

import contextlib
import logging
import os
import socket
import time

import dask
import numpy as np
import pytest
import threadpoolctl
from distributed import Client, Nanny, Scheduler, SpecCluster, Worker
from sweeping import FAILED, OK, assert_same_bits, small, untraceable

from filters import Problem
from pipeline import Study, run
from pipeline._cluster import dispatcher
from pipeline._cluster.health import killed_workers, stalls
from pipeline._store.checkpoint import Appender
from pipeline._sweep import tasks

NODE = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
CONFIG = {
    "distributed.scheduler.work-stealing": False,  # It would now and then do the driver's job.
    "distributed.scheduler.allowed-failures": 0,
    "distributed.comm.timeouts.connect": "1s",
    "distributed.deploy.lost-worker-timeout": "1h",
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.target": False,
}


@pytest.fixture(autouse=True)
def impatience(monkeypatch, straight):
    monkeypatch.setattr(stalls, "_PATIENCE_SECONDS", 1.0)
    monkeypatch.setattr(dispatcher, "_POLL_SECONDS", 0.05)


@contextlib.contextmanager
def cluster_of(kind=Worker, **workers):
    common = NODE | {"nthreads": 1, "memory_limit": 0}
    specs = {name: {"cls": kind, "options": common | options} for name, options in workers.items()}
    scheduler = {"cls": Scheduler, "options": NODE | {"port": 0}}
    with (
        dask.config.set(CONFIG),
        SpecCluster(specs, scheduler, silence_logs=logging.CRITICAL) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def unreachable():
    """Options for a worker that gives an address at which nothing listens."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield {"contact_address": f"tcp://127.0.0.1:{reserved.getsockname()[1]}"}


def test_work_leaves_a_worker_that_pauses(straight, tiny_batches, tmp_path, monkeypatch, capsys):
    with cluster_of(sound={}, full={"memory_limit": "20GB"}) as client:
        full, solve_cells = client.cluster.workers["full"], tasks.solve_cells

        def filling_memory(*arguments):
            full.memory_manager.memory_limit = 1
            while full.status.name == "running":
                time.sleep(0.01)
            return solve_cells(*arguments)

        monkeypatch.setattr(tasks, "solve_cells", filling_memory)
        assert_same_bits(run(small(), tmp_path / "a.nc", client, progress=True).path, straight)
        assert len(client.nthreads()) == 2
    assert "is paused for lack of memory" in capsys.readouterr().err


def test_work_leaves_a_worker_that_cannot_be_reached(unreachable, straight, tiny_batches, tmp_path, capsys):
    with cluster_of(sound={}, walled=unreachable) as client:
        assert_same_bits(run(small(), tmp_path / "a.nc", client, progress=True).path, straight)
    assert f"'walled' at {unreachable['contact_address']} has registered but cannot" in capsys.readouterr().err


def test_workers_that_cannot_reach_each_other_still_finish(straight, tiny_batches, tmp_path, monkeypatch, capsys):
    async def no_route(*arguments, **options):
        raise OSError("no route to host")

    with cluster_of(one={}, other={}) as client:
        for worker in client.cluster.workers.values():
            monkeypatch.setattr(worker.rpc, "connect", blocking_peers(worker, no_route))
        assert_same_bits(run(small(), tmp_path / "a.nc", client, progress=True).path, straight)
    assert "cannot fetch data from the other workers" in capsys.readouterr().err


def blocking_peers(worker, refuse):
    connect = worker.rpc.connect
    return lambda address, **options: (connect if address == worker.scheduler.address else refuse)(address, **options)


def test_with_no_worker_left_the_run_stops_with_causes_and_settings(unreachable, tmp_path):
    with cluster_of(full={"memory_limit": "1MB"}, walled=unreachable) as client:
        with pytest.raises(OSError, match="stalled, with 2 workers stuck") as stop:
            run(small(), tmp_path / "a.nc", client)
        client.nthreads()  # Tasks are released on the client's loop, before this is answered.
        assert not client.futures
    for words in ("'full'", "of its 1.0 MB", "--memory-limit", "'walled'", "--interface"):
        assert words in str(stop.value)


def test_a_batch_may_take_many_times_the_patience(tmp_path, monkeypatch, capsys):
    calls, solve_cells = [], tasks.solve_cells

    def slow(*arguments):
        calls.append(time.sleep(3))
        return solve_cells(*arguments)

    monkeypatch.setattr(tasks, "solve_cells", slow)
    with cluster_of(only={}) as client:
        results = run(Study(problem="decay", prior="iwp", q=2, h=0.1), tmp_path / "a.nc", client, progress=True)
    assert (results.summary.status.item(), len(calls)) == (OK, 1)
    assert "worker" not in capsys.readouterr().err


def test_workers_are_not_blamed_for_a_slow_driver(straight, tiny_batches, tmp_path, monkeypatch, capsys):
    delays, append = [1.2, 0, 0, 0, 1.2], Appender.append

    def to_a_slow_disk(log, solved):
        time.sleep(delays.pop() if delays else 0)
        append(log, solved)

    monkeypatch.setattr(Appender, "append", to_a_slow_disk)
    with cluster_of(only={}) as client:
        assert_same_bits(run(small(), tmp_path / "a.nc", client, progress=True).path, straight)
    assert "worker" not in capsys.readouterr().err


def test_blas_is_limited_only_while_our_tasks_run(tiny_batches, tmp_path, monkeypatch):
    def threads():
        return {library["num_threads"] for library in threadpoolctl.threadpool_info()}

    during, solve_cells = set(), tasks.solve_cells
    monkeypatch.setattr(tasks, "solve_cells", lambda *arguments: (during.update(threads()), solve_cells(*arguments))[1])
    with threadpoolctl.threadpool_limits(2), cluster_of(only={"nthreads": 2}) as client:
        run(small(), tmp_path / "a.nc", client)
        assert (during, threads()) == ({1}, {2})


@untraceable
def test_workers_killed_for_memory_are_reported_as_that(tmp_path, monkeypatch):
    monkeypatch.setattr(stalls, "_PATIENCE_SECONDS", 10.0)
    driver = os.getpid()

    def greedy(t, x):
        if os.getpid() != driver:
            hoard = np.ones(100_000_000)
            time.sleep(60 * hoard[0])
        return -np.frombuffer(x.tobytes())

    study = Study(problem={"greedy": Problem(greedy, [1.0], (0, 1))}, prior="iwp", q=2, h=0.1)
    with cluster_of(Nanny, only={"memory_limit": "700MB", "silence_logs": logging.CRITICAL}) as client:
        results = run(study, tmp_path / "a.nc", client)
        assert results.summary.status.item() == FAILED
        assert any("killed for using too much memory" in note and "--memory-limit" in note for note in results.notes)


def test_workers_that_are_killed_as_they_start_stop_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(killed_workers, "_MOST_KILLS_WITHOUT_RESULT", 4)
    with cluster_of(Nanny, only={"memory_limit": "20GB", "silence_logs": logging.CRITICAL}) as client:
        client.cluster.workers["only"].memory_manager.memory_limit = 30_000_000
        with pytest.raises(OSError, match=r"workers have been killed for using too much memory.*--memory-limit"):
            run(small(), tmp_path / "a.nc", client)
        client.cluster.workers["only"].memory_manager.memory_limit = 20_000_000_000
        client.wait_for_workers(1, timeout=60)

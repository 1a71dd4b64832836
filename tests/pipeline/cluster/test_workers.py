"""Real `distributed` worker processes."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time

import dask
import numpy as np
import psutil
import pytest
from distributed import LocalCluster
from sweeping import (
    FAILED,
    OK,
    SMALL_TOML,
    assert_same_bits,
    finish,
    odesweep,
    odesweep_process,
    small,
    untraceable,
)

from filters import Problem
from pipeline import Study, run
from pipeline._cluster import on_worker
from pipeline._cluster.clusters import local_processes
from pipeline._store.checkpoint import Appender


@pytest.fixture(scope="module")
def cluster():
    # Giving up at the first death makes Dask blame innocent tasks, as it does on a bad day.
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), local_processes(2) as workers:
        yield workers.client


@pytest.fixture
def client(cluster):
    cluster.wait_for_workers(2, timeout=60)
    return cluster


def test_our_cluster_uses_tls_on_loopback_alone(client):
    assert all(address.startswith("tls://127.0.0.1:") for address in (client.scheduler.address, *client.nthreads()))
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    sockets = [each for process in processes for each in process.net_connections() if each.status == "LISTEN"]
    assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}


def test_few_tasks_are_in_flight_and_none_is_left(client, straight, tiny_batches, tmp_path, monkeypatch):
    held, append = [], Appender.append

    def counting(log, solved):
        held.append(len(client.futures))
        append(log, solved)

    monkeypatch.setattr(Appender, "append", counting)
    assert_same_bits(run(small(), tmp_path / "a.nc", client).path, straight)
    assert len(held) > 30
    assert max(held) <= 16
    deadline = time.monotonic() + 30
    while client.futures and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not client.futures


def test_a_killed_workers_cells_are_retried(client, straight, tiny_batches, tmp_path, monkeypatch):
    victims, append = [min(client.run(os.getpid).values())], Appender.append

    def killing(log, solved):
        if victims:
            os.kill(victims.pop(), signal.SIGKILL)
        append(log, solved)

    monkeypatch.setattr(Appender, "append", killing)
    assert_same_bits(run(small(), tmp_path / "a.nc", client).path, straight)
    assert not victims


@untraceable
def test_problems_that_kill_or_cannot_reach_workers_fail_alone(client, tmp_path):
    driver, lock = os.getpid(), threading.Lock()

    def fatal(t, x):
        if os.getpid() != driver:
            os._exit(1)
        return -np.frombuffer(x.tobytes())

    def unpicklable(t, x):
        with lock:
            return -np.frombuffer(x.tobytes())

    problems = {f.__name__: Problem(f, [1.0], (0, 1)) for f in (unpicklable, fatal)} | {"decay": {"base": "decay"}}
    results = run(Study(problem=problems, prior="iwp", q=2, h=0.1), tmp_path / "a.nc", client)
    assert results.summary.status.values.ravel().tolist() == [FAILED, FAILED, OK]
    assert any("unpicklable" in note and "cannot be sent" in note for note in results.notes)
    assert any("fatal" in note and "died" in note for note in results.notes)


@untraceable
def test_workers_need_none_of_the_users_files(client, tmp_path):
    folder = tmp_path / "code"
    (folder / "laws").mkdir(parents=True)
    (folder / "laws" / "friction.py").write_text("def force(x):\n    return -float(str(x[0]))")
    (folder / "rates.py").write_text("def rate():\n    return 2.0")
    (folder / "models.py").write_text(
        "import rates\nfrom laws.friction import force\nfrom filters import Problem\n"
        "def f(t, x):\n    return rates.rate() * force(x)\nproblem = Problem(f, [1.0], (0, 1))"
    )
    study = Study(problem={"mine": {"python": f"{folder}/models.py:problem"}}, prior="ioup", theta=-2, q=2, h=0.01)
    folder.rename(tmp_path / "gone")
    results = run(study, tmp_path / "a.nc", client)
    assert results.summary.rmse.item() < 1e-6
    assert_same_bits(results.path, run(study, tmp_path / "b.nc").path)


def test_another_solver_version_is_refused(client, tmp_path, monkeypatch):
    monkeypatch.setattr(on_worker, "version", lambda: "odesweep 0.1.0 (solver version 0)")
    with pytest.raises(ValueError, match=r"The worker [01] at tls://127.0.0.1:.*solver version 0"):
        run(small(), tmp_path / "a.nc", client)


# A terminal sends Ctrl-C to the workers too.
CTRL_C_AT_THE_FIRST_BATCH = """
import os, signal
from pipeline._store.checkpoint import Appender
append = Appender.append
Appender.append = lambda *arguments: (append(*arguments), os.killpg(0, signal.SIGINT))
"""


def test_the_processes_option(straight, tmp_path):
    (tmp_path / "study.toml").write_text(SMALL_TOML)
    command = ("run", tmp_path / "study.toml", "-o", tmp_path / "a.nc", "--no-report")
    options = {"prelude": CTRL_C_AT_THE_FIRST_BATCH, "start_new_session": True}
    outcome = finish(odesweep_process(*command, "--processes", "--workers=1", **options))
    assert outcome.status == -signal.SIGINT
    assert "Traceback" not in outcome.err
    assert "stored already" in odesweep(*command).err
    assert_same_bits(tmp_path / "a.nc", straight)


@pytest.fixture
def scheduler():
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        yield cluster.scheduler_address


def run_with_worker(address, folder, name, **environment):
    (folder / "study.toml").write_text(SMALL_TOML)
    command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--name", name, "--no-nanny"]
    command += ["--nthreads=2", "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    with subprocess.Popen(command, env=os.environ | environment, stderr=subprocess.DEVNULL) as worker:
        try:
            return odesweep("run", folder / "study.toml", "-o", folder / "a.nc", "--scheduler", address, "--no-report")
        finally:
            worker.kill()


def test_the_scheduler_option(scheduler, straight, tmp_path):
    outcome = run_with_worker(scheduler, tmp_path, "late")
    assert outcome.status == 0, outcome.err
    assert_same_bits(tmp_path / "a.nc", straight)


def test_another_version_of_odesweep_is_refused_by_name(scheduler, tmp_path):
    (tmp_path / "odesweep-99.0.dist-info").mkdir()
    (tmp_path / "odesweep-99.0.dist-info" / "METADATA").write_text(
        "Metadata-Version: 2.1\nName: odesweep\nVersion: 99.0\n"
    )
    outcome = run_with_worker(scheduler, tmp_path, "node-7", PYTHONPATH=str(tmp_path))
    assert outcome.status == 2
    assert "worker 'node-7'" in outcome.err
    assert "odesweep 99.0" in outcome.err
    assert not (tmp_path / "a.nc").exists()


def test_a_scheduler_that_is_not_there(tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline._cluster.clusters._CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        outcome = odesweep("run", "paper", "-o", tmp_path / "a.nc", "--scheduler", address)
    assert outcome.status == 2
    assert f"Cannot reach a Dask scheduler at {address}" in outcome.err
    assert list(tmp_path.iterdir()) == []

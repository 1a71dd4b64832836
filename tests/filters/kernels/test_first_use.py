"""With an empty cache: who compiles what, who is told, and that no process is left."""

import functools
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from filters._kernels import second_process

ONCE = "Compiling the solver for this kind of work. That takes some seconds, and happens once.\n"
STUDY = '[grid]\nproblem = "decay"\nprior = ["iwp", "ioup"]\ntheta = -1\nq = [2, 3, 4]\nh = 0.5\n'
# Like many a user's script, it has no guard for `__main__`.
SWEEP = """
from numba.core import event
import pipeline

with event.install_recorder("numba:compile") as compiles:
    results = pipeline.run("study.toml", "study.nc", workers=2, overwrite=True)
assert results.summary.rmse.notnull().any()
print(*{entry.data["dispatcher"].py_func.__name__ for _, entry in compiles.buffer})
"""
TWO_KERNELS = """
from filters._kernels.build.compiling import kernel

@kernel
def add(x):
    return x + 1

@kernel
def double(x):
    return 2 * x

def work():
    return add(double(1))
"""
ON_WORKERS = """
import logging, threading
from distributed import Client, LocalCluster
import kernels
from pipeline._sweep import first_use

def task():
    with first_use.telling_the_driver():
        return kernels.work()

if __name__ == "__main__":
    told, announce = threading.Semaphore(0), first_use.announce_compile
    first_use.announce_compile = lambda cached: (announce(cached), told.release())
    loopback = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0", worker_dashboard_address="127.0.0.1:0")
    with LocalCluster(n_workers=2, silence_logs=logging.CRITICAL, **loopback) as cluster, Client(cluster) as client:
        with first_use.listening_to_workers(client):
            tasks = [client.submit(task, workers=[address], pure=False) for address in client.nthreads()]
            print(client.gather(tasks), told.acquire(timeout=30))
"""


def start(folder, script, cache="cache"):
    (folder / "script.py").write_text(script)
    (folder / "kernels.py").write_text(TWO_KERNELS)
    (folder / "study.toml").write_text(STUDY)
    (folder / "study.nc").unlink(missing_ok=True)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / cache)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return psutil.Popen([sys.executable, "script.py"], cwd=folder, env=environment, text=True, **pipes)


def run(*arguments):
    process = start(*arguments)
    out, err = process.communicate()
    assert process.returncode == 0, err
    return out, err


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return found


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def compilers_of(parent):
    try:
        return [child for child in parent.children() if second_process.__name__ in child.cmdline()]
    except psutil.NoSuchProcess:  # a library's short-lived child
        return []


def test_a_compile_is_announced_once_and_a_load_never(tmp_path):
    script = "import gc, kernels; print(kernels.work(), gc.isenabled())"
    assert [run(tmp_path, script) for _ in range(2)] == [("3 True\n", ONCE), ("3 True\n", "")]
    out, err = run(tmp_path, script, "study.toml/no folder")
    assert (out, err.count("\n")) == ("3 True\n", 1)
    assert "set NUMBA_CACHE_DIR to a writable folder" in err


def test_workers_leave_the_announcement_to_the_driver(tmp_path):
    pytest.importorskip("distributed")
    out, err = run(tmp_path, ON_WORKERS)
    assert (out, err.count(ONCE)) == ("[3, 3] True\n", 1)


def test_a_small_study_gets_one_loop_and_from_a_second_process(tmp_path):
    out, err = run(tmp_path, SWEEP)
    assert "discretise_packs" in out.split()
    assert "run_filter" not in out.split()
    assert len(list(tmp_path.glob("cache/run_filter-*/**/*.nbc"))) == 1
    assert err == ONCE

    no_process = "from filters._kernels import second_process\nsecond_process.running = lambda *_, **__: exit(1)\n"
    assert run(tmp_path, no_process + SWEEP) == ("\n", "")

    for stored in tmp_path.glob("cache/run_filter-*/**/*.nbc"):
        stored.unlink()
    out, err = run(tmp_path, "import sys; sys.executable = 'missing'\n" + SWEEP)
    assert "run_filter" in out.split()
    assert err == ONCE


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_the_second_process_ends_with_the_first(tmp_path, number):
    heed_ctrl_c = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # even in the background
    parent = start(tmp_path, heed_ctrl_c + SWEEP)
    (child,) = wait_until(lambda: compilers_of(parent))
    wait_until(lambda: any(tmp_path.glob("cache/discretise_packs-*")))
    parent.send_signal(number)
    wait_until(lambda: has_ended(child))
    assert not any(tmp_path.glob("cache/run_filter-*/**/*.nbc")), "it ran to its end"
    parent.kill()
    parent.communicate()


def test_leaving_stops_the_second_process():
    with second_process.running(functools.partial(time.sleep, 600)):
        (child,) = wait_until(lambda: compilers_of(psutil.Process()))
    assert not child.is_running()


def test_a_second_process_that_fails_says_nothing(capfd):
    with second_process.running(functools.partial(int, "no number")) as wait:
        assert wait() == 1
    assert capfd.readouterr() == ("", "")

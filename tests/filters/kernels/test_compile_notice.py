"""With an empty cache: who is told of a compile."""

import os
import subprocess
import sys

import pytest

ONCE = "Compiling the solver for this kind of work. That takes some seconds, and happens once.\n"
TWO_KERNELS = """
from filters._kernels.compiler.compiling import kernel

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
from pipeline._sweep import compile_notice

def task():
    with compile_notice.telling_the_driver():
        return kernels.work()

if __name__ == "__main__":
    told, announce = threading.Semaphore(0), compile_notice.announce_compile
    compile_notice.announce_compile = lambda cached: (announce(cached), told.release())
    loopback = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0", worker_dashboard_address="127.0.0.1:0")
    with LocalCluster(n_workers=2, silence_logs=logging.CRITICAL, **loopback) as cluster, Client(cluster) as client:
        with compile_notice.listening_to_workers(client):
            tasks = [client.submit(task, workers=[address], pure=False) for address in client.nthreads()]
            print(client.gather(tasks), told.acquire(timeout=30))
"""


def run(folder, script, cache="cache"):
    (folder / "script.py").write_text(script)
    (folder / "kernels.py").write_text(TWO_KERNELS)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / cache)}
    done = subprocess.run([sys.executable, "script.py"], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout, done.stderr


def test_a_compile_is_announced_once_and_a_load_never(tmp_path):
    script = "import kernels; print(kernels.work())"
    assert [run(tmp_path, script) for _ in range(2)] == [("3\n", ONCE), ("3\n", "")]
    out, err = run(tmp_path, script, "script.py/no folder")
    assert (out, err.count("\n")) == ("3\n", 1)
    assert "set NUMBA_CACHE_DIR to a writable folder" in err


def test_workers_leave_the_announcement_to_the_driver(tmp_path):
    pytest.importorskip("distributed")
    out, err = run(tmp_path, ON_WORKERS)
    assert (out, err.count(ONCE)) == ("[3, 3] True\n", 1)

"""A driver and three nodes, each in a network namespace of its own, on a bridge that reaches nothing else.

A stand-in for `sbatch` starts each job's script, as it is, on the next node.
"""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import platformdirs
import pytest
from sweeping import SMALL_TOML, assert_same_bits

pytest.importorskip("dask_jobqueue")

NODES = (1, 2, 3)

# The driver waits for all workers, and then takes its time over each batch until it is told to hurry.
DRIVER = """
import pathlib, time
from pipeline._cli import main
from pipeline._cluster.health import stalls
from pipeline._cluster import executor
from pipeline._cluster.health import worker_state
from pipeline._store.checkpoint import Appender
from pipeline._sweep import batches

batches._MOST_BYTES, stalls._PATIENCE_SECONDS, worker_state._SILENT_PATIENCES = 1, 3.0, 1
execute, append = executor.Workers.execute, Appender.append

def with_all_workers(workers, *arguments):
    workers.client.wait_for_workers(3, timeout=100)
    execute(workers, *arguments)

def slowly(log, solved):
    append(log, solved)
    with open("batches", "a") as file:
        file.write(".")
    if not pathlib.Path("hurry").exists():
        time.sleep(0.3)

executor.Workers.execute, Appender.append = with_all_workers, slowly
main()
"""


def why_not():
    if missing := [tool for tool in ("unshare", "nsenter", "ip", "setsid") if not shutil.which(tool)]:
        return f"needs {', '.join(missing)}"
    trial = "ip link add br0 type bridge && ip link add v0 type veth peer name v1 && mount -t tmpfs none /tmp"
    done = subprocess.run(["unshare", "--net", "--mount", "sh", "-c", trial], capture_output=True, text=True)
    return f"network namespaces are not allowed here: {done.stderr.strip()}" if done.returncode else None


def inside(host, script):
    subprocess.run(["nsenter", f"--target={host}", "--net", "sh", "-ec", script], check=True)


@pytest.fixture
def hosts():
    """The ids of processes that hold the namespaces open. The first is the driver's, which has the bridge."""
    if reason := why_not():
        pytest.skip(reason)
    with contextlib.ExitStack() as stack:
        ids = []
        for _ in range(1 + len(NODES)):
            hold = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
            holder = stack.enter_context(subprocess.Popen(hold, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
            assert holder.stdout.readline()
            ids.append(holder.pid)
        inside(ids[0], "ip link add eth0 address 02:00:00:00:00:01 type bridge")
        for node in NODES:
            inside(ids[0], f"ip link add port{node} master eth0 up type veth peer name eth0 netns {ids[node]}")
        for number, host in enumerate(ids):
            inside(host, f"ip link set lo up; ip addr add 10.0.0.{10 + number}/24 dev eth0; ip link set eth0 up")
        yield ids


@pytest.fixture
def jobs(hosts, commands, tmp_path):
    """Yields a function that lists the jobs, by the ids of their process groups."""
    kernels = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("odesweep")
    for node in NODES:
        home = tmp_path / f"node{node}"
        shutil.copytree(kernels, home / "kernels", ignore_dangling_symlinks=True)
        hidden = ["driver", *(f"node{other}" for other in NODES if other != node)]
        (home / "boot").write_text(
            "".join(f"mount -t tmpfs none {tmp_path / folder}\n" for folder in hidden)
            + f"cd {home}\nexec env -i PATH=$PATH PYTHONPATH=$PYTHONPATH "
            + "HOME=$PWD TMPDIR=$PWD NUMBA_CACHE_DIR=$PWD/kernels bash script\n"
        )
        (home / "host").write_text(str(hosts[node]))
    commands.define(
        "sbatch",
        f"cd {tmp_path}/node$n && cp $1 script || exit 1\n"
        "setsid nsenter --target=$(cat host) --net unshare --mount sh -e boot >log 2>&1 </dev/null &\n"
        'echo $! >job; echo "Submitted batch job $!"',
    )
    commands.define("squeue", f'for job in $(cat {tmp_path}/node*/job); do echo "$job|RUNNING|None"; done')
    commands.reply("scancel")

    def leaders():
        return [int(file.read_text()) for file in tmp_path.glob("node*/job")]

    yield leaders
    for leader in leaders():
        with contextlib.suppress(ProcessLookupError):
            os.killpg(leader, signal.SIGKILL)


def listening(host):
    rows = [line.split() for kind in ("tcp", "tcp6") for line in lines(Path(f"/proc/{host}/net/{kind}"))[1:]]
    return {row[1].partition(":")[0] for row in rows if row[3] == "0A"}


def lines(file):
    return file.read_text().splitlines() if file.exists() else []


def test_a_node_is_cut_off_and_comes_back(straight, hosts, jobs, commands, tmp_path):
    folder, shared = tmp_path / "driver", tmp_path / "shared"
    folder.mkdir()
    (folder / "study.toml").write_text(SMALL_TOML)
    job = {"cores": 1, "memory": "2GB", "interface": "eth0", "shared-temp-directory": str(shared)}
    (folder / "jobqueue.yaml").write_text(json.dumps({"jobqueue": {"slurm": job}}))
    command = ["nsenter", f"--target={hosts[0]}", "--net", sys.executable, "-c", DRIVER]
    command += ["run", "study.toml", "--no-report", "--cluster=slurm", "--jobs=3"]

    def wait_for(file, text):
        deadline = time.monotonic() + 120
        while not any(text in line for line in lines(folder / file)):
            assert driver.poll() is None and time.monotonic() < deadline, (folder / "log").read_text()
            time.sleep(0.05)

    with (folder / "log").open("w") as log:
        environment = os.environ | {"DASK_CONFIG": str(folder)}
        driver = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
    try:
        wait_for("batches", "." * 5)
        # In hexadecimal and backwards: loopback for HTTP, and the host's own address for TLS.
        assert [listening(host) for host in hosts] == [{"0100007F", f"{10 + n:02X}00000A"} for n in range(4)]
        inside(hosts[0], "ip link set port2 nomaster")
        wait_for("log", "Its work goes to the others")
        wait_for("batches", (folder / "batches").read_text() + "...")
        inside(hosts[0], "ip link set port2 master eth0")
        wait_for("log", "'odesweep1' is at work again")
        (folder / "hurry").touch()
        status = driver.wait(120)
    finally:
        driver.kill()
    said = (folder / "log").read_text()
    assert status == 0, said
    assert "'odesweep1' at tls://10.0.0.12:" in said
    assert "Traceback" not in said
    assert_same_bits(folder / "study.nc", straight)
    assert set(commands.calls("scancel")[0].split()) == set(map(str, jobs()))
    assert list(shared.iterdir()) == []

"""`--cluster slurm`. The sweeps need a real SLURM whose node is this machine, and skip without one."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import dask
import pytest
from sweeping import PENDING, SMALL_TOML, assert_same_bits, finish, interrupt, odesweep, odesweep_process, small

from pipeline import open_results
from pipeline._cluster.jobs import queues
from pipeline._store.destination import Destination

pytest.importorskip("dask_jobqueue")

# Holds the driver at its third batch until a file appears, so that a job is cancelled in mid-sweep.
PAUSE = """
import itertools, pathlib, time
from pipeline._store.checkpoint import Appender
from pipeline._cluster.jobs import pool
from pipeline._sweep import batches
batches._MOST_BYTES = 2000
calls, append = itertools.count(), Appender.append

def pausing(log, solved):
    if next(calls) == 2:
        pathlib.Path("paused").touch()
        while not pathlib.Path("go on").exists():
            time.sleep(0.1)
    append(log, solved)

Appender.append = pausing
pool._QUEUE_SECONDS = 1
"""


def slurm_is_up():
    if not (shutil.which("sbatch") and shutil.which("scontrol")):
        return False
    # Without a configuration, SLURM's commands would search the network for one.
    if not Path(os.environ.get("SLURM_CONF", "/etc/slurm/slurm.conf")).exists():
        return False
    return subprocess.run(["scontrol", "ping"], capture_output=True).returncode == 0


needs_slurm = pytest.mark.skipif(not slurm_is_up(), reason="needs a working sbatch")


def start(folder, *arguments, prelude="", **job):
    (folder / "study.toml").write_text(SMALL_TOML)
    settings = {
        "name": folder.name,
        "cores": 1,
        "memory": "2GB",
        "shared-temp-directory": str(folder),
        "scheduler-options": {"host": "127.0.0.1"},
        # What a job does without these is tested in namespaces, where no mistake can reach a real network.
        "worker-extra-args": ["--host 127.0.0.1", "--no-dashboard", "--dashboard-address 127.0.0.1:0"],
        **job,
    }
    (folder / "jobqueue.yaml").write_text(json.dumps({"jobqueue": {"slurm": settings}}))
    command = ("run", "study.toml", "--no-report", "--cluster", "slurm", *arguments)
    return odesweep_process(*command, prelude=prelude, cwd=folder, env=os.environ | {"DASK_CONFIG": str(folder)})


def jobs(folder):
    listing = ["squeue", "--noheader", "--format=%i", "--states=PENDING,RUNNING", f"--name={folder.name}"]
    return subprocess.run(listing, capture_output=True, text=True, check=True).stdout.split()


@needs_slurm
@pytest.mark.parametrize(("n_jobs", "cores"), [(2, 1), (1, 2)], ids=["one of two", "the only one"])
def test_a_sweep_survives_a_cancelled_job(straight, tmp_path, n_jobs, cores):
    driver = start(tmp_path, "--jobs", n_jobs, prelude=PAUSE, cores=cores, processes=cores)
    try:
        deadline = time.monotonic() + 120
        while not (tmp_path / "paused").exists() and driver.poll() is None and time.monotonic() < deadline:
            time.sleep(0.1)
        submitted = jobs(tmp_path)
        assert len(submitted) == n_jobs
        subprocess.run(["scancel", submitted[0]], check=True)
    finally:
        (tmp_path / "go on").touch()
        outcome = finish(driver)
    assert outcome.status == 0, outcome.err
    assert "Waiting for" in outcome.err
    assert "Traceback" not in outcome.err
    assert "tls://127.0.0.1" in (tmp_path / f"slurm-{submitted[0]}.out").read_text()
    assert jobs(tmp_path) == []
    assert_same_bits(tmp_path / "study.nc", straight)


@needs_slurm
def test_a_refused_job_is_reported(tmp_path):
    outcome = finish(start(tmp_path, queue="nowhere"))
    assert outcome.status == 2
    assert "invalid partition" in outcome.err.lower()
    assert "Traceback" not in outcome.err


@needs_slurm
def test_jobs_that_never_connect_end_the_wait(tmp_path):
    prelude = "from pipeline._cluster.jobs import pool; pool._QUEUE_SECONDS = 1"
    outcome = finish(start(tmp_path, prelude=prelude, python="false"))
    assert outcome.status == 1
    assert "jobs end before their workers connect" in outcome.err


@needs_slurm
def test_the_queue_knows_a_job_that_plain_squeue_hides(tmp_path, monkeypatch):
    submit = ["sbatch", "--parsable", "--hold", "--wrap=true"]
    number = subprocess.check_output(submit, text=True, cwd=tmp_path).strip()
    try:
        with monkeypatch.context() as patch:
            patch.setenv("SQUEUE_PARTITION", "another")
            assert number not in subprocess.check_output(["squeue", "--format=%i"], text=True).split()
            states = queues.slurm([number, "9999999"], ())
    finally:
        subprocess.run(["scancel", number], check=True)
    assert (states[number].phase, states["9999999"].phase) == (queues.Phase.WAITING, queues.Phase.ENDED)
    assert queues.slurm([number], ()) == {number: queues.State(queues.Phase.ENDED, "CANCELLED")}


@needs_slurm
def test_the_array_script_of_the_manual(straight, tmp_path):
    manual = (Path(__file__).parents[3] / "docs/clusters.md").read_text(encoding="utf-8")
    (tmp_path / "array.sh").write_text(
        re.search(r"^```sh\n(#!/bin/bash\n.*?)^```", manual, re.DOTALL | re.MULTILINE)[1]
    )
    (tmp_path / "my $study.toml").write_text(SMALL_TOML)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}

    folder, output = tmp_path / "my $study-2-parts", tmp_path / "my $study.nc"

    def the_merge():
        """How its job ended, and its log."""
        command = ["bash", "array.sh", "my $study.toml", "2"]
        job = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()[-1]
        deadline = time.monotonic() + 300
        while (state := queues.slurm([job], ())[job]).phase is not queues.Phase.ENDED and time.monotonic() < deadline:
            time.sleep(0.5)
        return state.detail, (tmp_path / f"slurm-{job}.out").read_text()

    # The second part was killed before it wrote a file, and its job now finds the output locked.
    folder.mkdir()
    interrupt(small(), folder / "2.nc", after_batches=2, part=(2, 2))
    with Destination(folder / "2.nc").locked():
        ending, log = the_merge()
    assert (ending, "Unfinished" in log) == ("FAILED", True)
    one, two, merged = (
        open_results(path).summary.status != PENDING for path in (folder / "1.nc", folder / "2.nc", output)
    )
    assert two.any()
    assert merged.equals(one | two)

    ending, log = the_merge()
    assert (ending, "none pending" in log) == ("COMPLETED", True)
    assert_same_bits(output, straight)

    output.unlink()
    (tmp_path / "my $study.toml").write_text(SMALL_TOML.replace("q = [1, 3]", "q = [2, 4]"))
    ending, log = the_merge()
    assert (ending, "has cells of another study" in log) == ("FAILED", True)
    assert not output.exists()


def test_what_is_missing_is_named(tmp_path, monkeypatch):
    def complaint(system):
        outcome = odesweep("run", "paper", "-o", tmp_path / "a.nc", "--cluster", system)
        assert outcome.status == 2
        return outcome.err

    monkeypatch.setenv("PATH", str(tmp_path))
    assert "Did you mean 'slurm'" in complaint("slrum")
    assert "needs the command sbatch" in complaint("SLURM")
    (tmp_path / "sbatch").touch(mode=0o755)
    with dask.config.set({"jobqueue.slurm.cores": None}):
        assert "jobqueue.yaml" in complaint("slurm")

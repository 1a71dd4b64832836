"""The scripts and the certificate that jobs are given. No job is started."""

import datetime
import os
import re
import shlex
import signal
import subprocess
import sys
import time

import dask
import pytest
from cryptography import x509
from distributed.cli.dask_worker import main as dask_worker
from sweeping import finish, odesweep, odesweep_process

from pipeline._cluster.jobs import monitor, pool
from pipeline._cluster.jobs.batch_system import submitted_jobs
from pipeline._cluster.jobs.certificate import certificate_in
from pipeline._cluster.jobs.pool import JobPool
from pipeline._sweep.progress import Progress

pytest.importorskip("dask_jobqueue")

# The commands that submit and cancel, a receipt, and a line of the script.
SYSTEMS = {
    "slurm": ("sbatch", "scancel", "Submitted batch job 7", "#SBATCH --cpus-per-task=2"),
    "pbs": ("qsub", "qdel", "7.head", "#PBS -l select=1:ncpus=2:mem=1908MB"),
    "lsf": ("bsub", "bkill", "Job <7> is submitted to queue <normal>.", "#BSUB -n 2"),
    "sge": ("qsub", "qdel", "7", "#$ -l h_rt=00:30:00"),
    "moab": ("msub", "canceljob", "7", "#PBS -l select=1:ncpus=2:mem=1908MB"),
}


@pytest.fixture
def home(tmp_path, monkeypatch):
    (tmp_path / "my home").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "my home"))
    return tmp_path / "my home"


def settings(system, **more):
    job = {"cores": 2, "memory": "2GB", "scheduler-options": {"host": "127.0.0.1"}} | more
    return dask.config.set({f"jobqueue.{system}.{name}": value for name, value in job.items()})


def script_of(system, commands, **more):
    submit, cancel, receipt, _ = SYSTEMS[system]
    commands.define(submit, f'for last; do :; done; cat $last >"{commands.folder}/script"; echo "{receipt}"')
    commands.reply(cancel)
    with settings(system, **more), submitted_jobs(system, 1, Progress()):
        pass
    assert commands.calls(cancel) == ["7"]
    return (commands.folder / "script").read_text().splitlines()


def worker_options(script):
    """As the worker itself would read them."""
    with dask_worker.make_context("worker", shlex.split(script[-1])[3:]) as context:
        return context.params


@pytest.fixture(autouse=True)
def paths_need_not_exist(monkeypatch):
    for parameter in dask_worker.params:
        if parameter.name.startswith("tls"):
            monkeypatch.setattr(parameter.type, "exists", False)


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_job_uses_tls_and_serves_no_dashboard(system, commands, home):
    script = script_of(system, commands)
    options = worker_options(script)
    assert SYSTEMS[system][3] in script
    assert (options["dashboard"], options["dashboard_address"]) == (False, "127.0.0.1:0")
    assert options["scheduler"].startswith("tls://127.0.0.1:")
    assert options["tls_key"].startswith(f"{home}/")
    assert list(home.iterdir()) == []
    assert "cannot read" in subprocess.check_output(["sh", "-c", script[-2]], text=True)


def test_the_users_own_settings_win(commands, tmp_path, monkeypatch):
    monkeypatch.setenv("SCRATCH", str(tmp_path))
    theirs = {
        "worker-extra-args": ["--dashboard", "--dashboard-address 127.0.0.1:8790"],
        "job-script-prologue": ["module load python"],
        "shared-temp-directory": "$SCRATCH/keys",
    }
    script = script_of("slurm", commands, **theirs)
    options = worker_options(script)
    assert (options["dashboard"], options["dashboard_address"]) == (True, "127.0.0.1:8790")
    assert "module load python" in script
    assert '--tls-key "$SCRATCH/keys/' in script[-1]


def test_htcondor_is_asked_for_disk_and_its_example_works(commands, home, tmp_path):
    commands.define("condor_submit", f'cat $1 >"{tmp_path}/script"; echo "1 job(s) submitted to cluster 7."')
    commands.reply("condor_rm")
    with settings("htcondor"):
        outcome = odesweep("run", "paper", "-o", tmp_path / "a.nc", "--cluster", "htcondor")
    assert outcome.status == 2
    example = dict(re.findall(r"(?m)^    (\w+): (.*)$", outcome.err))
    with settings("htcondor", **example | {"cores": 8}), submitted_jobs("htcondor", 1, Progress()):
        pass
    assert "MY.DaskWorkerDisk = 2000000000" in (tmp_path / "script").read_text()
    assert commands.calls("condor_rm") == ["7.0"]


def test_a_refused_run_leaves_no_key(commands, home, tmp_path):
    commands.reply("bsub", "", "nowhere: No such queue.", 255)
    with settings("lsf"):
        outcome = odesweep("run", "paper", "-o", tmp_path / "a.nc", "--cluster", "lsf")
    assert (outcome.status, len(commands.calls("bsub"))) == (2, 1)
    assert "The job was refused: nowhere: No such queue" in outcome.err
    assert list(home.iterdir()) == []


def test_an_error_in_the_monitor_is_reported_and_jobs_are_cancelled(commands, home, tmp_path, monkeypatch):
    def update_once(jobs, now, workers, update=JobPool.update):
        return 1 / 0 if jobs.ids else update(jobs, now, workers)

    monkeypatch.setattr(JobPool, "update", update_once)
    monkeypatch.setattr(monitor, "_CANCEL_PAUSES", (0, 0))
    commands.define("sbatch", "echo 7")
    commands.reply("scancel", "", "Socket timed out", 1)
    with settings("slurm"):
        outcome = odesweep("run", "paper", "-o", tmp_path / "a.nc", "--cluster", "slurm")
    assert outcome.status == 1
    assert "ZeroDivisionError" in outcome.err.splitlines()[-1]
    assert "Could not cancel the jobs 7: Socket timed out" in outcome.err
    assert commands.calls("scancel") == ["7", "7"]


def test_a_job_that_ran_out_of_memory_explains_dead_workers(commands, home, monkeypatch):
    def with_one_worker_once(jobs, now, workers, update=JobPool.update):
        update(jobs, now, workers)
        if len(commands.calls("sbatch")) == 1:
            update(jobs, now, ["odesweep0"])

    monkeypatch.setattr(JobPool, "update", with_one_worker_once)
    monkeypatch.setattr(pool, "_QUEUE_SECONDS", 0)
    commands.define("sbatch", "echo $n")
    commands.reply("squeue", "1|OUT_OF_MEMORY|None\n2|PENDING|None\n")
    commands.reply("scancel")
    with settings("slurm"), submitted_jobs("slurm", 1, Progress()) as workers:
        deadline = time.monotonic() + 30
        while len(commands.calls("sbatch")) < 2 and time.monotonic() < deadline:
            time.sleep(0.05)
        assert "raise `memory`" in workers.site.cause_of_deaths()


def test_a_run_that_is_stopped_as_it_submits_leaves_no_key_and_no_job(commands, home, tmp_path):
    commands.define("sbatch", "kill -TERM $PPID; sleep 0.2; echo 7")
    commands.reply("scancel")
    prelude = "import dask; dask.config.set({'jobqueue.slurm': %r})"
    prelude %= ({"cores": 1, "memory": "1GB", "scheduler-options": {"host": "127.0.0.1"}},)
    outcome = finish(odesweep_process("run", "paper", "--cluster", "slurm", prelude=prelude, cwd=tmp_path))
    assert outcome.status == -signal.SIGTERM, outcome.err
    assert (list(home.glob(".odesweep*")), commands.calls("scancel")) == ([], ["7"])


@pytest.mark.parametrize(
    ("first", "later", "cleans_up"),
    [("TERM", "TERM", True), ("HUP", "INT", False), ("INT", "HUP", True)],
    ids=["timeout", "an impatient Ctrl-C", "Ctrl-C and a dropped terminal"],
)
def test_only_a_later_ctrl_c_cuts_the_clean_up_short(commands, home, tmp_path, first, later, cleans_up):
    commands.define("sbatch", f"kill -{first} $PPID; sleep 0.01; kill -{first} $PPID; echo 7")
    commands.define("scancel", f"sleep 0.6; kill -{later} $PPID; sleep 0.2")
    prelude = (
        "import dask, signal; signal.signal(signal.SIGHUP, signal.SIG_DFL); dask.config.set({'jobqueue.slurm': %r})"
    )
    prelude %= ({"cores": 1, "memory": "1GB", "scheduler-options": {"host": "127.0.0.1"}},)
    outcome = finish(odesweep_process("run", "paper", "--cluster", "slurm", prelude=prelude, cwd=tmp_path))
    assert outcome.status == -signal.Signals[f"SIG{first if cleans_up else later}"], outcome.err
    assert commands.calls("scancel") == ["7"]
    assert ([*home.glob(".odesweep*"), *tmp_path.glob("*.lease")] == []) == cleans_up


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interface": "ib7", "scheduler-options": {}}, "cannot listen on ib7"),
        ({"scheduler-options": {"interface": "ib7"}}, "cannot listen on ib7"),
        ({"scheduler-options": {"host": "127.0.0.1", "prot": 1}}, "prot"),
    ],
)
def test_a_driver_that_cannot_start_names_the_setting(commands, home, tmp_path, options, message):
    commands.reply("sbatch", "7")
    with settings("slurm", **options):
        outcome = odesweep("run", "paper", "-o", tmp_path / "a.nc", "--cluster", "slurm")
    assert outcome.status == 2
    assert message in outcome.err
    assert "jobqueue.yaml" in outcome.err
    assert "Traceback" not in outcome.err
    assert (list(home.glob(".odesweep*")), commands.calls("sbatch")) == ([], [])


def test_the_certificate_is_private_and_allows_for_slow_clocks(tmp_path):
    with certificate_in(tmp_path) as file:
        assert (file.stat().st_mode & 0o777, file.parent.stat().st_mode & 0o777) == (0o600, 0o700)
        valid_from = x509.load_pem_x509_certificate(file.read_bytes()).not_valid_before_utc
    assert valid_from < datetime.datetime.now(datetime.UTC) - datetime.timedelta(days=7)


def test_the_keys_of_killed_runs_are_removed_and_no_others(tmp_path):
    script = (
        "import os, pathlib; from pipeline._cluster.jobs.certificate import certificate_in\n"
        "with certificate_in(pathlib.Path()): os._exit(0)"
    )
    with certificate_in(tmp_path) as living, certificate_in(tmp_path) as stale:
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
        assert len(list(tmp_path.iterdir())) == 3
        os.utime(stale.with_name("lease"), (time.time() - 2 * 86_400,) * 2)
        with certificate_in(tmp_path) as new:
            assert set(tmp_path.iterdir()) == {living.parent, new.parent}

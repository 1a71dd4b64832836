"""The run's lock where `flock` fails, or holds within each machine alone."""

import errno
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from pipeline import Study, run
from pipeline._store import lock
from pipeline._store.writing import results_file
from pipeline._sweep import tasks

fcntl = pytest.importorskip("fcntl")

HOLDER = """
import fcntl, pathlib, socket, sys
fcntl.flock = lambda *arguments: None
socket.gethostname = lambda: {host!r}
from pipeline._store import lock
lock._LEASE_SECONDS = {seconds}
with lock.only_run_on(pathlib.Path({output!r})):
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def output(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_LEASE_SECONDS", 2.0)
    return tmp_path / "a.nc"


def break_flock(monkeypatch, number=errno.ENOLCK):
    def flock(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)


@contextmanager
def another_run(output, host):
    """Its `flock` is one that we cannot see. It is killed at the end."""
    script = HOLDER.format(host=host, seconds=lock._LEASE_SECONDS, output=str(output))
    with subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        try:
            assert holder.stdout.readline()
            yield
        finally:
            holder.kill()


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS], ids=errno.errorcode.get)
def test_a_run_needs_no_flock(output, monkeypatch, number):
    break_flock(monkeypatch, number)
    assert run(Study(problem="decay", prior="iwp", q=2, h=0.1), output).summary.rmse.item() < 0.01
    assert list(output.parent.iterdir()) == [output]


@pytest.mark.parametrize("has_flock", [False, True], ids=["no flock", "flock within each machine"])
def test_a_run_on_another_machine_blocks_only_while_it_lives(output, monkeypatch, has_flock):
    if not has_flock:
        break_flock(monkeypatch)
    with another_run(output, "elsewhere"), pytest.raises(ValueError, match="Another run"), lock.only_run_on(output):
        pass
    with pytest.warns(UserWarning, match="the last run has died"), lock.only_run_on(output):
        pass
    assert list(output.parent.iterdir()) == []


@pytest.mark.filterwarnings("error")
def test_a_dead_run_on_this_machine_is_not_waited_for(output, monkeypatch):
    monkeypatch.setattr(lock, "_LEASE_SECONDS", 60.0)
    break_flock(monkeypatch, errno.ENOSYS)
    with another_run(output, os.uname().nodename):
        pass
    assert output.with_name("a.nc.lease").exists()
    with lock.only_run_on(output):
        pass
    assert list(output.parent.iterdir()) == []


def test_a_run_that_loses_its_lease_stops(output, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    theirs, written = output.with_name("theirs"), []
    theirs.write_text("the lease of another run")
    with pytest.raises(OSError, match=r"has lost a\.nc\.lease"), lock.only_run_on(output):
        theirs.replace(output.with_name("a.nc.lease"))
        for step in range(3000):
            written.append(step)
            time.sleep(0.01)
    assert len(written) < 3000
    assert output.with_name("a.nc.lease").read_text() == "the lease of another run"


@pytest.mark.parametrize("moment", ["solve_cells", "write_trajectories"], ids=["while solving", "while assembling"])
def test_a_run_that_cannot_be_interrupted_writes_nothing_without_its_lease(output, monkeypatch, moment):
    module = tasks if moment == "solve_cells" else results_file
    checkpoint, theirs = output.with_name("a.nc.partial"), {}

    real = getattr(module, moment)

    def taken_over(*arguments, **options):
        output.with_name("a.nc.lease").unlink(missing_ok=True)
        output.write_text("their results")
        theirs.update({path: path.read_bytes() for path in (output, checkpoint)})
        return real(*arguments, **options)

    monkeypatch.setattr(module, moment, taken_over)
    monkeypatch.setattr(lock._thread, "interrupt_main", lambda: None)  # As where Ctrl-C is ignored.
    with pytest.raises(OSError, match="has lost"):
        run(Study(problem="decay", prior="iwp", q=2, h=0.1), output)
    assert {path: path.read_bytes() for path in output.parent.iterdir()} == theirs

"""Whatever stops a run, the same command carries on and ends with the same bits."""

import shutil
import signal
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from sweeping import (
    PENDING,
    SMALL,
    SMALL_TOML,
    assert_same_bits,
    counting_solves,
    finish,
    interrupt,
    odesweep,
    odesweep_process,
    small,
)

from pipeline import open_results, run
from pipeline._store.destination import Destination
from pipeline._store.store import Store
from pipeline._sweep import batches
from pipeline._sweep.tasks import lost

TINY_BATCHES = "from pipeline._sweep import batches; batches._MOST_BYTES = 5000"

SIGNAL_AT = """
import itertools, os, pathlib, time
from pipeline._store import checkpoint
from pipeline._store.writing import results_file, trajectories
calls, real = itertools.count(), {function}

def signalling(*arguments, **options):
    if {condition} and next(calls) == {call}:
        os.kill(os.getpid(), {number})
        time.sleep(0.5)
    return real(*arguments, **options)

{function} = signalling
"""


@pytest.fixture
def command(tmp_path):
    (tmp_path / "study.toml").write_text(SMALL_TOML)
    return "run", tmp_path / "study.toml", "-o", tmp_path / "out" / "a.nc", "--no-report"


@pytest.fixture
def path(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out" / "a.nc"


def pending_solves(path):
    pending = open_results(path).summary.status == PENDING
    return int(pending.drop_sel(prior="iwp").sum() + pending.sel(prior="iwp").isel(theta=0).sum())


def assert_resumes(path, straight):
    pending = pending_solves(path)
    with counting_solves() as solves:
        run(small(), path)
    assert sum(solves) == pending
    assert_same_bits(path, straight)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("number", "function", "condition", "call"),
    [
        (signal.SIGINT, "checkpoint.Appender.append", True, 3),
        (signal.SIGTERM, "checkpoint.Appender.append", True, 7),
        (signal.SIGKILL, "checkpoint.Appender.append", True, 5),
        (signal.SIGKILL, "results_file._define_group", True, 1),
        (signal.SIGKILL, "trajectories.write_chunks", True, 20),
        (signal.SIGTERM, "trajectories.write_chunks", True, 20),
        (signal.SIGKILL, "pathlib.Path.unlink", "arguments[0].suffix == '.partial'", 0),
    ],
)
def test_a_stopped_driver_carries_on(command, path, straight, number, function, condition, call):
    prelude = SIGNAL_AT.format(function=function, condition=condition, call=call, number=int(number))
    outcome = finish(odesweep_process(*command, prelude=f"{TINY_BATCHES}\n{prelude}"))
    assert outcome.status == -number, outcome.err
    assert "Traceback" not in outcome.err
    assert ("carries on" in outcome.err) == (number != signal.SIGKILL)
    assert path.exists() == ("unlink" in function)
    assert (0 < pending_solves(path) < 184) if "append" in function else pending_solves(path) == 0
    assert_resumes(path, straight)


@pytest.mark.parametrize("share", [0.15, 0.5, 0.98], ids=["checkpoint", "summary", "chunks"])
def test_a_full_disk_spares_the_old_file(command, path, straight, share):
    """A limit on the size of files makes real writes fail, as a full disk does."""
    old = run(small(q=1), path).path.read_bytes()
    limit = int(share * straight.stat().st_size)
    prelude = (
        "from filters import *; [solve(problems.get('decay'), IWP(q), 1) for q in (1, 3)]\n"
        f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))\n{TINY_BATCHES}"
    )
    outcome = finish(odesweep_process(*command, prelude=prelude))
    assert outcome.status == 1, outcome.err
    assert "carries on" in outcome.err
    assert "Traceback" not in outcome.err
    assert path.read_bytes() == old
    assert_resumes(path, straight)


def test_too_little_disk_is_reported_before_any_work(command, path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: mock.Mock(free=50_000))
    with counting_solves() as solves:
        outcome = odesweep(*command)
    assert (outcome.status, solves) == (2, [])
    assert "Too little disk" in outcome.err
    assert list(path.parent.iterdir()) == []


@pytest.mark.parametrize(
    "tear",
    [
        lambda log: log[:-1],
        lambda log: log[:-9] + bytes([log[-9] ^ 1]) + log[-8:],
        lambda log: log[:-300] + bytes(900),
    ],
    ids=["short", "flipped", "zeros"],
)
def test_a_torn_checkpoint_costs_only_its_last_batch(path, straight, tear):
    interrupt(small(), path.parent.parent / "sound.nc", after_batches=3)
    interrupt(small(), path, after_batches=4)
    log = path.with_name("a.nc.partial")
    log.write_bytes(tear(log.read_bytes()))
    before = pending_solves(path)
    assert before == pending_solves(path.parent.parent / "sound.nc")
    interrupt(small(), path, after_batches=2)
    assert pending_solves(path) < before
    assert_resumes(path, straight)


def test_a_long_history_ends_in_the_same_bits(path, straight):
    run(small(theta=SMALL["theta"][::2], prior=["matern"], h=1, trajectory_points="all"), path)
    interrupt(small(theta=SMALL["theta"][::2], q=[1, 2, 3], trajectory_points="all"), path, after_batches=9)
    with pytest.raises(ValueError, match="trajectory_points was all"):
        run(small(), path)
    interrupt(small(), path, after_batches=2, overwrite=True)
    run(small(), path, overwrite=True)
    assert_same_bits(path, straight)


def test_an_unfinished_run_can_be_read(path, straight):
    interrupt(small(), path, after_batches=12)
    unfinished = open_results(path)
    done = unfinished.summary.status != PENDING
    assert 0 < done.sum() < done.size
    xr.testing.assert_equal(unfinished.summary.rmse, open_results(straight).summary.rmse.where(done))
    assert "pending" in odesweep("show", path).out
    assert "unfinished" in odesweep("verify", path).out

    def labels(mask):
        cells = mask.to_series()
        return dict(zip(cells.index.names, cells.idxmax(), strict=True))

    with pytest.raises(LookupError, match="pending"):
        unfinished.trajectory(**labels(~done))
    cell = labels(done)
    xr.testing.assert_identical(unfinished.trajectory(**cell), open_results(straight).trajectory(**cell))
    run(small(), path)  # Takes the checkpoint away from under `unfinished`.
    xr.testing.assert_identical(unfinished.trajectory(**cell), open_results(straight).trajectory(**cell))


def test_a_second_run_on_one_output_is_refused(command, path, tmp_path):
    (tmp_path / "alias.nc").symlink_to(path)
    with Destination(tmp_path / "alias.nc").locked():
        outcome = finish(odesweep_process(*command, "--overwrite"))
    assert outcome.status == 2
    assert "Another run is writing" in outcome.err


def test_a_run_that_lost_its_lock_adds_nothing_to_anothers_cells(tmp_path):
    destination = Destination(tmp_path / "a.nc")
    frozen, later = (Store(small(q=q)._resolved, solver_version=1) for q in (1, 3))
    with destination.checkpoint.appending(frozen) as log:
        list(destination.checkpoint.runs())
        with destination.checkpoint.appending(later):
            log.append(lost(batches.Batch(0, np.arange(3), (), 1.0), "from the frozen run"))
    assert (open_results(destination.path).summary.status == PENDING).all()

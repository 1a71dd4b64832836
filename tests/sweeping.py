"""What the tests of studies, runs and the command line share."""

import contextlib
import errno
import io
import subprocess
import sys
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
import xarray as xr

from pipeline import Study, run
from pipeline._cli import main
from pipeline._store.checkpoint import Appender
from pipeline._sweep import batches, tasks

OK, DIVERGED, NOT_APPLICABLE, FAILED, PENDING, GAVE_UP = range(6)

# Has cells that are fine, diverged and not applicable, and grids shorter and longer than what is stored.
SMALL = {
    "problem": ["decay", "van_der_pol"],
    "prior": ["ioup", "iwp", "matern"],
    "theta": [-100, -30, -10, -5, -3, -2, -1, -0.5, -0.1, 0.5, 40],
    "q": [1, 3],
    "h": [1, 0.05],
    "trajectory_points": 30,
}
SMALL_TOML = "[grid]\n{}\n[output]\ntrajectory_points = 30\n".format(
    "\n".join(f"{key} = {value!r}" for key, value in SMALL.items() if key != "trajectory_points")
)

# A vector field that cannot be traced, and that raises for as long as a file exists.
FLAKY_MODEL = """
import os
import numpy as np
from filters import Problem

def f(t, x):
    if t > 0.5 and os.path.exists({flag!r}):
        raise RuntimeError("the licence server is down")
    return -np.frombuffer(x.tobytes())

problem = Problem(f, [1.0], (0, 1))
"""

untraceable = pytest.mark.filterwarnings("ignore:The vector field cannot be compiled")


def small(**changes):
    return Study(**{**SMALL, **changes})


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def odesweep(*arguments):
    """The command line, in this process."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["odesweep", *map(str, arguments)]),
        mock.patch.object(warnings, "formatwarning", warnings.formatwarning),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            return Outcome(stop.code or 0, out.getvalue(), err.getvalue())
    raise AssertionError("the command line always exits")


def odesweep_process(*arguments, prelude="", **options):
    """The command line in a process of its own, after the Python code `prelude`."""
    script = f"{prelude}\nfrom pipeline._cli import main\nmain()"
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def finish(process, timeout=120):
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    return Outcome(process.returncode, out, err)


@contextlib.contextmanager
def counting_solves():
    """Yields a list that gains the number of cells of each call to the solver in this process."""
    counts, solve_cells = [], tasks.solve_cells

    def counting(*arguments):
        cells = solve_cells(*arguments)
        counts.append(len(cells.status))
        return cells

    with mock.patch.object(tasks, "solve_cells", counting):
        yield counts


def assert_same_bits(first, second):
    """Two results files hold the same values but for `seconds`, as plain xarray reads them."""
    with xr.open_datatree(first) as one, xr.open_datatree(second) as other:
        assert one.attrs["digest"] == other.attrs["digest"]
        assert set(one.groups) == set(other.groups)
        for group in one.groups:
            ours, theirs = (tree[group].to_dataset().drop_vars("seconds", errors="ignore") for tree in (one, other))
            xr.testing.assert_equal(ours, theirs)
            for name, values in ours.data_vars.items():
                known = values.notnull().values
                assert np.array_equal(np.signbit(values.values[known]), np.signbit(theirs[name].values[known]))


def interrupt(study, path, after_batches, **options):
    append, budget = Appender.append, iter(range(after_batches))

    def append_until_full(log, solved):
        if next(budget, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        append(log, solved)

    with (
        mock.patch.object(Appender, "append", append_until_full),
        mock.patch.object(batches, "_MOST_BYTES", 5000),
        pytest.raises(OSError, match="No space"),
    ):
        run(study, path, workers=1, **options)

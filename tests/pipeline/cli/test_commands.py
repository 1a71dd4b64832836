"""The command line, from a user's first study to its report."""

import csv
import subprocess
import sys
from pathlib import Path

import pytest
from sweeping import OK, SMALL_TOML, assert_same_bits, counting_solves, odesweep

from filters import problems
from pipeline import open_results


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("small.toml").write_text(SMALL_TOML)
    return tmp_path


def test_help_imports_nothing_heavy():
    script = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules)); sys.argv = ['odesweep', '--help'];"
        "import pipeline._cli; pipeline._cli.main()"
    )
    words = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert {"run", "show", "report", "explore", "verify", "problems", "new"} <= set(words)
    assert not {"numpy", "numba", "xarray", "dask", "pydantic", "rich"} & set(words)


def test_a_new_study_runs_and_is_reported():
    assert "odesweep run 'my study.toml'" in odesweep("new", "my study").out
    outcome = odesweep("run", "my study.toml")
    assert outcome.status == 0, outcome.err
    assert "pendulum" in outcome.out
    assert "damped pendulum" in Path("my study.html").read_text()
    assert (open_results("my study.nc").summary.status.sel(problem="pendulum") == OK).all()


def test_new_keeps_an_existing_file():
    outcome = odesweep("new", "small.toml")
    assert outcome.status == 2
    assert Path("small.toml").read_text() == SMALL_TOML


def test_problems_lists_the_catalogue():
    assert set(problems.names()) <= set(odesweep("problems").out.split())


def test_show_report_and_explore(monkeypatch):
    verdict = odesweep("run", "small.toml", "--no-report").out
    assert odesweep("show", "small.nc", "--csv", "cells.csv").out == verdict
    with Path("cells.csv").open(newline="", encoding="utf-8-sig") as table:
        assert {row["problem"] for row in csv.DictReader(table)} == {"decay", "van_der_pol"}
    assert odesweep("report", "small.nc", "-o", "page.html").status == 0
    assert "van_der_pol" in Path("page.html").read_text()

    served = []
    monkeypatch.setattr("pipeline._explorer.app.serve", lambda results, **how: served.append((results.title, how)))
    assert odesweep("explore", "small.nc", "--no-browser").status == 0
    assert served == [("small", {"port": 0, "show": False})]


def test_a_results_file_can_be_run_again():
    assert odesweep("run", "small.toml", "--no-report").status == 0
    assert odesweep("run", "small.nc", "-o", "again.nc", "--no-report").status == 0
    assert_same_bits("small.nc", "again.nc")


def test_dry_run_counts_and_touches_nothing(folder):
    with counting_solves() as solves:
        lines = dict(line.split(maxsplit=1) for line in odesweep("run", "small.toml", "--dry-run").out.splitlines()[1:])
    assert solves == []
    assert [path.name for path in folder.iterdir()] == ["small.toml"]
    assert lines["cells"].startswith("264 ")
    assert lines["solves"] == "184"
    assert lines["steps"] == f"{92 * (200 + 10):,}"
    assert lines["time"].startswith("roughly")

    odesweep("run", "small.toml", "--no-report")
    estimated_bytes = 1000 * float(lines["file"].split()[2])
    assert 1 / 3 < estimated_bytes / Path("small.nc").stat().st_size < 3
    assert "solves      0\n" in odesweep("run", "small.toml", "--dry-run").out


def test_a_users_text_stays_text():
    Path("[red]x.toml").write_text('title = "[bold]a[/red] :smile: \\u001b[2J"\n' + SMALL_TOML)
    out = odesweep("run", "[red]x.toml", "--dry-run").out
    assert "[bold]a[/red] :smile:" in out
    assert "[red]x.nc" in out
    assert "\x1b" not in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "smal.toml"], "Did you mean 'small.toml'"),
        (["run", "tiny-h.toml", "--dry-run"], "steps"),
        (["run", "small.toml", "-o", "nowhere/a.nc"], "no folder"),
        (["run", "small.toml", "-o", "nowhere/a.nc", "--dry-run"], "no folder"),
        (["run", "small.toml", "-o", "."], "is a folder"),
        (["run", "small.toml", "-o", "small.toml", "--overwrite"], "name for a study"),
        (["run", "small.toml", "-o", "a.html"], "its own report"),
        (["run", "small.toml", "--workers", "0"], "--workers"),
        (["run", "small.toml", "--jobs", "2"], "--jobs goes with --cluster"),
        (["run", "small.toml", "--processes", "--cluster", "slurm"], "Choose one"),
        (["show", "missing.nc"], "no file"),
        (["show", "small.toml"], "not an odesweep results file"),
        (["report", "small.toml"], "not an odesweep results file"),
        (["explore", "small.toml"], "not an odesweep results file"),
        (["verify", "small.toml"], "not an odesweep results file"),
        (["verify", "missing.nc"], "missing.nc"),
    ],
    ids=str,
)
def test_bad_input_exits_2_and_writes_nothing(folder, arguments, message):
    Path("tiny-h.toml").write_text(SMALL_TOML.replace("0.05", "1e-15"))
    before = {path: path.read_bytes() for path in folder.iterdir()}
    outcome = odesweep(*arguments)
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before

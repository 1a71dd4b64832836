"""A second run on one output reuses what is there, and loses nothing unless told to."""

import shutil
import subprocess
import sys

import netCDF4
import pytest
import xarray as xr
from fields import in_python
from sweeping import (
    FAILED,
    FLAKY_MODEL,
    OK,
    SMALL,
    assert_same_bits,
    counting_solves,
    odesweep,
    small,
    untraceable,
)

from pipeline import Study, open_results, run
from pipeline._store import destination

ROWS = 2 * 2 * 2  # problem × q × h
SOLVES = ROWS * (2 * 11 + 1)


@pytest.fixture
def path(straight, tmp_path):
    return shutil.copy(straight, tmp_path / "small.nc")


def run_and_compare(study, path, **options):
    """Returns the number of solves, having checked the file against a run from nothing."""
    with counting_solves() as solves:
        run(study, path, **options)
    assert_same_bits(path, run(study, path.with_name("straight.nc"), workers=3).path)
    return sum(solves)


@pytest.mark.parametrize(
    ("change", "solves"),
    [
        ({}, 0),
        ({"title": "New words"}, 0),
        ({"prior": ["matern", "iwp", "ioup"], "problem": ["van_der_pol", "decay"]}, 0),
        ({"problem": {"renamed": {"base": "decay"}, "van_der_pol": {"base": "van_der_pol"}}}, 0),
        ({"method": ["ek0"]}, 0),
        ({"theta": [*SMALL["theta"], -200, -4]}, ROWS * 2 * 2),
        ({"prior": ["ioup_linear", *SMALL["prior"]]}, ROWS),
        ({"problem": ["growth", *SMALL["problem"]]}, SOLVES // 2),
        ({"q": [1, 2, 3], "h": [1, 0.3, 0.05]}, SOLVES * 5 // 4),
        ({"method": ["ek1", "ek0"], "smooth": [False, True]}, SOLVES * 3),
        ({"trajectory_points": "all"}, SOLVES // 2),  # The coarse grid is whole already.
    ],
    ids=str,
)
def test_only_what_is_new_is_solved(path, change, solves):
    assert run_and_compare(small(**change), path) == solves
    assert open_results(path).study == small(**change)


def test_thetas_can_be_added_to_a_study_without_any(tmp_path):
    run(small(prior="iwp", theta=None), tmp_path / "a.nc")
    assert run_and_compare(small(), tmp_path / "a.nc") == SOLVES - ROWS


CHANGED_VDP = {"decay": {"base": "decay"}, "van_der_pol": {"base": "van_der_pol", "params": {"mu": 2}}}


@pytest.mark.parametrize(
    ("change", "message", "solves"),
    [
        ({"theta": SMALL["theta"][1:]}, "theta no longer has -100", 0),
        ({"h": 1}, "h no longer has 0.05", 0),
        ({"prior": "iwp"}, "prior no longer has ioup, matern", 0),
        ({"problem": "decay"}, "problem no longer has van_der_pol", 0),
        ({"problem": CHANGED_VDP}, r"changed for van_der_pol \(params\)", SOLVES // 2),
        ({"init": "zero"}, "init was taylor and is now zero", SOLVES),
        ({"noise": 1e-9}, "noise was 0 and is now 1e-09", SOLVES),
        ({"trajectory_points": 2}, "trajectory_points was 30 and is now 2", 0),
        ({"trajectory_points": 0}, "trajectory_points was 30 and is now 0", 0),
    ],
    ids=str,
)
def test_losing_cells_takes_overwrite(straight, path, change, message, solves):
    with pytest.raises(ValueError, match=f"(?s){message}.*--overwrite"):
        run(small(**change), path)
    assert path.read_bytes() == straight.read_bytes()
    assert list(path.parent.iterdir()) == [path]
    assert run_and_compare(small(**change), path, overwrite=True) == solves


def test_cells_of_another_solver_version_are_not_reused(path, monkeypatch):
    monkeypatch.setattr(destination, "SOLVER_VERSION", destination.SOLVER_VERSION + 1)
    with pytest.raises(ValueError, match="solver version"):
        run(small(), path)
    assert run_and_compare(small(), path, overwrite=True) == SOLVES


def test_changed_values_are_not_passed_on(path):
    with netCDF4.Dataset(path, "a") as file:
        file["trajectories/decay/x_mean"][0, 5, 1, 0, 3, 0] = 7.0
    with pytest.raises(ValueError, match="digest does not match"):
        run(small(q=[1, 2, 3]), path)
    assert run_and_compare(small(), path, overwrite=True) == SOLVES


@pytest.mark.parametrize("name", ["thesis.nc", "thesis.nc.partial"])
def test_someone_elses_file_is_left_alone(tmp_path, name):
    (tmp_path / name).write_text("Three years of measurements")
    with pytest.raises(ValueError, match=f"{name} is not"):
        run(small(), tmp_path / "thesis.nc")
    assert (tmp_path / name).read_text() == "Three years of measurements"
    assert run_and_compare(small(), tmp_path / "thesis.nc", overwrite=True) == SOLVES


def test_rewriting_a_file_that_others_hold_open(straight, path):
    script = (
        "import sys, xarray; held = xarray.open_dataset(sys.argv[1]); print(flush=True); input();"
        "print(repr(float(held.coverage.sum())))"
    )
    before = open_results(path)
    cell = {"problem": "decay", "prior": "ioup", "theta": -2, "q": 3, "h": 0.05}
    command = [sys.executable, "-c", script, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as holder:
        holder.stdout.readline()
        run_and_compare(small(theta=[-50, *SMALL["theta"]], h=[0.01, 0.05, 1]), path)
        assert float(holder.communicate("\n")[0]) == xr.load_dataset(straight).coverage.sum()
    xr.testing.assert_identical(before.trajectory(**cell), open_results(straight).trajectory(**cell))


@untraceable
def test_a_raising_vector_field_fails_alone_and_is_retried(tmp_path):
    flag, study, path = tmp_path / "flag", tmp_path / "study.toml", tmp_path / "a.nc"
    (tmp_path / "models.py").write_text(FLAKY_MODEL.format(flag=str(flag)))
    study.write_text(
        '[grid]\nproblem = ["flaky", "decay"]\nprior = ["iwp", "ioup"]\ntheta = [-1, -2]\nq = 2\nh = 0.1\n'
        '[problems.flaky]\npython = "models.py:problem"'
    )
    flag.touch()
    assert odesweep("run", study, "-o", path, "--no-report").status == 1
    results = open_results(path)
    assert (results.summary.status.sel(problem="flaky") == FAILED).all()
    assert (results.summary.status.sel(problem="decay") == OK).all()
    assert "4 cells failed" in results.notes[-1]
    assert "the licence server is down" in results.notes[-1]

    flag.unlink()
    assert run_and_compare(Study.load(study), path) == 3
    (note,) = open_results(path).notes
    assert "estimated" in note


@pytest.mark.parametrize("dose", ["0.2 < t < 0.8", "0.5 < t < 0.5011"], ids=["wide", "between the probes"])
def test_cells_of_a_function_that_behaves_differently_are_not_reused(tmp_path, dose):
    file, path = tmp_path / "dose", tmp_path / "a.nc"
    during = eval(f"lambda t: {dose}")

    def study(size, h=0.001):
        file.write_text(str(size))
        problem = in_python(lambda t, x: (float(file.read_text()) if during(t) else 0) - x, [1.0], (0, 1))
        return Study(problem={"dosed": problem}, prior="iwp", q=1, h=h, trajectory_points=0)

    first = run(study(1), path).summary.log_likelihood.item()
    with counting_solves() as solves:
        run(study(1, h=[0.001, 0.5]), path)
    assert sum(solves) == 2  # one to check, and the new one
    with pytest.raises(ValueError, match=r"definition has changed for dosed|function of dosed behaves differently"):
        run(study(2, h=[0.001, 0.5]), path)
    assert run(study(2), path, overwrite=True).summary.log_likelihood.item() < first - 1


def test_a_start_without_higher_derivatives_gets_one_note(tmp_path, recwarn):
    tank = {"equations": "x' = 1 - sqrt(x)/2", "initial": {"x": 0}, "t_span": [0, 10]}
    results = run(Study(problem={"tank": tank}, prior=["iwp", "ioup"], theta=-1, q=[2, 3], h=0.01), tmp_path / "a.nc")
    assert (results.summary.final_error < 1e-3).all()
    assert [note[:29] for note in results.notes] == ["tank: x'' has no finite value"]
    assert not [notice for notice in recwarn if "finite" in str(notice.message)]

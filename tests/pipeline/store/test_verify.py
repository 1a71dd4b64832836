"""`odesweep verify` tells rounding from a wrong number."""

import shutil

import h5py
import netCDF4
import numpy as np
import pytest
from sweeping import FLAKY_MODEL, odesweep, small, untraceable

from filters import Problem
from pipeline import Study, run
from pipeline._cells.metrics import metric_names
from pipeline._cells.status import Status
from pipeline._store.reading.results_file import ResultsFile
from pipeline._sweep import tasks
from pipeline._verify import tolerance

CELL = (0, 5, 1, 0)  # ioup, theta = -2, q = 3, h = 0.05


def tamper(straight, folder, name, index, *, redo_digest):
    path = shutil.copy(straight, folder / "tampered.nc")
    with netCDF4.Dataset(path, "a") as file:
        file[name][index] = file[name][index] * 1.001 if name != "status" else 1
    if redo_digest:
        file = ResultsFile(path)
        digest = file.compute_digest(file.load())
        with netCDF4.Dataset(path, "a") as file:
            file.digest = digest
    return path


def test_a_sound_file_comes_back_bit_for_bit(straight):
    outcome = odesweep("verify", straight, "--all")
    assert outcome.status == 0
    assert "184 cells: 184 bit for bit" in outcome.out


CHANGES = {
    "rmse": (0, *CELL),
    "log_likelihood": (0, *CELL),
    "status": (0, *CELL),
    "trajectories/decay/x_mean": (*CELL, 2, 0),
    "trajectories/decay/x_std": (*CELL, 2, 0),
    "trajectories/decay/x_ref": (0, 2, 0),
}
ONLY_IN_THE_DIGEST = {"theta": 0, "step": (0, 0), "trajectories/decay/time": (0, 2)}


@pytest.mark.parametrize(("name", "index"), (CHANGES | ONLY_IN_THE_DIGEST).items())
def test_the_digest_covers(straight, tmp_path, name, index):
    outcome = odesweep("verify", tamper(straight, tmp_path, name, index, redo_digest=False))
    assert outcome.status == 1
    assert "digest does not match" in outcome.out


def test_the_digest_leaves_out_seconds(straight, tmp_path):
    assert odesweep("verify", tamper(straight, tmp_path, "seconds", (0, *CELL), redo_digest=False)).status == 0


@pytest.mark.parametrize(("name", "index"), CHANGES.items())
def test_recomputing_finds_what_a_new_digest_hides(straight, tmp_path, name, index):
    outcome = odesweep("verify", tamper(straight, tmp_path, name, index, redo_digest=True), "--all")
    assert outcome.status == 1
    assert "digest matches" in outcome.out
    assert f"h = 0.05: {name.rpartition('/')[2]} " in outcome.out


def test_other_rounding_is_within_tolerance(tmp_path, monkeypatch):
    """A start that is off in its last bit rounds differently at every step, as another machine does."""
    solve_cells = tasks.solve_cells

    def elsewhere(problem, *arguments):
        name = problem.components[0]
        return solve_cells(problem.replace(initial={name: problem.x0.flat[0] * (1 + 2.3e-16)}), *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(tasks, "solve_cells", elsewhere)
        study = small(problem=["decay", "lorenz"], q=[2, 5], h=[1, 0.05, 0.001], theta=[-30, -1, -0.1])
        run(study, tmp_path / "a.nc")
    outcome = odesweep("verify", tmp_path / "a.nc", "--all")
    assert outcome.status == 0, outcome.out
    assert " 0 within tolerance" not in outcome.out


@pytest.mark.parametrize("points", [0, 20])
def test_other_rounding_may_change_adaptive_steps(tmp_path, monkeypatch, points):
    solve_cells = tasks.solve_cells

    def elsewhere(problem, *arguments):
        return solve_cells(problem.replace(initial={problem.components[0]: problem.x0[0] * (1 + 2.3e-16)}), *arguments)

    grid = {"prior": ["ioup", "matern"], "theta": list(-np.geomspace(0.003, 0.3, 8)), "q": [3, 6], "method": "ek1"}
    study = Study(problem=["hires", "brusselator"], rtol=[1e-4, 1e-7], max_steps=3000, trajectory_points=points, **grid)
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "solve_cells", elsewhere)
        there = run(study, tmp_path / "a.nc")
    assert (there.summary.n_rejected != run(study, tmp_path / "b.nc").summary.n_rejected).any()
    outcome = odesweep("verify", there.path, "--all")
    assert outcome.status == 0, outcome.out


@pytest.mark.parametrize(
    ("changed", "agrees"),
    [
        ({"n_steps": 505, "rmse": 2, "log_likelihood": 1.1}, True),
        ({"rmse": 2, "log_likelihood": 1.1}, True),
        ({"n_steps": 505, "rmse": 4, "log_likelihood": 1.1}, False),
        ({"n_steps": 600, "rmse": 2, "log_likelihood": 1.1}, False),
        ({"n_steps": 505, "status": Status.GAVE_UP}, True),
        ({"status": Status.GAVE_UP}, False),
        ({"n_steps": 505}, False),
        ({"rmse": 1.001}, False),
        ({"log_likelihood": 1.001}, False),
    ],
)
def test_only_a_cell_on_other_steps_has_the_wider_tolerance(changed, agrees):
    fresh = dict.fromkeys(metric_names(adaptive=True), 1.0) | {"status": 0, "n_steps": 500, "time": 1}
    stored, fresh = ({name: np.full((1, 1), float(v)) for name, v in cell.items()} for cell in (fresh | changed, fresh))
    assert all(tolerance.agreement(stored, fresh, [fresh], 100.0).values()) == agrees


@pytest.mark.parametrize(
    ("stored", "fresh", "nudged", "agrees"),
    [(2e10, 1.3, 1.4, True), (0.01, 1.3, 1.3 * 1.002, False), (2e10, 0.1, 0.2, False), (2e10, 1.3, 1.3, False)],
)
def test_a_solve_that_rounding_sends_anywhere_need_only_be_astray_again(stored, fresh, nudged, agrees):
    def cell(error):
        metrics = {name: np.array([error]) for name in metric_names(adaptive=False)}
        return tolerance.numbers(np.zeros(1), metrics, {})

    assert tolerance.agreement(cell(stored), cell(fresh), [cell(nudged)], 2.0)["rmse"].item() == agrees


def test_a_damaged_chunk_fails(straight, tmp_path):
    content = bytearray(straight.read_bytes())
    with h5py.File(straight) as file:
        start = file["trajectories/decay/x_mean"].id.get_chunk_info(0).byte_offset
    content[start + 20 : start + 40] = bytes(20)
    (tmp_path / "a.nc").write_bytes(content)
    outcome = odesweep("verify", tmp_path / "a.nc")
    assert outcome.status == 1
    assert "damaged" in outcome.out


@untraceable
@pytest.mark.parametrize("steps", [{"h": 0.1}, {"rtol": 1e-3, "baselines": "RK45"}])
def test_code_is_never_run_and_its_problems_are_named(tmp_path, steps):
    marker = tmp_path / "was run"
    (tmp_path / "models.py").write_text(FLAKY_MODEL.format(flag="") + f"open({str(marker)!r}, 'w').close()")
    problems = {
        "opaque": {"python": f"{tmp_path}/models.py:problem"},
        "traced": Problem(lambda t, x: -x, [1], (0, 1)),
    }
    results = run(Study(problem=problems, prior="iwp", q=2, **steps), tmp_path / "a.nc")
    marker.unlink()

    outcome = odesweep("verify", results.path)
    assert outcome.status == 0
    assert "1 bit for bit" in outcome.out
    assert "Python code: opaque." in outcome.out
    assert [odesweep(command, results.path).status for command in ("show", "report")] == [0, 0]
    assert "lacks the Python code of opaque," in results.path.with_suffix(".html").read_text(encoding="utf-8")
    with pytest.raises(ValueError, match=r"'opaque'.*needs that code"):
        results.trajectory(problem="opaque", recompute=True)
    assert not marker.exists()


def test_what_was_not_recomputed_is_said_before_the_verdict(straight, tmp_path):
    assert odesweep("verify", straight, "--all").out.endswith("small.nc is verified.\n")
    *_, left_out, verdict = odesweep("verify", run(small(q=[1, 2, 3]), tmp_path / "a.nc").path).out.splitlines()
    assert left_out.startswith("Not recomputed: 76 of 276 cells")
    assert verdict.endswith("verified, in its digest and the 200 recomputed.")

    problem = Problem(lambda t, x: -x, [1.0], (0, 1), solution=lambda t: np.exp(-float(str(t))))
    outcome = odesweep("verify", run(Study(problem=problem, prior="iwp", q=2, h=0.1), tmp_path / "b.nc").path)
    assert outcome.status == 0
    assert "verified" not in outcome.out

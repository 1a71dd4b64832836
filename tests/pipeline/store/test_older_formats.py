"""Files and checkpoints that earlier releases wrote. No test here depends on today's solver version."""

import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from sweeping import OK, PENDING, counting_solves, interrupt, odesweep

from pipeline import merge, open_results, run
from pipeline._store import destination
from pipeline._store.format import older

HERE = Path(__file__).parent
FINISHED = ["format1.nc", "format2.nc", "format3.nc", "format3_adaptive.nc"]
UNFINISHED = [name.replace(".nc", "_unfinished.nc") for name in FINISHED]


def copy_of(name, folder):
    """The path to give to odesweep, and the file that is there."""
    return folder / name, Path(shutil.copy(HERE / (f"{name}.partial" if name in UNFINISHED else name), folder))


def pretend_solver_version(monkeypatch, version):
    for module in ("destination", "format.older", "merging.inputs", "merging.merge"):
        monkeypatch.setattr(f"pipeline._store.{module}.SOLVER_VERSION", version)


@pytest.mark.parametrize("name", FINISHED + UNFINISHED)
def test_it_opens_shows_reports_and_verifies(tmp_path, name):
    (path, file), version = copy_of(name, tmp_path), int(name[len("format")])
    content, results = file.read_bytes(), open_results(path)
    assert results.summary.attrs["format_version"] == version
    assert ("scaled_error" in results.summary) == (version > 1)
    solved = (results.summary.status == OK).to_series()
    first = results.trajectory(**dict(zip(solved.index.names, solved.idxmax(), strict=True))).isel(time=0)
    assert first.x_mean.values == pytest.approx(first.x_ref.values)
    assert [odesweep(command, path).status for command in ("show", "report")] == [0, 0]

    outcome = odesweep("verify", path, "--all")
    assert outcome.status == 0, outcome
    assert ("The run is unfinished" if name in UNFINISHED else "The digest matches") in outcome.out
    assert "rtol" in results.summary.dims or "Recomputed 0" not in outcome.out
    assert file.read_bytes() == content


@pytest.mark.parametrize("name", FINISHED + UNFINISHED)
def test_cells_of_another_solver_are_not_overwritten_unasked(tmp_path, monkeypatch, name):
    pretend_solver_version(monkeypatch, max(4, destination.SOLVER_VERSION))
    path, file = copy_of(name, tmp_path)
    content, study = file.read_bytes(), open_results(path).study
    with pytest.raises(ValueError, match="the solver has changed"):
        run(study, path)
    with pytest.raises(ValueError, match=f"{name} comes from solver version"):
        merge([path], tmp_path / "merged.nc")
    assert file.read_bytes() == content
    interrupt(study, path, after_batches=0, overwrite=True)
    unfinished = open_results(path).summary
    assert (unfinished.status == PENDING).all()
    summary = run(study, path, overwrite=True).summary
    assert summary.scaled_error.notnull().any()
    assert unfinished.attrs["format_version"] == summary.attrs["format_version"] > 3


def test_format_1_has_its_values():
    results = open_results(HERE / "format1.nc")
    # With theta = -1 the IOUP is exact for x' = -x.
    path = results.trajectory(problem="decay", prior="ioup", theta=-1, q=2, h=0.5, method="ek0")
    np.testing.assert_allclose(path.x_mean[:, 0], np.exp(-path.time), rtol=1e-9)
    assert results.summary.mu.sel(problem="vdp[mu=2]") == 2


def test_a_file_that_may_hold_the_lone_cell_fault_says_so():
    path = HERE / "format1_lone_cell.nc"
    assert [note.partition(":")[0] for note in open_results(path).notes if "may be wrong" in note] == ["three"]
    assert "may be wrong" in " ".join(odesweep("show", path).out.split())


def test_the_scaled_error_of_format_2_could_hide_a_component(tmp_path):
    old = open_results(HERE / "format2.nc")
    ratio = run(old.study, tmp_path / "new.nc").summary.scaled_error / old.summary.scaled_error
    assert ratio.sel(problem="tiny").min() > 10


@pytest.mark.parametrize("name", ["format3.nc", "format3_adaptive.nc"])
def test_format_3_opens_whole(name):
    results = open_results(HERE / name)
    xr.testing.assert_identical(results.summary, xr.load_dataset(results.path))
    for problem in results.summary.problem.values.tolist():
        stored = xr.load_dataset(results.path, group=f"trajectories/{problem}")
        cell = {axis: stored[axis].values[0] for axis in stored.x_mean.dims[:-2]}
        expected = stored.sel(cell).dropna("point", subset=["time"])
        path = results.trajectory(problem=problem, **cell)
        for variable in ("time", "x_mean", "x_std", "x_ref"):
            np.testing.assert_array_equal(path[variable], expected[variable])
    if "adaptive" in name:
        xr.testing.assert_equal(results.baselines, xr.load_dataset(results.path, group="baselines"))
        assert results.trajectory(problem="dosed", **cell).attrs["jumps"] == '{"x": [2.0]}'


@pytest.mark.parametrize("variable", ["scaled_error", "trajectories/decay/x_mean"])
def test_a_changed_value_in_format_3_fails_the_digest(tmp_path, variable):
    path, _ = copy_of("format3.nc", tmp_path)
    with netCDF4.Dataset(path, "a") as file:
        file[variable][(0,) * file[variable].ndim] *= 1.001
    assert "digest does not match" in odesweep("verify", path).out


@pytest.mark.parametrize(
    ("name", "today", "n_cells", "has_scaled_error", "has_baselines"),
    [
        ("format2.nc", 3, 8, False, False),  # The others have a switch, or had no reference.
        ("format2.nc", 4, 0, False, False),
        ("format3.nc", 3, 48, True, True),
        ("format3.nc", 4, 48, True, True),
        ("format3_adaptive.nc", 3, 16, True, True),
        ("format3_adaptive.nc", 4, 8, True, True),  # The others have events.
    ],
)
def test_what_a_later_solver_computes_alike(monkeypatch, name, today, n_cells, has_scaled_error, has_baselines):
    pretend_solver_version(monkeypatch, today)
    found = older.comparable(destination.Destination(HERE / name).read()[0])
    assert found.cells.sum() == n_cells
    assert ("scaled_error" in found.metrics, found.baselines) == (has_scaled_error, has_baselines)


@pytest.mark.parametrize("name", ["format3.nc", "format3_adaptive.nc"])
def test_cells_of_solver_version_3_are_recomputed_and_agree(name):
    outcome = odesweep("verify", HERE / name, "--all")
    assert outcome.status == 0, outcome.out
    assert ("which the digest alone covers" in outcome.out) == ("adaptive" in name)


def test_within_one_solver_version_format_3_is_carried_on_and_merged(tmp_path, monkeypatch):
    pretend_solver_version(monkeypatch, 3)
    (path, _), whole = copy_of("format3_unfinished.nc", tmp_path), open_results(HERE / "format3.nc")
    merged = merge([whole.path, path], tmp_path / "merged.nc").summary
    assert merged.attrs["digest"] == whole.summary.attrs["digest"]

    before = open_results(path).summary
    interrupt(whole.study, path, after_batches=1)
    pending = open_results(path).summary.status == PENDING
    assert 0 < pending.sum() < (before.status == PENDING).sum()
    with counting_solves() as solves:
        after = run(whole.study, path)
    assert 0 < sum(solves) <= pending.sum()
    xr.testing.assert_equal(after.summary.seconds.where(before.status == OK), before.seconds)
    assert "The digest matches" in odesweep("verify", path).out

"""A merge is the straight run, or it is refused and nothing is touched."""

import dataclasses
import re
import shutil
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from fields import in_python
from sweeping import FAILED, PENDING, SMALL, SMALL_TOML, assert_same_bits, counting_solves, interrupt, odesweep, small

from pipeline import Study, merge, open_results, run
from pipeline._store import store
from pipeline._store.writing import chunks, trajectories
from pipeline._sweep import tasks

ADAPTIVE = {"h": None, "rtol": [1e-1, 1e-4], "q": [2, 3], "max_steps": 300, "baselines": ["RK45"]}
SKIPPING = {"decay": {"base": "decay", "skip": {"prior": "matern"}}, "van_der_pol": {"base": "van_der_pol"}}


def run_parts(study, folder, total=3):
    return [run(study, folder / f"part{number}.nc", part=(number, total)).path for number in range(1, total + 1)]


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    return run_parts(small(), tmp_path_factory.mktemp("parts"))


@pytest.fixture
def parts(originals, tmp_path):
    return [Path(shutil.copy(path, tmp_path)) for path in originals]


def refused(paths, message, **options):
    folder = paths[0].parent
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(ValueError, match=message):
        merge(paths, folder / "merged.nc", **options)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    "change",
    [{}, ADAPTIVE, ADAPTIVE | {"trajectory_points": "all"}, {"trajectory_points": 0}, {"problem": SKIPPING}],
    ids=["equal steps", "adaptive", "every point", "no trajectories", "skipping"],
)
def test_parts_in_any_order_and_with_repeats(tmp_path, change):
    one, two, three = run_parts(small(**change), tmp_path)
    content = [path.read_bytes() for path in (one, two, three)]
    merged = merge([three, one, shutil.copy(two, tmp_path / "copy.nc"), three, two], tmp_path / "merged.nc")
    assert_same_bits(merged.path, run(small(**change), tmp_path / "straight.nc").path)
    assert merged.study == small(**change)
    assert [path.read_bytes() for path in (one, two, three)] == content
    assert odesweep("verify", merged.path).status == 0


@pytest.mark.parametrize("steps", [{"h": 0.05}, {"rtol": 1e-5}], ids=["equal steps", "adaptive"])
def test_rows_of_many_chunks(tmp_path, monkeypatch, steps):
    monkeypatch.setattr(chunks, "_CHUNK_VALUES", 160)
    study = Study(problem="decay", prior="ioup", theta=-np.arange(1, 1002) / 200, q=2, trajectory_points=10, **steps)
    parts, straight = run_parts(study, tmp_path, 2), run(study, tmp_path / "straight.nc")
    merged = merge(parts, tmp_path / "merged.nc")
    assert_same_bits(merged.path, straight.path)
    assert odesweep("verify", merged.path).status == 0


def test_more_files_than_are_held_open(parts, straight, tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_MOST_HELD_OPEN", 1)
    assert_same_bits(merge(parts, tmp_path / "merged.nc").path, straight)


@pytest.mark.parametrize(
    "pieces",
    [
        [{"problem": "van_der_pol"}, {"problem": "decay"}],
        [{"theta": SMALL["theta"][::2]}, {"theta": SMALL["theta"][1:]}],
        [{"h": 1}, {"h": 0.05, "q": 1}, {"q": 3}],
        [{"prior": "iwp", "theta": None}, {"prior": ["matern", "ioup"]}],
    ],
    ids=["problem", "theta", "h and q", "prior"],
)
def test_studies_that_differ(tmp_path, straight, pieces):
    paths = [run(small(**piece), tmp_path / f"{index}.nc").path for index, piece in enumerate(pieces)]
    merged, backwards = merge(paths, tmp_path / "merged.nc"), merge(paths[::-1], tmp_path / "backwards.nc")
    assert_same_bits(merged.path, backwards.path)
    expected = open_results(straight).summary
    assert merged.summary.attrs["digest"] == expected.attrs["digest"]
    xr.testing.assert_equal(merged.summary.rmse.sel(prior=SMALL["prior"]), expected.rmse)


def test_options_become_axes_and_the_rest_is_solved_by_a_run(tmp_path):
    grid = {"prior": ["iwp", "own"], "priors": {"own": "s^q*(s-theta)"}, "theta": -1, "q": 2, "rtol": 1e-3}
    swept = {f"v{mu}": {"base": "van_der_pol", "params": {"mu": [mu]}} for mu in (2, 10)}
    one = run(Study(problem={"v10": swept["v10"]}, method="ek1", baselines="RK45", **grid), tmp_path / "1.nc")
    other = run(Study(problem={"v2": swept["v2"]}, method="ek0", **grid), tmp_path / "2.nc")
    outcome = odesweep("merge", one.path, other.path, "-o", tmp_path / "m.nc")
    assert outcome.status == 0
    assert "8 cells, 4 pending" in outcome.out
    merged = open_results(tmp_path / "m.nc")
    assert merged.summary.mu.values.tolist() == [2, 10]
    assert merged.baselines.pending.values.ravel().tolist() == [True, False]
    assert [odesweep(command, merged.path).status for command in ("show", "report", "verify")] == [0, 0, 0]
    with counting_solves() as solves:
        assert odesweep("run", merged.path, "-o", merged.path, "--no-report").status == 0
    assert sum(solves) == 4
    whole = Study(problem=swept, method=["ek0", "ek1"], baselines="RK45", **grid)
    assert_same_bits(merged.path, run(whole, tmp_path / "straight.nc").path)


def test_what_is_missing_is_counted_and_a_run_finishes_it(parts, straight, tmp_path):
    output, absent = tmp_path / "merged.nc", int((open_results(parts[1]).summary.status != PENDING).sum())
    outcome = odesweep("merge", parts[0], parts[2], "-o", output)
    assert outcome.status == 0
    assert f"264 cells, {absent} pending" in outcome.out
    assert "1 part of 3, namely 2" in outcome.out
    assert_same_bits(merge([output, parts[1]], tmp_path / "in stages.nc").path, straight)
    assert_same_bits(run(small(), output).path, straight)


def n_solved(results):
    return int((results.summary.status != PENDING).sum())


@pytest.mark.parametrize("names", [["part2.nc"], ["part2.nc.partial"], None], ids=["file", "checkpoint", "folder"])
@pytest.mark.parametrize("has_file", [False, True], ids=["first run", "extending"])
def test_a_part_that_was_killed_gives_what_it_has(parts, straight, tmp_path, names, has_file):
    folder, output = tmp_path / "parts", tmp_path / "merged.nc"
    folder.mkdir()
    first, killed = Path(shutil.copy(parts[0], folder)), folder / "part2.nc"
    had = n_solved(run(small(q=1), killed, part=(2, 3))) if has_file else 0
    interrupt(small(), killed, after_batches=2, part=(2, 3))
    assert n_solved(open_results(killed)) > had
    (folder / "part3.nc.partial").touch()  # Killed before it had recorded anything.
    outcome = odesweep("merge", *([first, *(folder / name for name in names)] if names else [folder]), "-o", output)
    assert outcome.status == 0, outcome.err
    assert re.search("Unfinished.*part2.nc", outcome.out)
    assert "1 part of 3, namely 3" in outcome.out
    one, other, merged = (open_results(path).summary.status == PENDING for path in (first, killed, output))
    xr.testing.assert_equal(merged, one & other)
    assert_same_bits(run(small(), output).path, straight)


def test_a_file_and_its_checkpoint_are_checked_and_count_once(parts, straight, tmp_path):
    interrupt(small(q=[1, 2, 3]), parts[1], after_batches=2, part=(2, 3))
    assert "Merged 3 files" in odesweep("merge", *tmp_path.glob("part*"), "-o", tmp_path / "all.nc").out
    xr.testing.assert_equal(
        open_results(tmp_path / "all.nc").summary.rmse.sel(q=[1, 3]), open_results(straight).summary.rmse
    )
    with netCDF4.Dataset(parts[1], "a") as file:
        file["rmse"][first_value(file["rmse"])] *= 1.001
    refused(parts, "part2.nc has changed since it was written")
    (tmp_path / "part3.nc.partial").write_text("Three years of measurements")
    refused(parts[::2], "part3.nc.partial is not a checkpoint")


def test_what_an_unfinished_overwrite_drops_is_left_out_and_named(parts, tmp_path):
    interrupt(small(q=3), parts[1], after_batches=1, part=(2, 3), overwrite=True)
    outcome = odesweep("merge", parts[1], "-o", tmp_path / "merged.nc")
    assert re.search("overwriting .*part2.nc.* left out: q no longer has 1", outcome.out)
    assert open_results(tmp_path / "merged.nc").study == small(q=3)


def test_nothing_to_merge(tmp_path):
    (tmp_path / "parts").mkdir()
    with pytest.raises(ValueError, match="nothing to merge in the folder"):
        merge([tmp_path / "parts"], tmp_path / "merged.nc")
    (tmp_path / "parts" / "1.nc.partial").touch()
    with pytest.raises(ValueError, match="stopped before solving a cell"):
        merge([tmp_path / "parts"], tmp_path / "merged.nc")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problem": {"decay": {"base": "growth"}, "van_der_pol": {"base": "van_der_pol"}}}, "changed for decay"),
        ({"q": [2, 3]}, "q no longer has 1"),
        ({"init": "zero"}, "init was taylor"),
    ],
)
def test_parts_of_an_earlier_study_are_not_taken_for_this_one(parts, change, message):
    refused(parts, f"(?s)part..nc has cells of another study.*{message}", study=small(**change))


def test_parts_of_a_function_that_behaves_differently_now_are_refused(tmp_path):
    def study(dose):
        (tmp_path / "dose").write_text(str(dose))
        problem = in_python(
            lambda t, x: (float((tmp_path / "dose").read_text()) if 0.5 < t < 0.5011 else 0) - x, [1.0], (0, 1)
        )
        return Study(problem={"dosed": problem}, prior="iwp", q=[1, 2], h=0.001, trajectory_points=0)

    parts = run_parts(study(1), tmp_path, 2)
    refused(parts, "the function of dosed behaves differently", study=study(2))
    assert n_solved(merge(parts, tmp_path / "merged.nc", study=study(1))) == 2


def test_a_merge_for_a_study_succeeds_only_with_all_of_it(parts, straight, tmp_path):
    study, output = tmp_path / "study.toml", tmp_path / "merged.nc"
    study.write_text(SMALL_TOML)
    assert odesweep("merge", *parts[:2], "--study", study, "-o", output).status == 1
    assert odesweep("merge", *parts, "--study", study, "-o", output).status == 0
    assert_same_bits(output, straight)
    study.write_text(SMALL_TOML.replace("q = [1, 3]", "q = [1, 2, 3]"))
    outcome = odesweep("merge", *parts, "--study", study, "-o", output)
    assert (outcome.status, "396 cells, 132 pending" in outcome.out) == (1, True)

    study.write_text('[grid]\nproblem = "decay"\nprior = "iwp"\nq = 2\nrtol = 0.01\n[output]\n')
    without = run(study, tmp_path / "without.nc").path
    study.write_text(study.read_text() + 'baselines = ["RK45"]')
    outcome = odesweep("merge", without, "--study", study, "-o", tmp_path / "with.nc")
    assert (outcome.status, "baselines pending" in outcome.out) == (1, True)


def test_failed_cells_are_counted_and_give_way_to_results(parts, straight, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "solve_cells", None)
        failed = run(small(), tmp_path / "failed.nc", part=(2, 3))
    outcome = odesweep("merge", parts[0], failed.path, parts[2], "-o", tmp_path / "merged.nc")
    assert outcome.status == 1
    assert f"{(failed.summary.status == FAILED).sum().item()} failed" in outcome.out
    assert_same_bits(merge([failed.path, *parts], tmp_path / "other.nc").path, straight)
    assert_same_bits(run(small(), tmp_path / "merged.nc").path, straight)


def first_value(variable):
    return tuple(np.argwhere(np.abs(np.ma.filled(variable[...], 0)) > 0)[0])


@pytest.mark.parametrize("name", ["rmse", "theta", "trajectories/{}/x_std", "trajectories/{}/x_ref"])
def test_a_changed_value_is_refused(parts, name):
    with netCDF4.Dataset(parts[1], "a") as file:
        variable = file[name.format(*file["trajectories"].groups)]
        variable[first_value(variable)] *= 1.001
    refused(parts, "part2.nc has changed since it was written")


def test_damage_is_refused_even_in_a_repeat(parts, tmp_path):
    content, copy = parts[1].read_bytes(), tmp_path / "repeat.nc"
    with h5py.File(parts[1]) as file:
        start = next(iter(file["trajectories"].values()))["x_mean"].id.get_chunk_info(0).byte_offset
    for damaged, message in [
        (content[: start + 20] + b"damage" + content[start + 26 :], "is damaged"),
        (content[:-100], "is truncated"),
        (content.replace(b'"t_span": [0.0, 10.0]', b'"t_span": [0.0, 11.0]'), "is damaged|has changed|another"),
        (b"", "is not an odesweep results file"),
    ]:
        assert damaged != content
        copy.write_bytes(damaged)
        refused([*parts, copy], f"repeat.nc.*({message})|({message}).*repeat.nc")
    refused([*parts, tmp_path / "part4.nc"], "no file .*part4.nc")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problem": {"decay": {"base": "growth"}}}, r"'decay' has one definition in .*other.nc and another in .*part"),
        ({"trajectory_points": 5}, "other.nc has trajectory_points = 5"),
        ({"h": None, "rtol": 0.1}, "other.nc is over rtol"),
    ],
)
def test_studies_that_cannot_be_one(parts, tmp_path, change, message):
    refused([*parts, run(small(q=3, prior="iwp", **change), tmp_path / "other.nc").path], message)


def test_another_polynomial_is_refused(tmp_path):
    paths = [
        run(small(prior="own", priors={"own": text}, theta=-1), tmp_path / f"{index}.nc").path
        for index, text in enumerate(["s^q*(s-theta)", "s^q*(s-2*theta)"])
    ]
    refused(paths, r"'own' has one polynomial in .*0.nc and another in .*1.nc")


@pytest.mark.parametrize("shift", [1e-15, 1e-4])
def test_references_that_differ(parts, tmp_path, monkeypatch, shift):
    def elsewhere(problem, compute=tasks.compute_reference):
        found = compute(problem)
        return dataclasses.replace(found, evaluate=lambda times: found.at(times) * (1 + shift))

    monkeypatch.setattr(tasks, "compute_reference", elsewhere)
    parts[1].unlink()
    run(small(), parts[1], part=(2, 3))
    if shift > 1e-9:
        return refused(parts, "part2.nc.* disagree on the reference of (decay|van_der_pol)")
    with pytest.warns(UserWarning, match="References differ.*part2.nc"):
        merged = [merge(order, tmp_path / f"{index}.nc").path for index, order in enumerate([parts, parts[::-1]])]
    assert_same_bits(*merged)


def test_an_output_loses_nothing_unasked(parts, straight, tmp_path):
    with pytest.raises(ValueError, match="both an input and the output"):
        merge(parts, parts[0], overwrite=True)
    merged = merge(parts, tmp_path / "merged.nc").path
    assert_same_bits(merge(parts, merged).path, straight)
    refused(parts[:2], "results that none of the merged files has")
    assert odesweep("merge", *parts[:2], "-o", merged, "--overwrite").status == 0
    assert (open_results(merged).summary.status == PENDING).any()
    merged.write_text("Three years of measurements")
    refused(parts, "not an odesweep results file")


def test_a_merge_that_fails_leaves_nothing(parts, tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(trajectories, "write_chunks", full)
    outcome = odesweep("merge", *parts, "-o", tmp_path / "merged.nc")
    assert outcome.status == 1
    assert "No space left" in outcome.err
    assert sorted(tmp_path.iterdir()) == parts


def test_a_trajectory_of_a_replaced_file_is_not_called_pending(tmp_path):
    def study(base):
        return Study(problem={"m": {"base": base}}, prior="iwp", q=2, h=0.1)

    old = run(study("decay"), tmp_path / "a.nc")
    run(study("growth"), tmp_path / "a.nc", overwrite=True)
    for _ in range(2):
        with pytest.raises(LookupError, match="has been replaced"):
            old.trajectory()
    assert old.trajectory(recompute=True).x_mean[-1] < 1

"""`--part`: the cut of a study, and the run of one part."""

import shutil

import numpy as np
import pytest
from sweeping import PENDING, SMALL_TOML, assert_same_bits, counting_solves, interrupt, odesweep, small

from pipeline import Study, merge, open_results, run
from pipeline._sweep.costs import row_work
from pipeline._sweep.parts import Part, cells_of

DECAYS = {"equations": "x' = -k*x", "initial": {"x": 1}, "t_span": [0, 1], "params": {"k": list(range(1, 301))}}
STUDIES = {
    "steps far apart": lambda: small(theta=-np.arange(1, 200), h=[1e-5, 1e-3, 0.1]),
    "one row": lambda: Study(problem="decay", prior="ioup", theta=-np.arange(1, 5001), q=2, h=0.001),
    "few thetas": lambda: Study(problem="decay", prior="ioup", theta=-np.arange(1, 22), q=2, h=0.001),
    "tolerances": lambda: small(h=None, rtol=[1e-2, 1e-5, 1e-8], q=[2, 3, 4]),
    "many problems": lambda: Study(problem={"m": DECAYS}, prior="iwp", q=[1, 2, 3, 4], h=[0.1, 0.01]),
}


def masks(study, total):
    return [cells_of(study._resolved, Part(number, total)) for number in range(1, total + 1)]


@pytest.mark.parametrize("total", [1, 3, 7])
@pytest.mark.parametrize("name", STUDIES)
def test_each_solve_is_in_one_part_and_the_work_is_even(name, total):
    study = STUDIES[name]()
    parts = masks(study, total)
    assert (sum(parts) == study._resolved.grid.distinct).all()
    work = [row_work(study._resolved, part.sum(axis=3)).sum() for part in parts]
    assert max(work) < 1.2 * np.mean(work)


def test_a_part_has_a_share_of_each_of_a_few_problems_but_not_of_hundreds():
    assert all(part.any(axis=(1, 2, 3)).all() for part in masks(STUDIES["tolerances"](), 4))
    assert [part.any(axis=(1, 2, 3)).sum() for part in masks(STUDIES["many problems"](), 3)] == [100] * 3


def test_a_part_resumes_and_solves_only_its_own_cells(tmp_path):
    (own,) = masks(small(), 2)[1:]
    interrupt(small(), tmp_path / "a.nc", after_batches=2, part=(2, 2))
    with counting_solves() as solves:
        results = run(small(), tmp_path / "a.nc", part=(2, 2))
    assert 0 < sum(solves) < own.sum()
    with counting_solves() as solves:
        assert_same_bits(results.path, run(small(), tmp_path / "b.nc", part=(2, 2)).path)
        run(small(), tmp_path / "b.nc", part=(2, 2))
    assert sum(solves) == own.sum()
    assert results.summary.attrs["part"] == "2/2"

    run(small(), tmp_path / "a.nc", part=(1, 2))  # Onto the other part, which is kept.
    assert_same_bits(tmp_path / "a.nc", run(small(), tmp_path / "straight.nc").path)


def test_there_may_be_more_parts_than_cells(tmp_path):
    study = Study(problem="decay", prior="iwp", q=2, h=0.1)
    parts = [run(study, tmp_path / f"{number}.nc", part=(number, 3)) for number in (1, 2, 3)]
    assert sorted(part.summary.status.item() for part in parts) == [0, PENDING, PENDING]
    assert_same_bits(merge([part.path for part in parts], tmp_path / "m.nc").path, run(study, tmp_path / "s.nc").path)


def test_the_commands_on_a_part(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(SMALL_TOML)
    n_solves = masks(small(), 3)[1].sum()
    assert f"{n_solves} in part 2/3" in odesweep("run", "study.toml", "--part", "2/3", "--dry-run").out
    outcome = odesweep("run", "study.toml", "--part", "2/3")
    assert (outcome.status, outcome.out) == (0, "")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["study.part2of3.nc", "study.toml"]
    assert "has part 2/3 already" in odesweep("run", "study.toml", "--part", "2/3").err
    assert "pending" in odesweep("show", "study.part2of3.nc").out
    outcome = odesweep("verify", "study.part2of3.nc", "--all")
    assert outcome.status == 0
    assert f"{n_solves} bit for bit" in outcome.out
    assert f"not checked: {184 - n_solves} cells" in outcome.out


def test_a_part_needs_disk_for_itself_alone(tmp_path, monkeypatch):
    study = Study(problem="decay", prior="ioup", theta=-np.arange(1, 2001) / 1000, q=1, h=0.05)
    usage = shutil.disk_usage(tmp_path)._replace(free=1_000_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: usage)
    with pytest.raises(ValueError, match="Too little disk"):
        run(study, tmp_path / "a.nc")
    run(study, tmp_path / "a.nc", part=(1, 50))
    assert (tmp_path / "a.nc").stat().st_size < 300_000
    assert 30 < (open_results(tmp_path / "a.nc").summary.status != PENDING).sum() < 50


@pytest.mark.parametrize(
    ("text", "message"),
    [("0/4", "counted from 1 to 4"), ("5/4", "no part 5 of 4"), ("/4", "such as 3/16"), ("1/0", "number of parts")],
)
def test_a_part_that_cannot_be(text, message, tmp_path):
    outcome = odesweep("run", "paper", "--part", text, "-o", tmp_path / "a.nc")
    assert outcome.status == 2
    assert message in outcome.err
    with pytest.raises(ValueError, match=r"such as \(3, 16\)"):
        run("paper", tmp_path / "a.nc", part=text)
    assert list(tmp_path.iterdir()) == []

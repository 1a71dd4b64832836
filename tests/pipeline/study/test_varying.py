import csv

import numpy as np
import pytest
import xarray as xr
from sbml_files import DECAY, compartment, document, event, parameter, reaction, species, start
from sweeping import odesweep

import pipeline
from filters import Problem
from pipeline import Study
from pipeline._views.csv_file import write_csv

GRID = {"prior": "iwp", "q": 3, "h": [0.1, 0.05], "trajectory_points": 5}
TABLE = {
    "equations": ["x' = -k*x + off", "y' = twice*x - y", "z' = y"],
    "initial": {"x": 2, "y": "k/2", "z": 0},
    "params": {"k": 1, "off": 0, "twice": "2*k"},
    "t_span": [0, 1],
}


def study(name="a", **keys):
    return Study(problem={name: TABLE | keys}, **GRID)


def problems(of):
    return [of.problem(name) for name in of.grid["problem"]]


def test_a_share_moves_plain_numbers_evenly_and_text_follows():
    found = study(vary=0.2)
    assert found.grid["problem"] == ["a", *(f"a[{i}]" for i in range(1, 16))]
    k, off, twice, x, y, z = np.array([[*each.params.values(), *each.x0] for each in problems(found)]).T
    assert (k[0], x[0]) == (1, 2)
    for shares in (k[1:], x[1:] / 2):
        assert len(set(np.floor((shares - 0.8) / 0.4 * 16)) & set(range(16))) == 15
    np.testing.assert_array_equal([off, z, twice, y], [0 * k, 0 * k, 2 * k, k / 2])


def test_ranges_move_only_what_they_name_in_any_order():
    ranges = {"off": [3, 4], "z": {"from": -1e-4, "to": -1, "scale": "log"}, "x": 0.01}
    found = study(vary=ranges, members=32)
    k, off, _, x, _, z = np.array([[*each.params.values(), *each.x0] for each in problems(found)[1:]]).T
    assert set(k) == {1}
    assert 3 < off.min() < 3.1 < 3.9 < off.max() < 4
    assert 0.019 > abs(x - 2).mean() > 0.005
    assert np.median(np.log10(-z)) == pytest.approx(-2, abs=0.2)
    assert found == study(vary=dict(reversed(ranges.items())), members=32)


def test_members_stay_the_same_from_release_to_release():
    assert study(vary=0.2).problem("a[1]").params["k"] == 0.843009910733


def test_each_swept_value_is_a_family_and_a_size_stays(tmp_path):
    table = {"base": "reaction_diffusion", "params": {"size": [2, 3], "stiffness": 1}, "vary": 0.1, "members": 2}
    cells = pipeline.run(Study(problem={"r": table}, **GRID), tmp_path / "a.nc").summary
    assert cells.problem.values.tolist() == ["r[size=2]", "r[size=2][1]", "r[size=3]", "r[size=3][1]"]
    assert cells.family.values.tolist() == ["r[size=2]"] * 2 + ["r[size=3]"] * 2
    assert cells["size"].values.tolist() == cells.n_components.values.tolist() == [2, 2, 3, 3]
    assert {each.params["k"] for each in problems(study(params=TABLE["params"] | {"k": [1, 2]}, vary=0.1))} == {1, 2}


def test_problem_objects_vary_and_lose_a_closed_form_that_no_longer_holds(tmp_path):
    own = Problem(lambda t, x: -x, [1.0], (0, 1), components=["a b/c"], solution=lambda t: np.exp(-t))
    found = Study(problem={"own": own, "table": {"base": "decay", "members": 2}}, vary=0.5, members=3, **GRID)
    cells = pipeline.run(found, tmp_path / "a.nc").summary
    assert cells.family.values.tolist() == ["own"] * 3 + ["table"] * 2
    assert len(set(xr.load_dataset(tmp_path / "a.nc").a_b_c.values[:3])) == 3
    assert (cells.rmse < 1e-4).all()


def test_a_functions_args_and_a_models_values_vary_but_an_index_stays(tmp_path):
    (tmp_path / "model.xml").write_text(DECAY)
    (tmp_path / "own.py").write_text(
        "from filters import Problem\n"
        "problem = Problem(lambda t, x, k, i: [-k * x[i], -x[0]], [1, 0], (0, 1), args=(2, 1))"
    )
    tables = {
        "own": {"python": f"{tmp_path / 'own.py'}:problem"},
        "model": {"sbml": str(tmp_path / "model.xml"), "t_span": [0, 1]},
    }
    _, own, _, model = problems(Study(problem=tables, vary=0.2, members=2, **GRID))
    assert own.params["i"] == 1
    for share in (own.params["k"] / 2, model.params["k"] / 0.5, model.x0[0] / 3):
        assert 0 < abs(share - 1) < 0.2


def changed(family):
    """The names whose values differ in the first two members."""
    one, other = ({**each.params, **dict(zip(each.components, each.x0, strict=True))} for each in problems(family)[:2])
    return {name for name in one if one[name] != other[name]}


@pytest.mark.parametrize(
    ("slope", "n", "stays"),
    [
        ("where(n == 2, k, 0)", 2, True),
        ("where(n == 2, k, n)", 1, True),
        ("k*(n != 0.5) + n", 0.5, True),
        ("where(n, k, 0) + n", 1, True),
        ("k*(n and t > 1)", 1, True),
        ("k*n*(n >= 1)", 1, True),
        ("k*(n > 2.5)", 3, True),
        ("k*(floor(t) == n)", 3, True),
        ("k*n/factorial(n)", 3, True),
        ("k*(-x)^n", 3, True),
        ("where(alias == 1, k, n)", 1, True),
        ("k*x^n", 2, False),
        ("k*(t > n)", 1, False),
        ("k*(x > n)", 1, False),
        ("k*(mod(t, n) < 0.5)", 1, False),
        ("where(n > 0, k/n, 0)", 2, False),
        ("where(n == 0, 0, k/n)", 2.5, False),
    ],
)
def test_a_share_leaves_flags_modes_and_counts(slope, n, stays):
    keys = {"equations": f"x' = {slope}", "initial": {"x": 1}, "params": {"k": 2, "n": n, "alias": "n"}, "members": 2}
    assert changed(study(**keys, vary=0.2)) == {"x", "k"} | (set() if stays else {"n", "alias"})
    assert changed(study(**keys, vary={"n": 0.2})) == {"n", "alias"}


def test_a_flag_stays_in_a_function_and_in_a_component_that_events_set():
    own = Problem(lambda t, x, k, mode: -k * x if mode == 1 else mode * x, [1.0], (0, 1), args=(2, 1))
    table = {
        "equations": ["x' = where(on == 1, k, 0)", "on' = 0", "k' = 0"], "initial": {"x": 1, "on": 1, "k": 1},
        "params": {"next": 2, "dose": 3, "lag": 1}, "t_span": [0, 2],
        "events": [{"at": "lag", "set": {"on": "next", "k": 0, "x": "x + dose"}}],
    }  # fmt: skip
    for problem, names in ((own, {"k", "x0"}), (table, {"x", "k", "dose", "lag"})):
        assert changed(Study(problem={"a": problem}, vary=0.2, members=2, prior="iwp", q=3, rtol=1e-3)) == names


def test_a_models_stoichiometries_and_flags_stay_and_its_times_vary(tmp_path):
    values = {"half": 0.75, "on": 1, "begin": 1, "end": 2, "k": 1}
    model = document(
        compartment(), species("A", 1), *(parameter(*pair) for pair in values.items()), start("n", "2*half"),
        reaction("R", {"A": "n"}, {}, "on*k*A"), event("on == 1 && time > begin && time < end", {"A": "2"}),
        event("time == end", {"A": "0"}),
    )  # fmt: skip
    (tmp_path / "model.xml").write_text(model)
    problem = Problem.from_sbml(tmp_path / "model.xml", (0, 1)).replace(t_span=(0, 3))
    family = Study(problem={"m": problem}, vary=0.2, members=2, prior="iwp", q=3, rtol=1e-3)
    assert changed(family) == {"A", "c", "k", "begin", "end"}
    assert "m: vary changes begin, c, end, k, A. It leaves" in family.notes[0]
    assert "a count: half, on." in family.notes[0]


def test_the_terminal_the_results_and_the_report_say_what_was_varied(tmp_path):
    results = pipeline.run(study(vary=0.2, members=2), tmp_path / "a.nc")
    assert results.notes == [note := "a: vary changed k, x between members."]
    assert note in odesweep("run", results.path, "--output", tmp_path / "b.nc").out
    assert note in (tmp_path / "b.html").read_text()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"vary": 20}, "0.2 for ±20%"),
        ({"vary": True}, "expected a share"),
        ({"vary": [0.1, 0.2]}, "table of ranges"),
        ({"vary": {}}, "vary is empty"),
        ({"vary": {"twise": [1, 2]}}, "Did you mean 'twice'"),
        ({"vary": {"k": [1, 2, 3]}}, "vary.k: a range has two ends"),
        ({"vary": {"k": {"from": 1}}}, "two ends"),
        ({"vary": {"k": {"from": 1, "to": 2, "num": 3}}}, "vary.k: unknown key 'num'"),
        ({"vary": {"k": [1, 1]}}, "nothing varies"),
        ({"vary": {"k": [1, np.inf]}}, "vary.k"),
        ({"vary": {"k": {"from": 0, "to": 1, "scale": "log"}}}, "cannot reach or cross zero"),
        ({"vary": {"z": 0.1}}, "its value is 0"),
        ({"vary": {"k": [1, 2]}, "params": TABLE["params"] | {"k": [1, 2]}}, "k is swept"),
        ({"vary": 0.1, "params": {"k": 0, "off": 0, "twice": 0}, "initial": dict.fromkeys("xyz", 0)}, "nothing to"),
        ({"vary": {"k": [-2, 1]}, "params": TABLE["params"] | {"off": "log(k)"}}, r"a\[\d\].*not to a finite number"),
        ({"members": 4}, "members needs vary"),
        ({"vary": 0.1, "members": 1}, "members"),
        ({"vary": 0.1, "members": 2.5}, "members"),
        ({"vary": 0.1, "members": 2000, "params": TABLE["params"] | {"k": [1, 2]}}, "4,000 problems"),
    ],
)
def test_a_bad_family_is_refused_by_its_cause(keys, words):
    with pytest.raises(ValueError, match=words):
        study(**keys)


def test_more_members_change_no_chosen_axis():
    lone, wide = (Study(problem={"a": TABLE | keys}).grid for keys in ({}, {"vary": {"k": [1, 1e4]}}))
    assert lone | {"problem": wide["problem"]} == wide


def test_extending_parts_and_the_embedded_study_all_give_one_file(tmp_path):
    whole = study(vary=0.2, members=5)
    straight = pipeline.run(whole, tmp_path / "straight.nc").summary
    for keys in ({}, {"vary": 0.2, "members": 3}, {"vary": 0.2, "members": 5}):
        extended = pipeline.run(study(**keys), tmp_path / "extended.nc")
    parts = [pipeline.run(whole, tmp_path / f"{i}.nc", part=(i, 2)).path for i in (1, 2)]
    merged = pipeline.merge([pipeline.run(study(), tmp_path / "0.nc").path, *parts], tmp_path / "merged.nc")
    again = pipeline.run(tmp_path / "straight.nc", tmp_path / "again.nc")
    assert {each.summary.attrs["digest"] for each in (extended, merged, again)} == {straight.attrs["digest"]}
    assert Study.load(tmp_path / "straight.nc") == whole
    assert straight.k.values.tolist() == [each.params["k"] for each in problems(whole)]
    assert straight.x.values.tolist() == [each.x0[0] for each in problems(whole)]
    assert odesweep("verify", merged.path).status == 0


def test_plain_xarray_and_a_spreadsheet_keep_families_and_values(tmp_path):
    table = {"equations": "h' = -family*h", "initial": {"h": 1}, "params": {"family": 2}, "t_span": [0, 1]}
    one = pipeline.run(study(vary=0.2, members=2), tmp_path / "a.nc")
    other = pipeline.run(Study(problem={"longer": table}, vary=0.2, members=2, **GRID), tmp_path / "b.nc")
    lone = pipeline.run(study("lone"), tmp_path / "c.nc")
    assert "family" not in lone.summary
    joined = xr.concat([xr.load_dataset(each.path).reset_coords() for each in (one, other, lone)], "problem")
    members = pipeline.analysis.recommend(joined, 1e-3, by="family").n_members
    assert members.to_series().to_dict() == {"a": 2, "longer": 2, "lone": 1}
    np.testing.assert_array_equal(joined.initial_h, [np.nan, np.nan, *other.summary.initial_h, np.nan])
    write_csv(other, tmp_path / "b.csv")
    last = list(csv.DictReader((tmp_path / "b.csv").read_text().splitlines()))[-1]
    assert (last["family"], float(last["param_family"])) == (
        "longer",
        other.study.problem("longer[1]").params["family"],
    )

"""Plain xarray neither crashes on a results file nor cuts its labels, whatever things are called."""

import subprocess
import sys

import h5py
import pytest
import xarray as xr

from pipeline import Study, open_results, run

NAMES = [
    *("q", "q_", "h", "prior", "problem", "theta", "method", "smooth", "rtol", "time", "point", "component"),
    *("x_mean", "status", "rate", "trajectories", "baselines", "problem-bytes", "nan", "1", "θ → ∞", "é" * 127),
]
DECAY = {"equations": "ξ' = -rate*ξ", "initial": {"ξ": 1}, "t_span": [0, 1], "params": {"rate": 1}}
OPENING_AGAIN = """
import sys, xarray
held = xarray.open_datatree(sys.argv[1])
for _ in range(3):
    xarray.load_dataset(sys.argv[1]), xarray.load_dataset(sys.argv[1], group="trajectories/time")
"""


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    problems = {name: DECAY | {"params": {"rate": 1 + index / 100}} for index, name in enumerate(NAMES)}
    problems["swept"] = DECAY | {"params": {"rate": [2, 3]}}
    study = Study(problem=problems, prior="iwp", q=2, h=0.1, method=["ek0"], title="θ")
    return run(study, tmp_path_factory.mktemp("names") / "odd.nc")


def test_the_tree_holds_a_problem_of_any_name(odd):
    tree = xr.load_datatree(odd.path)
    assert tree.problem.values.tolist()[:-2] == NAMES
    assert tree.attrs["title"] == "θ"
    groups = {"q": "q__", "q_": "q_", "method": "method_", "smooth": "smooth", "θ → ∞": "θ → ∞"}
    for name, group in groups.items():
        stored = tree["trajectories"][group]
        assert stored.component.values.tolist() == ["ξ"]
        assert stored.x_mean.values.ravel().tolist() == odd.trajectory(problem=name).x_mean.values.ravel().tolist()


def test_a_file_that_is_held_can_be_opened_again(odd):
    assert subprocess.run([sys.executable, "-c", OPENING_AGAIN, odd.path]).returncode == 0
    with h5py.File(odd.path) as file:  # The crash comes from text of variable length, and only now and then.
        assert h5py.check_string_dtype(file.attrs.get_id("title").dtype).length
        assert "O" not in {each.dtype.kind for each in file.values() if isinstance(each, h5py.Dataset)}


@pytest.mark.filterwarnings("ignore:String dimension")  # xarray says that it makes room for longer text.
@pytest.mark.parametrize("source", ["the file", "a saved summary"])
def test_labels_are_whole_after_joining_and_saving(tmp_path, source):
    paths = []
    for problem, prior, method in [("decay", "iwp", "ek0"), ("van_der_pol", "ioup_linear", "ek1_diagonal")]:
        paths.append(run(Study(problem=problem, prior=prior, q=2, h=0.1, method=[method]), tmp_path / problem).path)
        if source == "a saved summary":
            open_results(paths[-1]).summary.to_netcdf(paths[-1])
    joined = xr.concat(map(xr.load_dataset, paths), "problem", join="outer", data_vars="all")
    joined.drop_vars("status").to_netcdf(tmp_path / "joined.nc")
    again = xr.load_dataset(tmp_path / "joined.nc")
    assert again.problem.values.tolist() == ["decay", "van_der_pol"]
    assert set(again.prior.values) == {"iwp", "ioup_linear"}
    assert set(again["method"].values) == {"ek0", "ek1_diagonal"}


def test_every_variable_is_a_number_and_options_keep_their_codes(odd):
    summary = xr.load_dataset(odd.path)
    assert {variable.dtype.kind for variable in summary.data_vars.values()} == {"i", "f"}
    assert summary.fixed_method.isnull().all()
    assert summary.fixed_init.flag_meanings.split()[int(summary.fixed_init[0])] == "taylor"
    codes = {"method": "ek0 ek1 ek1_diagonal", "init": "taylor zero", "calibration": "none mle dynamic"}
    for option, words in codes.items():  # Joined files have the attributes of the first alone.
        assert summary[f"fixed_{option}"].flag_meanings.split()[: len(words.split())] == words.split()

"""In summaries that `xr.concat` has joined, each problem gets the answer that it gets alone."""

import functools

import numpy as np
import pytest
import xarray as xr
from fields import in_python

from pipeline import Study, analysis, run

pytestmark = pytest.mark.filterwarnings("ignore:saving variable", "ignore:String dimension")

FUNCTIONS = [getattr(analysis, name) for name in analysis.__all__]
ARGUMENTS = {"cheapest": [1e-3], "recommend": [1e-3], "cost_to_reach": [1e-3]}
JOINING = {"join": "outer", "data_vars": "all", "coords": "minimal", "compat": "override"}
OWN = {"plain": "s^(q+1)"}  # A prior without theta, which only its own study knows.
GRID = {"prior": ["ioup", "iwp"], "theta": [-2, -0.5], "q": [2, 3], "h": [0.01, 0.04, 0.16]}


def summary(folder, **grid):
    path = folder / f"{len(list(folder.iterdir()))}.nc"
    return xr.load_dataset(run(Study(**GRID | grid, trajectory_points=0), path, workers=1).path)


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder, both = tmp_path_factory.mktemp("joined"), ["ek0", "ek1"]
    opaque = {"opaque": in_python(lambda t, x: -x, [1.0, 2.0, 3.0], (0, 1))}
    return [
        summary(folder, problem="decay", method=both),
        summary(folder, problem="decay_chain", method=both, h=[0.005, 0.02, 0.08], theta=[-3, -1, -0.1]),
        summary(folder, problem="lotka_volterra", method="ek1", prior=["iwp", "plain"], priors=OWN, theta=None),
        summary(folder, problem=opaque, method="ek1", q=3, h=0.02),
        summary(folder, problem="growth", method=both),
    ]


@pytest.fixture(scope="module", params=["in memory", "saved"])
def joined(request, alone, tmp_path_factory):
    joined = xr.concat(alone, "problem", **JOINING)
    if request.param == "saved":  # This casts the padding of the status to an integer.
        with np.errstate(invalid="ignore"):
            joined.to_netcdf(path := tmp_path_factory.mktemp("saved") / "joined.nc")
        return xr.load_dataset(path)
    return joined


def answer(function, cells):
    found = function(cells, *ARGUMENTS.get(function.__name__, ()))
    return (found if isinstance(found, xr.Dataset) else found.to_dataset(name="answer")).reset_coords()


@pytest.fixture(scope="module")
def answers_alone(alone):
    """They are the same for both kinds of `joined`."""
    return functools.cache(lambda function: [answer(function, one) for one in alone])


@pytest.mark.parametrize("function", FUNCTIONS, ids=analysis.__all__)
def test_each_problem_has_its_own_answer(alone, answers_alone, joined, function):
    together = answer(function, joined)
    assert together.problem.values.tolist() == [one.problem.item() for one in alone]
    for one, expected in zip(alone, answers_alone(function), strict=True):
        found = together.sel({axis: expected[axis].values for axis in expected.dims})
        if "method" in found.dims and "method" not in expected.dims:
            found = found.sel({"method": "ek1"}, drop=True)
        for name, values in expected.data_vars.items():
            values, ours = xr.broadcast(values, found[name])
            assert ((ours == values) | (ours.isnull() & values.isnull())).all(), (one.problem.item(), name)


def test_a_label_that_a_problem_lacks_is_no_loss(joined):
    cost = analysis.cost_to_reach(joined, 1e-3).sel(problem="lotka_volterra")
    assert cost.sel(prior="ioup").isnull().all()
    assert cost.sel({"method": "ek0"}).isnull().all()
    assert analysis.recommend(joined, 1e-3)["method"].sel(problem="lotka_volterra") == "ek1"


def test_selections_and_chains_work_too(alone, joined):
    one = analysis.recommend(joined.sel(problem="decay_chain"), 1e-3)
    assert one.cost.item() == analysis.recommend(alone[1], 1e-3).cost.item()
    reached = analysis.recommend(joined.sel({"method": "ek0"}), 1e-3).reached
    assert reached.values.tolist() == [True, True, False, False, True]
    blind = [analysis.winner(analysis.at_best_theta(each, "log_likelihood")) for each in (joined, *alone)]
    assert blind[0].values.tolist() == [each.item() for each in blind[1:]]


@pytest.mark.parametrize(
    ("axis", "pieces"),
    [
        ("h", [{"h": [0.04, 0.16]}, {"h": 0.01}]),
        ("theta", [{"theta": -0.5}, {"theta": -2}]),
        ("prior", [{"prior": "ioup"}, {"prior": "iwp", "theta": None}]),
    ],
)
def test_a_study_that_was_cut_along_another_axis(tmp_path, axis, pieces):
    whole = summary(tmp_path, problem="van_der_pol")
    pieces = [summary(tmp_path, problem="van_der_pol", **piece) for piece in pieces]
    joined = xr.concat(pieces, axis, join="outer", data_vars="all")
    for function in (analysis.recommend, analysis.advantage, analysis.best_theta, analysis.winner):
        expected = answer(function, whole)
        found = answer(function, joined).sel({name: expected[name].values for name in expected.dims})
        xr.testing.assert_equal(found.transpose(*expected.dims), expected.transpose(*expected.dims))


def test_a_curve_is_read_across_the_steps_of_another(tmp_path):
    pieces = [
        summary(tmp_path, problem="decay", prior="iwp", q=2, h=[0.01, 0.16]),
        summary(tmp_path, problem="decay", prior="matern", q=2, h=[0.012, 0.15]),
    ]
    cost = analysis.cost_to_reach(xr.concat(pieces, "prior", join="outer", data_vars="all"), 1e-5)
    assert cost.values.ravel().tolist() == [analysis.cost_to_reach(piece, 1e-5).item() for piece in pieces]
    assert cost.max() < 800


def test_what_cannot_be_told_apart_is_refused(alone, tmp_path):
    for other, message in [
        ({"h": None, "rtol": 1e-3, "method": ["ek0"]}, "over h with one over rtol"),
        ({"method": "ek1_diagonal"}, "solved with method = ek1_diagonal"),
    ]:
        joined = xr.concat([alone[0], summary(tmp_path, problem="growth", **other)], "problem", **JOINING)
        with pytest.raises(ValueError, match=message):
            analysis.recommend(joined)

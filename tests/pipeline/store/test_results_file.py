"""The results file as plain xarray reads it, and as `open_results` does."""

import itertools
import json
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from sweeping import DIVERGED, NOT_APPLICABLE, OK, counting_solves, small

from filters import IOUP, IWP, Matern, Problem, problems, solve
from pipeline import Study, open_results, run

METRICS = [
    "rmse",
    "max_error",
    "final_error",
    "chi2",
    "coverage",
    "sigma2",
    "log_likelihood",
    "seconds",
    "scaled_error",
]
OPTIONS = {"smooth": [True, False], "method": ["ek1", "ek0"]}
CELL = {"problem": "decay", "prior": "ioup", "theta": -2, "q": 3, "h": 0.05, "method": "ek0", "smooth": False}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return run(small(**OPTIONS), tmp_path_factory.mktemp("results") / "small.nc")


def test_layout(results):
    with xr.open_datatree(results.path) as tree:
        dims = ("problem", "prior", "theta", "q", "h", "method", "smooth")
        assert {tree[name].dims for name in [*METRICS, "status"]} == {dims}
        assert tree.prior.values.tolist() == ["ioup", "iwp", "matern"]
        assert tree.method.values.tolist() == ["ek1", "ek0"]
        assert tree.smooth.dtype == bool
        assert tree.h.values.tolist() == [0.05, 1]
        assert tree.n_steps.values.tolist() == [[200, 10]] * 2
        assert tree.step.values.tolist() == [[0.05, 1]] * 2
        assert tree.status.flag_meanings == "ok diverged not_applicable failed pending gave_up"
        assert tree.status.flag_values.tolist() == [0, 1, 2, 3, 4, 5]
        assert tree.attrs["format_version"] == 4
        assert tree.attrs["Conventions"].startswith("CF-")
        assert "odesweep" in tree.attrs["history"]
        assert "x''" in json.dumps(json.loads(tree.attrs["study"])["problems"]["van_der_pol"])
        assert "numba" in json.loads(tree.attrs["versions"])

        assert set(tree.children) == {"trajectories"}
        assert set(tree["trajectories"].children) == {"decay", "van_der_pol"}
        group = tree["trajectories/decay"]
        assert group.x_mean.dims == group.x_std.dims == (*dims[1:], "point", "component")
        assert (group.time.dims, group.x_ref.dims) == (("h", "point"), ("h", "point", "component"))
        assert all("long_name" in v.attrs for node in tree.subtree for v in node.variables.values())


def test_open_results_gives_what_xarray_does(results):
    xr.testing.assert_identical(open_results(results.path).summary, xr.load_dataset(results.path))
    assert results.study == small(**OPTIONS) == Study.load(results.path)


@pytest.mark.skipif(not shutil.which("ncdump"), reason="needs ncdump")
def test_ncdump_decompresses_the_trajectories(results):
    dump = subprocess.run(["ncdump", "-v", "/trajectories/decay/x_ref", results.path], capture_output=True, check=True)
    assert f"{np.exp(-10):.9e}"[:9].encode() in dump.stdout


def test_every_cell_is_the_solve_that_its_labels_name(results):
    summary = xr.load_dataset(results.path).sel(problem="decay")
    stored = xr.load_dataset(results.path, group="trajectories/decay")
    priors = {"iwp": lambda q, theta: IWP(q=q), "ioup": IOUP, "matern": Matern}
    for labels in itertools.product(priors, [-10, -0.5], [1, 3], [1, 0.05], ["ek0", "ek1"], [False, True]):
        cell = dict(zip(stored.x_mean.dims, labels, strict=False))
        prior = priors[cell["prior"]](q=cell["q"], theta=cell["theta"])
        post = solve(problems.get("decay"), prior, cell["h"], method=cell["method"], smooth=cell["smooth"])
        errors = post.mean[1:, 0] - np.exp(-post.t[1:])
        assert summary.rmse.sel(cell).item() == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-9)
        assert summary.log_likelihood.sel(cell).item() == pytest.approx(post.log_likelihood, rel=1e-12)

        path = stored.sel(cell).dropna("point", subset=["time"])
        kept = np.searchsorted(post.t, path.time)
        assert (len(kept), kept[0], kept[-1]) == (min(30, len(post.t)), 0, len(post.t) - 1)
        assert np.ptp(np.diff(kept)) <= 1
        np.testing.assert_allclose(path.x_mean, post.mean[kept], rtol=1e-12)
        np.testing.assert_allclose(path.x_std, post.std[kept], rtol=1e-12)
        np.testing.assert_allclose(path.x_ref[:, 0], np.exp(-path.time), rtol=1e-14)
        assert np.array_equal(results.trajectory(problem="decay", **cell).x_mean, path.x_mean)


def test_metrics_are_nan_unless_ok(results):
    summary = results.summary
    assert set(np.unique(summary.status)) == {OK, DIVERGED, NOT_APPLICABLE}
    assert (summary.status.sel(problem="van_der_pol", q=1) == NOT_APPLICABLE).all()
    for name in METRICS:
        assert (summary[name].notnull() == (summary.status == OK)).all(), name


def test_a_prior_without_theta_is_solved_once_and_repeated(tmp_path):
    study = small(problem="decay", prior=["iwp", "ioup_linear"], theta=-np.arange(1, 701), trajectory_points=200)
    with counting_solves() as solves:
        results = run(study, tmp_path / "a.nc")
    assert solves == [1] * 8
    stored = xr.load_dataset(results.path, group="trajectories/decay")
    for values in (results.summary.rmse, stored.x_mean.sel(h=0.05)):
        assert (values == values.isel(theta=0)).all()


def test_large_chunks_are_read_back_exactly(tmp_path):
    """The thetas do not fill the last of them."""
    thetas = -np.arange(331, 0, -1) / 100
    path = run(Study(problem="lotka_volterra", prior="ioup", theta=thetas, q=3, h=0.02), tmp_path / "a.nc").path
    stored = xr.load_dataset(path, group="trajectories/lotka_volterra").squeeze()
    post = solve(problems.get("lotka_volterra"), IOUP(q=3, theta=thetas), 0.02)
    kept = np.searchsorted(post.t, stored.time)
    assert 331 % stored.x_mean.encoding["chunksizes"][1]
    assert np.array_equal(stored.x_mean, post.mean[:, kept])
    assert np.array_equal(stored.x_std, post.std[:, kept])
    assert path.stat().st_size < 0.9 * 2 * stored.x_mean.nbytes


def test_padding_takes_no_room(tmp_path):
    study = small(problem="decay", prior="ioup", q=2, theta=-1, h=[1e-5, 1, 2, 5], trajectory_points="all")
    with h5py.File(run(study, tmp_path / "a.nc").path) as file:
        x_mean = file["trajectories/decay/x_mean"]
        assert x_mean.id.get_num_chunks() == np.ceil(1_000_001 / x_mean.chunks[-2]) + 3
        assert np.isnan(x_mean[0, 0, 0, 1, 11:]).all()


def test_pending_cells_take_little_room(tmp_path):
    study = Study(
        problem="decay", prior="ioup", theta=-np.arange(1, 2001), q=[1, 2, 3, 4], h=[1, 2, 5], trajectory_points=0
    )
    part = run(study, tmp_path / "a.nc", part=(1, 50))
    assert part.path.stat().st_size < part.summary.nbytes / 4


def test_trajectory_points_changes_no_number(results, tmp_path):
    for points in (0, "all"):
        other = run(small(**OPTIONS, trajectory_points=points), tmp_path / f"{points}.nc")
        xr.testing.assert_equal(other.summary.drop_vars("seconds"), results.summary.drop_vars("seconds"))
    everything, thinned = other.trajectory(**CELL), results.trajectory(**CELL)
    xr.testing.assert_identical(everything.sel(time=thinned.time), thinned)

    without = open_results(tmp_path / "0.nc")
    with pytest.raises(LookupError, match="not stored"):
        without.trajectory(**CELL)
    xr.testing.assert_identical(without.trajectory(**CELL, recompute=True), everything)


def test_choosing_a_trajectory(results):
    nearly = results.trajectory(**{**CELL, "h": 0.05 + 1e-14, "prior": "IOUP", "q": np.int64(3)})
    xr.testing.assert_identical(nearly, results.trajectory(**CELL))
    assert results.trajectory(**{**CELL, "prior": "iwp", "theta": None}).sizes == {"time": 30, "component": 1}
    for change, message in [
        ({"theta": -2.1}, "no theta = -2.1"),
        ({"theta": None}, "Say which theta"),
        ({"init": "zero"}, "no init = zero"),
        ({"metod": "ek0"}, "Did you mean 'method'"),
    ]:
        with pytest.raises(LookupError, match=message):
            results.trajectory(**{**CELL, **change})


def test_threads_may_read_at_once(results):
    with xr.open_dataset(results.path), ThreadPoolExecutor(4) as pool:
        means = list(pool.map(lambda _: open_results(results.path).trajectory(**CELL).x_mean, range(12)))
    assert all(mean.equals(means[0]) for mean in means)


def test_swept_parameters_are_coordinates(tmp_path):
    own = {"equations": "x' = -h*x", "initial": {"x": 1}, "params": {"h": [1, 2]}, "t_span": [0, 1]}
    tables = {"μ <b>$": {"base": "van_der_pol", "params": {"mu": [5, 1]}}, "own": own}
    results = run(Study(problem=tables, prior="iwp", q=2, h=0.1, title="θ = <1>"), tmp_path / "a.nc")
    summary = xr.load_dataset(results.path)
    xr.testing.assert_identical(results.summary, summary)
    assert summary.problem.values.tolist() == ["μ <b>$[mu=1]", "μ <b>$[mu=5]", "own[h=1]", "own[h=2]"]
    np.testing.assert_array_equal(summary.rmse.mu, [1, 5, np.nan, np.nan])
    np.testing.assert_array_equal(summary.rmse.param_h, [np.nan, np.nan, 1, 2])
    assert results.trajectory(problem="μ <b>$[mu=5]").x_mean.notnull().all()


def test_without_a_reference_the_posterior_is_kept(tmp_path):
    blowing_up = Problem.from_equations("x' = x^2", {"x": 1}, (0, 1.01))
    results = run(Study(problem={"blow_up": blowing_up}, prior="iwp", q=1, h=0.3), tmp_path / "a.nc")
    assert results.summary.status.item() == OK
    assert results.summary.rmse.isnull().all()
    assert results.trajectory().x_mean.notnull().all()
    assert "reference" in open_results(results.path).notes[0]


def test_files_that_cannot_be_read_say_why(results, tmp_path):
    path = tmp_path / "a.nc"

    def refused(message):
        with pytest.raises(ValueError, match=message):
            open_results(path)

    refused("no file")
    path.write_bytes(results.path.read_bytes()[:-1000])
    refused("truncated")
    path.write_text("[grid]")
    refused("not an odesweep results file")
    xr.Dataset({"rain": ("day", [1.0])}).to_netcdf(path)
    refused("not an odesweep results file")
    results.summary.isel(h=[0]).to_netcdf(path)
    refused("changed by another program: status has the shape")
    with netCDF4.Dataset(shutil.copy(results.path, path), "a") as file:
        file.format_version = 5
    refused("format version 5.*Upgrade")

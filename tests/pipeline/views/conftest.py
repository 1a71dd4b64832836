import shutil
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from synthetic import MARKUP

import pipeline
from filters import Problem

_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="session")
def results(tmp_path_factory):
    """Small and awkward: an extra axis, markup in its names, cells that diverge, a missing reference."""
    study = pipeline.Study(
        title=f"={MARKUP}</script>",
        problem={
            "decay": Problem.from_equations("x' = -2*x", {"x": 1}, (0, 10)),
            MARKUP: Problem.from_equations(["x' = y", "y' = -x"], {"x": 0, "y": 1}, (0, 10)),
            "blow_up": Problem.from_equations("x' = x^2", {"x": 1}, (0, 2)),
        },
        prior=["iwp", "ioup", "matern"],
        theta=[-30, -2, -0.5, -0.1],
        q=[2, 4],
        h=[0.5, 0.1, 0.02],
        method=["ek0", "ek1"],
    )
    return pipeline.run(study, tmp_path_factory.mktemp("views") / "small.nc")


@pytest.fixture(scope="session")
def bare_results(tmp_path_factory):
    """No trajectories, and one label on every axis that can have one."""
    study = pipeline.Study(problem="decay", prior=["iwp", "ioup"], theta=-1, q=2, h=0.5, trajectory_points=0)
    return pipeline.run(study, tmp_path_factory.mktemp("views") / "bare.nc")


@pytest.fixture(scope="session")
def odd_priors():
    return ['très <b>"amorti"</b> l\'un', f"_{MARKUP}"]


def _run_adaptive(path, odd_priors, **keys):
    study = pipeline.Study(
        problem={
            "spring": Problem.from_equations(["x' = y", "y' = -4*x"], {"x": 0, "y": 1}, (0, 10)),
            "slowing": Problem.from_equations("x' = -x^2", {"x": 1}, (0, 1e6)),
            "stiff": Problem.from_equations("x' = -1e4*(x - cos(t))", {"x": 1}, (0, 10)),
            "blow_up": Problem.from_equations("x' = x^2", {"x": 1}, (0, 2)),
        },
        prior=["iwp", "ioup", "oscillator", *odd_priors],
        priors={name: {"polynomial": text} for name, text in zip(odd_priors, ["(s - theta)^2", "s + 1"], strict=True)},
        theta=[-2, -0.1, -1e-6],
        q=[3, 4],
        rtol=[1e-2, 1e-4, 1e-6],
        method="ek0",
        max_steps=2000,
        **keys,
    )
    return pipeline.run(study, path)


@pytest.fixture(scope="session")
def adaptive_results(tmp_path_factory, odd_priors):
    """Over rtol, with thinned trajectories. Every filter gives up on `stiff`, and `blow_up` has no reference."""
    path = tmp_path_factory.mktemp("views") / "l'étude <b>.nc"
    return _run_adaptive(path, odd_priors, trajectory_points=20, baselines=["RK45", "LSODA"])


@pytest.fixture(scope="session")
def bare_adaptive_results(tmp_path_factory, odd_priors):
    path = tmp_path_factory.mktemp("views") / "bare.nc"
    return _run_adaptive(path, odd_priors, trajectory_points=0, smooth=[False, True])


@pytest.fixture(scope="session")
def format1_results():
    return pipeline.open_results(Path(__file__).parents[1] / "store" / "format1.nc")


@pytest.fixture
def page():
    """A page in headless Chromium. The test fails if it logs an error or asks anything of another machine."""
    executable = shutil.which("chromium") or shutil.which("chromium-browser")
    if executable is None:
        pytest.skip("needs chromium on PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    faults = []

    def keep_local(route):
        url = urlsplit(route.request.url)
        if url.scheme == "file" or url.hostname in ("127.0.0.1", "localhost"):
            route.continue_()
        else:
            faults.append(f"request to {route.request.url}")
            route.abort()

    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=executable, args=_QUIET)
        page = browser.new_page(viewport={"width": 1360, "height": 1100})
        page.set_default_timeout(90_000)
        page.route("**/*", keep_local)
        page.on("console", lambda message: faults.append(message.text) if message.type == "error" else None)
        page.on("pageerror", lambda error: faults.append(str(error)))
        yield page
        browser.close()
    assert faults == []

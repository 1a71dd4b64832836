import os
import re
import select
import signal
import socket
import socketserver
import subprocess
import sys
import threading
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection

import holoviews as hv
import panel as pn
import psutil
import pytest
from synthetic import MARKUP

import pipeline

COMMAND = [sys.executable, "-u", "-c", "import pipeline._cli; pipeline._cli.main()", "explore", "--no-browser"]
PLOTS = """[...Bokeh.index.all_views()].filter((view) => view.model.type === "Figure")"""
FIND_PLOT = f"""(title) => {PLOTS}.find((view) => view.model.title.text.startsWith(title))"""
POSTERIOR = f"""() => {{
  const plot = ({FIND_PLOT})("Posterior")?.model;
  const lines = plot?.renderers.filter((renderer) => renderer.glyph.type === "Line");
  return plot && {{
    title: plot.title.text,
    legend: plot.below.find((part) => part.type === "Legend").items.map((item) => item.label.value),
    means: lines.map((line) => [...line.data_source.data[line.glyph.y.field]]),
  }};
}}"""
TILE_ON_SCREEN = f"""([column, row]) => {{
  const view = ({FIND_PLOT})("Advantage");
  const {{ left, top }} = view.el.getBoundingClientRect();
  return [left + view.frame.x_scale.compute(column), top + view.frame.y_scale.compute(row)];
}}"""


@contextmanager
def serving(results, **environment):
    command, environment = [*COMMAND, str(results.path)], os.environ | environment
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as server:
        try:
            yield server, int(re.search(r"http://127\.0\.0\.1:(\d+)", server.stdout.readline())[1])
            server.send_signal(signal.SIGINT)
            assert server.wait(60) == 0, "Ctrl-C is to end the server"
        finally:
            server.kill()


@pytest.fixture(scope="module")
def server(results):
    with serving(results) as process_and_port:
        yield process_and_port


@pytest.fixture(scope="module")
def port_behind_proxy(adaptive_results):
    with serving(adaptive_results, BOKEH_ALLOW_WS_ORIGIN="proxy.invalid") as (_, port):
        yield port


@pytest.fixture
def tunnel(server):
    """Another local port, which passes bytes to the server's and back, as `ssh -L` does."""

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(ConnectionError), socket.create_connection(("127.0.0.1", server[1])) as far:
                other = {self.request: far, far: self.request}
                while data := (ready := select.select(list(other), [], [])[0][0]).recv(65_536):
                    other[ready].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as relay:
        relay.daemon_threads = True
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        yield relay.server_address[1]
        relay.shutdown()


def status_of(port: int, path: str, **headers: str) -> int:
    with closing(HTTPConnection("127.0.0.1", port, timeout=90)) as connection:
        connection.request("GET", path, headers=headers)
        return connection.getresponse().status


def handshake(port: int, page_host: str, host: str) -> int:
    upgrade = {"Sec-WebSocket-Key": "A" * 22 + "==", "Sec-WebSocket-Version": "13", "Upgrade": "websocket"}
    return status_of(port, "/ws", Host=host, Origin=f"http://{page_host}", Connection="Upgrade", **upgrade)


def test_the_server_listens_on_loopback_alone(server):
    process, port = server
    sockets = psutil.Process(process.pid).net_connections()
    assert [tuple(s.laddr) for s in sockets if s.status == psutil.CONN_LISTEN] == [("127.0.0.1", port)]


@pytest.mark.parametrize("name", ["localhost", "127.0.0.1"])
def test_a_page_on_any_local_port_may_connect(server, name):
    port, near_end = server[1], f"{name}:8000"
    assert status_of(port, "/", Host=near_end) == 200
    assert [handshake(port, near_end, host) for host in (near_end, f"127.0.0.1:{port}")] == [101, 101]


@pytest.mark.parametrize("name", ["elsewhere.invalid", "localhost.invalid", "127.0.0.1.invalid"])
def test_a_foreign_page_is_refused_even_if_its_name_leads_here(server, name):
    port, foreign = server[1], f"{name}:{server[1]}"
    assert status_of(port, "/", Host=foreign) == 403
    assert [handshake(port, foreign, host) for host in (foreign, f"127.0.0.1:{port}")] == [403, 403]


def test_a_proxy_can_be_named(port_behind_proxy):
    assert [status_of(port_behind_proxy, "/", Host=name) for name in ("proxy.invalid", "other.invalid")] == [200, 403]


def posterior_once(page, words: str) -> dict:
    page.wait_for_function(f"(words) => window.Bokeh && JSON.stringify(({POSTERIOR})())?.includes(words)", arg=words)
    return page.evaluate(POSTERIOR)


def test_through_a_tunnel_a_click_on_the_map_changes_the_posterior(results, page, tunnel):
    page.goto(f"http://localhost:{tunnel}")
    posterior_once(page, "IOUP, θ = −2")

    for column, row, theta, h in [(1, 2, -0.5, 0.5), (3, 1, -30, 0.1)]:
        page.mouse.click(*page.evaluate(TILE_ON_SCREEN, [column, row]))
        shown = posterior_once(page, f"IOUP, θ = −{-theta}")
        assert f"h = {h}" in shown["title"]
        setting = {"q": int(page.get_by_label("q", exact=True).input_value()), "h": h}
        setting["method"] = page.get_by_label("method").input_value()
        for drawn, prior in zip(shown["means"], ["iwp", "ioup"], strict=False):
            stored = results.trajectory(problem="decay", prior=prior, theta=theta, **setting)
            assert drawn[:3] == stored.x_mean.values[:3, 0].tolist()

    page.get_by_label("problem").select_option(index=1)
    posterior_once(page, "<img")
    assert page.get_by_text(results.title).is_visible()
    assert page.locator("img").count() == 0


def test_in_a_browser_both_tabs_work_over_rtol_with_names_as_text(port_behind_proxy, odd_priors, page):
    page.goto(f"http://127.0.0.1:{port_behind_proxy}")
    posterior_once(page, "IOUP")
    page.get_by_label("prior").select_option(label=odd_priors[0])
    posterior_once(page, "amorti")

    page.get_by_text("Any variable").click()
    page.get_by_label("variable").select_option(label="n_steps")
    page.get_by_text("results.summary['n_steps']").wait_for()
    page.get_by_label("against").select_option(label="theta")
    page.get_by_text("x='theta'").wait_for()
    page.get_by_label("grouped by").select_option(label="q")
    page.get_by_label("prior").select_option(label=odd_priors[1])
    page.get_by_text(repr(odd_priors[1])).wait_for()
    assert page.locator("img, b, mjx-container").count() == 0

    page.get_by_text("Priors", exact=True).click()
    posterior_once(page, "amorti")
    page.mouse.click(*page.evaluate(TILE_ON_SCREEN, [1, 0]))
    assert "rtol = 1e−6" in posterior_once(page, "θ = −0.1")["title"]


def selects(app) -> dict:
    return {widget.label: widget for widget in app.select(pn.Tabs)[0][0].select(pn.widgets.Select)}


def panels(app) -> dict:
    plots = [pane.object for pane in app.select(pn.Tabs)[0][0].select(pn.pane.HoloViews)]
    return {plot.opts.get().kwargs["title"].split("\n")[0]: plot for plot in plots}


def posterior_curves(app) -> dict:
    plot = panels(app)["Posterior mean and 95% band"]
    return {curve.label: curve for curve in plot.traverse(specs=[hv.Curve]) if curve.label}


def test_a_trajectory_that_was_not_stored_is_recomputed(bare_results):
    drawn = posterior_curves(pipeline.explore(bare_results.path))
    # With theta = −1 the IOUP solves x′ = −x exactly.
    assert drawn["IOUP, θ = −1"].dimension_values(1) == pytest.approx(drawn["reference"].dimension_values(1))
    assert len(drawn["IWP"]) == 21


def test_the_widgets_choose_what_is_shown(results):
    app = pipeline.explore(results)
    widgets = selects(app)
    widgets["problem"].value = MARKUP
    widgets["prior"].value = "matern"
    widgets["component"].value = "y"
    drawn = posterior_curves(app)
    assert [label.split(",")[0] for label in drawn] == ["IWP", "Matérn", "reference"]
    assert drawn["reference"].dimension_values(1)[0] == 1

    widgets["problem"].value = "blow_up"
    assert "reference" not in posterior_curves(app)
    assert not widgets["component"].visible


@pytest.mark.parametrize("stored", ["adaptive_results", "bare_adaptive_results", "format1_results"])
def test_every_problem_has_every_panel(request, stored):
    results = request.getfixturevalue(stored)
    app = pipeline.explore(results)
    widgets = selects(app)
    widgets["metric"].value = "scaled_error"
    for problem in results.summary.problem.values.tolist():
        widgets["problem"].value = problem
        always = panels(app).keys() - {"Error of the mean, and its 95% band"}
        assert len(always) == (5 if stored == "format1_results" else 6)
        assert any(label.startswith("IOUP") for label in posterior_curves(app))


def test_the_work_precision_panel_has_every_prior_and_baseline(adaptive_results):
    curves = panels(pipeline.explore(adaptive_results))["Work against precision, best over q"].traverse(
        specs=[hv.Curve]
    )
    assert [curve.label for curve in curves[:3]] == ["RK45", "LSODA", "IWP"]
    assert len(curves) == 2 + adaptive_results.summary.sizes["prior"]

"""The explorer: its tabs, in a notebook or on a server."""

import os

import panel as pn
from panel.io.server import get_server

from pipeline._api.results import Results, open_results
from pipeline._explorer.families_tab import FamiliesTab
from pipeline._explorer.origins import admit_loopback_alone
from pipeline._explorer.priors_tab import PriorsTab
from pipeline._explorer.variables_tab import VariablesTab
from pipeline._explorer.widgets import text_pane
from pipeline._views.advice import advise


def explore(results: Results | str | os.PathLike[str]) -> pn.viewable.Viewable:
    """The explorer for results, or for a results file. In a notebook, it displays itself."""
    return _layout(results if isinstance(results, Results) else open_results(results))


def serve(results: Results, port: int = 0, show: bool = True) -> None:
    """Serve the explorer to this machine alone, and to tunnels into it, until interrupted. Port 0 takes a free one."""
    server = get_server(
        lambda: _layout(results), address="127.0.0.1", port=port, show=show, title="odesweep", verbose=True
    )
    admit_loopback_alone(server)
    server.start()
    server.io_loop.start()


def _layout(results: Results) -> pn.Column:
    found = advise(results.summary)
    priors = PriorsTab(results, found)
    variables = VariablesTab(results, start=priors.labels)
    tabs = pn.Tabs(
        ("Priors", priors.layout), ("Any variable", variables.layout), dynamic=True, sizing_mode="stretch_width"
    )
    if families := [advice for advice in found if advice.family]:
        tabs.insert(0, ("Families", FamiliesTab(families, results.summary).layout))
    return pn.Column(text_pane(results.title or "odesweep", size=22), tabs, sizing_mode="stretch_width")

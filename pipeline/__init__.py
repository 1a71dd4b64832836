"""Sweep priors, orders and steps over ODE problems, and read the results.

>>> results = run(Study.load("paper"), "paper.nc")
>>> results.summary.rmse.sel(problem="decay", q=2, h=0.5)
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline._api.merge import merge
    from pipeline._api.results import Results, open_results
    from pipeline._api.run import run
    from pipeline._api.study import Study
    from pipeline._explorer.app import explore

__all__ = ["Results", "Study", "explore", "merge", "open_results", "run"]

# Each name is imported on first use, so that the command line and the workers start quickly.
_HOMES = {
    "Results": "pipeline._api.results",
    "Study": "pipeline._api.study",
    "explore": "pipeline._explorer.app",
    "merge": "pipeline._api.merge",
    "open_results": "pipeline._api.results",
    "run": "pipeline._api.run",
}
_SUBMODULES = ("analysis", "plots")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]

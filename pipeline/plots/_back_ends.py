"""Loads Bokeh and matplotlib for HoloViews, so that a notebook shows plots without the internet."""

import importlib
import sys

import holoviews as hv


def load_back_ends() -> None:
    """Also gives xarray its `.hvplot`."""
    # Importing hvplot.xarray loads the extension, so the default is the only way to reach that call.
    # Without IPython there is no such option, and no notebook.
    if "inline" in hv.extension.param:
        hv.extension.inline = True
    if "hvplot.xarray" in sys.modules:
        hv.extension("bokeh", logo=False)
    importlib.import_module("hvplot.xarray")
    # Loaded second, matplotlib does not become the default.
    importlib.import_module("holoviews.plotting.mpl")

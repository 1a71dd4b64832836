from xml.etree import ElementTree

import holoviews as hv
import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_hex
from synthetic import MARKUP, odd_summaries, summary

from filters import IOUP, IWP
from pipeline import plots

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

OF_SUMMARIES = [
    plots.error_against_theta,
    plots.advantage_map,
    plots.convergence,
    plots.work_precision,
    plots.calibration,
]
OF_TRAJECTORIES = [plots.posterior, plots.error_over_time, plots.phase_plane]


def texts_in_svg(plot, folder) -> list[str]:
    with mpl.rc_context({"svg.fonttype": "none"}):
        plots.save(plot, folder / "plot.svg")
    return ["".join(text.itertext()) for text in ElementTree.parse(folder / "plot.svg").findall(".//{*}text")]


@pytest.mark.parametrize("plot", OF_SUMMARIES + OF_TRAJECTORIES)
def test_every_plot_draws_in_both_back_ends_with_names_as_text(results, tmp_path, plot):
    drawn = plot(results, problem=MARKUP)
    assert MARKUP in " ".join(texts_in_svg(drawn, tmp_path))
    title = hv.render(drawn, backend="bokeh").title.text
    assert "$$" not in title
    assert MARKUP in title.replace("\u2060", "").replace("\n", " ")


@pytest.mark.parametrize(("ending", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("PDF", b"%PDF")])
def test_plots_are_saved_by_their_ending(tmp_path, ending, start):
    plots.save(plots.convergence(summary()), tmp_path / f"plot.{ending}", dpi=50)
    assert (tmp_path / f"plot.{ending}").read_bytes().startswith(start)


def test_another_ending_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"plot\.docx"):
        plots.save(plots.convergence(summary()), tmp_path / "plot.docx")


def test_composed_plots_keep_their_log_axes_in_both_back_ends():
    composed = plots.convergence(summary()) * hv.HLine(1e-3) + plots.calibration(summary())
    axes = [axis for axis in hv.render(composed, backend="matplotlib").axes if axis.lines]
    assert [(axis.get_xscale(), axis.get_yscale()) for axis in axes] == [("log", "log")] * 2
    assert type(hv.render(composed[0], backend="bokeh").y_scale).__name__ == "LogScale"
    assert hv.Store.current_backend == "bokeh"


@pytest.mark.parametrize("kind", ["one cell", "errors of 0 and 1e99"])
def test_odd_summaries_can_be_saved(tmp_path, kind):
    cells = odd_summaries()[kind]
    assert "Convergence" in texts_in_svg(hv.Layout([plot(cells) for plot in OF_SUMMARIES]), tmp_path)


def test_a_plot_with_nothing_to_show_says_why(results, tmp_path):
    assert "no reference" in " ".join(texts_in_svg(plots.error_over_time(results, problem="blow_up"), tmp_path))


def test_a_prior_has_one_colour_everywhere(results):
    def colours(plot):
        curves = [curve for curve in plot.traverse(specs=[hv.Curve]) if curve.label.startswith("IOUP")]
        return {curve.opts.get(backend=name).kwargs["color"] for curve in curves for name in ("bokeh", "matplotlib")}

    drawn = [plots.posterior(results), plots.convergence(results), plots.prior_samples(IOUP(q=1, theta=-1))]
    assert [colours(plot) for plot in drawn] == [{"#0072B2"}] * 3


def test_on_paper_a_band_has_the_colour_of_its_line(results):
    (axis,) = hv.render(plots.posterior(results), backend="matplotlib").axes
    bands = [band.get_facecolor()[0] for band in axis.collections if isinstance(band, PolyCollection)]
    assert [to_hex(colour) for colour in bands] == [to_hex(line.get_color()) for line in axis.lines[:3]]


def test_prior_samples_are_the_priors_own():
    times = np.linspace(0, 1, 5)
    (curve,) = plots.prior_samples(IWP(q=1), times=times, n=2, seed=3).traverse(specs=[hv.Curve])
    drawn = curve.dimension_values(1)
    np.testing.assert_array_equal(drawn[~np.isnan(drawn)], IWP(q=1).sample(times, 2, seed=3).ravel())


def test_an_unknown_component_is_named(results):
    with pytest.raises(ValueError, match="'z'"):
        plots.posterior(results, component="z")

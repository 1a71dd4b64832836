from xml.etree import ElementTree

import holoviews as hv
import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_hex
from synthetic import MARKUP, odd_summaries, set_error, summary

from filters import IOUP, IWP, GaussMarkov, Oscillator
from pipeline import plots

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

OF_SUMMARIES = [
    plots.error_against_theta,
    plots.advantage_map,
    plots.convergence,
    plots.work_precision,
    plots.calibration,
]
OF_TRAJECTORIES = [plots.posterior, plots.error_over_time, plots.phase_plane, plots.step_size]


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


def test_prior_samples_show_oscillators_and_polynomials():
    times, text = np.linspace(0, 5, 9), "s^2 - theta*s + 4"
    priors = [Oscillator(q=2, theta=-3), GaussMarkov.from_polynomial(text, q=2, theta=-1), Oscillator(q=3, theta=-3)]
    curves = plots.prior_samples(*priors, times=times, n=1).traverse(specs=[hv.Curve])
    labels = ["oscillator, θ = −3, q = 2", f"{text}, θ = −1, q = 2", "oscillator, θ = −3, q = 3"]
    assert [curve.label for curve in curves] == labels
    assert len({curve.opts.get().kwargs["color"] for curve in curves}) == 3
    for curve, prior in zip(curves, priors, strict=True):
        np.testing.assert_array_equal(curve.dimension_values(1)[:-1], prior.sample(times)[0])


def test_prior_samples_say_why_the_jacobian_rate_has_none(tmp_path):
    following = IOUP(q=2, rate="jacobian")
    assert "takes its rate from a solve" in " ".join(texts_in_svg(plots.prior_samples(following), tmp_path))
    beside = texts_in_svg(plots.prior_samples(IWP(q=2), following), tmp_path)
    assert {"IWP", "Jacobian IOUP (no paths without a problem)"} <= set(beside)


def bokeh_legend(plot) -> list[str]:
    return [item.label.value.replace("\u2060", "") for item in hv.render(plot, backend="bokeh").legend.items]


@pytest.mark.parametrize("plot", [p for p in OF_SUMMARIES + OF_TRAJECTORIES if p is not plots.advantage_map])
def test_over_rtol_every_legend_has_the_names_as_typed(adaptive_results, odd_priors, tmp_path, plot):
    drawn = plot(adaptive_results, problem="spring")
    for legend in (bokeh_legend(drawn), texts_in_svg(drawn, tmp_path)):
        assert [name for name in odd_priors if name not in "\n".join(legend)] == []


@pytest.mark.parametrize("nothing_to_show", [False, True])
def test_the_map_has_the_name_as_typed(tmp_path, nothing_to_show):
    name = "$\\oops$ {x}"
    cells = summary(prior=["iwp", name])
    texts = texts_in_svg(plots.advantage_map(set_error(cells, 1.0) if nothing_to_show else cells), tmp_path)
    assert sum(name in text for text in texts) == 2


@pytest.mark.parametrize("stored", ["adaptive_results", "bare_adaptive_results"])
def test_where_solves_gave_up_every_plot_says_so(request, tmp_path, stored):
    results = request.getfixturevalue(stored)
    for plot in {*OF_SUMMARIES, *OF_TRAJECTORIES} - {plots.phase_plane}:
        labels = {"smooth": False} if "smooth" in results.summary.dims else {}
        words = " ".join(texts_in_svg(plot(results, problem="stiff", prior=["iwp", "ioup"], **labels), tmp_path))
        assert "gave up" in words
        assert "diverged" not in words


@pytest.mark.parametrize("problem", ["stiff", "blow_up"])
@pytest.mark.parametrize("smooth", [False, True])
def test_steps_are_drawn_even_where_no_error_can_be(bare_adaptive_results, tmp_path, problem, smooth):
    cell = {"problem": problem, "smooth": smooth, "prior": ["iwp", "ioup"]}
    # Smoothing changes which trajectories there are. To the plots of the summary it is a label like any other, and the
    # test above has those of `stiff`.
    chosen = OF_TRAJECTORIES + (OF_SUMMARIES if problem == "blow_up" and smooth else [])
    every = hv.Layout([plot(bare_adaptive_results, **cell) for plot in chosen])
    assert "step" in texts_in_svg(every, tmp_path)


def test_a_file_of_format_1_has_every_plot(format1_results):
    for plot in {*OF_SUMMARIES, *OF_TRAJECTORIES} - {plots.phase_plane}:
        assert "decay" in hv.render(plot(format1_results), backend="bokeh").title.text
    stand_in = hv.render(plots.convergence(format1_results, metric="scaled_error"), backend="bokeh")
    assert stand_in.yaxis.axis_label == "RMSE / reference scale"


def test_thirty_priors_are_all_in_the_legend(tmp_path):
    names = [f"prior {i}" for i in range(30)]
    drawn = plots.error_against_theta(summary(prior=names))
    assert bokeh_legend(drawn)[:30] == names
    assert set(names) <= set(texts_in_svg(drawn, tmp_path))


def test_on_paper_a_long_legend_stays_clear_of_the_row_below(tmp_path):
    tall = plots.convergence(summary(prior=[f"a prior of one's own, {i}" for i in range(15)]))
    with mpl.rc_context({"svg.fonttype": "none"}):
        plots.save((tall + plots.calibration(summary())).cols(1), tmp_path / "plot.svg")
    texts = ElementTree.parse(tmp_path / "plot.svg").findall(".//{*}text")
    lowest = max(float(text.get("y")) for text in texts if "one's own" in (text.text or ""))
    (title,) = [text.get("transform") for text in texts if "error bars" in (text.text or "")]
    assert lowest < float(title.strip(")").split()[-1]) - 10


def test_an_unknown_component_is_named(results):
    with pytest.raises(ValueError, match="'z'"):
        plots.posterior(results, component="z")

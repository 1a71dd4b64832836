import html
import re
import shlex

import pytest
from synthetic import MARKUP, Results, odd_summaries, summary

from pipeline._views.report import sections, write_report

# For each figure, how many pixels of its canvases are clearly coloured: axes and text are grey.
COLOURED_PIXELS = """() => {
  const canvases = (root) => [...root.querySelectorAll("*")].flatMap(
    (node) => node.tagName === "CANVAS" ? [node] : node.shadowRoot ? canvases(node.shadowRoot) : []);
  return [...document.querySelectorAll("figure")].map((figure) => {
    const { data } = canvases(figure).map((c) => c.getContext("2d").getImageData(0, 0, c.width, c.height))[0];
    let count = 0;
    for (let i = 0; i < data.length; i += 4) count += Math.abs(data[i] - data[i + 2]) > 40;
    return count;
  });
}"""


def report(results, folder) -> str:
    """The page without its scripts."""
    write_report(results, folder / "report.html")
    return re.sub(r"<script.*?</script>", "", (folder / "report.html").read_text("utf-8"), flags=re.DOTALL)


def test_in_a_browser_every_plot_is_drawn_and_names_stay_text(results, page, tmp_path):
    write_report(results, tmp_path / "report.html")
    page.goto((tmp_path / "report.html").as_uri())
    page.wait_for_function("!document.querySelector('figure:not(.drawn)')")
    pixels = page.evaluate(COLOURED_PIXELS)
    # Every plot for the oscillator, all but the phase plane for decay, the posterior alone for blow_up.
    # The first two have bands too thin to see, so each gets its error too.
    assert len(pixels) == 9 + 8 + 1 + 2
    assert min(pixels) > 100
    assert page.locator("h1").inner_text() == page.title() == results.title
    assert page.locator("h2").all_inner_texts() == [
        "What to use for a scaled error of 1e−6", "Each prior's cost", "Work against precision",
        "decay", MARKUP, "blow_up", "Reproduce it",
    ]  # fmt: skip
    assert page.locator("img").count() == 0


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", odd_summaries())
def test_any_file_gets_a_report_with_no_unexplained_gap(tmp_path, kind):
    text = report(Results(odd_summaries()[kind]), tmp_path)
    has_errors = kind not in ("no reference", "all pending", "all failed", "all diverged", "nothing applies")
    assert ("<figure>" in text) == has_errors
    assert has_errors or "no error" in text.lower()
    assert not re.search(r"\bnan\b", text)


def test_a_file_without_trajectories_says_so(bare_results, tmp_path):
    text = report(bare_results, tmp_path)
    assert "Posterior mean" not in text
    assert "stores no trajectories" in text


def test_a_full_page_keeps_every_verdict_and_says_what_it_left_out(tmp_path, monkeypatch):
    monkeypatch.setattr(sections, "_MOST_BYTES", 20_000)
    text = report(Results(summary(problem=[f"p{i}" for i in range(30)])), tmp_path)
    assert text.count('data-column="best IWP"') == 30
    assert f"only the first {text.count('<section id')} of 30 problems" in text


@pytest.mark.parametrize(("name", "word"), [("my study; $(date).nc",) * 2, ("--all.nc", "./--all.nc")])
def test_the_commands_take_the_files_name_as_one_word(tmp_path, name, word):
    command = re.search("<pre>(odesweep.*)", report(Results(summary(), path=name), tmp_path))[1]
    assert shlex.split(html.unescape(command), comments=True) == ["odesweep", "verify", word]

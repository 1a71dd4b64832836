"""What a notebook's kernel sends is enough for a browser with no internet to draw the plots."""

import nbformat
import pytest
from nbclient import NotebookClient

DRAWN = """(title) => window.Bokeh?.index && [...Bokeh.index.all_views()].some(
  (view) => view.model.type === "Figure" && view.model.title.text.startsWith(title) && view.frame.bbox.width > 100)"""


@pytest.mark.parametrize(("call", "title"), [("plots.convergence", "Convergence"), ("explore", "Posterior")])
def test_a_notebook_needs_no_internet(results, page, tmp_path, call, title):
    cell = nbformat.v4.new_code_cell(f"import pipeline\npipeline.{call}(pipeline.open_results({str(results.path)!r}))")
    NotebookClient(nbformat.v4.new_notebook(cells=[cell]), timeout=600).execute()
    (tmp_path / "page.html").write_text("<!doctype html><body>")
    # Panel asks for stylesheets, which the plots can do without. Any other request fails the test.
    page.route("https://**/*.css*", lambda route: route.fulfill(body="", content_type="text/css"))
    page.goto((tmp_path / "page.html").as_uri())
    for output in (output.get("data", {}) for output in cell.outputs):
        if script := output.get("application/javascript"):
            page.add_script_tag(content=script)
        elif markup := output.get("text/html"):
            page.evaluate("(text) => document.body.append(new Range().createContextualFragment(text))", markup)
    page.wait_for_function(DRAWN, arg=title)

"""Filling in the report's page."""

from __future__ import annotations

import importlib.util
import json
import os
import shlex
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from pipeline._views import sentences
from pipeline._views.findings import find
from pipeline._views.overwriting import writing_beside
from pipeline._views.paper import paper_outcomes
from pipeline._views.report.sections import build_sections
from pipeline._views.tables import verdict_tables

if TYPE_CHECKING:
    from pipeline._api.results import Results

_MOST_VERDICTS = 1000
_MOST_STUDY_CHARACTERS = 100_000


def write_report(results: Results, path: str | os.PathLike[str]) -> None:
    with writing_beside(results, path) as temporary:
        temporary.write_text(_page(results), encoding="utf-8")


def _page(results: Results) -> str:
    summary = results.summary
    findings = find(summary)
    outcomes = paper_outcomes(summary)
    study = json.dumps(json.loads(summary.attrs["study"]), indent=1, ensure_ascii=False)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(_asset("page.jinja")).render(
        title=results.title or Path(results.path).stem,
        grid=" × ".join(f"{axis} ({size:,})" for axis, size in summary.status.sizes.items()),
        n_problems=len(findings),
        verdicts=[(f.problem, sentences.headline(f), sentences.details(f)) for f in findings[:_MOST_VERDICTS]],
        progress=sentences.progress(findings),
        notes=results.notes[:_MOST_VERDICTS],
        tables=verdict_tables(findings[:_MOST_VERDICTS], outcomes),
        sections=build_sections(results, outcomes),
        file=_shell_word(Path(results.path).name),
        study=study if len(study) <= _MOST_STUDY_CHARACTERS else None,
        versions=json.loads(summary.attrs["versions"]),
        platform=summary.attrs["platform"],
        digest=summary.attrs.get("digest"),
        style=_asset("page.css"),
        scripts=[*_bokeh_scripts(), _asset("charts.js")],
    )


def _shell_word(name: str) -> str:
    return shlex.quote(f"./{name}" if name.startswith("-") else name)


def _asset(name: str) -> str:
    return (files(__package__) / name).read_text(encoding="utf-8")


def _bokeh_scripts() -> list[str]:
    """BokehJS, read from Bokeh's folder: importing Bokeh would take longer than the whole report."""
    package = importlib.util.find_spec("bokeh")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("The report needs the package bokeh.", name="bokeh")
    folder = Path(package.origin).parent / "server" / "static" / "js"
    return [(folder / f"{name}.min.js").read_text(encoding="utf-8") for name in ("bokeh", "bokeh-api")]

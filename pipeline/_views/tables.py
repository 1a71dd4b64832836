"""The verdict as tables of plain text, for the terminal and the report alike."""

import math
from dataclasses import dataclass

import xarray as xr

from pipeline._cells.priors import PRIORS
from pipeline._views import notation, sentences
from pipeline._views.advice import Advice
from pipeline._views.paper import THETA, Outcome
from pipeline.analysis._ranking import SCALED

_UNKNOWN = "–"


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[str]
    rows: list[list[str]]
    footnote: str


def advice_table(found: list[Advice], summary: xr.Dataset) -> Table:
    accuracies = {advice.accuracy for advice in found if advice.use} or {found[0].accuracy}
    varies, rows = len(accuracies) > 1, []
    for advice in found:
        costs = [
            sentences.cost_text(advice.cost),
            sentences.iwp_cost_text(advice),
            sentences.error_bars(advice.bars),
        ]
        cells = [sentences.cell_text(advice.use), *costs] if advice.use else [advice.why_not, *[_UNKNOWN] * 3]
        rows.append([advice.problem, *[notation.number(advice.accuracy)] * varies, *cells])
    target = "the scaled error shown" if varies else f"a scaled error of {notation.number(min(accuracies))}"
    footnote = "Cost is evaluations of f for just that error. The IWP stands unless another prior saves a tenth."
    if summary.sizes.get("method", 1) > 1 or any(PRIORS[name].coupled for name in PRIORS if name in summary.prior):
        footnote += " Methods and priors are weighed by the work in a step."
    if SCALED not in summary:
        footnote += " This file, of format 1, has no scaled error: rmse / reference_scale stands in."
    columns = ["problem", *["error"] * varies, "use", "cost", "best IWP", "error bars"]
    return Table(f"What to use for {target}", columns, rows, footnote)


def _error(value: float) -> str:
    return _UNKNOWN if math.isnan(value) else "diverged" if math.isinf(value) else notation.number(value)


def paper_table(outcomes: list[Outcome]) -> Table:
    rows = [
        [
            outcome.problem,
            str(outcome.labels["q"]),
            notation.label(outcome.labels["h"]),
            _error(outcome.iwp_rmse),
            _error(outcome.ioup_rmse),
            *(notation.prior_name(prior) for prior in (outcome.expected, outcome.reported, outcome.observed)),
        ]
        for outcome in outcomes
    ]
    columns = ["problem", "q", "h", "IWP RMSE", "IOUP RMSE", "paper expected", "paper found", "found here"]
    footnote = f"Magnani et al., arXiv 1709.08471, with θ = {notation.number(THETA)} throughout: nothing is tuned."
    return Table("The paper's experiments", columns, rows, footnote)

"""The verdict as tables of plain text, for the terminal and the report alike."""

import math
from dataclasses import dataclass

import xarray as xr

from pipeline._cells.priors import PRIORS
from pipeline._views import family_sentences, notation, sentences
from pipeline._views.advice import Advice
from pipeline._views.paper import THETA, Outcome
from pipeline.analysis._families import CONFIDENCE
from pipeline.analysis._ranking import SCALED

_UNKNOWN = "–"


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[str]
    rows: list[list[str]]
    footnote: str


def advice_tables(found: list[Advice], summary: xr.Dataset) -> list[Table]:
    """That of the families, and that of the lone problems."""
    kinds = [advice for advice in found if advice.family], [advice for advice in found if not advice.family]
    return [_advice_table(kind, summary) for kind in kinds if kind]


def _cells(advice: Advice) -> list[str]:
    reach = [family_sentences.reach_text(advice)] if advice.family else []
    if not advice.use:
        return [advice.why_not, *reach, *[_UNKNOWN] * 3]
    beside_iwp = family_sentences.advised_gain(advice) if advice.family else sentences.iwp_cost_text(advice)
    cost, bars = sentences.cost_text(advice.cost), sentences.error_bars(advice.bars)
    return [sentences.cell_text(advice.use), *reach, cost, beside_iwp, bars]


def _advice_table(found: list[Advice], summary: xr.Dataset) -> Table:
    accuracies = {advice.accuracy for advice in found if advice.use} or {found[0].accuracy}
    varies = len(accuracies) > 1
    rows = [[advice.problem, *[notation.number(advice.accuracy)] * varies, *_cells(advice)] for advice in found]
    target = "the scaled error shown" if varies else f"a scaled error of {notation.number(min(accuracies))}"
    footnote = "Cost is evaluations of f for just that error. The IWP stands unless another prior saves a tenth."
    columns = ["problem", *["error"] * varies, "use", "cost", "best IWP", "error bars"]
    if found[0].family:
        target += ", by family"
        columns = ["family", *["error"] * varies, "use", "reaches", "cost", "gain over IWP", "error bars"]
        footnote = (
            "Cost is a typical member's evaluations of f for just that error. Half the members choose, and the others "
            f"measure the gain and its {CONFIDENCE:.0%} interval. The IWP stands unless another prior saves a tenth, "
            "with an interval above 1."
        )
    if summary.sizes.get("method", 1) > 1 or any(PRIORS[name].coupled for name in PRIORS if name in summary.prior):
        footnote += " Methods and priors are weighed by the work in a step."
    if SCALED not in summary:
        footnote += " This file has no scaled error: rmse / reference_scale stands in."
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

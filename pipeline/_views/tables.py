"""The verdict as tables of plain text, for the terminal and the report alike."""

import math
from dataclasses import dataclass

from pipeline._views import notation, sentences
from pipeline._views.findings import Finding, MostAccurate, Standing
from pipeline._views.paper import THETA, Outcome

_UNKNOWN = "–"


@dataclass(frozen=True)
class Table:
    title: str
    columns: list[str]
    rows: list[list[str]]
    footnote: str


def verdict_tables(findings: list[Finding], outcomes: list[Outcome]) -> list[Table]:
    tables = [_winners(findings), _most_accurate(findings), _paper(outcomes)]
    return [table for table in tables if table.rows]


def _winners(findings: list[Finding]) -> Table:
    has_choice = any(finding.blind for finding in findings)
    rows = []
    for finding in findings:
        if finding.likeliest and finding.likeliest.leaders:
            winners = ["no reference", f"{_standing(finding.likeliest)} likeliest"]
        elif finding.tuned.leaders and finding.priors == 1:
            winners = [f"only {notation.prior_name(finding.tuned.leaders[0])}", _UNKNOWN]
        elif finding.tuned.leaders:
            winners = [_standing(finding.tuned), _standing(finding.blind)]
        else:
            winners = [sentences.why_no_verdict(finding), _UNKNOWN]
        bars = _UNKNOWN if math.isnan(finding.tuned.bars) else sentences.error_bars(finding.tuned.bars)
        diverged = f"{finding.diverged:,}/{finding.solves:,}"
        rows.append([finding.problem, *winners[: 1 + has_choice], bars, diverged])
    columns = ["winner, θ tuned on the true error", "winner, θ chosen by likelihood"] if has_choice else ["winner"]
    footnote = (
        "A winner has the settings (q, h, options) where its RMSE is lowest, of those where any prior "
        "follows the solution, and its median gain over a stable IWP. Diverging or blowing up is a loss. "
        "Error bars are the first winner's, at the median."
    )
    if has_choice:
        footnote += " Tuning on the true error flatters priors with a θ; likelihood needs no reference."
    return Table("Which prior?", ["problem", *columns, "error bars", "diverged"], rows, footnote)


def _standing(standing: Standing | None) -> str:
    if not standing or not standing.leaders:
        return _UNKNOWN
    names = [notation.prior_name(prior) for prior in standing.leaders]
    if len(names) > 1:
        return f"tie: {', '.join(names)}"
    gain = "" if math.isnan(standing.gain) else f" {notation.factor(standing.gain)}"
    ties = f" ({standing.ties} tied)" if standing.ties else ""
    return f"{names[0]} {standing.wins}/{standing.settings}{gain}{ties}"


def _most_accurate(findings: list[Finding]) -> Table:
    found = {finding.problem: finding.most_accurate for finding in findings if finding.most_accurate}
    axes = next((list(best.setting) for best in found.values()), [])
    rows = [
        [
            problem,
            notation.prior_name(best.choice.prior),
            _theta(best),
            *(notation.label(label) for label in best.setting.values()),
            _error(best.rmse) + ("‡" if best.at_floor else ""),
            _error(best.iwp_rmse),
        ]
        for problem, best in found.items()
    ]
    marks = {
        "* tuned on the true error": any(best.choice.tuned for best in found.values()),
        "† at the edge of the grid": any(best.at_edge for best in found.values()),
        "‡ too small for the reference to measure": any(best.at_floor for best in found.values()),
    }
    footnote = "; ".join(mark for mark, is_used in marks.items() if is_used)
    return Table("The most accurate setting", ["problem", "prior", "θ", *axes, "RMSE", "IWP there"], rows, footnote)


def _theta(best: MostAccurate) -> str:
    if best.choice.theta is None:
        return _UNKNOWN
    return notation.number(best.choice.theta) + "*" * best.choice.tuned + "†" * best.at_edge


def _error(value: float) -> str:
    return _UNKNOWN if math.isnan(value) else "diverged" if math.isinf(value) else notation.number(value)


def _paper(outcomes: list[Outcome]) -> Table:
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

"""Findings in words."""

import math

from pipeline._messages.wording import count
from pipeline._views import notation
from pipeline._views.findings import Finding, MostAccurate, Standing
from pipeline.analysis._settings import CALIBRATED_WITHIN


def headline(finding: Finding) -> str:
    """Which prior to use, in one sentence."""
    if finding.likeliest and finding.likeliest.leaders:
        return f"There is no reference, so errors are unknown; {_standing(finding.likeliest, 'likeliest')}."
    if not finding.tuned.leaders:
        return f"There is no verdict: {why_no_verdict(finding)}."
    if finding.priors == 1:
        return f"The study has only {_the(finding.tuned.leaders)}, so there is no other prior to compare."
    standing = _standing(finding.tuned, "most accurate")
    if finding.blind:
        return f"With θ tuned on the true error, {standing}."
    return f"{standing[0].upper()}{standing[1:]}."


def details(finding: Finding) -> list[str]:
    """What the headline leaves out: the choice without a reference, the error bars, the losses."""
    sentences = []
    if finding.likeliest and finding.likeliest.leaders:
        sentences.append("Likelihood alone can favour a wrong path, so look at the posterior.")
    if finding.blind and finding.blind.leaders and finding.priors > 1:
        standing = _standing(finding.blind, "most accurate")
        sentences.append(f"With θ chosen by likelihood, which needs no reference, {standing}.")
    if not math.isnan(finding.tuned.bars):
        owner = notation.prior_name(finding.tuned.leaders[0])
        sentences.append(f"The {owner}'s error bars are typically {error_bars(finding.tuned.bars)}.")
    if finding.most_accurate:
        sentences.append(_most_accurate(finding.most_accurate))
    counts = {"diverged": finding.diverged, "failed": finding.failed, "have yet to run": finding.pending}
    if losses := [f"{n:,} {fate}" for fate, n in counts.items() if n]:
        sentences.append(f"Of {count(finding.solves, 'solve')}, {notation.joined(losses)}.")
    return sentences


def progress(findings: list[Finding]) -> list[str]:
    """A warning if the verdict rests on part of the study."""
    pending, solves = (
        sum(finding.pending for finding in findings),
        sum(finding.solves for finding in findings),
    )
    if not pending:
        return []
    return [f"Unfinished: {pending:,} of {solves:,} solves are pending, and their settings are not compared yet."]


def why_no_verdict(finding: Finding) -> str:
    if finding.pending:
        return "the run is unfinished"
    if finding.failed:
        return "solves failed"
    if finding.solves == 0:
        return "no setting applies"
    if finding.diverged == finding.solves:
        return "every solve diverged"
    return "no solve comes near the solution" if finding.most_accurate else "there is no reference"


def error_bars(factor: float) -> str:
    if factor > CALIBRATED_WITHIN:
        return f"{notation.factor(factor)} too narrow" if math.isfinite(factor) else "of zero width"
    if factor < 1 / CALIBRATED_WITHIN:
        return f"{notation.factor(1 / factor)} too wide" if factor > 0 else "far too wide"
    return "about right"


def _the(priors: list[str]) -> str:
    return notation.joined([f"the {notation.prior_name(prior)}" for prior in priors])


def _standing(standing: Standing, quality: str) -> str:
    settings = count(standing.settings, "setting")
    if len(standing.leaders) > 1:
        return f"{_the(standing.leaders)} tie over {settings}"
    text = f"{_the(standing.leaders)} is the {quality} prior in {standing.wins:,} of {settings}"
    if standing.ties:
        text += f" (all tie in {standing.ties:,} more)"
    if standing.rescues:
        text += f", and works in {standing.rescues:,} where the IWP diverges"
    if math.isnan(standing.gain):
        return text
    if standing.gain == 0:
        return f"{text}, but diverges in half or more where the IWP does not"
    size, side = (standing.gain, "lower") if standing.gain >= 1 else (1 / standing.gain, "higher")
    link = "; elsewhere" if standing.rescues else ", and"
    relation = f"{notation.factor(size)} {side} than" if size >= 1.05 else "about the same as"
    return f"{text}{link} its RMSE is typically {relation} the IWP's"


def _most_accurate(best: MostAccurate) -> str:
    edge = " at the edge of the grid" if best.at_edge else ""
    rmse = "too small for the reference to measure" if best.at_floor else notation.number(best.rmse, 2)
    setting = notation.setting_text(best.setting)
    text = f"The lowest RMSE, {rmse}, is that of the {best.choice}{edge}, with {setting}"
    if math.isinf(best.iwp_rmse):
        return f"{text}; the IWP diverges there."
    if math.isnan(best.iwp_rmse) or best.iwp_rmse == best.rmse:
        return f"{text}."
    return f"{text}; the IWP has {notation.number(best.iwp_rmse, 2)} there."

"""Prints the tables of findings.md. Run it in the folder that holds paper.nc, detest.nc and stiff.nc."""

import numpy as np
import xarray as xr

import pipeline
from pipeline import analysis

WAYS = {"tuned": "rmse", "by likelihood": "log_likelihood"}


def show(header: list[str], rows: list[list[object]]) -> None:
    for row in [header, ["---"] * len(header), *rows]:
        print("|", " | ".join(map(str, row)), "|")
    print()


def usable(cells: xr.Dataset) -> xr.DataArray:
    return cells.max_error <= cells.reference_scale / 2


def gains(chosen: xr.Dataset, prior: str) -> xr.DataArray:
    """The advantage where the IWP follows the solution. The prior's own failures count against it."""
    iwp_is_usable = usable(chosen).sel(prior="iwp", drop=True).variable
    return analysis.advantage(chosen).sel(prior=prior).where(iwp_is_usable)


def median(values: xr.DataArray) -> str:
    return f"{float(f'{values.median().item():.3g}'):g}" if values.notnull().any() else "–"


def paper(summary: xr.Dataset) -> None:
    choices = [summary.sel(theta=-1.5), *(analysis.at_best_theta(summary, by) for by in WAYS.values())]
    columns = [gains(chosen, "ioup") for chosen in choices]
    rows = []
    for problem in summary.problem.values:
        own = [column.sel(problem=problem) for column in columns]
        rows.append([problem, *(f"{median(g)} ({int((g > 1).sum())}/{int(g.count())})" for g in own)])
    show(["problem", "θ = −1.5", *(f"θ {way}" for way in WAYS)], rows)


def detest(summary: xr.Dataset) -> None:
    rows = []
    for prior in ("ioup", "matern"):
        for way, by in WAYS.items():
            gain = gains(analysis.at_best_theta(summary, by), prior).median(["q", "h"])
            doubled = " ".join(name[-2:].upper() for name in gain.problem.values[gain.values >= 2])
            rows.append([prior, way, median(gain), int((gain > 1.1).sum()), int((gain < 1 / 1.1).sum()), doubled])
    show(["prior", "θ", "median gain", "above 1.1", "below 1/1.1", "2 or more"], rows)


def likelihood(summaries: dict[str, xr.Dataset]) -> None:
    rows = []
    for name, summary in summaries.items():
        regrets = analysis.likelihood_regret(summary).where(usable(summary).any("theta"))
        for prior in ("ioup", "matern"):
            regret = regrets.sel(prior=prior)
            shares = [f"{(cases.sum() / regret.count()).item():.0%}" for cases in (regret <= 2, regret > 10)]
            rows.append([name, prior, median(regret), *shares])
    show(["study", "prior", "median regret", "within 2×", "worse than 10×"], rows)


def stiffness(summary: xr.Dataset) -> None:
    best = analysis.at_best_theta(summary)
    families = np.array([name.split("[")[0] for name in summary.problem.values])
    rows = []
    for family in dict.fromkeys(families):
        for prior in ("ioup", "ioup_linear"):
            row = [family, prior]
            for problem in summary.problem.values[families == family]:
                cells = best.sel(problem=problem)
                works, iwp_works = (usable(cells).sel(prior=name).values for name in (prior, "iwp"))
                extra = int((works & ~iwp_works).sum())
                row.append(median(gains(cells, prior)) + (f" (+{extra})" if extra else ""))
            rows.append(row)
    show(["problem", "prior", *(f"{value:g}" for value in np.unique(summary.stiffness))], rows)


def error_bars(summaries: dict[str, xr.Dataset]) -> None:
    judgements = ["overconfident", "calibrated", "underconfident"]
    rows = []
    for name, summary in summaries.items():
        best = analysis.at_best_theta(summary)
        for prior in ("iwp", "ioup"):
            cells = best.sel(prior=prior)
            judged = analysis.calibration(cells).judgement.values[usable(cells).values]
            judged = judged[judged != "unknown"]
            rows.append([name, prior, *(f"{np.mean(judged == word):.0%}" for word in judgements)])
    show(["study", "prior", *judgements], rows)


if __name__ == "__main__":
    studies = {name: pipeline.open_results(f"{name}.nc").summary for name in ("paper", "detest", "stiff")}
    paper(studies["paper"])
    detest(studies["detest"])
    stiffness(studies["stiff"])
    likelihood(studies)
    error_bars(studies)

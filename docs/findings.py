"""Prints the tables of findings.md, and draws its picture.

Run it in the folder that holds families.nc, atlas.nc and detest.nc.
"""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import pipeline
from pipeline import analysis
from pipeline.analysis._families import Family, members_of

ACCURACY, WIN = 1e-6, 1 / 0.9
METHODS = ("ek0", "ek1", "ek1_block")
PRIORS = {
    "ioup": "IOUP",
    "matern": "Matérn",
    "oscillator": "oscillator",
    "ioup_jacobian": "Jacobian IOUP",
}
STIFF = ["hires", "robertson", "oregonator", "relaxation", "pollution"]


def show(header: list[str], rows: list[list[object]]) -> None:
    for row in [header, ["---"] * len(header), *rows]:
        print("|", " | ".join(map(str, row)), "|")
    print()


def short(problem: str) -> str:
    return problem[-2:].upper() if problem.startswith("detest") else problem


def lone_gains(summary: xr.Dataset) -> xr.DataArray:
    """The IWP's cost over each prior's, on each problem alone."""
    cost = analysis.cost_to_reach(summary, ACCURACY)
    iwp = cost.sel(prior="iwp", drop=True)
    return (iwp / cost).where(np.isfinite(iwp)).sel(prior=list(PRIORS))


def family_gains(summary: xr.Dataset) -> xr.DataArray:
    """In evaluations of f, with the interval. 0 if the prior fails, and NaN if it was not tried or the IWP fails."""
    families = members_of(summary)
    axes = {"method": list(METHODS), "problem": list(families), "prior": list(PRIORS), "part": ["mean", "low", "high"]}
    gains = xr.DataArray(np.nan, axes, list(axes))
    # Under names that the analysis does not know, a prior's steps weigh as the IWP's do.
    renamed = summary.assign_coords(prior=[PRIORS.get(prior, prior) for prior in summary.prior.values])
    for method in METHODS:
        for family, members in families.items():
            cells = renamed.sel({"method": [method], "problem": members})
            choice = Family(cells, members).choose(ACCURACY)
            for prior, name in PRIORS.items() if choice and np.isfinite(choice.iwp_cost) else ():
                if gain := choice.gains.get(name):
                    gains.loc[method, family, prior] = np.array([gain.mean, gain.low, gain.high])
                elif (cells.status.sel(prior=name) != 2).any():
                    gains.loc[method, family, prior] = 0
    return gains


def is_win(gains: xr.DataArray) -> xr.DataArray:
    return (gains.sel(part="mean") >= WIN) & (gains.sel(part="low") > 1)


def priors(gains: xr.DataArray, atlas: xr.DataArray) -> None:
    rows = []
    for method in METHODS:
        for prior, name in PRIORS.items():
            own = gains.sel({"method": method, "prior": prior}).dropna("problem", how="all")
            if not own.size:
                continue
            wins, mean = is_win(own), own.sel(part="mean")
            losses = (mean <= 1 / WIN) & (own.sel(part="high") < 1)
            kept = ""
            if method in atlas["method"]:
                before = atlas.sel({"method": method, "prior": prior}).reindex(problem=own.problem) >= WIN
                kept = f"{int((before & wins).sum())} of {int(before.sum())}"
            counts = len(own), int(wins.sum()), int(losses.sum())
            rows.append([f"`{method}`", name, f"{mean.median().item():.2f}", *counts, kept])
    show(["method", "prior", "median gain", "families", "wins", "losses", "wins in `atlas` that hold here"], rows)
    for (method, problem, prior), wins in is_win(gains).to_series().items():
        if wins or (prior == "ioup_jacobian" and problem in STIFF):
            print(method, PRIORS[prior], short(problem), gains.loc[method, problem, prior].values.round(2))


def verdicts(summary: xr.Dataset) -> None:
    """With the work in a step weighed."""
    advice = analysis.recommend(summary, ACCURACY, by="family").to_pandas()
    print(
        advice[["prior", "theta", "q", "method", "rtol", "cost", "gain", "gain_low", "gain_high"]].round(2).to_string()
    )


def ways_to_choose_theta(summary: xr.Dataset) -> None:
    iwp_works = (summary.scaled_error.sel(prior="iwp").isel(theta=0) < 0.2).variable
    rows = []
    for by in ("rmse", "held_out", "log_likelihood"):
        gain = analysis.advantage(analysis.at_best_theta(summary, by)).where(iwp_works).median(["q", "h"])
        rows.append([by, *(f"{gain.sel(prior=prior).median().item():.2f}" for prior in ("ioup", "matern"))])
    show(["θ by", "IOUP", "Matérn"], rows)


def baseline_cost(curve: xr.Dataset) -> float:
    """As for the filters: between the coarsest tolerance from which all finer ones suffice, and the next."""
    errors, costs = np.log(curve.scaled_error.values), np.log(curve.n_evaluations.values)
    enough = int(np.logical_and.accumulate(errors <= np.log(ACCURACY)).sum())
    pair = slice(enough - 1, enough + 1 if np.isfinite(errors[enough : enough + 1]).all() else enough)
    return float(np.exp(np.interp(np.log(ACCURACY), errors[pair], costs[pair]))) if enough else np.inf


def scipy(results: pipeline.Results) -> None:
    summary = results.summary.sel(prior=["iwp"])
    cost, baselines, rows = analysis.cost_to_reach(summary, ACCURACY).squeeze("prior"), results.baselines, []
    is_stiff = summary.family.isin(STIFF).values
    for kind, among in (("not stiff", ~is_stiff), ("stiff", is_stiff)):
        for method in METHODS[kind == "stiff" :]:
            ours, row = cost.sel({"method": method})[among], [kind, f"`{method}`"]
            for solver in baselines.solver.values:
                theirs = [baseline_cost(baselines.sel(problem=name, solver=solver)) for name in ours.problem.values]
                ratios = (ours / theirs).values[np.isfinite(ours.values) & np.isfinite(theirs)]
                row.append(f"{np.median(ratios):.2g} ({len(ratios)})" if len(ratios) else "–")
            rows.append(row)
    show(["problems", "IWP under", *baselines.solver.values], rows)


def picture(gains: xr.DataArray) -> None:
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    shown = [gains.sel({"method": method}).dropna("prior", how="all").transpose("prior", ...) for method in METHODS]
    panels = figure.subplots(len(shown), sharex=True, height_ratios=[len(own) for own in shown])
    for axes, own in zip(panels, shown, strict=True):
        values, low, high = np.moveaxis(own.values, -1, 0)
        image = axes.imshow(np.log2(values.clip(min=0.01)), cmap="RdBu", vmin=-2, vmax=2, aspect="auto")
        for (row, column), value in np.ndenumerate(values):
            if (value >= WIN and low[row, column] > 1) or (value <= 1 / WIN and high[row, column] < 1):
                text, colour = f"{value:.2g}" if value else "×", "black" if 0.4 < value < 2.5 else "white"
                axes.text(column, row, text, ha="center", va="center", fontsize=7, color=colour)
        axes.set_yticks(range(len(values)), [PRIORS[prior] for prior in own.prior.values])
        axes.set(ylabel=own["method"].item(), facecolor="#cccccc")
    panels[-1].set_xticks(range(gains.sizes["problem"]), map(short, gains.problem.values), rotation=90)
    bar = figure.colorbar(image, ax=panels, label="the IWP's cost over the prior's", extend="both", pad=0.01)
    bar.set_ticks(range(-2, 3), labels=["1/4", "1/2", "1", "2", "4"])
    figure.savefig(Path(__file__).with_name("images") / "families.png", dpi=110)


if __name__ == "__main__":
    families, atlas, detest = (pipeline.open_results(f"{name}.nc") for name in ("families", "atlas", "detest"))
    gains = family_gains(families.summary)
    priors(gains, lone_gains(atlas.summary))
    verdicts(families.summary)
    ways_to_choose_theta(detest.summary)
    scipy(families)
    picture(gains)

"""Prints the tables of findings.md, and draws its picture. Run it in the folder that holds atlas.nc and detest.nc."""

import itertools
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import pipeline
from pipeline import analysis

ACCURACY = 1e-6
PRIORS = {
    "ioup": "IOUP",
    "matern": "Matérn",
    "oscillator": "oscillator",
    "ioup_linear": "linear IOUP",
    "ioup_jacobian": "Jacobian IOUP",
}
STIFF = ["hires", "robertson", "oregonator", "relaxation", "pollution"]


def show(header: list[str], rows: list[list[object]]) -> None:
    for row in [header, ["---"] * len(header), *rows]:
        print("|", " | ".join(map(str, row)), "|")
    print()


def short(problem: str) -> str:
    return problem[-2:].upper() if problem.startswith("detest") else problem


def gains(summary: xr.Dataset) -> xr.DataArray:
    """The IWP's cost over each prior's, where the IWP reaches the accuracy and the prior was tried. 0 if it fails."""
    cost = analysis.cost_to_reach(summary, ACCURACY)
    tried = (summary.status != 2).any([axis for axis in summary.status.dims if axis not in cost.dims])
    iwp = cost.sel(prior="iwp", drop=True)
    return (iwp / cost).where(tried & np.isfinite(iwp)).drop_sel(prior="iwp")


def priors(by_setting: dict[str, xr.DataArray]) -> None:
    rows = []
    for setting, gain in by_setting.items():
        for prior in gain.prior.values:
            own = gain.sel(prior=prior).dropna("problem")
            counts = [own.size, int((own >= 1 / 0.9).sum()), int((own <= 0.9).sum())]
            large = " ".join(map(short, own.problem.values[own.values >= 1.5]))
            rows.append([setting, PRIORS[prior], f"{own.median().item():.2f}", *counts, large])
    show(["steps", "prior", "median gain", "problems", "wins", "losses", "gain of 1.5 or more"], rows)


def ways_to_choose_theta(summary: xr.Dataset) -> None:
    iwp_works = (summary.scaled_error.sel(prior="iwp").isel(theta=0) < 0.2).variable
    rows = []
    for by in ("rmse", "held_out", "log_likelihood"):
        gain = analysis.advantage(analysis.at_best_theta(summary, by)).where(iwp_works).median(["q", "h"])
        rows.append([by, *(f"{gain.sel(prior=prior).median().item():.2f}" for prior in ("ioup", "matern"))])
    show(["θ by", "IOUP", "Matérn"], rows)


def error_bars(problems: list[str]) -> None:
    rows = []
    for axis, steps in {"h": [0.05, 0.02, 0.01], "rtol": [1e-3, 1e-5, 1e-7]}.items():
        options = {"method": ["ek0", "ek1"], "calibration": ["mle", "dynamic"]}
        study = pipeline.Study(problem=problems, prior="iwp", q=[3, 5], trajectory_points=0, **options, **{axis: steps})
        summary = pipeline.run(study, f"error_bars_{axis}.nc").summary
        # Below the reference's own error, nothing can be said.
        usable = (summary.scaled_error < 0.2) & (summary.rmse > 10 * summary.reference_error)
        factors = np.sqrt(summary.chi2).where(usable)
        for method, calibration in itertools.product(*options.values()):
            own = factors.sel({"method": method, "calibration": calibration}).to_series().dropna()
            shares = [f"{cases.mean():.0%}" for cases in (own > 3, own.between(1 / 3, 3), own < 1 / 3)]
            rows.append([f"`{axis}`", f"`{method}`", f"`{calibration}`", *shares, f"{own.median():.2g}"])
    show(["steps", "method", "calibration", "too narrow", "about right", "too wide", "median error / std"], rows)


def baseline_cost(curve: xr.Dataset) -> float:
    """As for the filters: between the coarsest tolerance from which all finer ones suffice, and the next."""
    errors, costs = np.log(curve.scaled_error.values), np.log(curve.n_evaluations.values)
    enough = int(np.logical_and.accumulate(errors <= np.log(ACCURACY)).sum())
    pair = slice(enough - 1, enough + 1 if np.isfinite(errors[enough : enough + 1]).all() else enough)
    return float(np.exp(np.interp(np.log(ACCURACY), errors[pair], costs[pair]))) if enough else np.inf


def scipy(atlas: pipeline.Results) -> None:
    cost, baselines, rows = analysis.cost_to_reach(atlas.summary, ACCURACY), atlas.baselines, []
    is_stiff = cost.problem.isin(STIFF)
    for kind, among, method in (
        ("not stiff", ~is_stiff, "ek0"),
        ("not stiff", ~is_stiff, "ek1"),
        ("stiff", is_stiff, "ek1"),
    ):
        ours, row = cost.sel({"prior": "iwp", "method": method})[among], [kind, f"`{method}`"]
        for solver in baselines.solver.values:
            theirs = [baseline_cost(baselines.sel(problem=name, solver=solver)) for name in ours.problem.values]
            ratios = (ours / theirs).values[np.isfinite(ours.values) & np.isfinite(theirs)]
            row.append(
                f"{np.median(ratios):.2g} ({ratios.min():.2g}–{ratios.max():.2g}; {len(ratios)})"
                if len(ratios)
                else "–"
            )
        rows.append(row)
    show(["problems", "IWP under", *baselines.solver.values], rows)


def picture(gain: xr.DataArray) -> None:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    panels = figure.subplots(2, sharex=True)
    for axes, method in zip(panels, ("ek0", "ek1"), strict=True):
        values = gain.sel({"method": method}).transpose("prior", "problem").values
        image = axes.imshow(np.log2(values.clip(min=0.01)), cmap="RdBu", vmin=-2, vmax=2, aspect="auto")
        for (row, column), value in np.ndenumerate(values):
            if abs(np.log(max(value, 0.01))) >= -np.log(0.9):
                text, colour = f"{value:.2g}" if value else "×", "black" if 0.4 < value < 2.5 else "white"
                axes.text(column, row, text, ha="center", va="center", fontsize=7, color=colour)
        axes.set_yticks(range(len(values)), [PRIORS[prior] for prior in gain.prior.values])
        axes.set(ylabel=method, facecolor="#cccccc")
    panels[1].set_xticks(range(gain.sizes["problem"]), map(short, gain.problem.values), rotation=90)
    bar = figure.colorbar(image, ax=panels, label="the IWP's cost over the prior's", extend="both", pad=0.01)
    bar.set_ticks(range(-2, 3), labels=["1/4", "1/2", "1", "2", "4"])
    figure.savefig(Path(__file__).with_name("images") / "atlas.png", dpi=110)


if __name__ == "__main__":
    atlas, detest = pipeline.open_results("atlas.nc"), pipeline.open_results("detest.nc").summary
    adaptive = gains(atlas.summary)
    priors({"equal, `ek0`": gains(detest)} | {f"adaptive, `{m}`": adaptive.sel({"method": m}) for m in ("ek0", "ek1")})
    ways_to_choose_theta(detest)
    error_bars([name for name in detest.problem.values.tolist() if not name.startswith("detest_c")])
    scipy(atlas)
    picture(adaptive)

"""Comparing priors by what it costs to reach an accuracy, on each problem or on each family."""

import math
from typing import Any

import pandas as pd
import xarray as xr

from filters._internal import positive_number
from pipeline.analysis._cube import described, setting_axes, step_axis, without_parameters
from pipeline.analysis._curves import Curves, with_every_axis
from pipeline.analysis._families import Family, members_of
from pipeline.analysis._joined import as_one_grid, on_own_grids
from pipeline.analysis._ranking import SCALED

DEFAULT_ACCURACY = 1e-6


@on_own_grids
def cost_to_reach(summary: xr.Dataset, accuracy: float = DEFAULT_ACCURACY) -> xr.DataArray:
    """Over `problem`, `prior` and any swept `method`: the evaluations of f for a scaled error of `accuracy`.

    It is read off the work-precision curve between two neighbouring h or rtol, at the best q and options, with each
    theta chosen on the other steps. A cell counts only if the finer ones reach the accuracy too. It is infinite
    where none does.
    """
    cost = Curves(summary).reach(positive_number("accuracy", accuracy)).cost
    cost = cost.min([axis for axis in cost.dims if axis not in ("problem", "prior", "method")])
    return described(cost, "cost", f"evaluations of f to reach {accuracy:g} in {measure_of(summary)}")


def recommend(summary: xr.Dataset, accuracy: float = DEFAULT_ACCURACY, by: str = "problem") -> xr.Dataset:
    """Over `problem`: a cell that reaches the accuracy, with its `cost` and the best IWP's, as in `cost_to_reach`.

    It is the IWP's unless another prior saves a tenth. Priors and methods are weighed by the work in a step.
    Where `reached` is false, the labels are missing and the cost is infinite.

    With `by="family"` it is over `family`: one cell for nine members in ten, and costs are geometric means. Half the
    members choose, and the others measure the `gain` over the best IWP, with the 90% interval from `gain_low` to
    `gain_high`. The IWP, whose gain is 1, stands unless that interval is above 1 too. `share_reached` is of the
    `n_members` that have a reference; `n_unreferenced` counts the rest.
    """
    if by not in ("problem", "family"):
        raise ValueError(f'by: expected "problem" or "family", received {by!r}.')
    answer = (_by_problem if by == "problem" else _by_family)(summary, positive_number("accuracy", accuracy))
    return answer.assign_attrs(accuracy=accuracy, measure=measure_of(summary))


@on_own_grids
def _by_problem(summary: xr.Dataset, accuracy: float) -> xr.Dataset:
    curves = Curves(summary)
    wanted = ["prior", "theta", *curves.settings, curves.step_axis, "cost", "iwp_cost", "reached"]
    return curves.choose(accuracy)[wanted]


def _by_family(summary: xr.Dataset, accuracy: float) -> xr.Dataset:
    summary = with_every_axis(as_one_grid(without_parameters(summary)))
    steps, names = step_axis(summary), members_of(summary)
    axes = ["prior", "theta", *(axis for axis in setting_axes(summary) if axis != steps), steps]
    families = [Family(summary, members) for members in names.values()]
    rows = [dict.fromkeys(axes, math.nan) | _row(family, accuracy) for family in families]
    flags = {
        "n_members": ("family", [len(family.judged) for family in families]),
        "n_unreferenced": ("family", [len(family.unjudged) for family in families]),
    }
    # pandas keeps a NaN among words, which NumPy would spell out.
    columns = {name: ("family", column.to_numpy()) for name, column in pd.DataFrame(rows).items()}
    return xr.Dataset(columns, {"family": list(names), **flags})


def _row(family: Family, accuracy: float) -> dict[str, Any]:
    choice = family.choose(accuracy)
    reached = choice.reached if choice else family.most_reached(accuracy)
    return {
        **(choice.labels if choice else {}),
        "cost": choice.cost if choice else math.inf,
        "iwp_cost": choice.iwp_cost if choice else math.inf,
        "reached": bool(choice),
        "share_reached": len(reached) / len(family.judged) if family.judged else math.nan,
        "gain": choice.gain.mean if choice else math.nan,
        "gain_low": choice.gain.low if choice else math.nan,
        "gain_high": choice.gain.high if choice else math.nan,
    }


def measure_of(summary: xr.Dataset) -> str:
    return SCALED if SCALED in summary else f"rmse / reference_scale, since there is no {SCALED}"

"""The summary as a tidy CSV file: one row a cell."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from pipeline._cells.status import Status
from pipeline._store.format.layout import STUDY_FACTS
from pipeline._views.output_path import writing_beside

if TYPE_CHECKING:
    from pipeline._api.results import Results

# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(results: Results, path: str | os.PathLike[str]) -> None:
    summary = results.summary.drop_vars(STUDY_FACTS, errors="ignore")
    with (
        writing_beside(results, path) as temporary,
        temporary.open("w", encoding="utf-8", newline="") as file,
    ):
        # A problem at a time, so that a million rows are never in memory together.
        for i in range(summary.sizes["problem"]):
            _rows(summary.isel(problem=[i])).to_csv(file, header=i == 0, index=False, lineterminator="\n")


def _rows(cells: xr.Dataset) -> pd.DataFrame:
    axes = list(cells.status.dims)
    texts = {
        name: (labels.dims, [_as_text(label) for label in labels.values])
        for name, labels in cells.coords.items()
        if labels.dtype.kind in "OUT"
    }
    rows = cells.assign_coords(texts).to_dataframe(axes).reset_index()
    rows["status"] = np.array([status.name.lower() for status in Status])[rows["status"]]
    parameters = [name for name in cells.coords if name not in axes]
    first = [axes[0], *parameters, *axes[1:], "status"]
    return rows[[*first, *(name for name in rows if name not in first)]].rename(columns=_as_text)


def _as_text(text: str) -> str:
    return f"'{text}" if text.lstrip(" ").startswith(_FORMULA_STARTS) else text

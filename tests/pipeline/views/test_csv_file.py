import csv

import numpy as np
import pandas as pd
import pytest
from synthetic import DIVERGED, Results, mark, summary

from pipeline._views.csv_file import write_csv
from pipeline._views.report import write_report


def test_each_cell_is_one_row_with_its_values(tmp_path):
    cells = summary(problem=["a", "b"], smooth=[False, True]).assign_coords(mu=("problem", [1.0, 5.0]))
    write_csv(Results(mark(cells, DIVERGED, problem="b", q=3)), tmp_path / "cells.csv")
    table = pd.read_csv(tmp_path / "cells.csv")
    assert list(table)[:9] == ["problem", "mu", "prior", "theta", "q", "h", "smooth", "status", "rmse"]
    read = table.set_index(list(cells.status.dims)).to_xarray().reindex_like(cells)
    np.testing.assert_allclose(read.rmse, cells.rmse, rtol=1e-12)
    np.testing.assert_array_equal(read.status == "diverged", cells.status == DIVERGED)
    assert len(table) == cells.status.size


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", ' =HYPERLINK("a,b")'])
def test_a_name_is_never_a_formula(tmp_path, name):
    write_csv(Results(summary(problem=[name])), tmp_path / "cells.csv")
    with (tmp_path / "cells.csv").open(newline="") as file:
        row = next(csv.DictReader(file))
    assert row["problem"] == f"'{name}"
    assert row["theta"] == "-8.0"


@pytest.mark.parametrize("write", [write_csv, write_report])
def test_a_view_never_replaces_results(results, bare_results, write):
    for target in (results.path, bare_results.path):
        before = target.read_bytes()
        with pytest.raises(ValueError, match="is a results file"):
            write(results, target)
        assert target.read_bytes() == before

"""`odesweep run paper`, read by plain xarray, against values computed in 100-digit arithmetic."""

import json
from pathlib import Path

import pytest
import xarray as xr
from sweeping import OK, odesweep

EXPERIMENTS = json.loads((Path(__file__).parents[2] / "expected" / "paper.json").read_text())


def test_the_papers_five_experiments(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = odesweep("run", "paper", "--no-report")
    assert outcome.status == 0, outcome.err
    assert [path.name for path in tmp_path.iterdir()] == ["paper.nc"]

    summary = xr.load_dataset("paper.nc")
    assert len(EXPERIMENTS) == 5
    for experiment in EXPERIMENTS:
        assert experiment["problem"] in outcome.out
        cells = summary.sel({axis: experiment[axis] for axis in ("problem", "theta", "q", "h")})
        for prior in ("iwp", "ioup"):
            cell = cells.sel(prior=prior)
            assert cell.status == OK
            assert {name: cell[name].item() for name in experiment[prior]} == pytest.approx(experiment[prior], rel=1e-5)
        assert cells.rmse.sel(prior=["iwp", "ioup"]).idxmin("prior") == experiment["lower_rmse"]

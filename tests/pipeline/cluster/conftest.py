import pytest
from stand_ins import StandIns
from sweeping import small

from pipeline import run
from pipeline._sweep import batches


@pytest.fixture(scope="session")
def straight(tmp_path_factory):
    return run(small(), tmp_path_factory.mktemp("straight") / "small.nc", workers=1).path


@pytest.fixture
def tiny_batches(monkeypatch):
    monkeypatch.setattr(batches, "_MOST_BYTES", 2000)


@pytest.fixture
def commands(tmp_path, monkeypatch):
    return StandIns(tmp_path / "bin", monkeypatch)

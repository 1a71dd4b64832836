import pytest
from stand_ins import StandIns

from pipeline._sweep import batches


@pytest.fixture
def tiny_batches(monkeypatch):
    monkeypatch.setattr(batches, "_MOST_BYTES", 2000)


@pytest.fixture
def commands(tmp_path, monkeypatch):
    return StandIns(tmp_path / "bin", monkeypatch)

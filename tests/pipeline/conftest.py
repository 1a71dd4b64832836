import pytest
from sweeping import small

from pipeline import run


@pytest.fixture(scope="session")
def straight(tmp_path_factory):
    """The file of `small()`, solved in one go. Copy it before changing it."""
    return run(small(), tmp_path_factory.mktemp("straight") / "small.nc", workers=1).path

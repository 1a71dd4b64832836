import pytest
from sbml_files import document

from filters import Problem


@pytest.fixture
def read(tmp_path):
    """The problem, from the parts of a model or from a whole file."""

    def read(*parts, span=(0, 2), params=None, initial=None, **more):
        whole = parts[0] if isinstance(parts[0], bytes) or parts[0].startswith("<?") else document(*parts, **more)
        (tmp_path / "model.xml").write_bytes(whole if isinstance(whole, bytes) else whole.encode())
        return Problem.from_sbml(tmp_path / "model.xml", span, params, initial)

    return read

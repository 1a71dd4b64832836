import numpy as np
import pytest

from filters import IWP, Problem, solve
from pipeline import Study, run


@pytest.mark.parametrize("unit", [1, 1e-9, 1e-20, 1e12])
def test_each_component_that_moves_counts_against_its_own_range(tmp_path, unit):
    problem = Problem.from_equations(f"a' = -a/10; b' = {unit}*cos(5*t); k' = 0", {"a": 1, "b": 0, "k": 3}, (0, 10))
    stored = run(Study(problem=problem, prior="iwp", q=4, h=0.1), tmp_path / "a.nc").summary
    post = solve(problem, IWP(4), 0.1)
    exact = np.c_[np.exp(-post.t / 10), unit * np.sin(5 * post.t) / 5]
    errors = (post.mean[:, :2] - exact)[1:] / [-np.expm1(-1), 0.4 * unit]
    assert stored.scaled_error.item() == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-3)

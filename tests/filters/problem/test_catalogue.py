import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose

from filters import Problem, problems


@pytest.mark.parametrize("case", [c for c in textbook.expected("detest") if "equations" in c], ids=lambda c: c["name"])
def test_detest_problems_are_the_published_ones(case):
    ours = problems.get(case["name"])
    published = Problem.from_equations(case["equations"], case["initial"], case["t_span"])
    assert (ours.components, ours.order, ours.t_span) == (
        published.components,
        published.order,
        published.t_span,
    )
    assert_allclose(ours.x0, published.x0, rtol=1e-15)
    state = np.random.default_rng(0).uniform(0.5, 2, ours.x0.size)
    assert_allclose(ours._field.function()(0.7, state), published._field.function()(0.7, state), atol=1e-14)


@pytest.mark.parametrize("name", ["prothero_robinson", "stiff_van_der_pol", "stiff_decay_chain", "reaction_diffusion"])
def test_stiffness_sets_the_fastest_rate(name):
    problem = problems.get(name, stiffness=1e4)
    eigenvalues = np.linalg.eigvals(problem._field.jacobian()(0, problem.x0).toarray())
    assert 0.9e4 < -eigenvalues.real.min() < 10e4


def test_names_and_parameters():
    assert problems.get(" Van_Der_Pol", mu=5).params == {"mu": 5}
    assert problems.get("reaction_diffusion", size=7.0).dimension == 7
    assert all(problems.describe(name) for name in problems.names())
    with pytest.raises(ValueError, match=r"'lorentz'\. Did you mean 'lorenz'"):
        problems.get("lorentz")
    with pytest.raises(ValueError, match=r"'nu'\. Did you mean 'mu'"):
        problems.get("van_der_pol", nu=1)
    with pytest.raises(ValueError, match=r"^size:"):
        problems.get("reaction_diffusion", size=10**9)

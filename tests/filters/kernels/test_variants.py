"""Each specialised variant gives the general one's bits."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from filters import IOUP, IWP, Matern, Oscillator, Problem, problems, solve
from filters._kernels import variants
from filters._kernels.variants import Variant
from filters._solver.passes import adaptive as adaptive_passes
from filters._solver.passes import common as passes
from filters._solver.passes import fixed_step as equal_passes

THETAS = np.linspace(-3, 0, 11)
PROBLEM = problems.get("lotka_volterra")


@pytest.fixture
def ran(monkeypatch):
    """The variants that are called, in order."""
    found = []

    def spy(module, name):
        kernel_for = getattr(module, name)

        monkeypatch.setattr(module, name, lambda variant: found.append(variant) or kernel_for(variant))

    spy(equal_passes, "fixed_step_kernel")
    spy(adaptive_passes, "adaptive_kernel")
    return found


@pytest.fixture
def check(ran, monkeypatch):
    def compare(variant, *arguments, **options):
        general = Variant(0, False, variant.follows)
        special = solve(*arguments, **options)
        assert set(ran) == {variant}
        ran.clear()
        monkeypatch.setattr(passes, "choose_variant", lambda *_, **__: general)
        plain = solve(*arguments, **options)
        assert set(ran) == {general}
        assert np.isfinite(plain.mean).all()
        for name in ("mean", "std", "sigma2", "log_likelihood"):
            assert_array_equal(getattr(special, name), getattr(plain, name))

    return compare


@pytest.mark.parametrize("size", variants._SMALL)
@pytest.mark.parametrize("prior", [IOUP, Matern])
@pytest.mark.parametrize("options", [{}, {"calibration": "dynamic"}, {"method": "ek1_diagonal"}, {"noise": 1e-6}])
def test_a_small_state(check, size, prior, options):
    check(Variant(size, False, False), PROBLEM, prior(size - 1, THETAS), 0.01, **options)


@pytest.mark.parametrize("follows", [False, True])
@pytest.mark.parametrize("steps", [{"h": 0.05}, {"h": 0.05, "smooth": True}, {"rtol": 1e-4}])
def test_a_cell_alone(check, follows, steps):
    prior = IOUP(4, rate="jacobian") if follows else IWP(4)
    check(Variant(0, True, follows), PROBLEM, prior, method="ek1", **steps)


@pytest.mark.parametrize("prior", [IOUP, Matern, Oscillator])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"calibration": "mle"},
        {"init": "zero", "noise": 1e-20},
        {"max_steps": 300},
        {"times": [0, 20]},
        {"times": [3, 7]},
        {"smooth": True},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:With calibration")
def test_the_last_cells_of_a_pack_go_on_alone(ran, monkeypatch, prior, options):
    monkeypatch.setattr(adaptive_passes, "_MOST_STEPS", 4)
    equations = [f"x{i}'' = (t > 9) - x{i} - x{(i + 1) % 5}^3/9" for i in range(5)]
    start = {f"x{i}{prime}": i / 9 for i in range(5) for prime in ("", "'")}
    arguments = Problem.from_equations(equations, start, (0, 20)), prior(4, -np.geomspace(8, 0.1, 11))
    parted = solve(*arguments, rtol=1e-3, method="ek1", **options)
    keeps_states = options.get("smooth")
    assert any(variant.alone for variant in ran) != bool(keeps_states)
    monkeypatch.setattr(adaptive_passes, "is_quicker_alone", lambda *_: False)
    together = solve(*arguments, rtol=1e-3, method="ek1", **options)
    assert together.n_steps.min() > 20
    for name in ("t", "mean", "std", "sigma2", "log_likelihood", "n_steps", "n_rejected", "gave_up"):
        assert_array_equal(getattr(parted, name), getattr(together, name))

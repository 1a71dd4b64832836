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


@pytest.mark.parametrize(
    ("members", "events"), [(None, []), (None, [{"at": 2, "set": {"x3": "2*x3"}}]), ({"k": np.linspace(1, 2, 9)}, [])]
)
@pytest.mark.parametrize("prior", [IWP(5), IOUP(5, -0.5)], ids=["IWP", "IOUP"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"init": "zero", "noise": 1e-20},
        {"times": [1, 3]},
        {"times": [1, 3], "smooth": "local", "calibration": "checked"},
        {"times": [1, 3], "smooth": True},
    ],
    ids=str,
)
def test_the_usual_blocks(ran, monkeypatch, members, events, prior, options):
    equations = [f"x{i}' = k*x{(i + 1) % 11} - x{i}*(1 + x{3 * i % 11})" for i in range(11)]
    start = {f"x{i}": i / 9 for i in range(11)}
    problem = Problem.from_equations(equations, start, (0, 4), params={"k": 1}, events=events)
    special = solve(problem, prior, rtol=1e-4, method="ek1_block", params=members, **options)
    assert set(ran) == {Variant(variants._USUAL, members is None, False, True, bool(events))}
    monkeypatch.setattr(passes, "choose_variant", lambda *_, **__: Variant(0, False, False, True))
    plain = solve(problem, prior, rtol=1e-4, method="ek1_block", params=members, **options)
    assert not np.any(plain.diverged)
    for name in ("t", "mean", "std", "log_likelihood"):
        assert_array_equal(getattr(special, name), getattr(plain, name))

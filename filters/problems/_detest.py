"""The DETEST set: Hull, Enright, Fellen and Sedgwick, SIAM J. Numer. Anal. 9 (1972), 603–637."""

import math
from typing import Any

from filters.problems._entry import Entry, chain, chain_solution, entry, numbered, orbit

_END = 20


def _heat(size: int) -> Entry:
    right_sides = [f"-2*x{i}" + "".join(f" + x{j}" for j in (i - 1, i + 1) if 0 <= j < size) for i in range(size)]
    return numbered(f"Heat equation on {size} points", right_sides, [1], _END)


def _second_order(description: str, right_side: str, x: float, slope: float, **more: Any) -> Entry:
    return entry(description, f"x'' = {right_side}", {"x": x, "x'": slope}, _END, **more)


def _outer_planets() -> Entry:
    """Thirty first-order equations: the positions of five planets about the sun, then their velocities."""
    gravity, sun = 2.95912208286, 1.00000597682
    masses = [0.000954786104043, 0.000285583733151, 4.37273164546e-05, 5.17759138449e-05, 2.77777777778e-06]
    start = [
        *(3.42947415189, 3.35386959711, 1.35494901715),
        *(6.6414554255, 5.97156957878, 2.18231499728),
        *(11.2630437207, 14.6952576794, 6.27960525067),
        *(-30.1552268759, 1.65699966404, 1.43785752721),
        *(-21.123835338, 28.4465098142, 15.3882659679),
        *(-0.557160570446, 0.505696783289, 0.230578543901),
        *(-0.415570776342, 0.365682722812, 0.169143213293),
        *(-0.325325669158, 0.189706021964, 0.087726532278),
        *(-0.024047625417, -0.287659532608, -0.117219543175),
        *(-0.176860753121, -0.216393453025, -0.014864789309),
    ]

    def pull(axis: int, planet: int, origin: int | None = None) -> str:
        """One coordinate of r/|r|³, for the r from the sun, or from another planet, to this one."""
        r = [f"x{3 * planet + i}" if origin is None else f"(x{3 * planet + i} - x{3 * origin + i})" for i in range(3)]
        return f"{r[axis]}/({r[0]}^2 + {r[1]}^2 + {r[2]}^2)^1.5"

    def acceleration(j: int, axis: int) -> str:
        others = (f"{masses[k]}*({pull(axis, k, j)} - {pull(axis, k)})" for k in range(5) if k != j)
        return f"{gravity}*(-({sun} + {masses[j]})*{pull(axis, j)} + {' + '.join(others)})"

    right_sides = [f"x{15 + i}" for i in range(15)] + [acceleration(j, axis) for j in range(5) for axis in range(3)]
    return numbered("The five outer planets", right_sides, start, _END)


_POISSON = [f"t^{i}*exp(-t)/{math.factorial(i)}" for i in range(9)]
_RADIUS = "sqrt(x0^2 + x1^2)"

_BY_LABEL = {
    "a1": numbered("Exponential decay", ["-x0"], [1], _END, solution="exp(-t)"),
    "a2": numbered("Cubic decay", ["-x0^3/2"], [1], _END, solution="1/sqrt(1 + t)"),
    "a3": numbered("Oscillating growth rate", ["x0*cos(t)"], [1], _END, solution="exp(sin(t))"),
    "a4": numbered("Logistic curve", ["x0/4*(1 - x0/20)"], [1], _END, solution="20/(1 + 19*exp(-t/4))"),
    "a5": numbered("Spiral", ["(x0 - t)/(x0 + t)"], [4], _END),
    "b1": numbered("Two populations in conflict", ["2*(x0 - x0*x1)", "-(x1 - x0*x1)"], [1, 3], _END),
    "b2": numbered(
        "Linear chemical reaction",
        ["-x0 + x1", "x0 - 2*x1 + x2", "x1 - x2"],
        [2, 0, 1],
        _END,
        solution=["1 + exp(-t)/2 + exp(-3*t)/2", "1 - exp(-3*t)", "1 - exp(-t)/2 + exp(-3*t)/2"],
    ),
    "b3": numbered("Nonlinear chemical reaction", ["-x0", "x0 - x1^2", "x1^2"], [1], _END),
    "b4": numbered(
        "Curve on a torus",
        [f"-x1 - x0*x2/{_RADIUS}", f"x0 - x1*x2/{_RADIUS}", f"x0/{_RADIUS}"],
        [3],
        _END,
        solution=["(2 + cos(t))*cos(t)", "(2 + cos(t))*sin(t)", "sin(t)"],
    ),
    "b5": numbered("Euler's rigid body", ["x1*x2", "-x0*x2", "-0.51*x0*x1"], [0, 1, 1], _END),
    "c1": numbered(
        "Decay chain with equal rates",
        chain([1] * 9),
        [1],
        _END,
        solution=[*_POISSON, " - ".join(["1", *_POISSON])],
    ),
    "c2": numbered("Decay chain with rates 1 to 9", chain(range(1, 10)), [1], _END, solution=chain_solution(10, "t")),
    "c3": _heat(10),
    "c4": _heat(51),
    "c5": _outer_planets(),
    **{f"d{i + 1}": orbit(eccentricity, _END) for i, eccentricity in enumerate([0.1, 0.3, 0.5, 0.7, 0.9])},
    "e1": _second_order(
        "Bessel's equation of order 1/2",
        "-(x'/(t + 1) + (1 - 0.25/(t + 1)^2)*x)",
        0.6713967071418031,
        0.09540051444747458,
        solution="sqrt(2/(pi*(t + 1)))*sin(t + 1)",
    ),
    "e2": _second_order("Van der Pol oscillator", "(1 - x^2)*x' - x", 2, 0),
    "e3": _second_order("Forced Duffing oscillator", "x^3/6 - x + 2*sin(2.78535*t)", 0, 0),
    "e4": _second_order("Fall with drag", "0.032 - 0.4*x'^2", 30, 0, solution="30 + log(cosh(sqrt(0.032*0.4)*t))/0.4"),
    "e5": _second_order(
        "Pursuit curve", "sqrt(1 + x'^2)/(25 - t)", 0, 0, solution="-12.5*log1p(-t/25) + (t^2 - 50*t)/100"
    ),
}

ENTRIES = {f"detest_{label}": found for label, found in _BY_LABEL.items()}

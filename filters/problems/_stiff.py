"""Stiff problems. In each, the fastest rate is of the order of the parameter `stiffness`."""

from filters._input.checks import whole_number
from filters._input.limits import MAX_COMPONENTS
from filters._problem.problem import Problem
from filters.problems._entry import Entry, chain, chain_solution, entry, numbered


def _reaction_diffusion(size: int = 20) -> Problem:
    """u_t = D·u_xx + u(1 − u) on `size` cells with closed ends. `stiffness` is 4D/Δx², whatever the size."""
    size = whole_number("size", size, 2, MAX_COMPONENTS)
    equations = [
        f"u{i}' = stiffness/4*(u{max(i - 1, 0)} - 2*u{i} + u{min(i + 1, size - 1)}) + u{i}*(1 - u{i})"
        for i in range(size)
    ]
    front = {f"u{i}": f"1/(1 + exp(30*{i + 0.5}/{size} - 10))" for i in range(size)}
    return Problem.from_equations(equations, front, (0, 2), {"stiffness": 100})


ENTRIES = {
    "prothero_robinson": entry(
        "Prothero–Robinson: a fast pull towards sin(t)",
        "x' = -stiffness*(x - sin(t)) + cos(t)",
        {"x": 0},
        10,
        params={"stiffness": 100},
        solution="sin(t)",
    ),
    "stiff_van_der_pol": entry(
        "Van der Pol relaxation oscillator, in Liénard's form",
        # With y = x′ instead, y has spikes as tall as the stiffness, which swamp every measure of error.
        ["x' = stiffness*(y + x - x^3/3)", "y' = -x"],
        {"x": 2, "y": "2/3"},
        2,
        params={"stiffness": 100},
    ),
    "stiff_decay_chain": numbered(
        "The decay chain, with every rate times the stiffness",
        chain([f"{rate}*stiffness" for rate in range(1, 10)]),
        [1],
        10,
        params={"stiffness": 10},
        solution=chain_solution(10, "stiffness*t"),
    ),
    "reaction_diffusion": Entry("Fisher–KPP front on `size` cells", _reaction_diffusion),
}

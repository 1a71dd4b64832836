"""The five problems of Magnani, Kersting, Schober and Hennig (2017), and other textbook ones."""

from filters.problems._entry import chain, chain_solution, entry, numbered, orbit

ENTRIES = {
    "growth": entry("Exponential growth, x' = x", "x' = x", {"x": 1}, 10, solution="exp(t)"),
    "decay": entry("Exponential decay, x' = -x", "x' = -x", {"x": 1}, 10, solution="exp(-t)"),
    "orbit": orbit(0.1, 10),
    "van_der_pol": entry(
        "Van der Pol oscillator", "x'' = mu*(1 - x^2)*x' - x", {"x": 0, "x'": 1}, 10, params={"mu": 1}
    ),
    "decay_chain": numbered(
        "Radioactive decay chain with rates 1 to 9",
        chain(range(1, 10)),
        [1],
        10,
        solution=chain_solution(10, "t"),
    ),
    "logistic": entry(
        "Logistic growth", "x' = r*x*(1 - x)", {"x": 0.1}, 2, params={"r": 3}, solution="1/(1 + 9*exp(-r*t))"
    ),
    "lotka_volterra": entry(
        "Lotka–Volterra predators and prey",
        ["prey' = alpha*prey - beta*prey*predator", "predator' = delta*prey*predator - gamma*predator"],
        {"prey": 1, "predator": 1},
        10,
        params={"alpha": 1.5, "beta": 1, "gamma": 3, "delta": 1},
    ),
    "fitzhugh_nagumo": entry(
        "FitzHugh–Nagumo neuron",
        ["V' = c*(V - V^3/3 + R)", "R' = -(V - a + b*R)/c"],
        {"V": -1, "R": 1},
        20,
        params={"a": 0.2, "b": 0.2, "c": 3},
    ),
    "lorenz": entry(
        "Lorenz attractor, chaotic",
        ["x' = sigma*(y - x)", "y' = x*(rho - z) - y", "z' = x*y - beta*z"],
        {"x": 1, "y": 1, "z": 1},
        10,
        params={"sigma": 10, "rho": 28, "beta": 8 / 3},
    ),
}

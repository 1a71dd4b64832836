"""Problems that need adaptive steps.

Six are from the Test Set for IVP Solvers (Mazzia and Magherini, University of Bari). The Arenstorf orbit and the
Brusselator are as in Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I.
"""

from filters.problems._entry import Entry, entry

# Rate constant, reactants → products. Concentrations are in ppm, and time is in minutes.
_SMOG = [
    (0.35, "NO2", "NO + O3P"),
    (26.6, "NO + O3", "NO2"),
    (12300, "HO2 + NO", "NO2 + OH"),
    (0.00086, "HCHO", "HO2 + HO2 + CO"),
    (0.00082, "HCHO", "CO"),
    (15000, "HCHO + OH", "HO2 + CO"),
    (0.00013, "ALD", "MEO2 + HO2 + CO"),
    (24000, "ALD + OH", "C2O3"),
    (16500, "C2O3 + NO", "NO2 + MEO2 + CO2"),
    (9000, "C2O3 + NO2", "PAN"),
    (0.022, "PAN", "C2O3 + NO2"),
    (12000, "MEO2 + NO", "CH3O + NO2"),
    (1.88, "CH3O", "HCHO + HO2"),
    (16300, "NO2 + OH", "HNO3"),
    (4.8e6, "O3P", "O3"),
    (0.00035, "O3", "O1D"),
    (0.0175, "O3", "O3P"),
    (1e8, "O1D", "OH + OH"),
    (4.44e11, "O1D", "O3P"),
    (1240, "SO2 + OH", "SO4 + HO2"),
    (2.1, "NO3", "NO"),
    (5.78, "NO3", "NO2 + O3P"),
    (0.0474, "NO2 + O3", "NO3"),
    (1780, "NO3 + NO2", "N2O5"),
    (3.12, "N2O5", "NO3 + NO2"),
]
# The Test Set numbers them y1 to y20 in this order.
_SPECIES = "NO2 NO O3P O3 HO2 OH HCHO CO ALD MEO2 C2O3 CO2 PAN CH3O HNO3 O1D SO2 SO4 NO3 N2O5"
_AIR = {"NO": 0.2, "O3": 0.04, "HCHO": 0.1, "CO": 0.3, "ALD": 0.01, "SO2": 0.007}

# Mass, position and velocity.
_STARS = [
    (1, (3, 3), (0, 0)),
    (2, (3, -3), (0, 0)),
    (3, (-1, 2), (0, 0)),
    (4, (-3, 0), (0, -1.25)),
    (5, (2, 0), (0, 1)),
    (6, (-2, -4), (1.75, 0)),
    (7, (2, 4), (-1.5, 0)),
]


def _pollution() -> Entry:
    """By mass action: a reaction runs at its constant times the concentration of each reactant."""
    names = {species: f"y{i}" for i, species in enumerate(_SPECIES.split(), start=1)}
    sides = dict.fromkeys(names.values(), "")
    for constant, reactants, products in _SMOG:
        used, made = ([names[species] for species in side.split(" + ")] for side in (reactants, products))
        for sign, changed in (("-", used), ("+", made)):
            for name in changed:
                sides[name] += f" {sign} {constant}*{'*'.join(used)}"
    equations = [f"{name}' ={side}" for name, side in sides.items()]
    initial = {name: _AIR.get(species, 0) for species, name in names.items()}
    return entry("Air pollution: 25 reactions of 20 species (IVP Test Set)", equations, initial, 60)


def _pleiades() -> Entry:
    stars, equations, initial = dict(enumerate(_STARS, start=1)), [], dict[str, float]()

    def cubed_distance(i: int, j: int) -> str:
        i, j = sorted((i, j))
        return f"((x{i} - x{j})^2 + (y{i} - y{j})^2)^1.5"

    for number, axis in enumerate("xy"):
        for i, (_, position, velocity) in stars.items():
            pulls = (
                f"{mass}*({axis}{j} - {axis}{i})/{cubed_distance(i, j)}" for j, (mass, *_) in stars.items() if j != i
            )
            equations.append(f"{axis}{i}'' = {' + '.join(pulls)}")
            initial |= {f"{axis}{i}": position[number], f"{axis}{i}'": velocity[number]}
    return entry("Seven stars in a plane, with near collisions (IVP Test Set)", equations, initial, 3)


_EARTH, _MOON = "((x + mu)^2 + y^2)^1.5", "((x - 1 + mu)^2 + y^2)^1.5"

ENTRIES = {
    "robertson": entry(
        "Robertson's kinetics, over eleven decades of time (IVP Test Set)",
        ["y1' = -0.04*y1 + 1e4*y2*y3", "y2' = 0.04*y1 - 1e4*y2*y3 - 3e7*y2^2", "y3' = 3e7*y2^2"],
        {"y1": 1, "y2": 0, "y3": 0},
        1e11,
    ),
    "hires": entry(
        "A plant's response to light, in eight reactants (IVP Test Set)",
        [
            "y1' = -1.71*y1 + 0.43*y2 + 8.32*y3 + 0.0007",
            "y2' = 1.71*y1 - 8.75*y2",
            "y3' = -10.03*y3 + 0.43*y4 + 0.035*y5",
            "y4' = 8.32*y2 + 1.71*y3 - 1.12*y4",
            "y5' = -1.745*y5 + 0.43*y6 + 0.43*y7",
            "y6' = -280*y6*y8 + 0.69*y4 + 1.71*y5 - 0.43*y6 + 0.69*y7",
            "y7' = 280*y6*y8 - 1.81*y7",
            "y8' = -280*y6*y8 + 1.81*y7",
        ],
        {"y1": 1, **{f"y{i}": 0 for i in range(2, 8)}, "y8": 0.0057},
        321.8122,
    ),
    "oregonator": entry(
        "The Belousov–Zhabotinsky reaction (IVP Test Set)",
        ["y1' = 77.27*(y2 + y1*(1 - 8.375e-6*y1 - y2))", "y2' = (y3 - (1 + y1)*y2)/77.27", "y3' = 0.161*(y1 - y3)"],
        {"y1": 1, "y2": 2, "y3": 3},
        360,
    ),
    "relaxation": entry(
        "Van der Pol relaxation oscillator with ε = 1e-6 (IVP Test Set)",
        ["y1' = y2", "y2' = ((1 - y1^2)*y2 - y1)/1e-6"],
        {"y1": 2, "y2": 0},
        2,
    ),
    "pollution": _pollution(),
    "arenstorf": entry(
        "One period of Arenstorf's orbit round the earth and the moon (Hairer, Nørsett and Wanner)",
        [
            f"x'' = x + 2*y' - (1 - mu)*(x + mu)/{_EARTH} - mu*(x - 1 + mu)/{_MOON}",
            f"y'' = y - 2*x' - (1 - mu)*y/{_EARTH} - mu*y/{_MOON}",
        ],
        {"x": 0.994, "y": 0, "x'": 0, "y'": -2.0015851063790824},
        17.065216560157964,
        params={"mu": 0.012277471},
    ),
    "pleiades": _pleiades(),
    "brusselator": entry(
        "The Brusselator, a chemical oscillator (Hairer, Nørsett and Wanner)",
        ["y1' = 1 + y1^2*y2 - 4*y1", "y2' = 3*y1 - y1^2*y2"],
        {"y1": 1.5, "y2": 3},
        20,
    ),
}

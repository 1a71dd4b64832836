"""The time to read an SBML model and compile its f and Jacobian, and how that grows with the file."""

import tempfile
import time
from pathlib import Path

import libsbml

from filters import Problem


def write_network(path: Path, size: int) -> None:
    """Species in a growing cell. Each binds a second and is turned over by a third, through a function."""
    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel()
    cell, growth, law = model.createCompartment(), model.createRateRule(), model.createFunctionDefinition()
    cell.setId("cell"), cell.setSize(1), cell.setConstant(False)
    growth.setVariable("cell"), growth.setMath(libsbml.parseL3Formula("cell/100"))
    law.setId("hill"), law.setMath(libsbml.parseL3Formula("lambda(s, v, K, v*s^2/(K^2 + s^2))"))
    for i in range(size):
        species = model.createSpecies()
        species.setId(f"S{i}"), species.setCompartment("cell"), species.setInitialAmount(1 + i % 7)
        own, other, made = (f"S{j % size}" for j in (i, 7 * i + 3, i + 1))
        for kind, used, formula in (
            ("binding", (own, other), f"cell*(k*{own}*{other} - K*{made})"),
            ("turnover", (own,), f"cell*{other}*hill({own}, k, K)"),
        ):
            reaction = model.createReaction()
            reaction.setId(f"{kind}{i}"), reaction.createProduct().setSpecies(made)
            for name in used:
                reaction.createReactant().setSpecies(name)
            reaction.createKineticLaw().setMath(libsbml.parseL3Formula(formula))
            for name in "kK":
                local = reaction.getKineticLaw().createParameter()
                local.setId(name), local.setValue(1 / (1 + i % 5))
    libsbml.writeSBMLToFile(document, str(path))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for size in (100, 200, 400, 800, 1600):
            write_network(path := Path(folder, f"{size}.xml"), size)
            started = time.perf_counter()
            problem = Problem.from_sbml(path, (0, 10))
            read = time.perf_counter() - started
            problem._field.for_kernel("ek1", problem.dimension, 1, 1.0)
            whole, megabytes = time.perf_counter() - started, path.stat().st_size / 1e6
            print(
                f"{size:5,} species, {megabytes:.2f} MB: read in {read:.2f} s, and compiled by {whole:.2f} s "
                f"({whole / megabytes:.1f} s a MB)"
            )


if __name__ == "__main__":
    main()

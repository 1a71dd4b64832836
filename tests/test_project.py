"""The promises that the project as a whole makes."""

import ast
import importlib
import inspect
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
NEEDED = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["cluster"]
CONDA_NAMES = {"python-isal": "isal", "dask-core": "dask", "matplotlib-base": "matplotlib"}
PUBLIC_MODULES = ("filters", "filters.problems", "pipeline", "pipeline.analysis", "pipeline.plots")


def imported_by(package):
    names = set()
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                names.add(node.module.partition(".")[0])
    return names - sys.stdlib_module_names - {package}


def test_environment_yml_is_in_step_with_pyproject():
    entries = yaml.safe_load((ROOT / "environment.yml").read_text(encoding="utf-8"))["dependencies"]
    *by_conda, _, by_pip = entries
    listed = map(Requirement, [*by_conda, *by_pip["pip"][:-1]])
    found = {Requirement(str(entry).replace(entry.name, CONDA_NAMES.get(entry.name, entry.name))) for entry in listed}
    assert found == set(map(Requirement, [*NEEDED, f"python{PROJECT['requires-python']}"]))


def test_every_dependency_is_pinned_within_its_range():
    lines = (ROOT / "constraints.txt").read_text(encoding="utf-8").splitlines()
    pins = {canonicalize_name(pin.name): next(iter(pin.specifier)).version for pin in map(Requirement, lines)}
    for needed in map(Requirement, NEEDED + PROJECT["optional-dependencies"]["dev"]):
        assert pins[canonicalize_name(needed.name)] in needed.specifier


def test_every_import_is_a_declared_dependency():
    declared = {Requirement(needed).name.removeprefix("python-") for needed in NEEDED}
    assert set(map(canonicalize_name, imported_by("pipeline") | imported_by("filters"))) - declared == {"filters"}


def test_filters_loads_nothing_of_the_pipeline():
    script = (
        "import sys; from filters import *; solve(problems.get('decay'), IWP(1), 1)\n"
        "print(*{'pipeline', 'xarray', 'dask', 'distributed'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


def signature(function):
    found = inspect.signature(function)
    parameters = [parameter.replace(annotation=parameter.empty) for parameter in found.parameters.values()]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def describe(name, value):
    if not inspect.isclass(value):
        yield name + (signature(value) if callable(value) else "")
        return
    # Posteriors and results come from functions: their constructors are not public.
    yield name + ("" if value.__name__ in ("Posterior", "Results") else signature(value))
    for member in sorted({*dir(value), *getattr(value, "__dataclass_fields__", ())}):
        if not member.startswith("_"):
            yield from describe(f"{name}.{member}", getattr(value, member, None))


def public_interface():
    from typer.main import get_command

    from pipeline._cli import app

    for module in map(importlib.import_module, PUBLIC_MODULES):
        for name in sorted(module.__all__):
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))
    for name, command in sorted(get_command(app).commands.items()):
        yield " ".join(["odesweep", name, *("/".join(parameter.opts) for parameter in command.params)])


def test_the_public_interface_is_the_pinned_one():
    """A line of the pinned file may gain an optional argument, and may never lose anything."""
    assert list(public_interface()) == (ROOT / "tests/public_interface.txt").read_text(encoding="utf-8").splitlines()


@pytest.mark.parametrize("package", ["filters", "pipeline"])
def test_every_other_module_is_private(package):
    paths = (path.relative_to(ROOT).with_suffix("") for path in (ROOT / package).rglob("*.py"))
    modules = {".".join(path.parts).removesuffix(".__init__") for path in paths}
    assert {module for module in modules if not re.search(r"\._", module)} <= set(PUBLIC_MODULES)

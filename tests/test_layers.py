"""Imports go one way, and `pipeline` enters `filters` by one door. Imports inside functions count too."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Each may import those before it.
LAYERS = {
    "filters": "_input _kernels _equations _functions _sbml _problem _priors _reference _solver problems _internal",
    "pipeline": "_messages _cells _study _store _sweep _cluster _verify _api analysis _views plots _explorer _cli",
}
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_bytes())
    for package in LAYERS
    for path in (ROOT / package).rglob("*.py")
}


def imports(module):
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {member if member in TREES else node.module for member in members}
    return found


def modules_of(package):
    return [module for module in TREES if module.startswith(f"{package}.")]


@pytest.mark.parametrize("package", LAYERS)
def test_imports_go_down_the_layers(package):
    order = LAYERS[package].split()
    upward = [
        (module, other)
        for module in modules_of(package)
        for other in imports(module)
        if other == package
        or (other.startswith(f"{package}.") and order.index(other.split(".")[1]) > order.index(module.split(".")[1]))
    ]
    assert upward == []
    assert {module.split(".")[1] for module in modules_of(package)} == set(order)


def test_no_modules_form_a_circle():
    graph = {module: imports(module) & TREES.keys() for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_the_pipeline_has_one_door_into_filters():
    used = {other for module in modules_of("pipeline") for other in imports(module)}
    assert {other for other in used if other.startswith("filters")} == {
        "filters",
        "filters.problems",
        "filters._internal",
    }
    assert not used & {"numba", "llvmlite"}


def test_the_pipeline_touches_no_private_member_of_filters():
    def members(package):
        nodes = (node for module in modules_of(package) for node in ast.walk(TREES[module]))
        return {
            node.attr
            for node in nodes
            if isinstance(node, ast.Attribute) and (package == "filters" or getattr(node.value, "id", "") != "self")
        }

    private = {name for name in members("filters") if name[0] == "_" and name[:2] != "__"}
    assert private & members("pipeline") <= {"_replace", "_fields", "_asdict", "_of"}


def test_filters_needs_none_of_the_pipelines_libraries():
    used = {other.partition(".")[0] for module in modules_of("filters") for other in imports(module)}
    assert not used & {"pipeline", "xarray", "dask", "distributed", "pandas", "netCDF4", "h5py"}

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import xrlattice as xl

PACKAGE = Path(xl.__file__).parent
LAYERS = ["__init__", "accessor", "api", "raster", "parallel", "plots", "numerics", "families"]
ONLY_IN = {
    "xarray": {"accessor", "api", "raster"},
    "rioxarray": {"raster"},
    "dask": {"parallel"},
    "matplotlib": {"plots"},
    "numba": {"numerics"},
}


def imports(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_down_the_layers():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports(ast.walk(ast.parse(path.read_text(encoding="utf-8")))):
            top, *rest = name.split(".")
            if top == "xrlattice":
                assert LAYERS.index(rest[0]) >= LAYERS.index(layer), (path, name)
            assert layer in ONLY_IN.get(top, LAYERS), (path, name)


def test_no_modules_import_each_other_in_a_circle():
    import graphlib

    paths = {
        ".".join(p.relative_to(PACKAGE.parent).with_suffix("").parts): p
        for p in PACKAGE.rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        names = list(imports(ast.parse(path.read_text(encoding="utf-8")).body))
        graph[module] = {*names, *(name.rpartition(".")[0] for name in names)} & paths.keys()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(paths)


def test_importing_loads_nothing_heavy():
    heavy = [
        "numba",
        "matplotlib",
        "dask.array",
        "rasterio",
        "scipy.fft",
        "scipy.linalg",
        "scipy.ndimage",
    ]
    code = (
        f"import sys, xarray; old = set(sys.modules); import xrlattice; print([m for m in {heavy} "
        "if m in set(sys.modules) - old])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("name", xl.__all__)
def test_public_names_have_an_example_and_a_method(name):
    member = getattr(xl, name)
    assert ">>>" in member.__doc__
    if inspect.isfunction(member) and next(iter(inspect.signature(member).parameters)) == "data":
        method = getattr(xr.DataArray([1.0]).lattice, name)
        assert (
            list(inspect.signature(method).parameters)
            == list(inspect.signature(member).parameters)[1:]
        )

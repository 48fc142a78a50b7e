import ast
import graphlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import xrlattice as xl

PACKAGE = Path(xl.__file__).parent
TESTS = Path(__file__).parent
# From the ground up, each with its own packages in that order too.
LAYOUT = {
    "core": ["compiled"],
    "models": ["families", "observations", "covariance"],
    "scoring": [],
    "single": ["vecchia", "fitting/likelihoods", "fitting", "kriging", "spectra", "estimators"],
    "joint": ["layers", "solve", "errors", "ground", "learn", "screen", "scene", "change"],
    "tiling": [],
    "labelled": ["raster", "plots", "inputs", "results"],
    "pipeline": ["fit", "fill", "checks", "change"],
    "api": [],
    "cli": [],
}
ORDER = [name for top, inner in LAYOUT.items() for name in [top, *(f"{top}/{n}" for n in inner)]]
ONLY_IN = {
    "xarray": ("labelled", "pipeline", "api", "cli", "."),
    "rioxarray": "labelled/raster",
    "dask": "tiling",
    "matplotlib": "labelled/plots",
    "numba": "core/compiled",
    "llvmlite": "core/compiled",
}
PATHS = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """The modules that it imports anywhere, inside functions too."""
    for node in ast.walk(ast.parse(PATHS[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in PATHS else node.module for name in names)


def package_of(module):
    return PATHS[module].parent.relative_to(PACKAGE).as_posix()


@pytest.mark.parametrize("module", PATHS)
def test_a_module_imports_only_from_its_own_package_and_earlier_ones(module):
    own, order = package_of(module), [*ORDER, "."]
    for name in imports(module):
        assert own.startswith(ONLY_IN.get(name.split(".")[0], "")), name
        if name.startswith("xrlattice"):
            assert order.index(package_of(name)) <= order.index(own), name


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: PATHS.keys() & imports(module) for module in PATHS}
    assert "xrlattice.tiling.streaming" in graph["xrlattice.tiling.dask_graphs"]  # in a function
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize("package", ORDER)
def test_the_docstring_of_a_package_names_each_module(package):
    modules = {module.name for module in pkgutil.iter_modules([PACKAGE / package])}
    text = ast.get_docstring(ast.parse((PACKAGE / package / "__init__.py").read_text("utf-8")))
    assert [name for name in modules if not re.search(rf"`{name}[`.]", text)] == []


def test_the_architecture_page_and_the_tests_follow_the_layout():
    page = (TESTS.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
    assert re.findall(r"^\| `([\w/]+)/` \|", page, re.MULTILINE) == list(LAYOUT)
    for path in re.findall(r"`([\w/]+/\w+\.py)`", page):
        assert (PACKAGE / path).exists() or (TESTS.parent / path).exists(), path
    folders = {path.parent.relative_to(TESTS).as_posix() for path in TESTS.rglob("test_*.py")}
    assert folders <= {*ORDER, "."}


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


MEMBERS = {
    f"{name}.{key}".rstrip("."): getattr(member, key, member)
    for name in xl.__all__
    for member in [getattr(xl, name)]
    for key in (vars(member) if inspect.isclass(member) else [""])
    if not key.startswith("_") and callable(getattr(member, key, member))
}


@pytest.mark.parametrize("name", MEMBERS)
def test_public_functions_and_methods_document_their_parameters(name):
    text = inspect.getdoc(MEMBERS[name])
    section = text.partition("Parameters\n---")[2].partition("Examples\n---")[0]
    entries = " ".join(line.split(":")[0] for line in section.splitlines() if line[:1].strip())
    assert ">>>" in text
    assert set(inspect.signature(MEMBERS[name]).parameters) - {"self"} <= set(
        re.findall(r"\w+", entries)
    )

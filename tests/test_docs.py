"""Every example, and every Python block of the README and the docs, runs."""

import contextlib
import inspect
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr

import xrlattice as xl
from tests.cli.running import run
from tests.helpers import SMOOTH, field, georeferenced
from tests.joint.stacks import clouded, series
from xrlattice.joint.layers.layout import Layout
from xrlattice.joint.scene.regions import window_bytes
from xrlattice.models.covariance.grid import GridCovariance
from xrlattice.models.observations.transform import IDENTITY
from xrlattice.pipeline.fill.plan import RESULT_BYTES
from xrlattice.pipeline.fill.tasks import Fill, Krige
from xrlattice.pipeline.fill.totals import Totals

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    "quickstart": "filled.tif",
    "cloud_filling": "cloud_filling.png",
    "texture_maps": "texture_maps.png",
    "aggregation": "blocks.tif",
    "rsd_study": "rsd_study.png",
    "whole_scene": "filled_scene.tif",
}


def write_scene(folder):
    georeferenced(500 + field(SMOOTH, (64, 72), "cloud", 0.1)).rio.to_raster(folder / "scene.tif")
    truth = georeferenced(0.5 + series(4, (24, 28)) / 200).rename("ndvi")
    cube = clouded(truth)
    cube.to_netcdf(folder / "ndvi.nc")
    (folder / "dates").mkdir()
    for date, cloud in zip(truth, cube.isnull().astype("u1"), strict=True):
        day = str(date.time.values)[:10]
        date.where(cloud == 0, 0.02).rio.to_raster(folder / "dates" / f"{day}_ndvi.tif")
        date.where(cloud == 0).rio.to_raster(folder / f"ndvi_{day}.tif")
        cloud.rio.to_raster(folder / "dates" / f"{day}_cloud.tif")
    fields = [shapely.Point(400_300 + 200 * k, 4_999_650).buffer(150) for k in range(2)]
    parcels = geopandas.GeoDataFrame({"name": ["west", "east"]}, geometry=fields, crs=32632)
    parcels.to_crs(4326).to_file(folder / "parcels.gpkg")


def write_items_if_used(page):
    if "sample_items.py" in page.read_text("utf-8"):
        runpy.run_path(str(ROOT / "examples" / "sample_items.py"))


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_code_blocks_run(page, tmp_path, request):
    write_scene(tmp_path)
    if page.name == "tutorial-changes.md":
        shutil.copy(request.getfixturevalue("data_dir") / "qa" / "s2_romania.nc", tmp_path)
    names = {}
    with contextlib.chdir(tmp_path):
        write_items_if_used(page)
        exec(compile("\n".join(blocks(page)), page.name, "exec"), names)
    assert names["xl"] is xl
    # Its fields green up fast, which must not excuse the haze.
    if page.name == "tutorial-parcels.md":
        gaps, linear = names["cloudy"].isnull(), names["cloudy"].interpolate_na("time")
        errors = (names["filled"].prediction - linear).where(gaps).mean(["y", "x"])
        assert abs(errors).max() < 0.08


@pytest.mark.parametrize("page", ["recipes.md", "command-line.md"])
def test_commands_run(page, tmp_path):
    write_scene(tmp_path)
    lines = re.findall(r"^xrlattice (.*)", (ROOT / "docs" / page).read_text("utf-8"), re.MULTILINE)
    assert len(lines) > 2
    with contextlib.chdir(tmp_path):
        write_items_if_used(ROOT / "docs" / page)
    for line in lines:
        words = [
            w
            for word in line.split()
            for w in (sorted(tmp_path.glob(word)) if "*" in word else [word])
        ]
        with contextlib.chdir(tmp_path):
            run(*words)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    members = [
        name
        for kind in (xl.Model, xl.Fit, xl.JointFit, type(xr.DataArray([0]).lattice))
        for name in vars(kind)
    ]
    assert [
        name for name in [*xl.__all__, *members] if name[0] != "_" and f"`{name}" not in text
    ] == []


def test_the_site_renders_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r":: xrlattice\.(\w+)", text)) == sorted(xl.__all__)


def test_the_table_of_shared_options_names_the_methods_that_take_them():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?`) \|.* \| (.*) \|$", text.partition("## Methods")[0], re.M)
    methods = {name for name in vars(type(xr.DataArray([0]).lattice)) if name in xl.__all__}
    methods = {name for name in methods if not name.startswith("plot_")}
    assert len(rows) > 10
    for options, takers in rows:
        named = set(re.findall(r"`(\w+)`", takers))
        for option in re.findall(r"`(\w+)`", options):
            found = {m for m in methods if option in inspect.signature(getattr(xl, m)).parameters}
            assert found == (methods - named if "every method" in takers else named), option


def test_the_bytes_per_cell_are_those_that_the_refusals_count():
    text = (ROOT / "docs" / "numerics.md").read_text(encoding="utf-8")
    layout = Layout(np.arange(10), np.zeros(10, int))
    joint = [
        window_bytes(10**6, layout, own.rows) / 10**7 for own in (Fill(), Krige(), Totals(IDENTITY))
    ]
    words = "{:.0f} bytes per cell for `interpolate`, {:.0f} for `krige` and {:.0f} for `aggregate`"
    assert words.format(*np.round(joint, -1)) in text
    single = GridCovariance.bytes_per_cell(2) + RESULT_BYTES * Krige().rows
    assert f"about {round(single, -1)} bytes per cell in 2-D" in text


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_run(name, tmp_path, monkeypatch):
    """The quickstart on its own data, the others on a small file."""
    assert {path.stem for path in (ROOT / "examples").glob("*.py")} == {
        *EXAMPLES,
        "sample_data",
        "sample_items",
    }
    write_scene(tmp_path)
    if name == "texture_maps":
        georeferenced(field(SMOOTH, (14, 100))).rio.to_raster(tmp_path / "scene.tif")
    arguments = [] if name == "quickstart" else ["scene.tif"]
    script = ROOT / "examples" / f"{name}.py"
    if name == "whole_scene":  # its workers import the main module
        subprocess.run([sys.executable, script, *arguments], cwd=tmp_path, check=True)
    else:
        monkeypatch.syspath_prepend(script.parent)
        monkeypatch.setattr(sys, "argv", [script.name, *arguments])
        with contextlib.chdir(tmp_path):
            runpy.run_path(str(script))
    assert (tmp_path / "output" / EXAMPLES[name]).stat().st_size > 0

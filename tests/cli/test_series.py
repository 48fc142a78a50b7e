"""``xrlattice aggregate``, and ``--times``."""

import functools
import json

import geopandas
import numpy as np
import pandas as pd
import pytest
import rioxarray
import shapely
import xarray as xr

from tests.cli.running import contents, run
from tests.helpers import georeferenced
from tests.joint.stacks import clouded, rms, series

CUBE = georeferenced(clouded(series(5, (20, 24)))).astype("f4").rename("ndvi")
DAYS = CUBE.indexes["time"].strftime("%Y-%m-%d")
FILES = [f"ndvi_{day}.tif" for day in DAYS]
LABELS = ["Žitný prés", "=HYPERLINK(1)", "2024-05-01"]
PARCELS = geopandas.GeoDataFrame(
    {"propriété": LABELS},
    geometry=[shapely.Point(400_150 + 200 * k, 4_999_700).buffer(120) for k in range(3)],
    crs=32632,
).to_crs(4326)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, date in zip(FILES, CUBE, strict=True):
        date.rio.to_raster(name)
    CUBE.to_netcdf("cube.nc")
    PARCELS.to_file("parcels.gpkg")
    return tmp_path


@functools.cache
def months():
    return CUBE.lattice.aggregate({"time": "MS"}, zones=PARCELS, joint="time")


def test_denoise_reaches_every_command():
    options = {"joint": "time", "denoise": True}
    run("fill", "cube.nc", "--denoise", "-o", "ground.nc")
    assert rms(xr.load_dataset("ground.nc").ndvi - CUBE.lattice.interpolate(**options)) < 1e-5
    run("aggregate", *FILES, "--denoise", "--zones", "parcels.gpkg", "-o", "series.csv")
    expected = CUBE.lattice.aggregate(zones=PARCELS, **options).value
    assert np.sort(pd.read_csv("series.csv").value) == pytest.approx(np.sort(expected, None), 1e-4)
    table = json.loads(run("validate", "cube.nc", "--denoise", "--json").stdout)
    check = CUBE.lattice.validate(**options)
    assert table["xrlattice"]["rmse"] == pytest.approx(check.table.rmse["xrlattice"])


@pytest.mark.parametrize(
    ("ending", "inputs", "lazy"),
    [("gpkg", FILES, False), ("geojson", ["cube.nc"], True), ("shp", ["cube.nc"], False)],
)
def test_a_table_has_a_row_for_each_zone_and_period(folder, ending, inputs, lazy):
    PARCELS.rename(columns={"propriété": "état"}).to_file(f"z.{ending}", encoding="utf-8")
    (folder / "z.cpg").unlink(missing_ok=True)
    options = ["--zones", f"z.{ending}", "--id", "état", "--period", "MS"]
    run("aggregate", *inputs, *options, "-o", "means.csv", lazy=lazy)
    assert (folder / "means.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    table = pd.read_csv("means.csv")
    assert list(table) == ["zone", "time", "value", "std_error", "n_obs"]
    assert table.zone[::2].tolist() == ["Žitný prés", "'=HYPERLINK(1)", "2024-05-01"]
    assert table.time[:2].tolist() == ["2020-01-01", "2020-02-01"]
    for name, expected in months().items():
        assert table[name].tolist() == pytest.approx(expected.values.T.ravel(), abs=1e-4)


def test_variables_and_a_raster_of_labels():
    whole = series(2, (20, 24))
    ds = xr.Dataset({"a": georeferenced(whole), "b": georeferenced(whole[0].drop_vars("time"))})
    ds.to_netcdf("two.nc")
    georeferenced(xr.DataArray(np.indices((20, 24))[1] // 12 + 7, dims=("y", "x"))).astype(
        "u1"
    ).rio.to_raster("labels.tif")
    run("aggregate", "two.nc", "--zones", "labels.tif", "-o", "t.csv", "--how", "sum")
    table = pd.read_csv("t.csv")
    assert table.variable.tolist() == [*"aaaabb"]
    assert table.zone.tolist() == [7, 7, 8, 8, 7, 8]
    assert table.value[3] == pytest.approx(whole[1, :, 12:].sum().item())


def test_blocks_and_periods_go_to_rasters():
    expected = CUBE.lattice.aggregate({"time": "MS", "y": 4, "x": 4}, joint="time")
    options = ["--block", 4, "--period", "MS", "--std-error", "e.nc"]
    for inputs in (FILES, ["cube.nc"]):
        run("aggregate", *inputs, *options, "-o", "m.tif", "--overwrite")
        found = rioxarray.open_rasterio("m.tif")
        assert rms(found.values - expected.value.values) < 1e-4
        assert found.rio.transform().almost_equals(expected.value.rio.transform())
        assert found.long_name[1].startswith("2020-02-01")
        errors = xr.load_dataarray("e.nc", decode_coords="all").squeeze()
        assert rms(errors.values - expected.std_error.values) < 1e-4


def test_the_bands_of_files_keep_their_names():
    for name, date in zip(FILES, CUBE.drop_vars("time"), strict=True):
        xr.concat([date, date**2], "band").assign_attrs(long_name=("red", "nir")).rio.to_raster(
            name
        )
    run("fill", *FILES, "-o", "out", "--times", "2020-01-16")
    assert rioxarray.open_rasterio("out/2020-01-16.tif").long_name == ("red", "nir")
    for inputs in (FILES, [FILES[0], "--joint"]):
        run("aggregate", *inputs, "--zones", "parcels.gpkg", "-o", "t.csv", "--overwrite")
        assert pd.read_csv("t.csv").band[:2].tolist() == ["red", "nir"]


def test_regular_dates_go_to_a_folder_a_cube_or_bands(folder):
    expected = CUBE.lattice.interpolate(joint="time", times="15D")
    run("fill", *FILES, "-o", "out", "--times", "15D")
    names = sorted(path.name for path in (folder / "out").iterdir())
    assert names == ["2020-01-01.tif", "2020-01-16.tif", "2020-01-31.tif"]
    assert rms(rioxarray.open_rasterio("out/2020-01-16.tif")[0] - expected[1].values) < 1e-5
    run("fill", "cube.nc", "-o", "o.nc", "--times", "2020-01-01,2020-01-16,2020-01-31", lazy=True)
    assert rms(xr.load_dataset("o.nc").ndvi - expected) < 1e-5
    CUBE.assign_attrs(long_name=tuple(DAYS)).rio.to_raster("bands.tif")
    run("fill", "bands.tif", "-o", "o.tif", "--times", "15D")
    found = rioxarray.open_rasterio("o.tif")
    assert rms(found.values - expected.values) < 1e-5
    assert found.long_name[1].startswith("2020-01-16")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "o.csv"], "Say what to average over"),
        (["-o", "o.csv", "--block", 2], "needs --zones"),
        (["-o", "o.tif", "--zones", "parcels.gpkg"], "End its name in .csv"),
        (["-o", "o.csv", "--zones", "parcels.gpkg", "--id", "name"], "Choose from ['propriété']"),
        (["-o", "o.csv", "--zones", "parcels.gpkg", "--layer", "x"], "has the layers ['parcels']"),
        (["-o", "o.csv", "--zones", "absent.shp"], "does not exist"),
        (["-o", "o.nc", "--period", "monthly"], "no frequency"),
        (["-o", "o.nc", "--period", "MS", "--joint", "none"], "--period MS needs"),
        (["-o", "cube.nc", "--block", 2, "--overwrite"], "would overwrite an input"),
    ],
)
def test_a_mistake_is_one_line_and_changes_nothing(folder, arguments, message):
    before, done = contents(folder), run("aggregate", "cube.nc", *arguments, code=2)
    assert message in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert contents(folder) == before


@pytest.mark.filterwarnings("ignore:Unsupported geometry type")
@pytest.mark.parametrize(
    ("old", "new", "encoding", "message"),
    [
        ('"Feature"', '"feature "', "utf-8", "only 2 of its 3 features"),
        ('"Polygon"', '"Polygone"', "utf-8", "of its feature 0"),
        ("{", "// fields\n{", "utf-8", "line 1 column 1"),
        ("", "", "utf-16", "not UTF-8"),
    ],
)
def test_a_faulty_geojson_file_loses_no_zone_in_silence(folder, old, new, encoding, message):
    (folder / "z.geojson").write_text(PARCELS.to_json().replace(old, new, 1), encoding)
    assert message in run("aggregate", *FILES, "--zones", "z.geojson", "-o", "o.csv", code=2).stderr

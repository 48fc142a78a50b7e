"""Files as the archives deliver them, through the command."""

import geopandas
import numpy as np
import pytest
import rasterio
import rasterio.rpc
import rasterio.shutil
import rioxarray
import shapely
import xarray as xr

from tests.cli.running import contents, run
from tests.helpers import SMOOTH, field, georeferenced
from tests.joint.stacks import clouded, fields, rms, with_rims

SCENE = georeferenced(500 + field(SMOOTH, (24, 30), "cloud")).astype("f4")
CLOUD = clouded(fields(6, (20, 24))).isnull().values.repeat(2, 1).repeat(2, 2)
RED = georeferenced(with_rims(fields(6, (40, 48)).where(~CLOUD)).fillna(0.6))
DIGITS = xr.concat([1e4 * RED, 2e4 * georeferenced(fields(6, (40, 48), 1))], "band").round()
DAYS = RED.time.to_index()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def write(path, data, dtype="f4", nodata=None, scale=None, **options):
    data = (
        data.drop_vars("time", errors="ignore").astype(dtype).assign_attrs(scale_factor=scale or 1)
    )
    data.encoding = {"grid_mapping": "spatial_ref"}
    data.rio.write_nodata(nodata).rio.to_raster(path, **options)
    return path


def values(path):
    with rasterio.open(path) as file:
        return file.read().squeeze()


def _hls(k, day):
    sensor, infrared = [("S30", "B8A"), ("L30", "B05")][k % 2]
    start = f"HLS.{sensor}.T32TQM.{day:%Y%j}T000000.v2.0"
    write(f"{start}.Fmask.tif", RED[k].copy(data=np.where(CLOUD[k], 66, 64)), "u1", 255)
    write(f"{start}.SZA.tif", RED[k], "u2")
    return [
        write(f"{start}.{b}.tif", own[k], "i2", -9999, 1e-4)
        for b, own in zip(["B04", infrared], DIGITS, strict=True)
    ]


def _sentinel(k, day):
    start = f"T32TQM_{day:%Y%m%d}T000000"
    codes = RED[k].copy(data=np.where(CLOUD[k], 9, 4)).coarsen(x=2, y=2).max()
    write(f"{start}_SCL_20m.tif", codes, "u1")
    return [
        write(f"{start}_{b}_10m.tif", own[k], "u2")
        for b, own in zip(["B04", "B08"], DIGITS, strict=True)
    ]


def _landsat(k, day):
    sensor, bands = [("LC08", "45"), ("LE07", "34")][k % 2]
    start = f"{sensor}_L2SP_192028_{day:%Y%m%d}_20230905_02_T1"
    write(
        f"{start}_QA_PIXEL.TIF",
        RED[k].copy(data=np.where(CLOUD[k], 22280, 21824)),
        "u2",
        1,
        driver="GTiff",
    )
    write(f"{start}_QA_RADSAT.TIF", RED[k], "u2", driver="GTiff")
    return [
        write(f"{start}_SR_B{b}.TIF", own[k], "u2", 0, driver="GTiff")
        for b, own in zip(bands, DIGITS, strict=True)
    ]


@pytest.fixture(scope="module")
def repaired():
    return DIGITS.where(~CLOUD).lattice.interpolate(joint=True, repair=True).transpose("time", ...)


@pytest.mark.parametrize(
    ("product", "mask", "scale", "lazy"),
    [(_hls, "Fmask", 1e-4, False), (_sentinel, "SCL", 1, True), (_landsat, "QA_PIXEL", 1, False)],
)
def test_a_folder_of_a_product_needs_no_other_word(folder, repaired, product, mask, scale, lazy):
    names = [product(k, day) for k, day in enumerate(DAYS)]
    before = contents(folder)
    said = run(
        "fill", *sorted(p.name for p in before), "-o", "filled", "--repair", lazy=lazy
    ).stderr
    share = float((repaired != DIGITS).where(~xr.DataArray(CLOUD, dims=RED.dims)).mean())
    for words in ("6 dates", "The bands are", f"the {mask} files", f"{share:.1%} of the observed"):
        assert words in said
    assert share > 0.05
    found = np.array([[values(folder / "filled" / name) for name in own] for own in names])
    assert rms(found / scale - repaired.values) < 0.5  # of a digit
    assert len(list((folder / "filled").iterdir())) == 12
    assert before.items() <= contents(folder).items()


def test_several_files_go_to_one_cube(folder, repaired):
    for k, day in enumerate(DAYS):
        _hls(k, day)
    run("fill", *sorted(folder.iterdir()), "-o", "cube.nc", "--repair")
    cube = xr.load_dataset("cube.nc", decode_coords="all")
    assert cube.time.to_index().equals(DAYS)
    assert cube.nir.rio.crs == RED.rio.crs
    assert rms(1e4 * cube[["red", "nir"]].to_array().values.swapaxes(0, 1) - repaired.values) < 0.5


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["a_20240501_B04_10m", "a_20240501_B04_20m", "a_20240511_B04_10m"], "--bands"),
        (["a_20240501_B04", "a_20240501_SCL", "a_20240511_B04"], "--mask none"),
        (["a_20240501_B04", "a_20240501_SCL", "a_20240501_Fmask"], "Choose one with --mask"),
        (["first_B04", "first_B08", "second_B04"], "--dates"),
    ],
)
def test_files_that_can_be_read_two_ways_are_refused(names, message):
    paths = [write(f"{name}.tif", SCENE) for name in names]
    assert message in run("fill", *paths, "-o", "out", code=2).stderr


def test_folders_of_dates_with_other_extents_keep_their_own(folder):
    stack, paths = RED.where(~CLOUD).astype("f4"), [f"{day:%Y-%m-%d}/B04.tif" for day in DAYS]
    parts = [np.s_[k : 40 - k % 2, 5 - k :] for k in range(6)]
    union = stack * np.nan
    for k, (path, part) in enumerate(zip(paths, parts, strict=True)):
        (folder / path).parent.mkdir()
        write(path, stack[k][part])
        union[k][part] = stack[k][part]
    assert "from the folders" in run("fill", *paths, "-o", "v1.2", "--level", 0.9).stderr
    expected = union.lattice.krige(joint=True, level=0.9)
    for k, (path, part) in enumerate(zip(paths, parts, strict=True)):
        assert rms(values(folder / "v1.2_lower" / path) - expected.lower[k][part].values) < 1e-6
        with rasterio.open(path) as old, rasterio.open(folder / "v1.2" / path) as new:
            assert new.transform.almost_equals(old.transform)


def test_dates_as_the_names_of_bands_and_as_a_netcdf_file_each():
    stack = RED.where(~CLOUD).astype("f4").rename("red")
    expected = stack.lattice.interpolate(joint=True).values
    stack.assign_attrs(long_name=tuple(DAYS.strftime("%Y-%m-%d"))).rio.to_raster("bands.tif")
    run("fill", "bands.tif", "-o", "a.tif", "--joint", "time")
    assert rms(values("a.tif") - expected) < 1e-6
    for k in range(6):
        stack[[k]].to_netcdf(f"{k}.nc")
    run("fill", *(f"{k}.nc" for k in range(6)), "-o", "days")
    assert rms(xr.load_dataset("days/3.nc").red.values - expected[3]) < 1e-6


def test_a_real_stack_under_its_own_mask(data_dir):
    scene = xr.load_dataset(data_dir / "qa/s2_romania.nc").isel(time=slice(20), band=[-2])
    scene.to_netcdf("in.nc")
    assert "The mask is SCL" in run("fill", "in.nc", "-o", "o.nc", "--joint", "--repair").stderr
    masked = scene.reflectance.where(scene.SCL.isin([4, 5, 6, 7]))
    found = xr.load_dataset("o.nc")
    assert rms(found.reflectance - masked.lattice.interpolate(joint=True, repair=True)) < 1e-6
    assert found.SCL.equals(scene.SCL)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_netcdf_file_made_by_gdal_comes_out_where_it_was(lazy):
    rasterio.shutil.copy(write("a.tif", SCENE, nodata=np.nan), "a.nc", driver="netCDF")
    run("fill", "a.nc", "-o", "o.tif", lazy=lazy)
    with rasterio.open("a.tif") as old, rasterio.open("o.tif") as new:
        assert new.transform.almost_equals(old.transform)
    assert rms(values("o.tif") - SCENE.lattice.interpolate().values) < 1e-3


def test_alpha_is_the_mask_and_a_colour_table_means_classes():
    colours = (
        xr.concat([5 * (SCENE.fillna(480) - 480) + k for k in range(3)], "band")
        .clip(1, 254)
        .round()
    )
    alpha = 255 * SCENE.notnull()
    write(
        "a.tif",
        xr.concat([colours, alpha.expand_dims("band")], "band"),
        "u1",
        alpha="yes",
        photometric="rgb",
    )
    run("fill", "--joint", "a.tif", "-o", "o.tif")
    assert (
        rms(values("o.tif") - colours.where(alpha > 0).lattice.interpolate(joint=True).values)
        < 1e-3
    )
    with rasterio.open(write("c.tif", colours[0].where(alpha > 0, 0), "u1", 0), "r+") as file:
        file.write_colormap(1, {1: (0, 90, 0)})
    assert "holds classes" in run("fill", "c.tif", "-o", "p.tif").stderr


def test_nodata_masks_and_areas_by_flag():
    expected = SCENE.lattice.interpolate().values
    write("zeros.tif", SCENE.fillna(0))
    assert "pass --nodata 0." in run("fill", "zeros.tif", "-o", "a.tif").stderr
    run("fill", "zeros.tif", "-o", "b.tif", "--nodata", 0)
    write("two.tif", xr.concat([SCENE.fillna(9), 1 + 4 * SCENE.isnull()], "band"))
    run("fill", "two.tif", "-o", "c.tif", "--mask", 2, "--cloud-bits", 2)
    xr.Dataset({"z": SCENE.fillna(9), "haze": 2.0 - SCENE.isnull()}).to_netcdf("d.nc")
    run("fill", "d.nc", "-o", "d.tif", "--mask", "haze", "--clear", 2)
    for name in "bcd":
        assert rms(values(f"{name}.tif") - expected) < 1e-3
    west, south, east, north = SCENE.rio.bounds()
    half = shapely.box(west, south, (west + east) / 2, north)
    geopandas.GeoSeries([half], crs=SCENE.rio.crs).to_crs(4326).to_file("half.geojson")
    write("half.tif", SCENE.copy(data=np.tile(np.arange(30) < 15, (24, 1))), "u1")
    for area in ("half.geojson", "half.tif"):
        run("fill", "zeros.tif", "-o", "e.tif", "--nodata", 0, "--where", area, "--overwrite")
        assert np.array_equal(np.isnan(values("e.tif")), SCENE.isnull() & (np.arange(30) >= 15))


@pytest.mark.parametrize(
    ("text", "cause"), [("0 1 2\n1 1 NA\n", "Line 2"), ("\ufeff0 1 2\n", "byte-order")]
)
def test_a_faulty_xyz_file_gets_its_cause(folder, text, cause):
    (folder / "a.xyz").write_text(text, "utf-8")
    assert cause in run("fill", "a.xyz", "-o", "o.tif", code=2).stderr


def test_sidecars_go_with_their_file_and_what_a_vrt_reads_is_an_input(folder):
    pole = "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +o_lon_p=0 +lon_0=18 +R=6371229"
    small = SCENE.assign_coords(x=SCENE.x / 1e6, y=SCENE.y / 1e6).rio.write_crs(pole)
    write("a.tif", small, nodata=np.nan)
    for name in ("o.tif", "o.tif.ovr"):
        (folder / name).write_text("old")
    run("fill", "a.tif", "-o", "o.tif", "--overwrite")
    assert not (folder / "o.tif.ovr").exists()
    assert (
        rioxarray.open_rasterio("o.tif").rio.crs
        == rioxarray.open_rasterio("a.tif").rio.crs
        is not None
    )
    rasterio.shutil.copy("a.tif", "a.vrt", driver="VRT")
    assert "overwrite an input" in run("fill", "a.vrt", "-o", "a.tif", "--overwrite", code=2).stderr


@pytest.mark.parametrize("lazy", [False, True])
def test_groups_bounds_months_and_an_older_zarr(lazy):
    stack = xr.concat([SCENE, SCENE + 1], "time").rename("z")
    months = {"units": "months since 2000-01-01", "bounds": "time_bnds"}
    ds = stack.to_dataset().assign_coords(time=("time", [0.5, 1.5], months))
    ds["time_bnds"] = ("time", "nv"), [[0.0, 1], [1, 2]]
    ds.to_netcdf("a.nc")
    ds.to_netcdf("a.nc", group="more", mode="a")
    assert "more/z" in run("fill", "a.nc", "-o", "o.nc", "--std-error", "e.nc", lazy=lazy).stderr
    run("fill", "a.nc", "-o", "g.nc", "--variable", "more/z", lazy=lazy)
    ds.to_zarr("a.zarr", zarr_format=2)
    run("fill", "a.zarr", "-o", "o.zarr", lazy=lazy)
    for name in ("o.nc", "e.nc", "g.nc", "o.zarr"):
        found = xr.load_dataset(name, decode_times=False)
        assert found.z.notnull().all()
        assert found.time_bnds.equals(ds.time_bnds)


@pytest.mark.parametrize("lazy", [False, True])
def test_another_calendar_with_bounds_and_a_geotiff_that_gdal_made_of_it(lazy):
    months = xr.date_range("2000-01-01", periods=3, freq="MS", calendar="noleap").values
    ds = xr.concat([SCENE, SCENE + 1], "time").assign_coords(time=months[:2]).to_dataset(name="z")
    ds["time_bnds"] = ("time", "nv"), [months[:2], months[1:]]
    ds.time.attrs["bounds"], ds.time.encoding["units"] = "time_bnds", "days since 2000-01-01"
    ds.to_netcdf("a.nc")
    rasterio.shutil.copy("NETCDF:a.nc:z", "a.tif", driver="GTiff")
    run("fill", "a.nc", "-o", "o.nc", lazy=lazy)
    run("fill", "a.tif", "-o", "o.tif", lazy=lazy)
    found = xr.load_dataset("o.nc")
    assert np.array_equal(found.time_bnds, ds.time_bnds)
    assert rms(values("o.tif")[:, ::-1] - found.z.values) < 0.01  # GDAL flips what has no axes
    assert found.z.notnull().all()


def test_a_scene_placed_by_rpcs_keeps_them_and_takes_a_screen():
    ones, offsets = (
        [1.0] + [0.0] * 19,
        {"height": 100, "lat": 45, "long": 9, "line": 12, "samp": 15},
    )
    rpcs = rasterio.rpc.RPC(
        **{f"{name}_{part}": value for name, value in offsets.items() for part in ("off", "scale")},
        **{f"{dim}_{part}_coeff": ones for dim in ("line", "samp") for part in ("num", "den")},
    )
    with rasterio.open("a.tif", "w", "GTiff", 30, 24, 1, dtype="float32", rpcs=rpcs) as file:
        file.write(SCENE.values, 1)
    run("fill", "a.tif", "-o", "o.tif", "--screen", 2, "--repair")
    assert rms(values("o.tif") - SCENE.lattice.interpolate(screen=2, repair=True).values) < 0.05
    with rasterio.open("a.tif") as old, rasterio.open("o.tif") as new:
        assert new.rpcs.to_dict() == old.rpcs.to_dict()


def test_a_variable_that_is_named_like_a_mask_is_filled_when_asked_for():
    xr.Dataset({"z": SCENE, "cloud_mask": SCENE}).to_netcdf("a.nc")
    assert "masks or classes: cloud_mask" in run("fill", "a.nc", "-o", "o.nc").stderr
    run("fill", "a.nc", "-o", "p.nc", "--variable", "cloud_mask")
    assert np.array_equal(xr.load_dataset("p.nc").cloud_mask, xr.load_dataset("o.nc").z)

"""The commands: their formats, their mistakes and their ends."""

import datetime
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr

from tests.cli.running import contents, run
from tests.helpers import SMOOTH, field, georeferenced
from tests.joint.stacks import clouded, rms, series
from xrlattice.cli.dates import dates_in, dates_of

COMMAND = [sys.executable, "-m", "xrlattice"]
SCENE = georeferenced(500 + field(SMOOTH, (24, 30), "cloud")).astype("f4")
STACK = georeferenced(clouded(series(4))).astype("f4")
RASTERS = [
    "dem_float32.tif", "dem_int16.tif", "landsat_6band.tif", "landsat_collar.tif",
    "landsat_stripes.tif", "landsat_stripes_undeclared.tif", "rotated.tif",
    "ndvi_float32_coords.nc", "ndvi_rounded_coords.nc", "sst_24_months.nc", "sst_global_packed.nc",
    "wind_gaussian_grid.nc",
]  # fmt: skip


@pytest.fixture
def folder(tmp_path, monkeypatch):
    home = tmp_path / "größe 2 雲"
    home.mkdir()
    monkeypatch.chdir(home)
    SCENE.rio.to_raster("scène a.tif")
    return home


@pytest.mark.filterwarnings("ignore:Scales differ")
@pytest.mark.parametrize("lazy", [False, True])
def test_a_geotiff_keeps_its_grid_names_and_tags(folder, lazy):
    packed = (xr.concat([SCENE, SCENE + 9], "band") * 10).round().fillna(-1).astype("i2")
    packed.rio.write_nodata(-1).rio.to_raster("in.tif")
    with rasterio.open("in.tif", "r+") as file:
        file.scales, file.descriptions = (0.1, 0.2), ("rot", "grün")
        file.update_tags(SENSOR="ours")
        file.update_tags(2, WAVELENGTH="560", STATISTICS_MEAN="1")
    done = run(
        "fill",
        "in.tif",
        "-o",
        "fülled 1.tif",
        "--std-error",
        "e.tif",
        "--level",
        0.9,
        "--bounds",
        0,
        "none",
        lazy=lazy,
    )
    assert ("100%" in done.stderr) == lazy
    expected = rioxarray.open_rasterio("in.tif").lattice.krige(level=0.9, bounds=(0, None))
    names = {"fülled 1": "prediction", "e": "std_error", "fülled 1_lower": "lower"}
    for name, key in names.items():
        with rasterio.open(f"{name}.tif") as file:
            assert file.read() == pytest.approx(expected[key].values, rel=1e-4)
            assert (file.crs, file.transform) == (SCENE.rio.crs, SCENE.rio.transform())
            assert (file.descriptions, file.scales) == (("rot", "grün"), (1, 1))
            assert (file.tags()["SENSOR"], file.tags(2)) == ("ours", {"WAVELENGTH": "560"})
            assert file.profile["tiled"]
            assert file.profile["compress"] == "deflate"
    assert expected.prediction[1].mean() == pytest.approx(2 * 509, rel=0.05)
    assert not list(folder.glob(".*"))


@pytest.mark.parametrize("lazy", [False, True])
def test_dated_geotiffs_are_filled_jointly_into_a_folder(folder, lazy):
    names = [f"T32 {str(day)[:10]}.tif" for day in STACK.time.values]
    for name, date in zip(names, STACK, strict=True):
        date.rio.to_raster(name)
    done = run("fill", *names[::-1], "-o", "füll", "--std-error", "errors", lazy=lazy)
    assert "dates are from the file names" in done.stderr
    expected = STACK.lattice.krige(joint=True)
    for place, key in {"füll": "prediction", "errors": "std_error"}.items():
        found = [rioxarray.open_rasterio(folder / place / name).values[0] for name in names]
        assert rms(found - expected[key].values) < 1e-5
    if not lazy:
        table = json.loads(run("validate", *names, "--json").stdout)
        assert list(table) == ["xrlattice", "gdal", "linear_time"]
        assert table["gdal"]["coverage"] is None


@pytest.mark.parametrize(
    ("source", "target", "lazy"),
    [("nc", "zarr", False), ("zarr", "nc", True), ("zarr", "zarr", True), ("nc", "tif", False)],
)
def test_netcdf_and_zarr(folder, source, target, lazy):
    ds = xr.Dataset({"ndvi": STACK, "other": 2 * STACK, "mask": STACK.isnull()}, attrs={"a": "b"})
    ds.to_netcdf("in.nc") if source == "nc" else ds.to_zarr("in.zarr")
    options = ["--variable", "ndvi"] if target == "tif" else []
    if source == target:
        ds.to_zarr("out.zarr")
        options.append("--overwrite")
    run(
        "fill",
        f"in.{source}",
        "-o",
        f"out.{target}",
        "--joint",
        "time",
        "--std-error",
        f"e.{target}",
        *options,
        lazy=lazy,
    )
    expected = STACK.lattice.krige(joint="time")
    for name, key in {"out": "prediction", "e": "std_error"}.items():
        path = f"{name}.{target}"
        found = (
            rioxarray.open_rasterio(path)
            if target == "tif"
            else xr.load_dataset(path, decode_coords="all").ndvi
        )
        assert rms(found.values - expected[key].values) < 1e-5
        assert found.rio.crs == STACK.rio.crs
        assert target != "tif" or found.long_name[1].startswith("2020-01-11")
    assert target == "tif" or set(xr.load_dataset(f"out.{target}", decode_coords="all")) == set(ds)


@pytest.mark.parametrize("name", RASTERS)
def test_real_files(name, data_dir, folder):
    assert sorted(RASTERS) == sorted(path.name for path in (data_dir / "rasters").iterdir())
    source = folder / f"ü {name}"
    source.symlink_to(data_dir / "rasters" / name)
    stack = ["--joint"] * (
        name in ("ndvi_rounded_coords.nc", "sst_24_months.nc", "landsat_collar.tif")
    )
    nodata = ["--nodata", 0] * ("undeclared" in name)
    run("fill", source, "-o", f"out {name}", "--max-gap", 2000, "--tolerance", 0.3, *stack, *nodata)
    if name.endswith(".tif"):
        pairs = [[rioxarray.open_rasterio(path, masked=True) for path in (source, f"out {name}")]]
        assert pairs[0][0].rio.transform() == pairs[0][1].rio.transform()
    else:
        old, new = (xr.load_dataset(path, decode_times=False) for path in (source, f"out {name}"))
        pairs = [
            (old[key], new[key])
            for key in old.data_vars
            if old[key].dtype.kind == "f" and key in new.data_vars
        ]
    assert pairs
    for stored, new in pairs:
        old = stored.where(stored != 0) if nodata else stored
        assert new.count() >= old.count()
        if stack and old.ndim > 2:
            assert new.count() > old.count()
        assert np.allclose(new.values[old.notnull()], old.values[old.notnull()], rtol=1e-6)


def test_validate_prints_the_table(folder):
    printed = run("validate", "scène a.tif", "--hide", 0.2).stdout
    expected = rioxarray.open_rasterio("scène a.tif", masked=True).lattice.validate(hide=0.2).table
    rows = {words[0]: words[1:] for words in map(str.split, printed.splitlines()) if words}
    for fill in ("xrlattice", "gdal"):
        numbers = [float(word.rstrip("%")) for word in rows[fill][:2]]
        assert numbers == pytest.approx(expected.loc[fill, ["rmse", "mae"]].tolist(), rel=0.01)
    assert "verdict" in printed


def _truncated(name):
    data = georeferenced(field(SMOOTH, (90, 90))).rename("a")
    data.rio.to_raster(name) if name.endswith(".tif") else data.to_netcdf(
        name, format="NETCDF3_CLASSIC" if "3" in name else "NETCDF4"
    )
    os.truncate(name, os.path.getsize(name) * 2 // 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.tif", "-o", "o.tif"], "does not exist"),
        (["cut.tif", "-o", "o.tif"], "Cannot read cut.tif"),
        (["cut3.nc", "-o", "o.nc"], "Cannot read cut3.nc"),
        (["cut4.nc", "-o", "o.nc"], "Cannot read cut4.nc"),
        (["notes.txt", "-o", "o.tif"], "Cannot read notes.txt"),
        (["scène a.tif", "moved.tif", "-o", "out"], "not on the grid"),
        (["scène a.tif", "-o", "notes.txt/o.tif"], "Cannot write in"),
        (["scène a.tif", "-o", "moved.tif"], "Pass --overwrite"),
        (["scène a.tif", "-o", "link.tif", "--overwrite"], "would overwrite an input"),
        (["scène a.tif", "link.tif", "-o", ".", "--overwrite"], "would overwrite an input"),
        (["scène a.tif", "-o", "o.tif", "--std-error", "o.tif"], "would both be"),
        (["scène a.tif", "-o", "o.png"], "format of o.png"),
        (["scène a.tif", "-o", "o.tif", "--bounds", "0", "1"], "lie outside --bounds"),
        (["scène a.tif", "-o", "o.tif", "--max-gap", "many"], "--max-gap"),
    ],
)
def test_a_mistake_is_one_line_and_changes_nothing(folder, arguments, message):
    if arguments[0].startswith("cut"):
        _truncated(arguments[0])
    (folder / "notes.txt").write_text("no raster")
    (folder / "link.tif").symlink_to("scène a.tif")
    SCENE.assign_coords(x=SCENE.x + 15).rio.to_raster("moved.tif")
    before, done = contents(folder), run("fill", *arguments, code=2)
    assert message in done.stderr
    assert len(done.stderr.splitlines()) == 1
    assert contents(folder) == before


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize("number", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_an_interrupt_leaves_nothing_and_a_first_run_says_that_it_compiles(folder, number):
    before = contents(folder)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder.parent / "cache")}
    with subprocess.Popen(
        [*COMMAND, "fill", "scène a.tif", "-o", "o.tif"], stderr=subprocess.PIPE, text=True,
        env=environment,
        preexec_fn=lambda: signal.signal(getattr(signal, number), signal.SIG_DFL),
    ) as child:  # fmt: skip
        assert "Compiling" in child.stderr.readline()
        time.sleep(0.2)
        child.send_signal(getattr(signal, number))
        assert "Interrupted" in child.stderr.read()
    assert child.returncode == 130
    assert contents(folder) == before


def test_help_loads_nothing_heavy():
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    done = subprocess.run(
        [*COMMAND, "fill", "--help"], capture_output=True, text=True, env=environment, check=True
    )
    assert "--std-error" in done.stdout
    assert not {"numba", "rasterio", "dask.array"} & {
        line.split("|")[-1].strip() for line in done.stderr.splitlines()
    }


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("S2A_T32TQM_20230602T101031_B04.tif", (2023, 6, 2, 10, 10, 31)),
        ("LC08_L2SP_192028_20200131_20200823.tif", (2020, 1, 31)),
        ("HLS.S30.T15TVG.2023153T165851.v2.0.tif", (2023, 6, 2, 16, 58, 51)),
        ("MOD13Q1.A2004145.h10v02.tif", (2004, 5, 24)),
        ("2021:03:04 05:06:07", (2021, 3, 4, 5, 6, 7)),
        ("ndvi_2019-11.tif", (2019, 11, 1)),
        ("A20241222024169.L3m.tif", (2024, 5, 1)),
        ("OR_ABI-L2_G16_s20241221001172_e20241221003545.tif", (2024, 5, 1, 10, 1, 17)),
        ("radar_20240501T1030.tif", (2024, 5, 1, 10, 30)),
        ("ndvi_202405.tif", (2024, 5, 1)),
        ("tile_20991399.tif", None),
    ],
)
def test_dates_in_names(text, expected):
    assert dates_in([text]) == (expected and [datetime.datetime(*expected)])


def test_tags_come_before_names_and_the_order_is_last(tmp_path):
    paths = [tmp_path / "20200101.tif", tmp_path / "20200202.tif"]
    tags = [{"DATE_ACQUIRED": "2001-02-03"}, {"DATE_ACQUIRED": "2001-01-03"}]
    assert [date.month for date in dates_of(paths, tags)[0]] == [2, 1]
    assert dates_of(paths, [tags[0], {}])[1] == "the file names"
    assert dates_of([paths[0], tmp_path / "b.tif"], [{}, {}])[0] is None


def test_a_name_with_two_readings_follows_the_others_or_is_refused():
    names = ["A20241222024129.tif", "A20241302024137.tif"]
    assert [date.month for date in dates_in(names)] == [5, 5]
    with pytest.raises(ValueError, match=r"2024-12-22 02:41:29 or as 2024-05-01.*--dates"):
        dates_in(names[:1])
    assert dates_in(names[:1], "A%Y%j") == [datetime.datetime(2024, 5, 1)]


@pytest.mark.skipif(os.name == "nt", reason="needs a limit on the size of files")
def test_a_disk_that_fills_leaves_the_old_output(folder):
    import resource

    run("fill", "scène a.tif", "-o", "o.tif")
    before, most = contents(folder), os.path.getsize("o.tif") - 600
    done = subprocess.run(
        [*COMMAND, "fill", "scène a.tif", "-o", "o.tif", "--overwrite"], capture_output=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (most, most)),
    )  # fmt: skip
    assert done.returncode == 2
    assert contents(folder) == before

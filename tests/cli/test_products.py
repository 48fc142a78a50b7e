"""What the command makes of each product's files, before anything is filled."""

import json
import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

from tests.cli.running import run
from xrlattice.cli import stations
from xrlattice.cli.paths import input_files
from xrlattice.cli.source import Reading
from xrlattice.cli.sources import open_source

RANDOM = np.random.default_rng(0)
GROUND = (500 + RANDOM.normal(0, 9, (16, 20)).cumsum(0)).round()
CLOUD, LAKE = np.zeros((2, *GROUND.shape), bool)
CLOUD[2:6, 4:10], LAKE[10:14, 12:18] = True, True
SEEN = np.where(CLOUD, np.nan, GROUND)
CLOUDY = np.where(CLOUD, 6000, GROUND)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def write(path, values, dtype="uint16", nodata=None, cell=10, column=0, names=None):
    values = np.reshape(values, (-1, *np.shape(values)[-2:]))
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    place = rasterio.Affine(cell, 0, 400_000 + 10 * column, 0, -cell, 5_000_000)
    layout = (*values.shape[:0:-1], len(values), "EPSG:32632", place, dtype, nodata)
    with rasterio.open(path, "w", "GTiff", *layout) as file:
        file.write(values.astype(dtype))
        file.descriptions = names or file.descriptions
    return Path(path)


def opened(*words, **flags):
    return open_source(input_files(list(map(Path, words or ["*"]))), Reading(**flags))


def days(source):
    return source.data.indexes["time"].strftime("%Y-%m-%d").tolist()


def assert_all_are(data, expected):
    np.testing.assert_allclose(data, np.broadcast_to(expected, data.shape), rtol=1e-5)


def safe(day, baseline, added, metadata=True):
    root = f"S2A_MSIL2A_{day}T101031_N{baseline}_R022_T32TQM_{day}T150000.SAFE"
    start = f"{root}/GRANULE/L2A_T32TQM_A000001_{day}T101500/IMG_DATA/R{{0}}m/T32TQM_{day}T101031_"
    for band, level in {"B04": 0, "B08": 2000, "TCI": 0}.items():
        write(start.format(10) + f"{band}_10m.jp2", CLOUDY + level + added)
    for band, values in {"B04": CLOUDY, "B11": CLOUDY, "SCL": np.where(CLOUD, 9, 4)}.items():
        write(
            start.format(20) + f"{band}_20m.jp2",
            values[::2, ::2] + added * (band != "SCL"),
            cell=20,
        )
    offset = f'<BOA_ADD_OFFSET band_id="3">{-added}</BOA_ADD_OFFSET>' * bool(added)
    if metadata:
        Path(root, "MTD_MSIL2A.xml").write_text(f"<product>{offset}</product>")


@pytest.mark.parametrize("metadata", [True, False])
def test_safe_folders_across_the_new_baseline_have_one_encoding(metadata):
    safe("20211201", "0301", 0, metadata)
    safe("20211211", "0500", 1000, metadata)
    safe("20220201", "0400", 1000, metadata)
    source = opened()
    assert source.data.band.values.tolist() == ["B04", "B08"]
    assert_all_are(source.data, [SEEN, SEEN + 2000])
    assert "mixes encodings" in " ".join(source.notes)
    assert_all_are(opened(bands=["red"], physical=True).data, SEEN / 1e4)
    assert_all_are(opened(bands=["B04", "B11"]).data, SEEN[::2, ::2])


def test_one_safe_folder_goes_to_one_geotiff():
    safe("20220201", "0400", 1000)
    said = run("fill", "*.SAFE", "--bands", "B04,B08", "-o", "o.tif").stderr
    assert "Sentinel-2" in said
    assert "7% is masked" in said
    with rasterio.open("o.tif") as file:
        assert file.descriptions == ("B04", "B08")
        assert abs(file.read(1) - GROUND - 1000).max() < 60


@pytest.mark.parametrize(
    ("before", "after", "expected"), [(0, 1000, 0), (0, 0, 0), (1000, 1000, 1000)]
)
@pytest.mark.parametrize("form", ["T32TQM_{}T101031_B04_10m", "S2B_32TQM_{}_0_L2A/B04"])
def test_single_files_are_judged_by_their_dates_and_values(form, before, after, expected):
    paths = [
        write(f"{form.format(day)}.tif", GROUND + added)
        for day, added in {"20220110": before, "20220130": after}.items()
    ]
    assert_all_are(opened(*paths).data, GROUND + expected)
    assert_all_are(opened(*paths, boa_offset="none").data[1], GROUND + after)


def _udm2():
    bands = np.zeros((8, *GROUND.shape))
    bands[0], bands[5], bands[6] = ~CLOUD, CLOUD, 90
    return bands


MASKED = {
    "ga_ls8c_{0}_3-2-1_090084_{t:%Y-%m-%d}_final_{1}": (
        ("nbart", "band04"), ("oa", "fmask"), np.select([CLOUD, LAKE], [2, 5], 1),
    ),
    "ga_s2am_{0}_3-2-1_55HFA_{t:%Y-%m-%d}_final_{1}": (
        ("nbart", "band08a"), ("oa", "s2cloudless-mask"), 1 + CLOUD,
    ),
    "{t:%Y%m%d}_101031_12_2484_3B_{0}_clip": (["AnalyticMS_SR"], ["udm2"], _udm2()),
    "{t:%Y-%m-%d}_strip_7_composite{0}": ([""], ["_udm2"], _udm2()),
    "MOD13Q1.061__250m_16_days_{0}_doy{t:%Y%j}_aid0001": (["NDVI"], ["VI_Quality"], 64 + 2 * CLOUD),
    "MYD13A2.A{t:%Y%j}.h18v04.061.2024200101010_{0}": (["EVI"], ["pixel_reliability"], 3 * CLOUD),
    "MOD11A1.061_{0}_doy{t:%Y%j}_aid0001": (["LST_Day_1km"], ["QC_Day"], 2 * CLOUD + 65 * LAKE),
    "HLSS30.020_{0}_doy{t:%Y%j}_aid0001_32N": (["B04"], ["Fmask"], 64 + 2 * CLOUD + 32 * LAKE),
    "LC8190027{t:%Y%j}LGN00_{0}": (["B4"], ["QA_PIXEL"], np.where(CLOUD, 22280, 21824)),
}  # fmt: skip


@pytest.mark.parametrize("form", MASKED)
def test_each_product_has_its_mask_decoded(form):
    band, mask, codes = MASKED[form]
    for day in pd.to_datetime(["2024-05-01", "2024-05-17"]):
        write(form.format(*band, t=day) + ".tif", CLOUDY)
        write(form.format(*mask, t=day) + ".tif", codes, nodata=0)
    Path("scene_MTL.txt").write_text("GROUP = LANDSAT_METADATA_FILE")
    source = opened()
    assert days(source) == ["2024-05-01", "2024-05-17"]
    assert_all_are(source.data, SEEN)
    assert source.covered is None
    assert "Masked: 2024-05-01 7%, 2024-05-17 7%." in source.notes


def test_a_netcdf_file_of_modis_has_a_mask_for_day_and_night():
    layers = {
        "LST_Day_1km": GROUND,
        "LST_Night_1km": GROUND,
        "QC_Day": 2 * CLOUD,
        "QC_Night": 2 * LAKE,
    }
    xr.Dataset({name: (("y", "x"), values) for name, values in layers.items()}).to_netcdf("a.nc")
    day, night = opened().rasters
    assert np.array_equal(day.isnull(), CLOUD)
    assert np.array_equal(night.isnull(), LAKE)


@pytest.mark.parametrize(
    ("name", "flags", "remedy"),
    [
        ("fmask", {"clear": [1, 5]}, "--clear 1,5"),
        ("cloud", {"mask": "cloud", "clear": [1, 5]}, "--mask cloud"),
        ("pixel_qa", {"mask": "pixel_qa", "clear": [1, 5]}, "--mask qa"),
    ],
)
def test_a_mask_of_an_unknown_product_stops_the_run(name, flags, remedy):
    for day in ("20240501", "20240511"):
        write(f"{day}_red.tif", CLOUDY)
        write(f"{day}_{name}.tif", np.select([CLOUD, LAKE], [2, 5], 1))
    assert remedy in run("fill", "*.tif", "-o", "out", code=2).stderr
    assert_all_are(opened(**flags).data, SEEN)
    assert_all_are(opened(mask="none").data, CLOUDY)


def test_two_kinds_of_mask_are_no_matter_without_one():
    for name in ("B04", "SCL", "Fmask"):
        write(f"a_20240501_{name}.tif", GROUND)
    assert_all_are(opened(mask="none").data, GROUND)


def _two_sensors(landsat, sentinel):
    for band, level in {"B04": 0, "B05": 2000}.items():
        write(landsat.format(band), GROUND + level)
    for band, level in {"B04": 0, "B05": 700, "B08": 1900, "B8A": 2000}.items():
        write(sentinel.format(band), GROUND + level)


@pytest.mark.parametrize("bands", [["B04", "B8A"], ["red", "NIR"], ["b4", "nir"]])
@pytest.mark.parametrize(
    "forms",
    [
        ("HLS.L30.T32TQM.2024122T095959.v2.0.{}.tif", "HLS.S30.T32TQM.2024125T101031.v2.0.{}.tif"),
        ("HLSL30.020_{}_doy2024122_aid0001.tif", "HLSS30.020_{}_doy2024125_aid0001.tif"),
    ],
)
def test_asked_bands_are_matched_across_sensors(forms, bands):
    _two_sensors(*forms)
    assert_all_are(opened(bands=bands).data.sel(band=["red", "nir"]), [GROUND, GROUND + 2000])


@pytest.mark.parametrize(
    ("bands", "message"),
    [("B04,B05", "on another"), ("B04,B08", "B8A, or nir"), ("red,swir1", "Choose from nir")],
)
def test_a_band_that_is_doubtful_or_absent_stops_the_run(bands, message):
    _two_sensors("HLSL30.020_{}_doy2024122_aid0001.tif", "HLSS30.020_{}_doy2024125_aid0001.tif")
    assert message in run("fill", "*.tif", "--bands", bands, "-o", "out", code=2).stderr


@pytest.mark.parametrize("form", ["clip_{}_L2SP_196012_{}_SR_B{}.tif", "farm-{}_{}_band{}.tif"])
def test_a_prefix_merges_no_bands(form):
    for sensor, day, red in [("LE07", 20210603, 3), ("LC08", 20210611, 4)]:
        write(form.format(sensor, day, red), GROUND)
        write(form.format(sensor, day, red + 1), GROUND + 2000)
    source = opened()
    assert days(source) == ["2021-06-03", "2021-06-11"]
    assert_all_are(source.data.sel(band=["red", "nir"]), [GROUND, GROUND + 2000])


def test_stacked_bands_of_two_sensors_are_matched_by_name_or_refused():
    for name, red in {"LE07_196012_20210603": 3, "LC08_196012_20210611": 4}.items():
        levels = [2000 * (number - red) + 2000 for number in (3, 4, 5)]
        write(f"{name}.tif", np.add.outer(levels, GROUND), names=("SR_B3", "SR_B4", "SR_B5"))
    with pytest.raises(ValueError, match="--bands red,nir"):
        opened()
    found = opened(bands=["red", "nir"]).data.sel(band=["red", "nir"])
    assert_all_are(found, [GROUND + 2000, GROUND + 4000])


def test_two_levels_of_processing_are_not_mixed():
    write("LC08_L1TP_196012_20210603_20210608_02_T1_B4.tif", GROUND)
    write("LC08_L2SP_196012_20210619_20210628_02_T1_SR_B4.tif", GROUND)
    with pytest.raises(ValueError, match="levels of processing"):
        opened()


@pytest.mark.parametrize(
    ("scenes", "mask", "codes"),
    [
        (["LC08_L2SP_196012_20210603_", "LC08_L2SP_196013_20210603_"], "QA_PIXEL", (21824, 22280)),
        (["T32TQM_20240501T101031_", "T32TPM_20240501T101031_"], "SCL", (4, 9)),
        (["HLS.L30.T32TQM.2024122T095959.", "HLS.L30.T32TQN.2024122T095935."], "Fmask", (64, 66)),
        (["west_20240501_", "east_20240501_"], "SCL", (4, 9)),
    ],
)
def test_neighbouring_scenes_have_their_own_masks_and_are_mosaicked(scenes, mask, codes):
    for scene, cells, cloud in zip(
        scenes, [slice(0, 12), slice(8, 20)], [CLOUD, LAKE], strict=True
    ):
        write(f"{scene}B4.tif", np.where(cloud, 6000, GROUND)[:, cells], column=cells.start)
        write(f"{scene}{mask}.tif", np.take(codes, cloud[:, cells]), column=cells.start)
    expected = np.where(CLOUD & (np.arange(20) < 8) | LAKE, np.nan, GROUND)
    data = opened().data
    assert data.shape == (1, 1, *GROUND.shape)
    assert_all_are(data, expected)


@pytest.mark.parametrize("names", [["ndvi_20240501", "ndvi_20240511"], ["spring", "summer"]])
def test_the_tiles_of_an_export_are_one_series(names):
    for k, name in enumerate(names):
        for start in (0, 10):
            write(f"{name}-0000000000-{start:010}.tif", GROUND[:, start:][:, :10] + k, column=start)
    assert_all_are(opened().data[:, 0], [GROUND, GROUND + 1])


def test_dated_bands_with_a_repeated_time_and_masks_are_one_series():
    stamps = ["20240501T101031_20240501T101500_T32TQM", "20240501T101031_20240501T101500_T32TPM"]
    stamps += [f"202405{day}T101031_202405{day}T101500_T32TQM" for day in (11, 21)]
    clouds = [CLOUD, LAKE, CLOUD, LAKE]
    bands = [own for c in clouds for own in (GROUND + 5000 * c, GROUND + 2000, np.where(c, 9, 4))]
    write("a.tif", bands, names=[f"{s}_{band}" for s in stamps for band in ("B4", "B8", "SCL")])
    source = opened()
    assert days(source) == ["2024-05-01", "2024-05-11", "2024-05-21"]
    assert_all_are(source.data[:2, 0], [GROUND, SEEN])
    run("fill", "a.tif", "-o", "o.tif")
    with rasterio.open("o.tif") as file:
        assert file.descriptions[4:6] == (f"{stamps[2]}_B4", f"{stamps[2]}_B8")
        assert abs(file.read([5, 6]) - [GROUND, GROUND + 2000]).max() < 30


def test_the_stripes_of_one_scene_are_filled_and_its_collar_is_not():
    rows, columns = np.indices((60, 60))
    stripes, collar = rows % 15 == 7, columns < 20
    start = "LE07_L2SP_196012_20100603_20200910_02_T1"
    write(
        f"{start}_SR_B3.tif", np.where(stripes | collar, 0, 9000 + RANDOM.normal(0, 50, rows.shape))
    )
    write(f"{start}_QA_PIXEL.tif", np.where(stripes | collar, 1, 5440))
    assert "covers 33.3% of the grid" in run("fill", "*.tif", "-o", "o.tif").stderr
    with rasterio.open("o.tif") as file:
        assert np.array_equal(np.isnan(file.read(1)), collar)


@pytest.mark.parametrize(
    "form", ["2024/05/{:02}/ndvi.tif", "AOT_202405{:02}.tif", "cloud_202405{:02}.tif"]
)
def test_dates_in_folders_and_layers_that_stand_alone(form):
    source = opened(*(write(form.format(day), GROUND) for day in (1, 11)))
    assert days(source) == ["2024-05-01", "2024-05-11"]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("name,longitude,latitude\nÉcole,7.5,-45.25\n", "utf-8-sig"),
        (
            "sep=;\r\nStations 2024;;\r\nname;Lat (°);Lon (°)\r\nÉcole;-45,25;7,5\r\n;;\r\n",
            "cp1252",
        ),
        ("name\tLNG\tLAT\nÉcole\t7°30'E\t45°15'S\n", "utf-16"),
    ],
)
def test_stations_as_spreadsheets_save_them(folder, text, encoding):
    (folder / "s.csv").write_bytes(text.encode(encoding))
    found = stations.read(folder / "s.csv")
    assert (found.name[0], found.geometry.x[0], found.geometry.y[0]) == ("École", 7.5, -45.25)


def test_stations_are_zones_and_a_faulty_line_is_named(folder):
    write("a.tif", GROUND)
    (folder / "s.csv").write_text("id,x,y\n007,400025,4999985\n")
    run("aggregate", "a.tif", "--zones", "s.csv", "--id", "id", "-o", "t.csv")
    assert pd.read_csv("t.csv", dtype={"zone": str}).values[0, :2].tolist() == ["007", GROUND[1, 2]]
    (folder / "s.csv").write_text("id,x,y\na,400025,4999985\nb,n/a,\nTotal,400025,4999985\n")
    assert "lines [3]" in run("aggregate", "a.tif", "--zones", "s.csv", "-o", "v.csv").stderr
    assert pd.read_csv("v.csv").value.isna().tolist() == [False, True]
    (folder / "s.csv").write_text("id,lon,lat\na,7,45\nb,7,north\n")
    assert "line 3" in run("aggregate", "a.tif", "--zones", "s.csv", "-o", "u.csv", code=2).stderr


@pytest.fixture
def items():
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "sample_items.py"))
    return json.loads(Path("sample/items.json").read_text())


def test_items_have_their_own_offsets_and_masks(items):
    expected = []
    for item in items["features"]:
        red, scl = (item["assets"][key] for key in ("red", "scl"))
        with rasterio.open(red["href"]) as band, rasterio.open(scl["href"]) as mask:
            packing, clear = red["raster:bands"][0], mask.read(1).repeat(2, 0).repeat(2, 1) == 4
            expected.append(
                np.where(clear, band.read(1) * packing["scale"] + packing["offset"], np.nan)
            )
    assert (
        len({item["assets"]["red"]["raster:bands"][0]["offset"] for item in items["features"]}) == 2
    )
    np.testing.assert_allclose(
        opened("sample/items.json").data.sel(band="red"), expected, atol=1e-6
    )


def test_items_give_a_smooth_series_for_each_parcel(items):
    options = ["--zones", "sample/parcels.gpkg", "--denoise", "--times", "10D"]
    run("aggregate", "sample/items.json", *options, "-o", "series.csv", lazy=True)
    table = pd.read_csv("series.csv")
    assert len(table) == 3 * 13 * 2
    assert table.value[table.band == "red"].between(0.02, 0.18).all()


def test_advice_and_help_suit_the_shell():
    write("a.tif", GROUND)
    assert "auto, none" in run("fill", "a.tif", "-o", "o.tif", "--screen", -1, code=2).stderr
    command = [sys.executable, "-m", "xrlattice", "aggregate", "--help"]
    subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "ascii"}, check=True)


STUCK = """
import sys, time, dask
from xrlattice.cli import main, vectors
from xrlattice.tiling.dask_graphs import compute_with_bar
def task():
    print("working", flush=True)
    time.sleep(100)
vectors.table_of = lambda *a, **k: compute_with_bar([dask.delayed(task)()], "computing")
main.main()
"""


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_a_long_task_does_not_hold_up_a_stop_and_the_next_run_clears_up(folder, name):
    words = ["aggregate", str(write("a.tif", GROUND)), "--zones", "s.csv", "-o", "t.csv"]
    (folder / "s.csv").write_text("x,y\n400025,4999985\n")
    with subprocess.Popen(
        [sys.executable, "-c", STUCK, *words], stdout=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:  # fmt: skip
        assert child.stdout.readline() == b"working\n"
        child.send_signal(getattr(signal, name))
        child.wait(50)
    assert len(list(folder.glob(".xrlattice-*"))) == (name == "SIGKILL")
    run(*words)
    assert not list(folder.glob(".xrlattice-*"))

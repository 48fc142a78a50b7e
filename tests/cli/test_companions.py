"""`--noise`, `--covariate` and `xrlattice downscale`."""

import numpy as np
import pytest
import rioxarray
import xarray as xr

from tests.cli.running import run
from tests.helpers import SMOOTH, field, georeferenced
from tests.joint.ground.test_fusion import DATA, SENSOR

SCENE = georeferenced(field(SMOOTH, (24, 32), "cloud")).astype("f4")
NOISE = xr.ones_like(SCENE) * np.linspace(0.5, 3, 32, dtype="f4")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path):
    return rioxarray.open_rasterio(path).squeeze().values


@pytest.mark.parametrize("form", ["number", "file", "part", "band", "variable"])
def test_the_noise_is_found_in_each_form(form):
    SCENE.rio.to_raster("a.tif")
    NOISE.rio.to_raster("a_sd.tif")
    both = xr.Dataset({"height": SCENE, "sd": NOISE})
    both.to_dataarray("band").assign_attrs(long_name=("height", "sd")).rio.to_raster("both.tif")
    both.to_netcdf("both.nc")
    words = {
        "number": "a.tif --noise 2",
        "file": "a.tif --noise a_sd.tif",
        "part": "a.tif a_sd.tif --noise sd",
        "band": "both.tif --noise sd",
        "variable": "both.nc --noise sd",
    }
    run("fill", *words[form].split(), "--denoise", "-o", "out.tif")
    expected = SCENE.lattice.interpolate(noise=2 if form == "number" else NOISE, denoise=True)
    np.testing.assert_allclose(read("out.tif"), expected, atol=1e-2)


def test_a_coarse_sensor_comes_from_a_pattern_of_files():
    DATA.to_dataset(name="ndvi").to_netcdf("fine.nc")
    for image in SENSOR:
        image.rio.to_raster(f"coarse_{str(image.time.values)[:10]}.tif")
    run("fill", "fine.nc", "--joint", "--covariate", "modis=coarse_*.tif", "-o", "out.nc")
    expected = DATA.lattice.interpolate(joint="time", covariates={"modis": SENSOR})
    np.testing.assert_allclose(xr.load_dataset("out.nc").ndvi, expected, atol=1e-3)


@pytest.mark.parametrize("lazy", [False, True])
def test_downscale_writes_the_fine_grid(lazy):
    height = georeferenced(field(SMOOTH, (48, 64), seed=1))
    fine = georeferenced(field(SMOOTH, (48, 64))) + height
    coarse = georeferenced(fine.coarsen(y=4, x=4).mean(), (120.0, 120.0))
    coarse.rio.to_raster("coarse.tif")
    height.rio.to_raster("dem.tif")
    words = "coarse.tif --like dem.tif --covariate h=dem.tif -o fine.tif --std-error e.tif"
    run("downscale", *words.split(), lazy=lazy)
    expected = coarse.lattice.downscale(height, covariates={"h": height})
    np.testing.assert_allclose(read("fine.tif"), expected.prediction, atol=1e-3)
    np.testing.assert_allclose(read("e.tif"), expected.std_error, rtol=1e-3)
    assert rioxarray.open_rasterio("fine.tif").rio.transform() == height.rio.transform()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--noise sigma -o out.tif", "no number, file, band"),
        ("--noise -1 -o out.tif", "noise"),
        ("--covariate b.tif -o out.tif", "needs a name"),
        ("--covariate b=b.tif -o b.tif --overwrite", "input"),
        ("--noise b.tif -o b.tif --overwrite", "input"),
    ],
)
def test_mistakes_are_told(words, message):
    SCENE.rio.to_raster("a.tif")
    NOISE.rio.to_raster("b.tif")
    assert message in run("fill", "a.tif", *words.split(), code=2).stderr

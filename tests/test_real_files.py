"""Public rasters, opened in each usual way. Windows and a fixed family keep it quick."""

import contextlib

import numpy as np
import pytest
import rioxarray
import xarray as xr

import xrlattice as xl
from tests.labelled.raster.test_results import assert_survives_files

GEOTIFFS = [
    "dem_float32",
    "dem_int16",
    "landsat_6band",
    "landsat_collar",
    "landsat_stripes",
    "landsat_stripes_undeclared",
    "rotated",
]
NETCDFS = {
    "ndvi_float32_coords": "ndvi_max",
    "ndvi_rounded_coords": "ndvi",
    "sst_24_months": "tos",
    "sst_global_packed": "sst",
    "wind_gaussian_grid": "U",
}


def openings(folder, name):
    for chunks in (None, 300):
        if name in NETCDFS:
            for decode in (True, False):
                yield xr.open_dataset(folder / f"{name}.nc", decode_cf=decode, chunks=chunks)[
                    NETCDFS[name]
                ]
        else:
            for options in ({}, {"masked": True}, {"mask_and_scale": True}):
                yield rioxarray.open_rasterio(folder / f"{name}.tif", chunks=chunks, **options)


def small_window(data, name):
    window = {
        d: slice(n // 3, n // 3 + (18 if n > 30 else 1))
        for d, n in data.sizes.items()
        if n > 30 or d in ("band", "time", "year", "doy")
    }
    return data.isel(window | ({"x": slice(0, 40)} if "undeclared" in name else {}))


@pytest.mark.parametrize("name", [*GEOTIFFS, *NETCDFS])
def test_every_opening_gives_the_same_results_and_they_survive_files(data_dir, tmp_path, name):
    windows = [small_window(data, name) for data in openings(data_dir / "rasters", name)]
    predictions = []
    for data in windows:
        with (
            pytest.warns(UserWarning, match="The value 0 looks like")
            if "undeclared" in name
            else contextlib.nullcontext()
        ):
            fit = data.lattice.fit(xl.CAR(1))
            filled = data.lattice.krige(fit, max_distance=6).compute()
            predictions.append(filled.prediction)
            if data is windows[0] or data is windows[-1]:
                others = [
                    fit.to_dataset(),
                    data.lattice.aggregate(8, fit, weights="area"),
                    data.lattice.spectrum(),
                ]
                for result in [filled, *others]:
                    assert_survives_files(result.compute(), tmp_path)
    for prediction in predictions[1:]:
        np.testing.assert_allclose(prediction, predictions[0], rtol=1e-4, atol=1e-4)

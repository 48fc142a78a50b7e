"""Every result must survive GeoTIFF, NetCDF and Zarr."""

import numpy as np
import pytest
import rioxarray
import xarray as xr

import xrlattice as xl
from tests.helpers import MILD, field, georeferenced

CALLS = {
    "fit": lambda lattice: lattice.fit(xl.CAR(1)).to_dataset(),
    "tiles": lambda lattice: lattice.fit(xl.CAR(1), tiles=12).to_dataset(),
    "interpolate": lambda lattice: lattice.interpolate(MILD, max_distance=1),
    "krige": lambda lattice: lattice.krige(MILD, max_distance=1),
    "residuals": lambda lattice: lattice.residuals(MILD),
    "outliers": lambda lattice: lattice.outliers(MILD),
    "simulate": lambda lattice: lattice.simulate(MILD, n=2, seed=0),
    "blocks": lambda lattice: lattice.aggregate(5, MILD),
    "one block": lambda lattice: lattice.aggregate(50, MILD),
    "zones": lambda lattice: lattice.aggregate(model=MILD, zones=np.eye(20, 24)),
    "periodogram": lambda lattice: lattice.periodogram(),
    "spectrum": lambda lattice: lattice.spectrum(width=(3, 5)),
    "radial": lambda lattice: lattice.spectrum(radial=True),
    "correlation": lambda lattice: lattice.correlation(),
    "inverse": lambda lattice: lattice.inverse_correlation(),
    "determinism": lambda lattice: lattice.determinism(),
    "diagnose": lambda lattice: lattice.diagnose(MILD).to_dataset(),
}


def assert_survives_files(result, folder):
    """NetCDF and Zarr for all; GeoTIFF too for each variable on a grid."""
    dataset = (
        result if isinstance(result, xr.Dataset) else result.to_dataset(name="result")
    ).compute()
    dataset.to_netcdf(folder / "result.nc", mode="w")
    dataset.to_zarr(folder / "result.zarr", mode="w")
    for path in (folder / "result.nc", folder / "result.zarr"):
        reopened = xr.load_dataset(
            path, decode_coords="all", decode_times=False, decode_timedelta=False
        )
        for name, variable in dataset.items():
            np.testing.assert_array_equal(reopened[name], variable)
            assert reopened[name].rio.crs == variable.rio.crs
    for variable in dataset.values():
        if variable.dims[-2:] == ("y", "x") and variable.ndim <= 3:
            variable.rio.to_raster(folder / "result.tif")
            with rioxarray.open_rasterio(folder / "result.tif", mask_and_scale=True) as reopened:
                np.testing.assert_array_equal(reopened.values.reshape(variable.shape), variable)
                assert reopened.rio.crs == variable.rio.crs
                assert reopened.rio.transform().almost_equals(variable.rio.transform())
                assert variable.dtype.kind != "f" or np.isnan(reopened.rio.encoded_nodata)


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """Packed, with its own name for the grid mapping, and attributes that no file can hold."""
    data = (
        georeferenced(300 + field(shape=(20, 24), kind="cloud"))
        .rename(spatial_ref="crs")
        .rename("height")
    )
    data.encoding = {
        "grid_mapping": "crs",
        "dtype": "i2",
        "scale_factor": 0.01,
        "add_offset": 300,
        "_FillValue": -32768,
        "zlib": True,
        "chunksizes": (7, 7),
    }
    path = tmp_path_factory.mktemp("input") / "packed.nc"
    data.to_netcdf(path)
    data = xr.load_dataset(path, decode_coords="all").height
    return data.assign_attrs(
        units="m",
        long_name="height",
        flag=True,
        nothing=None,
        table={"a": 1},
        valid_range=[-999, 999],
    )


@pytest.mark.parametrize("name", CALLS)
def test_results_survive_files(awkward, tmp_path, name):
    result = CALLS[name](awkward.lattice)
    assert_survives_files(result, tmp_path)
    for variable in result.values() if isinstance(result, xr.Dataset) else [result]:
        on_grid = {"y", "x"} <= set(variable.dims)
        assert variable.encoding.get("grid_mapping") == ("crs" if on_grid else None)
        assert ("crs" in variable.coords) == on_grid
        assert variable.attrs["long_name"]
        assert "valid_range" not in variable.attrs


@pytest.mark.parametrize("name", ["krige", "tiles", "blocks", "simulate"])
def test_lazy_results_are_written_as_they_are(awkward, tmp_path, name):
    result = CALLS[name](awkward.chunk(y=8, x=7).lattice)
    result.to_zarr(tmp_path / "lazy.zarr")
    result = result.compute()
    reopened = xr.load_dataset(tmp_path / "lazy.zarr", decode_coords="all")
    xr.testing.assert_allclose(
        reopened, result if isinstance(result, xr.Dataset) else result.to_dataset()
    )


def test_a_dataset_goes_to_one_geotiff(awkward, tmp_path):
    for result in (awkward.lattice.krige(MILD), awkward.lattice.aggregate(4, MILD)):
        result.rio.to_raster(tmp_path / "bands.tif")
        with rioxarray.open_rasterio(tmp_path / "bands.tif") as reopened:
            np.testing.assert_array_equal(reopened, result.to_dataarray())


def test_a_fill_beyond_the_packed_range_is_kept(awkward, tmp_path):
    filled = awkward.lattice.interpolate(xl.Model(xl.Noise()), trend=None)
    assert abs(filled.min()) < 1e-6
    assert_survives_files(filled, tmp_path)


def test_units_suit_each_result(awkward):
    lattice = awkward.lattice
    units = {name: variable.attrs.get("units") for name, variable in lattice.krige(MILD).items()}
    assert units == {"prediction": "m", "std_error": "m", "filled": None}
    assert lattice.residuals(MILD).standardized.units == "1"
    assert lattice.fit(xl.CAR(1)).interpolation_variance.units == "m2"
    assert lattice.periodogram().units.startswith("m2 per")
    assert "units" not in lattice.correlation().attrs
    assert lattice.aggregate(5, MILD).value.long_name == "mean of height"

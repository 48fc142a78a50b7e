"""Stored values as users have them: nodata, packing, dtypes and magnitudes."""

import numpy as np
import pytest
import rioxarray
import xarray as xr

import xrlattice as xl
from tests.helpers import MILD, SMOOTH, field, gaps, georeferenced

FAMILY = xl.CAR(1)
CLEAN = georeferenced(np.round(100 + 10 * field(shape=(16, 18), kind="scatter", share=0.1)))
LAZINESS = pytest.mark.parametrize(
    "prepare", [lambda d: d, lambda d: d.chunk(7)], ids=["numpy", "dask"]
)


def results(data, model=MILD):
    """One number or array from each kind of function."""
    lattice = data.lattice
    return [
        lattice.fit(FAMILY).params,
        lattice.krige(model).to_dataarray(),
        lattice.residuals(model).eta,
        lattice.aggregate(5, model).to_dataarray(),
        lattice.correlation(1),
        lattice.periodogram(),
    ]


EXPECTED = results(CLEAN)


def assert_same_results(data, expected=EXPECTED):
    before = data.copy(deep=True)
    for ours, theirs in zip(results(data), expected, strict=True):
        np.testing.assert_allclose(ours.squeeze(), theirs, rtol=1e-5, atol=1e-4)
    xr.testing.assert_identical(data, before)


@LAZINESS
@pytest.mark.parametrize("options", [{}, {"masked": True}, {"mask_and_scale": True}])
def test_a_packed_geotiff_reads_the_same_however_it_is_opened(tmp_path, options, prepare):
    stored = (
        ((CLEAN - 50) * 4)
        .fillna(-32768)
        .astype("i2")
        .assign_attrs(scale_factor=0.25, add_offset=50.0)
    )
    stored.rio.write_nodata(-32768).rio.to_raster(tmp_path / "packed.tif")
    with rioxarray.open_rasterio(tmp_path / "packed.tif", **options) as data:
        assert_same_results(prepare(data))
        filled = prepare(data).lattice.interpolate(MILD)
        assert not {"scale_factor", "add_offset"} & {*filled.attrs, *filled.encoding}


@pytest.mark.parametrize(
    ("dtype", "stored", "attrs"),
    [
        ("i2", -9999, {"missing_value": -9999}),
        ("i2", -9999, {"missing_value": np.array([-1, -9999])}),
        ("u1", 0, {"nodata": 0.0}),
        ("u2", 9, {"fill_value": 9}),
        ("u1", 255, {"nodatavals": (255.0,), "_FillValue": -9999}),
        ("i4", -1, {"nodata": "-1", "nodatavals": (None,)}),
        ("f4", -3.4e38, {"_FillValue": -3.4e38}),
        ("f4", np.finfo("f4").min, {"nodata": -3.402823e38}),
        ("f4", 1e20, {"missing_value": 1e20}),
        ("f8", np.float32(-9999.9), {"_FillValue": -9999.9}),
        ("f8", np.nan, {"_FillValue": -9999}),
        ("f8", -np.inf, {"_FillValue": np.nan}),
        (">i2", -5, {"_FillValue": -5}),
        (">f4", np.nan, {}),
        ("f2", np.nan, {"_FillValue": 1e20}),
        ("u8", 2**64 - 2048, {"_FillValue": 2**64 - 2048}),
    ],
)
def test_declared_nodata_is_missing(dtype, stored, attrs):
    assert_same_results(
        CLEAN.copy(data=CLEAN.fillna(stored).values.astype(dtype)).assign_attrs(attrs)
    )


def test_nan_and_a_sentinel_are_both_missing():
    mixed = CLEAN.copy()
    mixed[:8] = mixed[:8].fillna(-9999)
    assert_same_results(mixed.assign_attrs(_FillValue=-9999))


def test_netcdfs_unsigned_bytes():
    stored = (CLEAN + 50).fillna(255).values.astype("u1").view("i1")
    assert_same_results(
        CLEAN.copy(data=stored).assign_attrs(_Unsigned="true", _FillValue=-1), results(CLEAN + 50)
    )


def test_packing_and_nodata_that_differ_by_band():
    bands = (
        xr.concat([(CLEAN * 2).fillna(0), (CLEAN - 7).fillna(1)], "band")
        .assign_coords(band=[1, 2])
        .astype("i2")
    )
    bands.attrs = {"scales": (0.5, 1.0), "offsets": (0.0, 7.0), "nodatavals": (0, 1)}
    assert_same_results(bands.sel(band=2))
    xr.testing.assert_allclose(*bands.lattice.interpolate(MILD).drop_vars("band"))


def test_read_only_and_strided_arrays():
    wide = np.asfortranarray(np.repeat(CLEAN.values, 2, axis=1))
    wide.flags.writeable = False
    assert_same_results(CLEAN.copy(data=wide[:, ::2]))


@pytest.mark.parametrize(
    ("dtype", "expected"), [("u1", "f4"), ("i2", "f4"), ("f4", "f4"), ("i4", "f8"), ("f8", "f8")]
)
def test_grid_results_are_float32_for_narrow_input(dtype, expected):
    data = CLEAN.fillna(0).astype(dtype).assign_attrs(_FillValue=0)
    found = [
        *data.lattice.krige(MILD).drop_vars("filled").values(),
        data.lattice.aggregate(4, MILD).value,
        data.lattice.simulate(MILD, seed=0),
    ]
    assert {result.dtype for result in found} == {np.dtype(expected)}


@pytest.mark.parametrize(
    ("dtype", "value", "text"),
    [
        ("f8", -9999, "-9999"),
        ("i2", -32768, "-32768"),
        ("f4", 9.96921e36, "9.96920"),
        ("u1", 0, "0"),
        ("u1", 255, "255"),
    ],
)
@LAZINESS
def test_an_undeclared_sentinel_is_pointed_out(dtype, value, text, prepare):
    data = (
        (120 + field(SMOOTH, (40, 40)))
        .where(np.indices((40, 40)).sum(axis=0) % 12 > 2, value)
        .astype(dtype)
    )
    for call in (
        lambda d: d.lattice.correlation(),
        lambda d: d.lattice.aggregate(4, MILD).compute(),
    ):
        with pytest.warns(UserWarning, match=rf"The value {text}.*write_nodata\({text}"):
            call(prepare(data))


def test_honest_zeros_give_no_warning():
    smooth = field(SMOOTH, (80, 80))
    showers = np.random.default_rng(0).gamma(0.6, 5, smooth.shape) * gaps(
        "scatter", smooth.shape, 0.4
    )
    ice = (8 * smooth).clip(0, 100)
    for data in [
        smooth.clip(min=0) ** 2,
        smooth.copy(data=showers),
        ice,
        ice.where(ice > 15, 0),
        smooth.round(),
        smooth > 0,
        (200 + 9 * smooth).clip(0, 255),
    ]:
        assert data.lattice.correlation(1).notnull().all()


@pytest.mark.parametrize(("factor", "shift"), [(1e-12, 0), (1e12, 0), (1, 1e8), (-3, 1e-3)])
@pytest.mark.parametrize("shape", [(16, 18), (60, 60)])
def test_extreme_magnitudes_give_the_same_coefficients(factor, shift, shape):
    data = field(shape=shape, kind="cloud")
    ours = (factor * data + shift).lattice.fit(xl.RSD(1, 1))
    theirs = data.lattice.fit(xl.RSD(1, 1))
    np.testing.assert_allclose(ours.params[:4], theirs.params[:4], atol=1e-4)
    np.testing.assert_allclose(
        ((factor * data + shift).lattice.interpolate(ours) - shift) / factor,
        data.lattice.interpolate(theirs),
        atol=1e-3,
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CLEAN.astype(complex), "complex dtype"),
        (CLEAN.astype(str), "string dtype"),
        (CLEAN.fillna(0).astype("M8[ns]"), "datetime dtype"),
        (CLEAN.astype(object), "non-numeric dtype"),
        (CLEAN * np.nan, "every cell is missing"),
        (CLEAN[:3, :3].where(CLEAN > 100), "Too few cells"),
        (CLEAN * 1e200, "too large"),
        (CLEAN.values, "not a DataArray"),
        (CLEAN[0, 0], "single value"),
    ],
)
@pytest.mark.parametrize(
    "function",
    [xl.fit, xl.krige, xl.spectrum, xl.periodogram, xl.select, xl.outliers, xl.determinism],
)
def test_unusable_values_say_why(function, data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        function(data)


@pytest.mark.parametrize("function", [xl.fit, xl.spectrum, xl.select, xl.outliers, xl.simulate])
def test_a_function_of_one_variable_says_so_to_a_dataset(function):
    with pytest.raises(TypeError, match="Pick one variable"):
        function(CLEAN.to_dataset(name="a"))

"""Which attributes still describe an array, after what users do to it."""

import warnings

import dask
import numpy as np
import pytest
import rioxarray
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xrlattice as xl
from tests.helpers import MILD, SMOOTH, field, gaps, georeferenced, never_compute

SHAPE = (18, 20)
CLOUD = gaps("scatter", SHAPE, 0.1)
LAZINESS = pytest.mark.parametrize("chunks", [None, 7], ids=["numpy", "dask"])


def counts(level, spread, seed=0):
    return georeferenced(np.round(level + spread * field(shape=SHAPE, seed=seed)))


def write(path, values, dtype, nodata, **attrs):
    stored = values.where(~CLOUD, nodata).astype(dtype).drop_attrs(deep=False)
    if path.suffix == ".tif":
        stored.assign_attrs(attrs).rio.write_nodata(nodata).rio.to_raster(path)
    else:
        stored = stored.assign_attrs(attrs, _FillValue=np.dtype(dtype).type(nodata))
        stored.to_dataset(name="v").to_netcdf(path)
    return path


def prepared(data, chunks):
    return data.chunk(chunks) if chunks else data


def fill(data, chunks=None, **options):
    with dask.config.set(scheduler=never_compute):
        result = prepared(data, chunks).lattice.interpolate(MILD, **options)
    return result.compute().squeeze()


@pytest.fixture(scope="module")
def bands(tmp_path_factory):
    """Near infrared and red, as Sentinel-2 packs them."""
    folder, packing = tmp_path_factory.mktemp("bands"), {"scale_factor": 1e-4, "add_offset": -0.1}
    paths = [
        write(folder / f"{k}.tif", counts(level, 100, k), "u2", 0, **packing)
        for k, level in enumerate([5000, 2000])
    ]
    return [rioxarray.open_rasterio(path, masked=True).load().squeeze() for path in paths]


@LAZINESS
def test_an_index_of_bands_scaled_by_hand_keeps_its_values(bands, chunks):
    nir, red = (band * 1e-4 - 0.1 for band in bands)
    ndvi = (nir - red) / (nir + red)
    assert ndvi.attrs.get("add_offset", -0.1) == -0.1
    ndvi.attrs = bands[0].attrs
    filled = fill(ndvi, chunks)
    np.testing.assert_array_equal(filled.values[~CLOUD], ndvi.values[~CLOUD])
    assert 0.4 < filled.min() < filled.max() < 0.8
    np.testing.assert_allclose(fill(bands[0], chunks).values[~CLOUD], nir.values[~CLOUD], rtol=1e-6)
    fit = prepared(bands[1], chunks).lattice.fit(xl.CAR(1), covariates={"ndvi": ndvi})
    plain = red.drop_attrs().lattice.fit(xl.CAR(1), covariates={"ndvi": ndvi.drop_attrs()})
    np.testing.assert_allclose(fit.params, plain.params, rtol=1e-3, atol=1e-4)


@LAZINESS
def test_the_verdict_is_on_the_whole_array_and_not_on_a_chunk(bands, chunks):
    rain = (bands[0] * 1e-4).where(np.arange(20) > 13 + np.zeros((18, 1)), 0)
    rain.attrs = bands[0].attrs
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The value 0 looks like")
        assert (fill(rain, chunks)[:, :14] == 0).all()


@LAZINESS
def test_what_cannot_be_told_gets_a_warning(bands, chunks):
    nir, red = bands
    with pytest.warns(
        UserWarning, match="scale_factor and add_offset.*are unpacked.*mask_and_scale"
    ):
        filled = fill(nir.where(red > 1900).assign_attrs(nir.attrs), chunks)
    assert filled.mean() == pytest.approx(0.4, abs=0.01)
    with pytest.warns(UserWarning, match="not whole numbers.*may still be in packed units"):
        assert fill(((nir + red) / 2).assign_attrs(nir.attrs), chunks).mean() > 3000
    with pytest.warns(UserWarning, match="joined from several files"):
        fill(xr.concat(bands, "time"), chunks)


@LAZINESS
@pytest.mark.parametrize("dtype", [bool, int, float])
def test_masks_and_labels_are_never_unpacked(bands, chunks, dtype):
    data = counts(50, 5).where(~CLOUD)
    west = (data.x < data.x[10]).broadcast_like(data)
    mask = prepared(west.astype(dtype).assign_attrs(bands[0].attrs), chunks)
    assert (fill(data, chunks, where=mask).isnull() == (CLOUD & ~west)).all()
    assert data.lattice.aggregate(model=MILD, zones=mask).zone.values.tolist() == [0, 1]
    assert mask.lattice.aggregate(20).value.compute().item() == 0.5
    binary = (counts(50, 5) > 50).astype(dtype)
    xr.testing.assert_equal(
        prepared(binary.assign_attrs(bands[0].attrs), chunks).lattice.fit_autologistic().params,
        binary.lattice.fit_autologistic().params,
    )


@LAZINESS
def test_a_nodata_value_amid_ordinary_ones_gets_a_warning(chunks):
    data, classes = counts(50, 5), counts(5, 1, 1).astype("u1").assign_attrs(nodata=0)
    fives = (classes == 5).assign_attrs(classes.attrs)
    zeroed = (data - counts(50, 5, 1)).assign_attrs(nodata=0)
    for call in [
        lambda: data.lattice.aggregate(zones=prepared(fives.astype(int), chunks)),
        lambda: prepared(fives.astype(int), chunks).lattice.aggregate(20, MILD),
        lambda: prepared(zeroed, chunks).lattice.interpolate(MILD),
        lambda: prepared(zeroed, chunks).lattice.correlation(),
    ]:
        with pytest.warns(UserWarning, match="declares nodata=0.*amid.*delete the attribute"):
            call().compute()
    share = prepared(fives, chunks).lattice.aggregate(20).value.compute().item()
    assert share == pytest.approx(fives.values.mean())
    assert 0 not in data.lattice.aggregate(zones=prepared(classes.where(~fives, 0), chunks)).zone


def test_an_undeclared_sentinel_in_a_covariate_is_pointed_out():
    height = counts(500, 20, 1).where(~CLOUD, -9999)
    with pytest.warns(UserWarning, match="-9999 looks like .* the covariate 'height'"):
        counts(50, 5).lattice.fit(xl.CAR(1), covariates={"height": height})


@LAZINESS
@pytest.mark.parametrize("decode", [True, False, None])
@pytest.mark.parametrize(
    "attrs",
    [
        {"valid_range": np.array([0, 100], "u1")},
        {"valid_min": 0, "valid_max": 100, "scale_factor": 0.01},
        {"valid_range": [0.0, 1.0], "scale_factor": 0.01, "flag_values": [250, 254]},
    ],
    ids=["plain", "packed", "physical"],
)
def test_values_outside_the_valid_range_are_missing(tmp_path, attrs, decode, chunks):
    clean = counts(90, 5).clip(max=100)
    coded = clean.copy()
    coded[:10], coded[12, 3] = 250, 254
    if decode is None:
        data = coded.where(~CLOUD, 255).astype("u1").assign_attrs(attrs, _FillValue=255)
    else:
        path = write(tmp_path / "snow.nc", coded, "u1", 255, **attrs)
        data = xr.load_dataset(path, mask_and_scale=decode).v
    expected = fill(clean.where(~CLOUD & (coded <= 100))) * attrs.get("scale_factor", 1)
    filled = fill(data, chunks)
    np.testing.assert_allclose(filled, expected, rtol=1e-5)
    assert not attrs.keys() & filled.attrs.keys()


@LAZINESS
def test_a_range_that_is_stale_or_in_other_units_blanks_nothing(chunks):
    kelvin = counts(290, 5).where(~CLOUD)
    xr.testing.assert_equal(fill(kelvin.assign_attrs(valid_range=[-5, 40]), chunks), fill(kelvin))
    anomaly = kelvin - 288
    with pytest.warns(UserWarning, match="outside its valid_range.*taken as data"):
        xr.testing.assert_equal(fill(anomaly.assign_attrs(valid_min=0), chunks), fill(anomaly))


@LAZINESS
def test_results_get_a_dtype_that_holds_the_values(chunks):
    stored = counts(0, 300).astype("i2")
    gravity = fill(stored.assign_attrs(scale_factor=0.001, add_offset=978_000.0), chunks)
    np.testing.assert_array_equal(gravity, stored * 0.001 + 978_000)
    assert fill(stored.assign_attrs(scale_factor=0.01, add_offset=273.15), chunks).dtype == "f4"


@LAZINESS
def test_unsigned_false_is_signed(chunks):
    signed = counts(0, 20).where(~CLOUD, -128).astype("i1")
    stored = signed.copy(data=signed.values.view("u1")).assign_attrs(
        _Unsigned="false", _FillValue=np.uint8(128)
    )
    expected = xr.decode_cf(stored.to_dataset(name="v")).v
    assert expected.min() < 0
    np.testing.assert_array_equal(fill(stored, chunks), fill(expected))


@LAZINESS
@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({"flag_values": [1, 2, 3], "flag_meanings": "a b c"}, "holds classes.*da == 3"),
        ({"standard_name": "wind_from_direction"}, "holds directions.*sine and cosine"),
    ],
)
def test_classes_and_directions_get_a_warning(attrs, message, chunks):
    data = counts(2, 0.5).clip(1, 3).assign_attrs(attrs)
    with pytest.warns(UserWarning, match=message):
        assert not [key for key in fill(data.where(~CLOUD), chunks).attrs if "flag" in key]
    with pytest.warns(UserWarning, match=f"The covariate 'kind' {message}"):
        fill(counts(50, 5).where(~CLOUD), chunks, covariates={"kind": data})
    assert len(counts(50, 5).lattice.aggregate(zones=data).zone) == 3


FILES = {
    "reflectance": ("u2", 0, 3000, 300, {"scale_factor": 1e-4, "add_offset": -0.1}),
    "anomaly": ("i2", -999, 0, 200, {"scale_factor": 0.01, "add_offset": 0.0}),
    "dark": ("u1", 0, 20, 6, {}),
    "percent": ("u1", 255, 50, 12, {"valid_range": [0, 100]}),
    "kelvin": ("u2", 0, 15_000, 90, {"scale_factor": 0.02, "valid_range": [7500, 65535]}),
    "float": ("f4", -9999, 40, 9, {"scale_factor": 0.5}),
}
OPENINGS = {
    "plain": ("tif", {}),
    "masked": ("tif", {"masked": True}),
    "scaled": ("tif", {"mask_and_scale": True}),
    "decoded": ("nc", {}),
    "unscaled": ("nc", {"mask_and_scale": False}),
    "undecoded": ("nc", {"decode_cf": False}),
}
# These keep the meaning of the values, so unpacking them is right. `other` is a second file.
SELECTIONS = {
    "squeeze": lambda d, other: d.squeeze(),
    "sel": lambda d, other: d.sel(x=d.x[1:]),
    "chunk": lambda d, other: d.chunk({"y": 7, "x": 9}),
    "concat": lambda d, other: xr.concat([d, d], f"copy{d.ndim}") if d.ndim < 4 else d,
}
MASKINGS = {
    "where": lambda d, other: d.where(d.x > d.x[2]),
    "astype": lambda d, other: d.astype("f8"),
}
ARITHMETIC = {
    "scale": lambda d, other: d * d.attrs.get("scale_factor", 0.5) + d.attrs.get("add_offset", 0),
    "difference": lambda d, other: d.astype("f8") - other,
    "distance": lambda d, other: abs(d.astype("f8") - other),
    "integer difference": lambda d, other: d.fillna(0).astype("i4") - other.fillna(0).astype("i4"),
    "index": lambda d, other: (d.astype("f8") - other) / (abs(d.astype("f8")) + abs(other) + 1),
    "anomaly": lambda d, other: d - d.mean(),
    "compare": lambda d, other: d > other,
    "count": lambda d, other: (d > other).astype("u1"),
    "percent": lambda d, other: (100.0 * d).round(),
}
STEPS = SELECTIONS | MASKINGS | ARITHMETIC


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """For each file and each way to open it, two rasters and the first one's physical values."""
    folder, found = tmp_path_factory.mktemp("files"), {}
    for name, (dtype, nodata, level, spread, attrs) in FILES.items():
        values = [counts(level, spread, k).clip(min=(level and 1) or None) for k in range(2)]
        physical = values[0] * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
        for how, (suffix, options) in OPENINGS.items():
            paths = [folder / f"{name}{k}.{suffix}" for k in range(2)]
            for path, each in zip(paths, values, strict=True):
                if not path.exists():
                    write(path, each, dtype, nodata, **attrs)
            pair = [
                rioxarray.open_rasterio(path, **options).load()
                if suffix == "tif"
                else xr.load_dataset(path, **options).v
                for path in paths
            ]
            found[name, how] = *pair, physical.where(~CLOUD)
    return lambda *key: found[key]


@settings(max_examples=500)
@given(
    name=st.sampled_from(list(FILES)),
    how=st.sampled_from(list(OPENINGS)),
    steps=st.lists(st.sampled_from(list(STEPS)), max_size=3),
)
def test_observed_values_come_back_as_they_are_or_rightly_unpacked_or_with_a_warning(
    opened, name, how, steps
):
    data, other, physical = opened(name, how)
    for step in steps:
        with xr.set_options(keep_attrs=True):
            data = STEPS[step](data, other)
        physical = physical if step in ARITHMETIC else STEPS[step](physical, None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = data.lattice.interpolate(SMOOTH, max_distance=0).compute()
    messages = [str(each.message) for each in caught if each.category is UserWarning]
    if set(steps) <= SELECTIONS.keys() - {"concat"}:
        assert not messages
    held = data.astype(float).compute()
    observed = physical.notnull() & held.notnull()

    def equals(expected):
        return (~observed | (abs(result - expected) <= 1e-6 * (1 + abs(expected)))).all()

    if set(steps) & ARITHMETIC.keys():
        # Nothing but nodata is an empty raster, which a fill refuses or warns of.
        assert equals(held) or messages or result.isnull().all()
    else:
        assert equals(physical) or (equals(held) and name == "float") or messages
        assert result.where(physical.isnull()).isnull().all()

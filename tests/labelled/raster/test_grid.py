"""Grids as users have them: dims, orientation, coordinates, longitudes and companions."""

import json

import affine
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
from rasterio.control import GroundControlPoint

import xrlattice as xl
from tests.helpers import GRASS, MILD, SMOOTH, field, georeferenced

FAMILY = xl.CAR(2)
BASE = georeferenced(field(GRASS, (18, 20), "scatter", 0.1), north_up=False)
PARAMS, FILL = BASE.lattice.fit(FAMILY).params.values, BASE.lattice.interpolate(GRASS).values
LAZINESS = pytest.mark.parametrize(
    "prepare", [lambda d: d, lambda d: d.chunk(7)], ids=["numpy", "dask"]
)


def assert_reads_as_base(data, restore=lambda result: result):
    fit, filled = data.lattice.fit(FAMILY), data.lattice.interpolate(GRASS)
    assert filled.dims == data.dims
    assert fit.params.dims == ("parameter",)
    np.testing.assert_allclose(fit.params, PARAMS, rtol=1e-7)
    np.testing.assert_allclose(restore(filled).squeeze(), FILL, rtol=1e-7)


@LAZINESS
def test_dims_of_length_one_in_any_position(prepare):
    data = BASE.expand_dims(band=[1], time=[np.datetime64("2020-01-01", "ns")]).transpose(
        "x", "band", "y", "time"
    )
    assert_reads_as_base(prepare(data), lambda result: result.transpose(..., "y", "x"))
    assert data.lattice.fit(FAMILY).deviance.band == 1


@LAZINESS
@pytest.mark.parametrize("flip", [np.s_[::-1], np.s_[:, ::-1], np.s_[::-1, ::-1]])
def test_flipping_and_transposing_change_nothing(flip, prepare):
    assert_reads_as_base(prepare(BASE[flip].T), lambda result: result.T[flip])


@pytest.mark.parametrize(
    "names",
    [
        ("lat", "lon"),
        ("Latitude", "LONGITUDE"),
        ("rlat", "rlon"),
        ("northing", "easting"),
        ("south_north", "west_east"),
    ],
)
def test_the_usual_names(names):
    data = xr.DataArray(BASE.values, dims=names).assign_coords({names[1]: np.arange(20.0)})
    assert_reads_as_base(data.T.expand_dims(level=1, axis=2), lambda result: result.squeeze().T)


@pytest.mark.parametrize(
    "attrs",
    [({"axis": "Y"}, {"axis": "X"}), ({"units": "degrees_north"}, {"standard_name": "longitude"})],
)
def test_cf_attributes(attrs):
    data = xr.DataArray(
        BASE.values, [("j", np.arange(18), attrs[0]), ("i", np.arange(20), attrs[1])]
    )
    assert_reads_as_base(data.T, lambda result: result.T)


def test_no_names_and_no_coordinates():
    assert_reads_as_base(xr.DataArray(BASE.values))
    assert_reads_as_base(xr.DataArray(BASE.values[..., None], dims=("a", "b", "band")))


@pytest.mark.parametrize("turn", [0, 30])
def test_a_transform_with_no_coordinates(tmp_path, turn):
    transform = (
        affine.Affine.translation(4e5, 5e6)
        * affine.Affine.rotation(turn)
        * affine.Affine.scale(10, 20)
    )
    BASE.drop_vars(["x", "y"]).rio.write_transform(transform).rio.to_raster(tmp_path / "a.tif")
    with rioxarray.open_rasterio(tmp_path / "a.tif", parse_coordinates=bool(turn)) as data:
        assert_reads_as_base(data)
        upright = georeferenced(BASE, (20.0, 10.0), north_up=False).lattice.fit(FAMILY)
        fit = data.lattice.fit(FAMILY)
        assert fit.correlation_length == pytest.approx(upright.correlation_length.item())
        assert fit.anisotropy_angle == pytest.approx((upright.anisotropy_angle.item() + turn) % 180)
        data.lattice.aggregate({"y": 3, "x": 4}, GRASS).value.rio.to_raster(tmp_path / "b.tif")
    with rioxarray.open_rasterio(tmp_path / "b.tif") as coarse:
        assert coarse.rio.transform().almost_equals(transform * transform.scale(4, 3))


@pytest.mark.parametrize(
    "y",
    [
        (5e6 + 7.3 * np.arange(18)).astype("f4"),
        np.round(40 + np.arange(18) / 120, 3),
        np.degrees(np.arcsin(np.polynomial.legendre.leggauss(18)[0])),
        xr.date_range("2001-01-01", periods=18, freq="MS"),
        xr.date_range("2001-01-01", periods=18, freq="MS", calendar="noleap"),
    ],
    ids=["float32", "rounded", "gaussian", "months", "cftime"],
)
def test_nearly_regular_coordinates_are_regular(y):
    data = BASE.assign_coords(y=y)
    assert_reads_as_base(data)
    assert data.lattice.aggregate(5, GRASS).y.size == 4


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            BASE.drop_isel(y=9),
            r"'y' are not evenly spaced: the step from 5000255 to 5000315 is 60.*reindex",
        ),
        (BASE.drop_isel(x=1), "'x' are not evenly spaced"),
        (BASE.assign_coords(x=1.05 ** np.arange(20)), "'x' are not evenly spaced"),
        (BASE.isel(y=[1, 0, *range(2, 18)]), r"'y' are not sorted.*sortby\('y'\)"),
        (BASE.isel(y=[0, 0, *range(1, 18)]), "'y' are not evenly spaced"),
        (BASE.assign_coords(y=np.r_[np.nan, 1:18]), "'y' are not"),
    ],
)
def test_uneven_coordinates_are_refused(data, message):
    with pytest.raises(ValueError, match=message):
        data.lattice.krige(GRASS)


@pytest.fixture(scope="module")
def globe():
    grid = xr.DataArray(
        np.zeros((20, 36)), {"lat": np.arange(20.0), "lon": np.arange(0.0, 360, 10)}
    )
    return SMOOTH.simulate(grid, seed=0).where(
        (abs(grid.lat - 10) > 4) | (abs(grid.lon - 180) < 140)
    )


@LAZINESS
def test_a_global_longitude_has_no_seam(globe, prepare):
    filled = prepare(globe).lattice.interpolate(SMOOTH, trend="linear")
    for roll_coords in (True, False):
        rolled = prepare(globe.roll(lon=11, roll_coords=roll_coords)).lattice.interpolate(
            SMOOTH, trend="linear"
        )
        np.testing.assert_allclose(rolled, filled.roll(lon=11), atol=1e-3)
    closed = xr.concat([globe, globe[:, :1].assign_coords(lon=[360.0])], "lon")
    for order in (1, -1):
        result = (
            prepare(closed[:, ::order])
            .lattice.krige(SMOOTH, trend="linear")
            .isel(lon=slice(None, None, order))
        )
        np.testing.assert_allclose(result.prediction, filled[:, [*range(36), 0]], atol=1e-3)
        assert (result.filled == closed.isnull()).all()
    assert closed.lattice.fit(xl.CAR(1)).n_obs == globe.count()


def test_a_regional_cut_is_not_wrapped(globe):
    assert "lon (step 10, torus)" in repr(globe.lattice.fit(xl.CAR(1)))
    cut = globe[:, :30]
    xr.testing.assert_identical(
        cut.lattice.interpolate(SMOOTH), cut.lattice.interpolate(SMOOTH, boundary="plane")
    )
    metres = globe.rename(lon="x", lat="y")
    assert "torus" not in repr(metres.lattice.fit(xl.CAR(1)))
    assert "torus" in repr(metres.rio.write_crs(4326).lattice.fit(xl.CAR(1)))


@LAZINESS
def test_no_errors_are_computed_on_land(prepare, monkeypatch):
    data, asked, variance = (
        BASE.where(BASE.x < BASE.x[12]),
        [],
        xl.single.kriging.variance.kriging_variance,
    )
    monkeypatch.setattr(
        "xrlattice.pipeline.fill.single_predictor.kriging_variance",
        lambda s, w: asked.append(w.sum()) or variance(s, w),
    )
    result = prepare(data).lattice.krige(GRASS, where=BASE.x < BASE.x[12]).compute()
    assert asked == [data[:, :12].isnull().sum()]
    assert result.std_error[:, 12:].isnull().all()


@LAZINESS
def test_companions_are_aligned(prepare):
    height = BASE.copy(data=MILD.simulate(BASE.shape, seed=3).values)

    def run(move):
        options = {"covariates": {"height": move(height)}, "where": move(height > 0)}
        return prepare(BASE).lattice.aggregate(model=GRASS, zones=move(height.round()), **options)

    xr.testing.assert_allclose(
        run(
            lambda d: prepare(d.assign_coords(y=d.y.astype("f4") + 1)[::-1].T.expand_dims(band=[1]))
        ),
        run(lambda d: d),
    )


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"h": BASE.fillna(0)[1:]}, "different grid: it has 17 cells along 'y'"),
        ({"h": BASE.fillna(0).assign_coords(x=BASE.x + 15)}, "different grid: it runs from"),
        ({"h": BASE.rename(x="lon")}, "has the dims"),
        ({"h": BASE.where(BASE.y > BASE.y[0]) ** 2}, "covariate.h is missing at"),
        ({"h": xr.ones_like(BASE)}, "covariate.h is collinear with mean"),
        ({"h": BASE.x, "g": 2 * BASE.x + 1}, "covariate.g is collinear with mean, covariate.h"),
        (BASE, "Pass a Dataset or a mapping"),
    ],
)
@pytest.mark.parametrize(
    "call",
    [
        lambda c: BASE.lattice.fit(FAMILY, covariates=c),
        lambda c: BASE.lattice.krige(GRASS, covariates=c),
    ],
    ids=["fit", "krige"],
)
def test_unusable_covariates_say_why(covariates, message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call(covariates)


def test_a_covariate_must_cover_the_cells_to_fill():
    with pytest.raises(ValueError, match=r"covariate\.h is missing at 36 cells"):
        BASE.lattice.interpolate(GRASS, covariates={"h": BASE**2})
    assert (
        BASE.lattice.interpolate(GRASS, covariates={"h": BASE**2}, where=BASE.notnull()).count()
        == BASE.count()
    )


def test_a_cftime_stack():
    stack = xr.concat([BASE, 2 * BASE], "time").assign_coords(
        time=xr.date_range("2001", periods=2, calendar="360_day")
    )
    fit = stack.lattice.fit(FAMILY)
    assert "2001-01-02" in repr(fit)
    xr.testing.assert_allclose(stack[1].lattice.interpolate(fit), stack.lattice.interpolate(fit)[1])


@pytest.mark.parametrize("shape", [(3, 5000), (101, 67)])
def test_strips_and_prime_sizes(shape):
    truth = SMOOTH.simulate(shape, seed=0)
    data = field(SMOOTH, shape, "scatter", 0.05)
    result = data.lattice.krige(xl.PowerRSD(1))
    assert (
        (result.prediction - truth) / result.std_error.where(result.filled)
    ).std() == pytest.approx(1, abs=0.12)
    assert data.lattice.spectrum().notnull().all()


@LAZINESS
def test_dates_with_a_time_zone_are_coordinates(prepare):
    dates = pd.date_range("2020-01-01", periods=120, tz="Europe/Paris")
    series = xr.DataArray(np.cos(np.arange(120.0) ** 2), {"time": dates})
    assert "time (step 0.9996" in repr(prepare(series).lattice.fit(FAMILY))
    assert len(prepare(series).lattice.aggregate(10).time) == 12
    with pytest.raises(ValueError, match="'time' are not evenly spaced"):
        prepare(series.drop_isel(time=range(50, 70))).lattice.fit(FAMILY)


def test_steps_that_rounding_does_not_explain_get_a_warning():
    strip = BASE[:, :4]
    with pytest.warns(UserWarning, match=r"'x' are not evenly spaced: the step from 1 to 2\.5"):
        strip.assign_coords(x=[0, 1, 2.5, 3.5]).lattice.interpolate(GRASS)
    rounded = np.round(0.0433 * np.arange(4), 2)
    assert strip.assign_coords(x=rounded).lattice.interpolate(GRASS).notnull().all()


@pytest.mark.parametrize("lon", [np.r_[-180:-168, 168:180], np.r_[0:12, 348:360]])
def test_a_window_across_the_seam_gets_advice_that_works(lon):
    da = xr.DataArray(
        field(shape=(9, 24), kind="scatter").values, {"lat": np.arange(9), "lon": lon}
    )
    with pytest.raises(ValueError, match="a window across") as error:
        da.lattice.interpolate(GRASS)
    mended = eval(str(error.value).split("Use ")[1][:-1], {"da": da})
    np.testing.assert_array_equal(mended, np.roll(da, 12, axis=1))
    assert mended.lattice.interpolate(GRASS).notnull().all()


@LAZINESS
@pytest.mark.parametrize("linked", [True, False])
def test_of_two_grid_mappings_that_of_the_lattice_counts(prepare, linked):
    metres = 1000.0 * np.arange(18)
    data = xr.DataArray(field(shape=(18, 18)).values, {"y": metres, "x": metres}).assign_coords(
        crsWGS84=((), 0, {"grid_mapping_name": "latitude_longitude"}),
        crsOSGB=((), 0, {"grid_mapping_name": "transverse_mercator"}),
    )
    if linked:
        data.encoding["grid_mapping"] = "crsWGS84: lat lon crsOSGB: x y"
    assert "y (step 1000, plane), x (step 1000, plane)" in repr(prepare(data).lattice.fit(FAMILY))
    assert prepare(data).lattice.aggregate(6).value.encoding["grid_mapping"] == "crsOSGB"


@pytest.mark.parametrize(("step", "attrs"), [(1000, {}), (10, {"units": "m"})])
def test_only_degrees_wrap(step, attrs):
    lon = ("lon", step * np.arange(36.0), attrs)
    data = xr.DataArray(field(shape=(9, 36)).values, {"lat": np.arange(9.0), "lon": lon})
    assert f"lon (step {step}, plane)" in repr(data.lattice.fit(FAMILY))


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@LAZINESS
@pytest.mark.parametrize(
    "coarsen",
    [lambda d: d.lattice.aggregate(8).value, lambda d: d.lattice.fit(FAMILY, tiles=8).bic],
)
def test_control_points_and_rpcs_are_rescaled(tmp_path, prepare, coarsen):
    corners = [(0, 0), (0, 24), (16, 0), (16, 24)]
    points = [GroundControlPoint(row, col, 10 + col / 8, 50 - row / 8) for row, col in corners]
    profile = {"width": 24, "height": 16, "count": 1, "dtype": "float64", "crs": "EPSG:4326"}
    with rasterio.open(tmp_path / "in.tif", "w", gcps=points, **profile) as file:
        file.write(field(shape=(16, 24)).values, 1)
    data = rioxarray.open_rasterio(tmp_path / "in.tif").load()
    rpcs = {"line_off": 7.5, "line_scale": 8.0, "samp_off": 11.5, "samp_scale": 12.0}
    data.spatial_ref.attrs["rpcs"] = json.dumps(rpcs)
    coarse = coarsen(prepare(data)).compute()
    coarse.rio.to_raster(tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert rasterio.transform.from_gcps(file.gcps[0]) * (3, 2) == pytest.approx((13, 48))
    # The middle of the raster, and its half-widths, in coarse cells.
    expected = {"line_off": 0.5, "line_scale": 1.0, "samp_off": 1.0, "samp_scale": 1.5}
    assert json.loads(coarse.spatial_ref.attrs["rpcs"]) == expected
    assert json.loads(data.spatial_ref.attrs["rpcs"]) == rpcs


@LAZINESS
def test_a_curvilinear_grid_gets_coarse_latitudes_and_longitudes(prepare):
    def located(row, column):
        return 60 + 0.1 * row + 0.02 * column, (179 + 0.2 * column - 0.03 * row + 180) % 360 - 180

    lat, lon = located(*np.indices((14, 20)))
    data = field(shape=(14, 20)).assign_coords(lat=(("y", "x"), lat), lon=(("y", "x"), lon))
    coarse = prepare(data).lattice.aggregate(4)
    lat, lon = located(*(4 * np.indices((4, 5)) + 1.5))
    np.testing.assert_allclose(coarse.lat, lat)
    np.testing.assert_allclose(coarse.lon % 360, lon % 360)

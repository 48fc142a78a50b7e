import numpy as np
import pytest
import rioxarray
import xarray as xr

from tests.helpers import (
    GRASS,
    MILD,
    NEAR_LIMIT,
    NOISY,
    SMOOTH,
    covariance_matrix,
    dense_kriging,
    field,
    georeferenced,
)

MODELS = {"grass": GRASS, "car": NEAR_LIMIT, "smooth": SMOOTH, "noisy": NOISY, "mild": MILD}
SHAPE = (35, 38)
ROWS, COLUMNS = np.indices(SHAPE)


def assert_matches_dense(result, labels, prediction, errors):
    members = (labels.ravel() == np.unique(labels[labels >= 0])[:, None]).astype(float)
    members /= members.sum(axis=1, keepdims=True)
    deviation = np.sqrt(np.maximum(((members @ errors) * members).sum(axis=1), 0))
    gappy = result.std_error.values.ravel() > 0
    assert (deviation[~gappy] < 1e-4).all()
    assert (
        np.abs(result.value.values.ravel() - members @ prediction.ravel())[gappy] / deviation[gappy]
    ).max() < 1e-3
    relative = np.abs(result.std_error.values.ravel()[gappy] / deviation[gappy] - 1)
    assert np.median(relative) < 0.03
    assert np.quantile(relative, 0.95) < 0.10


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("kind", "share"), [("cloud", 0.4), ("scatter", 0.3)])
def test_blocks_and_zones_match_dense_algebra(name, kind, share):
    model = MODELS[name]
    data = 20 + field(model, SHAPE, kind, share)
    dense = dense_kriging(covariance_matrix(model, SHAPE), data.values)
    for rows, columns in [(1, 1), (3, 5), (8, 8), (20, 13), (99, 99)]:
        result = data.lattice.aggregate((rows, columns), model, adaptive=False)
        assert_matches_dense(result, ROWS // rows * 100 + COLUMNS // columns, *dense)
    for labels in [(ROWS + COLUMNS) // 9 * 10 + ROWS // 14 - 1, (ROWS * 7 + COLUMNS) % 5]:
        zones = xr.DataArray(labels, dims=data.dims, attrs={"_FillValue": -1})
        result = data.lattice.aggregate(zones=zones, model=model, adaptive=False)
        assert_matches_dense(result, labels, *dense)
        assert list(result.zone) == sorted(set(labels.ravel()) - {-1})


def test_the_two_ways_to_a_large_zones_variance_agree(monkeypatch):
    data = field(SMOOTH, (90, 90), "cloud", 0.4)
    by_fft = data.lattice.aggregate(90, SMOOTH)
    monkeypatch.setattr("xrlattice.single.kriging.zone_variance._PAIRS_PER_FFT_CELL", np.inf)
    xr.testing.assert_allclose(data.lattice.aggregate(90, SMOOTH), by_fft, rtol=1e-8)


@pytest.mark.parametrize("how", ["mean", "sum"])
def test_a_complete_raster_needs_no_fit_and_equals_coarsen(how):
    stack = xr.concat([field(), 0 * field()], "time").transpose("y", "time", "x")
    result = stack.lattice.aggregate({"y": 4, "x": 7}, how=how)
    xr.testing.assert_allclose(
        result.value, getattr(stack.coarsen(y=4, x=7, boundary="pad"), how)()
    )
    assert (result.std_error == 0).all()
    assert result.n_obs[-1, 0, -1] == 2 * 5


def test_where_keeps_cells_out_of_the_mean():
    data = field()
    data[:, 15:] = np.nan
    result = data.lattice.aggregate(10, where=data.notnull())
    xr.testing.assert_allclose(result.value, data.coarsen(y=10, x=10).mean())


def test_a_slice_with_no_model_has_no_value_where_it_has_gaps():
    data = field(kind="cloud")
    with pytest.warns(UserWarning, match="could not do 1 of 2 slices"):
        result = xr.concat([data, data * np.nan], "time").lattice.aggregate(10)
    assert (result.value[1].isnull() == (result.n_obs[1] < 100)).all()


@pytest.mark.parametrize("north_up", [True, False])
@pytest.mark.parametrize("block", [(7, 8), (30, 40)])
def test_the_result_is_georeferenced(tmp_path, north_up, block):
    data = georeferenced(field(kind="cloud"), (10.0, 20.0), north_up)
    before = data.rio.transform()
    data.lattice.aggregate(block, MILD).value.rio.to_raster(tmp_path / "coarse.tif")
    with rioxarray.open_rasterio(tmp_path / "coarse.tif") as reopened:
        assert reopened.rio.crs == data.rio.crs
        assert reopened.rio.transform().almost_equals(before * before.scale(block[1], block[0]))
    assert data.rio.transform() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": 0}, "block=0 is too small"),
        ({"block": -2}, "block=-2 is too small"),
        ({"block": 2.5}, "not a whole number"),
        ({"block": {"z": 2}}, "unknown dim 'z'"),
        ({}, "either block= or zones="),
        ({"block": 2, "how": "max"}, "how='max'"),
        ({"zones": np.full((30, 40), np.nan)}, "no labels"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        field().lattice.aggregate(**options)

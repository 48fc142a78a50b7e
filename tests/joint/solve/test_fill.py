"""Joint fills of the stacks that users have."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xrlattice as xl
from benchmarks.stacks import linear_in_time
from tests.helpers import SMOOTH, gaps, georeferenced
from tests.joint.stacks import clouded, dated, rms, series

TRUTH = series()
DATA = clouded(TRUTH)
GAPS = DATA.isnull().values


@pytest.fixture(scope="module")
def filled():
    return DATA.lattice.interpolate(joint="time")


def coverage(result, truth, cells):
    return float((abs(result.prediction - truth) <= 1.96 * result.std_error).values[cells].mean())


def test_other_dates_beat_each_date_alone(filled):
    alone = DATA.lattice.interpolate(SMOOTH)
    assert rms(filled - TRUTH) < 0.6 * rms(alone - TRUTH)


def test_every_way_to_the_fill_gives_the_same(filled):
    before, result = DATA.copy(deep=True), DATA.lattice.krige(joint=True)
    xr.testing.assert_equal(result.prediction, filled)
    xr.testing.assert_identical(DATA.lattice.krige(DATA.lattice.fit(joint="time")), result)
    xr.testing.assert_identical(DATA, before)
    assert np.array_equal(result.filled, GAPS)
    assert np.array_equal(result.std_error > 0, GAPS)


@pytest.mark.parametrize("kind", ["cloud", "scatter"])
def test_intervals_hold_where_the_roughness_varies(kind):
    truth = series(10, (64, 64)) * np.geomspace(1, 6, 64)
    data = clouded(truth, kind=kind)
    result, hidden = data.lattice.krige(joint=True), data.isnull().values
    for half in np.s_[..., :32], np.s_[..., 32:]:
        assert 0.9 < coverage(result.isel(x=half[1]), truth[half], hidden[half]) < 0.985


@settings(max_examples=6)
@given(st.permutations(range(6)), st.permutations(DATA.dims), st.booleans())
def test_the_order_of_dates_dims_and_rows_plays_no_part(filled, dates, dims, flip):
    data = DATA.assign_coords(y=np.arange(32.0)).isel(time=dates, y=slice(None, None, 1 - 2 * flip))
    found = data.transpose(*dims).lattice.interpolate(joint=True)
    assert found.dims == tuple(dims)
    assert np.array_equal(found.sortby(["time", "y"]).transpose(*DATA.dims), filled)


@settings(max_examples=6)
@given(st.floats(-12, 12), st.floats(-1e3, 1e3), st.sampled_from(["f4", "f8"]))
def test_units_play_no_part_and_observed_values_come_back(exponent, offset, dtype):
    bands = xr.concat([DATA[:3], clouded(series(3, seed=1) + TRUTH[:3])], "band")
    factors = xr.DataArray([1, 10**exponent], dims="band")
    data = ((bands + offset) * factors).astype(dtype)
    found = data.lattice.interpolate(joint=True)
    assert found.dtype == dtype
    assert np.array_equal(found.where(data.notnull()), data, equal_nan=True)
    assert rms(found / factors - offset - bands.lattice.interpolate(joint=True)) < 0.02 * rms(TRUTH)


@pytest.mark.parametrize(
    "times",
    [
        pd.Timestamp("2019-01-05") + pd.to_timedelta([0, 0, 55, 422, 423, 1822], "D"),
        xr.date_range("2000-01-01", periods=6, freq="MS", calendar="360_day", use_cftime=True),
        pd.date_range("2000-01-01", periods=6, tz="Europe/Rome"),
        [1990, 1991, 1995, 1996, 2001, 2002],
        list("abcdef"),
    ],
)  # fmt: skip
def test_any_kind_of_time(times):
    data = DATA.assign_coords(time=times).copy()
    data[3] = np.nan
    fit = data.lattice.fit(joint="time")
    found = data.lattice.interpolate(xl.JointFit.from_dataset(fit.to_dataset()))
    assert found.indexes["time"].equals(data.indexes["time"])
    assert rms(found.values[3] - TRUTH.values[3]) < 0.5 * float(TRUTH[3].std())


@pytest.mark.parametrize("kept", [0, 1, 12])
def test_a_date_under_cloud_comes_from_its_neighbours(kept):
    """Linear interpolation is nearly the best here, and six dates of one series are mostly luck."""
    hidden, season = np.zeros((24, 24, 24), bool), 9 * np.sin(np.arange(24) / 2)[:, None, None]
    hidden[2::4] = np.arange(24**2).reshape(24, 24) >= kept
    truth = xr.concat([series(24, (24, 24), 0.6, seed) + season for seed in range(4)], "run")
    data = clouded(truth, 0.1).where(~hidden)
    result = data.lattice.krige(joint="time")
    assert rms(result.prediction[:, 2::4] - truth) < rms(linear_in_time(data)[:, 2::4] - truth)
    assert 0.9 < coverage(result, truth, np.broadcast_to(hidden, truth.shape)) < 0.995


def test_added_dates_have_errors_that_grow_away_from_the_data():
    days = pd.date_range("2020-01-01", "2020-03-20", freq="5D")
    data = DATA.reindex(time=days)
    result = data.lattice.krige(joint=True, adaptive=False)
    errors = result.std_error.mean(["y", "x"]).values
    assert errors[9] < errors[12] < errors[15]
    spread = data.lattice.simulate(joint=True, n=150, seed=0, adaptive=False).std("draw")
    assert [rms(spread[k]) for k in (3, 15)] == pytest.approx(errors[[3, 15]], rel=0.15)


def test_a_drifting_pattern_is_followed():
    wide = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(64, 160)), 3)
    truth = dated([wide[:, 7 * k : 7 * k + 64] for k in range(12)]) + 1e-3 * series(12, (64, 64), 0)
    data = clouded(truth).where(truth.time != truth.time[5])
    error = rms((data.lattice.interpolate(joint=True) - truth)[5, :, 8:-8])
    assert error < 0.3 * rms((linear_in_time(data) - truth)[5])


def test_a_pixel_that_no_date_saw():
    data, lake = DATA.copy(), np.zeros(DATA.shape[1:], bool)
    lake[10:14, 20:25] = True
    data.values[:, lake] = np.nan
    result = data.lattice.krige(joint=True)
    scores = ((result.prediction - TRUTH) / result.std_error.where(result.filled)).values[:, lake]
    assert 0.5 < rms(scores) < 1.6
    assert rms((result.prediction - TRUTH).values[:, lake]) < 0.4 * float(TRUTH.std())
    left = data.lattice.krige(joint=True, where=~lake)
    assert np.array_equal(left.prediction.isnull(), np.broadcast_to(lake, data.shape))
    assert not left.filled.values[:, lake].any()


def test_constant_and_copied_layers_do_no_harm(filled):
    extra = xr.concat([0 * DATA[0] + 7, DATA[1]], "time").assign_coords(time=DATA.time[[5, 1]])
    result = xr.concat([DATA, extra[:1]], "time").lattice.krige(joint=True)
    assert np.array_equal(result.prediction[:6], filled)
    assert (result.prediction[6] == 7).all()
    errors = result.std_error[6].values[result.filled[6]]
    assert errors == pytest.approx(rms(DATA.std(["y", "x"])))  # it may have rained in its gaps
    assert ((0 * DATA + 7).lattice.krige(joint=True).std_error == 0).all()
    copied = xr.concat([DATA, extra[1:]], "time").lattice.interpolate(joint=True)
    assert rms(copied[:6] - TRUTH) < 1.15 * rms(filled - TRUTH)


def test_an_empty_band_is_left_with_a_warning():
    data = DATA.rename(time="band").drop_vars("band").copy()
    data[2] = np.nan
    with pytest.warns(UserWarning, match="no model for 1 of 6 layers"):
        result = data.lattice.krige(joint="band")
    assert result.prediction.isnull().sum(["y", "x"]).values.tolist() == [0, 0, 32 * 36, 0, 0, 0]
    assert not result.filled[2].any()


def test_other_stack_dims_stay_separate(filled):
    data = xr.concat([DATA, 3 * DATA[::-1].assign_coords(time=DATA.time)], "band")
    data = data.assign_coords(band=["red", "nir"]).transpose("time", "band", ...)
    found = data.lattice.interpolate(joint="time")
    assert np.array_equal(found.sel(band="red"), filled)
    fit = data.lattice.fit(joint="time")
    assert fit.coherence.dims == ("band", "wavelength", "layer", "layer_other")
    xr.testing.assert_equal(data.sel(band="nir").lattice.interpolate(fit), found.sel(band="nir"))


def test_a_long_stack_is_cut_into_periods():
    truth = series(90, (24, 24))
    data = clouded(truth)
    data[:, 8:14, 8:14] = np.nan
    fit, first = data.lattice.fit(joint=True), data[:60].lattice.interpolate(joint=True)
    assert fit.to_dataset().sizes["period"] == 2
    assert fit.coherence[0, 0].notnull().values.tolist() == [True] * 50 + [False] * 40
    assert rms(data.lattice.interpolate(fit)[:60] - truth) < 1.15 * rms(first - truth)
    draws = data.lattice.simulate(fit, n=6, seed=0, tolerance=0.15)[..., 8:14, 8:14].values
    errors = draws - draws.mean(axis=0)
    assert np.corrcoef(errors[:, 44].ravel(), errors[:, 45].ravel())[0, 1] > 0.7


def test_max_distance_is_that_within_each_layer():
    found = DATA.lattice.interpolate(joint=True, max_distance=2)
    alone = DATA.lattice.interpolate(SMOOTH, max_distance=2)
    assert found.isnull().any()
    assert np.array_equal(found.isnull(), alone.isnull())


@pytest.mark.parametrize("shape", [(400,), (3, 300), (10, 11, 12)])
def test_series_strips_and_volumes(shape):
    noise = np.random.default_rng(0).normal(size=(4, *shape))
    fields = scipy.ndimage.gaussian_filter(noise, (0, *[1] * len(shape))) + 0.05 * noise
    dims = list("abc")[: len(shape)]
    truth = xr.DataArray(3 * fields[0] + fields[1:], dims=["band", *dims])
    hidden = np.array([gaps("cloud", shape, 0.1, seed) for seed in range(3)])
    result = truth.where(~hidden).lattice.krige(joint="band", dims=dims)
    assert rms((result.prediction - truth).values[hidden]) < 0.6 * float(truth.std())
    assert 0.88 < coverage(result, truth, hidden) < 0.995


def test_zones_of_a_georeferenced_stack():
    data = georeferenced(DATA)
    zones = data[0].copy(data=np.add.outer(np.arange(32) // 16, np.zeros(36))).drop_vars("time")
    found, cells = data.lattice.aggregate(zones=zones, joint=True), data.lattice.krige(joint=True)
    assert cells.prediction.rio.crs == data.rio.crs
    assert found.value.values == pytest.approx(cells.prediction.values.reshape(6, 2, -1).mean(2))
    # Between the errors of gap cells that are independent, and of ones that all go together.
    errors = cells.std_error.values.reshape(6, 2, -1)
    assert (found.std_error.values >= np.sqrt((errors**2).sum(2)) / errors.shape[2]).all()
    assert (found.std_error.values <= errors.mean(2)).all()
    assert found.n_obs.sum() == data.count()


def test_outliers_find_a_missed_cloud_that_one_date_cannot_show():
    data = clouded(
        series(8, (48, 48), memory=0) / 3 + SMOOTH.simulate((48, 48), seed=5).values, 0.1
    )
    clean = data.lattice.outliers(joint=True)
    assert int(clean.sum()) <= 3
    distance = np.hypot(*np.ogrid[-20:28, -25:23])
    data[4] += 3 * float(data.std()) * np.exp(-((distance / 7) ** 2))
    data[1, 40, 8] = data[1, 38:43, 6:11].mean() + 8
    core = (distance < 5) & data[4].notnull().values
    assert data[4].lattice.outliers().values[core].mean() < 0.1
    found = data.lattice.outliers(joint=True).values
    assert found[4][core].mean() > 0.9
    assert found[1, 40, 8]
    assert found.sum() - found[4][distance < 14].sum() <= 0.1 * found.sum()


def test_a_fill_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr("xrlattice.joint.solve.solver.MAX_ITERATIONS", 2)
    with pytest.warns(RuntimeWarning, match="joint fill did not converge.*Raise tolerance="):
        DATA.lattice.interpolate(joint=True)


def test_eager_work_shows_progress(capsys):
    DATA.lattice.interpolate(joint=True, progress=True)
    assert "9/9" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("krige", {"joint": "x"}, r"joint='x' .* stack dims.*\('time',\)"),
        ("krige", {"joint": "band"}, "joint='band' is not valid"),
        ("fit", {"joint": ["time", "time"]}, "each once"),
        ("fit", {"joint": []}, r"joint=\[\]"),
        ("krige", {"joint": "time", "dims": ["time", "y"]}, "joint='time'"),
        ("krige", {"joint": True, "dims": ["time", "y", "x"]}, "needs a stack dim"),
        ("krige", {"joint": True, "trend": "linear"}, "trend= cannot"),
        ("residuals", {"joint": True, "covariates": {"a": TRUTH[0, 1:]}}, "different grid"),
        ("simulate", {"joint": True, "boundary": "neumann"}, "boundary='neumann'"),
        ("interpolate", {"joint": True, "model": xl.CAR(1)}, "None or a JointFit"),
        ("fit", {"joint": True, "tiles": 8}, "tiles= cannot"),
        ("fit", {"joint": True, "family": xl.CAR(1)}, "family= cannot"),
    ],
)
def test_what_cannot_be_joint_is_refused_by_name(method, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(DATA.lattice, method)(**options)


@pytest.mark.parametrize("method", ["fit", "krige"])
def test_bad_data_is_refused(method):
    def call(data):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*nodata")
            return getattr(data.lattice, method)(joint=True)

    with pytest.raises(ValueError, match=r"too few cells for joint=.* 2. observed"):
        call(clouded(TRUTH[:, :5, :5], 0.1))
    with pytest.raises(ValueError, match="1 of the times along 'time' are missing"):
        call(DATA.assign_coords(time=DATA.time.where(DATA.time != DATA.time[2])))
    with pytest.raises(ValueError, match="too large"):
        call(DATA * 1e200)
    huge = np.broadcast_to(np.float32(1), (2, 200_000, 300, 300))
    with pytest.raises(ValueError, match=r"needs about .* GB of memory, and the limit here is"):
        call(xr.DataArray(huge, dims=("time", "band", "y", "x")))

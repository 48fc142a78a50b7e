"""`time_trend`, against statsmodels, and on series with a known trend or none."""

import dask
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xrlattice as xl
from tests.helpers import georeferenced, never_compute
from xrlattice.joint.change.trend import Correlation, Series, TrendModel
from xrlattice.pipeline.change import trend as job


def trendless(dates=20, shape=(24, 24), correlation=0.0, shared=0.0, step="YS", seed=0):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(dates, *shape)) + shared * rng.normal(size=(dates, *shape[:-2], 1, 1))
    for date in range(1, dates):
        values[date] = correlation * values[date - 1] + (1 - correlation**2) ** 0.5 * values[date]
    values[rng.random(values.shape) < 0.2] = np.nan
    dims = ("time", *["draw"] * (len(shape) - 2), "y", "x")
    return xr.DataArray(values, {"time": pd.date_range("1990", periods=dates, freq=step)}, dims)


def years(data):
    return (data.time - data.time[0]) / np.timedelta64(1, "D") / 365.2425


@settings(max_examples=25)
@given(
    seed=st.integers(0, 999),
    harmonics=st.integers(0, 2),
    scale=st.floats(0.05, 3),
    nugget=st.sampled_from([0, 0.5, 1]),
)
def test_a_given_correlation_gives_the_gls_of_statsmodels(seed, harmonics, scale, nugget):
    rng = np.random.default_rng(seed)
    times, values, extra = np.sort(rng.uniform(0, 9, 40)), rng.normal(size=40), rng.random(40)
    seen, model = rng.random(40) > 0.25, TrendModel(times, harmonics)
    series = Series(np.where(seen, values, np.nan)[None], None, extra[None])
    ours = model.regression(series, Correlation(scale, nugget))
    covariance = (1 - nugget) * np.exp(-abs(times - times[:, None]) / scale)
    covariance = (covariance + np.diag(nugget + extra))[np.ix_(seen, seen)]
    theirs = sm.GLS(values[seen], model.design[seen], covariance).fit()
    np.testing.assert_allclose(ours.coefficients[0], theirs.params, atol=1e-9)
    np.testing.assert_allclose(ours.variances[0], theirs.bse[-1] ** 2, rtol=1e-8)
    determinants = np.linalg.slogdet(covariance)[1]
    determinants -= np.linalg.slogdet(theirs.normalized_cov_params)[1]
    assert ours.log_determinants[0] == pytest.approx(determinants)


@pytest.mark.parametrize("dates", [12, 40])
@pytest.mark.parametrize("correlation", [0, 0.5])
def test_pixels_without_a_trend_are_rejected_at_the_level(dates, correlation):
    found = trendless(dates, (80, 80), correlation).lattice.time_trend()
    assert 0.035 < (found.p_value < 0.05).mean() < 0.07


def test_a_zone_allows_for_what_its_pixels_share():
    data = trendless(20, (500, 6, 6), 0.5, shared=1)
    found = data.lattice.time_trend(zones=xr.DataArray(np.ones((6, 6)), dims=("y", "x")))
    assert 0.025 < (found.p_value < 0.05).mean() < 0.085
    assert 0.8 < found.slope.std() / found.std_error.mean() < 1.2


def test_the_season_and_the_ground_that_clouds_leave_make_no_trend():
    data = trendless(72, step="MS")
    data = (0.01 * data + np.sin(2 * np.pi * years(data)) + 0.3 * years(data)).assign_attrs(
        units="K"
    )
    data[:, :12] += 50
    data[40:, :12] = np.nan
    data = data.where((data.time.dt.year < 1993) | (data.time.dt.month > 3))
    for found in (data.lattice.time_trend(zones=z) for z in (None, np.ones((24, 24)))):
        np.testing.assert_allclose(found.slope, 0.3, atol=0.012)
        assert found.slope.units == "K year-1"
    assert found.n_obs.item() == 63


def test_one_series_over_plain_numbers():
    series = xr.DataArray([3.1, 0.9, 5.0, np.nan, 7.1, 8.9], {"depth": [1, 0, 2, 9, 3, 4]})
    found = series.lattice.time_trend(dim="depth")
    assert found.slope.item() == pytest.approx(2, abs=0.05)
    assert found.n_obs.item() == 5


def test_noisy_dates_count_for_less():
    data = trendless(30, (40, 40))
    noise = data.time.copy(data=np.where(np.arange(30) % 3, 1.0, 10))
    plain, weighted = ((data * noise).lattice.time_trend(noise=n) for n in (None, 0.8 * noise))
    assert weighted.slope.std() < 0.3 * plain.slope.std()
    assert 0.02 < (weighted.p_value < 0.05).mean() < 0.07
    gaps = data.lattice.time_trend(noise=xr.where(noise > 1, np.inf, 0))
    xr.testing.assert_allclose(gaps, data.where(noise == 1).lattice.time_trend(), rtol=1e-5)


@pytest.mark.parametrize("has_zones", [False, True])
def test_windows_are_lazy(monkeypatch, has_zones):
    monkeypatch.setattr(job, "_WINDOW_VALUES", 1)
    data = georeferenced(trendless(12, (50, 60)))
    zones = (data.x > data.x[20]) + 2 * (data.y > data.y[30]) if has_zones else None
    eager = data.lattice.time_trend(zones=zones)
    with dask.config.set(scheduler=never_compute):
        lazy = data[::-1].chunk(time=5, x=25).lattice.time_trend(zones=zones)
    xr.testing.assert_allclose(lazy, eager)


def test_too_few_dates_give_nan_and_a_constant_no_slope():
    data = trendless()
    data[:, 0, :3] = [np.nan, 1, 7]
    data[2:, 0, 1] = np.nan
    with pytest.warns(UserWarning, match="too few dates"):
        found = data.lattice.time_trend().isel(y=0, x=slice(3))
    np.testing.assert_array_equal(found.n_obs, [0, 2, 20])
    np.testing.assert_array_equal(found.slope, [np.nan, np.nan, 0])
    np.testing.assert_array_equal(found.p_value, [np.nan, np.nan, 1])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (trendless(2), {}, "at least 3 dates"),
        (trendless(1), {}, "at least 3 dates"),
        (trendless(), {"dim": "year"}, "not among the dims"),
        (trendless().drop_vars("time"), {"seasonal": True}, "needs dates"),
        (trendless(), {"noise": -1}, "noise"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        xl.time_trend(data, **options)

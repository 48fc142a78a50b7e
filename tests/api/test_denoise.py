"""`denoise=True` on a series: the ground, without what only one date saw."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xrlattice as xl
from benchmarks.ground import simulated_series
from benchmarks.stacks import linear_in_time
from tests.helpers import SMOOTH, Tuned, field, never_compute
from tests.joint.stacks import clouded, dated, rms

MASK = clouded(dated(np.ones((36, 32, 40))), 0.25).notnull()
MASK[7::9] = False
GROUND, DATA, FIELDS = simulated_series(MASK, 0)
OPTIONS = {"joint": "time", "denoise": True}
FIELD = np.s_[10:22, 12:24]


@pytest.fixture(scope="module")
def result():
    return DATA.lattice.krige(**OPTIONS)


def test_it_is_nearer_the_ground_than_any_running_mean_and_its_intervals_hold(result):
    errors, linear = result.prediction - GROUND, linear_in_time(DATA)
    smoothed = [
        DATA,
        *(linear.rolling(time=n, center=True, min_periods=1).mean() for n in (3, 5, 7)),
    ]
    assert rms(errors.where(MASK)) < min(rms((own - GROUND).where(MASK)) for own in smoothed)
    assert rms(errors.where(~MASK)) < 0.9 * rms((linear - GROUND).where(~MASK))
    assert 0.92 < (abs(errors) < 1.96 * result.std_error).mean() < 0.99
    assert (result.std_error > 0).all()
    assert result.filled.equals(~MASK)


def test_every_function_gives_the_same_ground(result):
    before = DATA.copy(deep=True)
    xr.testing.assert_equal(DATA.lattice.interpolate(**OPTIONS), result.prediction)
    blocks = DATA.lattice.aggregate(8, **OPTIONS)
    assert blocks.value.values == pytest.approx(result.prediction.coarsen(y=8, x=8).mean().values)
    assert 0.9 * MASK.sum() < blocks.n_obs.sum() <= MASK.sum()
    cells = DATA.lattice.aggregate({"time": "10D"}, **OPTIONS)
    assert cells.std_error.values == pytest.approx(result.std_error.values, rel=1e-3)
    xr.testing.assert_identical(DATA, before)


@pytest.mark.parametrize("region_cells", [None, 500], ids=["one window", "regions"])
def test_draws_have_the_errors_of_cells_zones_and_periods(region_cells):
    tuned = Tuned(DATA, region_cells=region_cells)
    cells, draws = tuned.krige(**OPTIONS), tuned.simulate(n=120, seed=0, **OPTIONS)
    assert rms((draws - cells.prediction) / cells.std_error) == pytest.approx(1, abs=0.08)
    found = tuned.aggregate({"time": "QS"}, zones=FIELDS // 10, **OPTIONS)
    means = draws.groupby((FIELDS // 10).rename("zone")).mean().resample(time="QS").mean()
    assert rms(np.log(found.std_error / means.std("draw"))) < 0.2


@pytest.mark.parametrize("share", [1, 0.3])
def test_a_veil_stays_out(share):
    data = DATA.copy()
    data[20] = (DATA[20] - 0.25).where(DATA.x < 40 * share)
    found, hidden = (
        own.lattice.interpolate(**OPTIONS) for own in (data, data.where(data.time != data.time[20]))
    )
    assert abs((found - hidden)[20].mean()) < 0.25 / 5


def test_a_lasting_change_stays_sharp_in_all_bands():
    other_ground, other, _ = simulated_series(MASK, 2)
    bands = xr.concat([DATA, 1000 * other], "band")
    bands[:, 18:20] = bands[:, 18:20].fillna(
        xr.concat([GROUND, 1000 * other_ground], "band")[:, 18:20]
    )
    change = xr.zeros_like(bands)
    change[:, 19:, *FIELD] = np.reshape([-0.3, 150], (2, 1, 1, 1))
    before, after = (
        own.lattice.interpolate(joint=True, denoise=True) for own in (bands, bands + change)
    )
    shown = (after - before)[..., *FIELD].mean(["y", "x"]) / [[-0.3], [150]]
    assert (shown[:, 19:] > 0.8).all()
    assert (abs(shown[:, :19]) < 0.1).all()


def test_a_change_on_a_clear_last_date_is_kept_with_a_wider_error():
    data = DATA.copy()
    data[-1] = GROUND[-1]
    data[-1, *FIELD] -= 0.4
    last = data.lattice.krige(**OPTIONS).isel(time=-1)
    assert (GROUND[-1] - last.prediction)[FIELD].mean() > 0.3
    assert last.std_error[FIELD].mean() > 2 * last.std_error[:8].mean()
    assert not data.lattice.krige(joint="time", repair=True).filled[-1].any()


def test_added_dates_change_nothing_on_the_others(result):
    daily = DATA.lattice.krige(times="2D", **OPTIONS)
    xr.testing.assert_allclose(daily.sel(time=DATA.time), result, atol=1e-4)
    assert (
        abs(daily.prediction.mean(["y", "x"]).diff("time")).max()
        < 0.5 * abs(result.prediction.mean(["y", "x"]).diff("time")).max()
    )


def test_results_keep_within_bounds():
    found = DATA.clip(0.3, 0.7).lattice.krige(bounds=(0.3, 0.7), transform="logit", **OPTIONS)
    assert found.lower.min() >= 0.3
    assert found.upper.max() <= 0.7
    assert rms(found.prediction - GROUND.clip(0.3, 0.7)) < 0.05
    draws = DATA.clip(0.01).lattice.simulate(transform="log", seed=0, **OPTIONS)
    assert draws.min() > 0
    assert rms(draws - GROUND) < 0.1


@settings(max_examples=5)
@given(st.floats(-9, 9), st.floats(-1e3, 1e3), st.permutations(DATA.dims), st.booleans())
def test_units_and_orders_play_no_part(result, exponent, offset, dims, flip):
    data = ((DATA + offset) * 10**exponent).assign_coords(y=np.arange(32.0))
    data = data[::-1, :: 1 - 2 * flip].transpose(*dims)
    found = data.lattice.interpolate(**OPTIONS).sortby(["time", "y"]).transpose(*DATA.dims)
    assert rms(found.values / 10**exponent - offset - result.prediction.values) < 1e-4


def test_regions_are_lazy_and_leave_no_seams():
    mask = clouded(dated(np.ones((24, 96, 96))), 0.25).notnull()
    ground, data, _ = simulated_series(mask, 1)
    data[12, :, 60:] -= 0.2  # haze on a part of the scene
    with dask.config.set(scheduler=never_compute):
        lazy = Tuned(data.chunk(time=5, x=50), region_cells=48**2).krige(**OPTIONS)
    found, whole = lazy.compute(), data.lattice.krige(**OPTIONS)
    xr.testing.assert_allclose(found, Tuned(data, region_cells=48**2).krige(**OPTIONS))
    errors = found.prediction - ground
    assert rms(errors) < 1.1 * rms(whole.prediction - ground)
    assert abs(errors[12, :, 70:].mean()) < 0.04
    assert rms(found.std_error) == pytest.approx(rms(whole.std_error), rel=0.2)
    jumps = (found.prediction - whole.prediction).diff("x")
    assert rms(jumps[..., 46:49]) < 1.2 * rms(jumps)


@pytest.mark.parametrize("shape", [(300,), (2, 90), (6, 7, 8), (1, 1)])
def test_series_strips_and_volumes(shape):
    random, dims = np.random.default_rng(0), list("abc")[: len(shape)]
    ground = np.multiply.outer(np.sin(np.arange(40) / 6), 1 + random.random(shape))
    data = xr.DataArray(ground + 0.2 * random.normal(size=ground.shape), dims=["time", *dims])
    assert rms(data.lattice.interpolate(dims=dims, **OPTIONS) - ground) < 0.15


def test_a_constant_stack_and_an_empty_band():
    bands = xr.concat([0 * DATA + 7, np.nan * DATA], "band")
    with pytest.warns(UserWarning, match="no model for 36 of 72 layers"):
        found = bands.lattice.krige(joint=True, denoise=True)
    assert (found.prediction[0] == 7).all()
    assert (found.std_error[0] == 0).all()
    assert found.prediction[1].isnull().all()


def test_where_limits_the_gaps_and_a_static_variable_is_only_filled(result):
    west = DATA.x < 20
    found = DATA.lattice.interpolate(where=west, **OPTIONS)
    xr.testing.assert_equal(found, result.prediction.where(west | MASK))
    both = xr.Dataset({"ndvi": DATA, "height": DATA[0].drop_vars("time")}).lattice.interpolate(
        **OPTIONS
    )
    assert np.array_equal(both.ndvi, result.prediction)
    assert np.array_equal(both.height != DATA.values[0], ~MASK[0])


@pytest.mark.parametrize("denoise", [False, True])
def test_validate_reports_whole_dates_beside_linear_interpolation(denoise):
    check = DATA.lattice.validate(joint="time", denoise=denoise)
    table = check.whole_dates
    assert table.index.tolist() == ["xrlattice", "linear_time"]
    assert table.rmse["xrlattice"] < table.rmse["linear_time"]
    assert table.coverage["xrlattice"] > 0.85
    assert table.n["xrlattice"] > 3 * MASK[0].sum()
    assert "linear_time, whole dates" in repr(check)
    assert DATA.lattice.validate(joint="time", hide=DATA > 0.7).whole_dates.empty


def test_a_single_raster_is_denoised_by_interpolate_as_by_krige():
    noisy = SMOOTH + xl.Model(xl.Noise())
    data = field(noisy, (16, 16), "scatter")
    expected = data.lattice.krige(noisy, denoise=True).prediction
    xr.testing.assert_equal(data.lattice.interpolate(noisy, denoise=True), expected)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA[:2], OPTIONS, "at least 3 dates .* has 2"),
        (DATA.drop_vars("time").rename(time="band"), {"joint": "band"}, "needs dates"),
    ],
)
def test_what_cannot_be_denoised_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        data.lattice.simulate(**options | {"denoise": True})


def test_a_long_stack_uses_the_season_across_a_lost_summer():
    days = pd.date_range("2015", "2021", freq="12D")
    season = np.sin(np.pi * days.dayofyear.values / 365)[:, None, None] ** 4
    random = np.random.default_rng(0)
    ground = dated(season * random.uniform(0.3, 0.6, (8, 8))).assign_coords(time=days)
    lost = (ground.time > np.datetime64("2018-04")) & (ground.time < np.datetime64("2018-10"))
    data = (ground + 0.03 * random.normal(size=ground.shape)).where(~lost)
    assert rms((data.lattice.interpolate(**OPTIONS) - ground)[lost]) < 0.04

"""Series as archives deliver them: scraps, granules, coasts, bands that end, and dense dates."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from benchmarks import ground as real
from benchmarks.fields import MissingDataError
from benchmarks.imagery import load
from tests.helpers import gaps
from tests.joint.stacks import clouded, dated, fields, rms, series, with_rims

TRUTH = fields(16, (40, 48))
LEFT = xr.DataArray(np.arange(48) < 24, dims="x")


def shifted(data, delay, unit):
    return data.assign_coords(time=data.time + np.timedelta64(delay, unit))


def or_skip(read, *arguments):
    try:
        return read(*arguments)
    except MissingDataError as error:
        pytest.skip(str(error))


def test_a_cloudless_last_pass_with_a_real_clear_cut_is_kept():
    data = real.ndvi_of(or_skip(real.delivered, "s2_romania")[0])
    data = data.sel(time=slice("2017", "2019-06-16"))[:, 20:84, 25:89]
    assert np.array_equal(real.repaired(data).prediction[-1], data[-1])
    last, cut = real.denoised(data).isel(time=-1), data[-1] < 0.65
    assert last.prediction.where(cut).mean() < 0.62
    assert last.prediction.where(data[-1] > 0.85).mean() > 0.85
    assert (abs(last.prediction - data[-1]) < 1.96 * last.std_error).where(cut).mean() > 0.95


def test_replacing_a_cloudless_date_is_announced():
    data = with_rims(clouded(TRUTH, 0.15))
    data[8] = TRUTH[8] + 0.2
    with pytest.warns(UserWarning, match="1 of the dates for haze .*: 2020-03-21. .*screen=False"):
        found = data.lattice.interpolate(joint="time", repair=True)
    assert rms((found - TRUTH)[8]) < 0.01
    assert np.array_equal(data.lattice.interpolate(joint="time")[8], data[8])


@pytest.mark.parametrize(("fill", "most"), [(real.denoised, 0.05), (real.repaired, 0.15)])
def test_a_new_pass_flips_no_old_date(fill, most):
    """A flip is 0.3. Without `denoise`, the gaps of cloudy dates also move within their errors."""
    data = or_skip(real.ndvi_series, "s2_ndvi_cropland")[0][:, :32, :32]
    means = [fill(data[:n]).prediction[:40].coarsen(y=16, x=16).mean() for n in range(62, 67)]
    assert np.abs(np.diff(means, axis=0)).max() < most


@pytest.mark.parametrize("share", [0.01, 0.05, 0.2])
def test_the_scraps_of_an_overcast_date_do_not_set_its_gaps(share):
    data = clouded(TRUTH, 0.1)
    data[8] = (TRUTH[8] + 0.15).where(gaps("cloud", (40, 48), share))
    found = data.lattice.krige(joint="time", repair=True).isel(time=8)
    assert rms(found.prediction - TRUTH[8]) < 0.01
    assert (abs(found.prediction - TRUTH[8]) < 1.96 * found.std_error).mean() > 0.9


@pytest.mark.parametrize(
    ("name", "day", "field", "expected"),
    [
        ("s2_meadow", "2021-03-08", np.s_[24:29, 22:27], 0.78),
        ("s2_ndvi_cropland", "2019-11-17", np.s_[24:29, 22:27], 0.81),
    ],
)
def test_real_scraps_leave_a_field_as_the_passes_around_them_saw_it(name, day, field, expected):
    data = or_skip(real.ndvi_series, name)[0]
    at = data.indexes["time"].normalize().get_loc(day)
    found = real.repaired(data[max(at - 15, 0) : at + 15]).sel(time=data.time[at])
    assert found.prediction[field].mean() == pytest.approx(expected, abs=0.08)


def test_without_repair_small_gaps_in_a_hazy_date_match_the_cells_that_stay():
    data = clouded(TRUTH, 0.1)
    data[8] = (TRUTH[8] + 0.15).where(TRUTH.x < 12)
    data[8, 20:22, 4:6] = np.nan
    found = data.lattice.krige(joint="time").isel(time=8)
    errors = found.prediction - TRUTH[8]
    assert errors[20:22, 4:6].mean() == pytest.approx(0.15, abs=0.02)
    assert rms(errors[:, 24:]) < 0.01
    assert (abs(errors) < 1.96 * found.std_error).where(found.filled).mean() > 0.9


@pytest.mark.parametrize("options", [{}, {"bounds": (0, 1)}, {"denoise": True}])
def test_constant_dates_count_in_time(options):
    winter = np.abs(np.arange(30) - 15)[:, None, None] / 6 - 1.4
    snow = (winter + series(30, (24, 24)) / series(30, (24, 24)).std() / 5).clip(0, 1)
    snow[10:21] = 0
    snow[15] = np.nan
    found = snow.lattice.krige(
        joint="time", times=["2020-05-30", "2020-05-15"], level=0.95, **options
    )
    assert abs(found.prediction).mean() < 0.03
    assert (found.lower <= 0).all()


def test_ground_that_was_seen_only_early_has_no_cliff():
    truth = fields(81, (32, 32))
    data = clouded(truth, 0.1).where((truth.time < truth.time[30]) | (truth.x < 16))
    short, long = (rms((data[:n].lattice.interpolate(joint=True) - truth)[30:]) for n in (80, 81))
    assert long < 1.3 * short


def test_a_band_that_ends_is_predicted_from_the_others():
    truth = series(120, (16, 16))
    bands = xr.concat([truth, 2 * truth + 0.3 * series(120, (16, 16), seed=1)], "band")
    data = clouded(bands, 0.1)
    data[1, 40:] = np.nan
    found = data.lattice.krige(joint=True).isel(band=1, time=slice(60, None))
    errors = found.prediction - bands[1]
    assert rms(errors) < 0.5 * rms(bands[1] - bands[1].mean("time"))
    assert (abs(errors) < 1.96 * found.std_error).mean() > 0.85


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("delay", [(25, "s"), (3, "h")], ids=["granules", "two passes"])
def test_a_day_has_the_observed_cells_of_all_its_passes(delay, lazy):
    first = shifted(TRUTH[:8], 10, "h").copy()
    second = shifted(first[[4]], *delay).where(TRUTH.x >= 8)
    first[4] = (first[4] + 0.01).where(TRUTH.x < 12)
    data = xr.concat([first, second], "time")
    found = (data.chunk(time=1) if lazy else data).lattice.krige(joint="time", times=["2020-02-10"])
    assert not found.filled.any()
    assert np.array_equal(found.prediction[0], second[0].fillna(first[4]))


@pytest.mark.parametrize("options", [{}, {"denoise": True}])
def test_a_sum_counts_the_granules_of_an_overpass_once(options):
    twins = shifted(TRUTH[::2], 25, "s").where(~LEFT)
    data = xr.concat([TRUTH[::2].where(LEFT), TRUTH[1::2], twins], "time")
    found = data.lattice.aggregate(
        {"time": "MS", "y": 40, "x": 48}, how="sum", joint="time", **options
    )
    expected = TRUTH.sum(["y", "x"]).resample(time="MS").sum()
    assert found.value.values.ravel() == pytest.approx(expected.values, rel=0.01)
    assert found.n_obs.sum() == TRUTH.size


@pytest.mark.parametrize("period", ["MS", "ME"])
@pytest.mark.parametrize("times", [None, "1D", pd.date_range("2020-01-01", "2020-02-29")])
def test_a_month_that_is_mostly_outside_the_data_has_no_sum(period, times):
    data = dated(fields(36, (8, 8)).values, "1D")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*outside the data")
        found = data.lattice.aggregate({"time": period}, how="sum", joint="time", times=times)
    assert found.value[0].values == pytest.approx(data[:31].sum("time").values)
    assert found.value[1].isnull().all()


@pytest.mark.parametrize("fitted", [False, True])
def test_a_covariate_some_days_off_the_data_survives_added_dates(fitted):
    truth = series(6, memory=0.3)
    data, options = (
        clouded(truth),
        {"covariates": {"other": shifted(truth + series(6, seed=1) / 9, 2, "D")}},
    )
    options |= {"model": data.lattice.fit(joint="time", **options)} if fitted else {"joint": "time"}
    plain, daily = (data.lattice.interpolate(times=own, **options) for own in (None, "1D"))
    assert rms(daily.sel(time=data.time) - plain) < 0.05 * rms(plain - truth)
    assert rms(plain - truth) < 0.5 * rms(data.lattice.interpolate(joint="time") - truth)


def test_a_real_coast_is_kept_and_its_sea_is_named():
    scene = or_skip(load, "qa/modis_coast").squeeze("band")
    data = scene.ndvi.where(scene.reliability.isin([0, 1]))
    with pytest.warns(UserWarning, match=r"no date saw.*where=data.notnull\(\).any\('time'\)"):
        data.lattice.interpolate(joint="time")
    found = data.lattice.krige(joint="time", repair=True, where=data.notnull().any("time"))
    assert (found.filled & data.notnull()).sum() < 0.005 * data.count()


def test_dense_dates_cost_memory_in_step_with_the_result_or_are_refused_at_once():
    data = dated(clouded(series(10, (32, 32))).values, "7D")
    data.lattice.krige(joint="time", times="3D")
    tracemalloc.start()
    found = data.lattice.krige(joint="time", times="4h")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * found.nbytes
    with pytest.raises(ValueError, match="Ask for fewer times="):
        data.pad(x=300, y=300).lattice.krige(joint="time", times="1min")


@pytest.mark.parametrize(
    ("step", "text"),
    [
        (np.timedelta64(5, "D"), "5D"),
        (np.timedelta64(1, "M"), "MS"),
        (pd.offsets.Day(5), "5D"),
        (pd.offsets.MonthBegin(), "MS"),
        (pd.DateOffset(weeks=1), "7D"),
        (pd.DateOffset(months=1), "MS"),
    ],
)
def test_any_kind_of_step_gives_dates(step, text):
    found = TRUTH[:5, :8, :8].lattice.interpolate(joint="time", denoise=True, times=step)
    assert found.indexes["time"].equals(pd.date_range("2020-01-01", "2020-02-10", freq=text))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_mistaken_screen_is_named_briefly(lazy):
    data = clouded(TRUTH).chunk() if lazy else clouded(TRUTH)
    with pytest.raises(ValueError, match="screen=100 distrusts nearly every cell"):
        data.lattice.krige(joint="time", screen=100)
    with pytest.raises(ValueError, match=r"^screen=<DataArray of shape \(16, 40, 48\)> is not"):
        data.lattice.krige(joint="time", screen=data.isnull())

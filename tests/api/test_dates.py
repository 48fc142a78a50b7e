"""`times=`, and periods in `aggregate`."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import Tuned, georeferenced, never_compute
from tests.joint.stacks import clouded, rms, series

TRUTH = georeferenced(series(7, (20, 24)))
CUBE = clouded(TRUTH)
DAYS = pd.date_range("2020-01-01", "2020-03-01", freq="4D")
ZONES = (CUBE.x > CUBE.x.mean()).astype(int) + 0 * CUBE.y.astype(int)


@pytest.fixture(scope="module")
def regular():
    return CUBE.lattice.krige(joint="time", times="4D")


@pytest.fixture(scope="module")
def fit():
    return CUBE.lattice.fit(joint="time")


def test_a_frequency_is_reindexing_by_hand(regular, tmp_path):
    longer = CUBE.reindex(time=CUBE.indexes["time"].union(DAYS))
    xr.testing.assert_allclose(regular, longer.lattice.krige(joint="time").sel(time=DAYS))
    regular.to_netcdf(tmp_path / "a.nc")
    assert xr.load_dataset(tmp_path / "a.nc", decode_coords="all").prediction.rio.crs == 32632


def test_packed_unsorted_and_lazy_data_and_a_list_in_any_order(regular):
    packed = (100 * CUBE).round().fillna(-9999).astype("i2")
    packed = packed.assign_attrs(scale_factor=0.01, _FillValue=-9999)[::-1].transpose()
    wanted = list(DAYS.strftime("%Y-%m-%d")[::-1])
    with dask.config.set(scheduler=never_compute):
        found = packed.chunk(time=1).lattice.interpolate(joint="time", times=wanted)
    assert found.dims == packed.dims
    assert found.indexes["time"].equals(DAYS[::-1])
    assert rms(found - regular.prediction) < 0.05 * rms(regular.std_error)


@pytest.mark.parametrize(
    ("dates", "times"),
    [
        (xr.date_range("2020-01-01", periods=7, freq="10D", calendar="360_day"), "4D"),
        (CUBE.indexes["time"].strftime("%Y-%m-%d"), "4D"),
        (np.arange(0, 70, 10), np.arange(0.0, 61, 4)),
    ],
    ids=["cftime", "text", "numbers"],
)
def test_other_kinds_of_time(regular, dates, times):
    found = CUBE.assign_coords(time=dates).lattice.interpolate(joint="time", times=times)
    assert rms(found.values - regular.prediction.values) < 1e-3


@pytest.mark.parametrize("times", ["10D", CUBE.indexes["time"]], ids=["frequency", "days"])
def test_a_pass_that_is_some_minutes_off_stands_for_its_date(times):
    data = CUBE.assign_coords(
        time=CUBE.time + np.array([617, 619, 611, 625, 617, 616, 613], "m8[m]")
    )
    found, plain = (data.lattice.krige(joint="time", times=own) for own in (times, None))
    assert (found.time.diff("time") == np.timedelta64(10, "D")).all()
    xr.testing.assert_allclose(found.drop_vars("time"), plain.drop_vars("time"))


def test_the_errors_of_a_date_do_not_depend_on_the_others_that_are_asked_for(fit):
    alone, daily = (CUBE.lattice.krige(fit, times=own).std_error for own in ("2020-01-16", "1D"))
    assert abs(daily / alone - 1).max() < 0.02


def test_added_dates_leave_the_others_their_calibrated_errors(regular):
    plain = CUBE.lattice.krige(joint="time").std_error
    assert rms(regular.std_error - plain) < 0.02 * rms(plain)


def test_a_fit_with_an_empty_date_serves_other_dates():
    data = CUBE.where(CUBE.time != CUBE.time[3])
    found = data.lattice.interpolate(data.lattice.fit(joint="time"), times="15D")
    assert rms(found - TRUTH) < rms(TRUTH.diff("time"))


def test_bands_with_the_text_labels_of_pandas():
    bands = xr.concat(
        [CUBE[:2], 2 * CUBE[2:4].assign_coords(time=CUBE.time[:2])],
        pd.Index(["r", "n"], name="band"),
    )
    assert bands.lattice.interpolate(joint=True, times=pd.Timedelta("5D")).notnull().all()


def test_a_fit_serves_other_dates(regular, fit):
    found = CUBE.lattice.krige(fit, times="4D")
    assert rms(found.prediction - regular.prediction) < 0.25 * rms(regular.std_error)
    assert rms(found.std_error) == pytest.approx(rms(regular.std_error), rel=0.15)
    draws = CUBE.lattice.simulate(fit, n=12, seed=0, times=DAYS[1:4])
    assert rms(draws - found.prediction) == pytest.approx(rms(found.std_error[1:4]), rel=0.25)


def test_dates_outside_the_data_are_nan_with_a_warning(fit):
    times = ["2019-06-01", "2020-01-05"]
    with pytest.warns(UserWarning, match="1 of the 2 dates .* outside the data"):
        cells = CUBE.lattice.krige(fit, times=times)
    with pytest.warns(UserWarning, match="outside the data"):
        zones = CUBE.lattice.aggregate(model=fit, zones=ZONES, times=times)
    for values in (cells.prediction, cells.std_error, zones.value, zones.std_error):
        assert values[0].isnull().all()
        assert values[1].notnull().all()
    assert not cells.filled[0].any()
    means = cells.prediction[1].groupby(ZONES.rename("zone")).mean()
    assert zones.value[1].values == pytest.approx(means.values)


def test_a_new_date_has_the_area_of_the_nearest(fit):
    data = CUBE.where(CUBE.x > CUBE.x[9])
    found = data.lattice.interpolate(fit, times=["2020-01-12"], max_gap=150)
    assert found.notnull().equals(
        data.lattice.interpolate(fit, max_gap=150)[[1]].notnull().assign_coords(time=found.time)
    )
    assert 0 < found.count() < found.size


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": "5D", "joint": None}, "joint='time'"),
        ({"times": "5DAYS"}, "no frequency"),
        ({"times": "5s"}, "too many dates"),
        ({"times": "-5D"}, "too many dates"),
        ({"times": ["2020-01-05", "2020-01-05"]}, "repeated"),
        ({"times": []}, "no time"),
        ({"times": [1, 2]}, "cannot be read"),
        ({"times": ["01/02/2020"]}, "cannot be read"),
        ({"times": ["2031-01-01"]}, "outside the data"),
        ({"times": "5D", "max_distance": 3}, "max_distance="),
        ({"block": {"time": "MS"}, "joint": None}, "joint='time'"),
        ({"block": {"time": 2}}, "needs a frequency"),
        ({"block": "MS"}, "name its dim"),
        ({"block": {"band": "MS"}}, "time is 'time'"),
        ({"block": {"time": "monthly"}}, "no frequency"),
        ({"block": {"time": "MS", "x": 2}, "zones": ZONES}, "not both"),
    ],
)
def test_a_mistake_names_its_remedy(options, message):
    method = CUBE.lattice.aggregate if "block" in options else CUBE.lattice.krige
    with pytest.raises(ValueError, match=message):
        method(**{"joint": "time"} | options)


@settings(max_examples=6)
@given(
    st.sampled_from(["MS", "ME", "W", "25D", "YS"]),
    st.sampled_from(["mean", "sum"]),
    st.permutations(range(7)),
)
def test_composites_are_the_fill_resampled(fit, period, how, order):
    found = CUBE[order].lattice.aggregate({"time": period}, fit, how=how)
    periods = CUBE.lattice.interpolate(fit, repair=True).resample(time=period)
    expected = getattr(periods, how)()
    if how == "sum":  # the data runs from 1 January to 1 March
        expected[{"MS": [2], "ME": [2], "25D": [], "W": [], "YS": [0]}[period]] = np.nan
    xr.testing.assert_allclose(found.value, expected)
    empty = expected.isnull()
    assert found.std_error.isnull().equals(empty)
    assert not found.n_obs.where(empty, 0).any()
    assert found.value.rio.transform() == CUBE.rio.transform()


def test_a_period_of_one_date_has_the_errors_of_krige(fit):
    found = CUBE.lattice.aggregate({"time": "10D"}, fit).std_error
    assert rms(found - CUBE.lattice.krige(fit, repair=True).std_error) < 1e-4


def test_the_errors_of_periods_are_the_spread_of_draws_also_over_added_dates(fit):
    options = {"times": "5D", "adaptive": False}
    found = CUBE.lattice.aggregate({"time": "MS"}, fit, zones=ZONES, **options)
    draws = CUBE.lattice.simulate(fit, n=150, seed=0, **options).resample(time="MS").mean()
    spread = draws.groupby(ZONES.rename("zone")).mean().std("draw")
    assert found.std_error.values == pytest.approx(spread.values, rel=0.3)


def test_lazy_composites_of_blocks_and_bands_in_several_regions():
    bands = xr.concat([CUBE, 2 * CUBE + series(7, (20, 24), seed=1).values], "band")
    options = {"block": {"time": "MS", "x": 4}, "joint": True, "bounds": (-1e3, None)}
    with dask.config.set(scheduler=never_compute):
        lazy = Tuned(bands.chunk(time=1), region_cells=250).aggregate(**options)
    assert dict(lazy.sizes) == {"band": 2, "time": 3, "y": 20, "x": 6}
    xr.testing.assert_allclose(lazy.compute(), Tuned(bands, region_cells=250).aggregate(**options))


def test_a_dataset_keeps_what_is_static_and_drops_what_lay_on_the_old_dates(regular):
    ds = xr.Dataset({"z": CUBE, "mask": CUBE.isnull(), "height": TRUTH[0].drop_vars("time")})
    found = ds.lattice.interpolate(joint="time", times="4D")
    assert set(found) == {"z", "height"}
    xr.testing.assert_allclose(found.z, regular.prediction)
    months = ds.lattice.aggregate({"time": "MS"}, joint="time")
    assert months.sizes["time"] == 3
    xr.testing.assert_allclose(months.height, ds.height)

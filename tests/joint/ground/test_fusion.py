"""A coarse sensor beside a fine one."""

import dask
import numpy as np
import pytest
import xarray as xr

from tests.helpers import SMOOTH, field, georeferenced, never_compute
from tests.joint.stacks import dated, rms

HIDDEN = [3, 8]


def mixed_patterns(dates=12, shape=(64, 64)):
    """Three patterns whose weights, like the level, jump from date to date."""
    rng = np.random.default_rng(0)
    patterns = np.array([field(SMOOTH, shape, seed=k).values for k in range(3)])
    values = np.tensordot(rng.normal(1, 0.5, (dates, 3)), patterns / patterns.std(), 1)
    values += rng.normal(size=(dates, 1, 1)) + 0.1 * rng.normal(size=values.shape)
    return georeferenced(dated(values))


TRUTH = mixed_patterns()
DATA = TRUTH.where(~TRUTH.time.isin(TRUTH.time[HIDDEN]))
SENSOR = georeferenced(3 - 2 * TRUTH.coarsen(y=8, x=8).mean(), (240.0, 240.0))


def error(result):
    return rms((result.prediction - TRUTH)[HIDDEN])


@pytest.fixture(scope="module")
def alone():
    return DATA.lattice.krige(joint="time")


@pytest.fixture(scope="module")
def helped():
    return DATA.lattice.krige(joint="time", covariates={"coarse": SENSOR})


def test_it_tells_the_level_and_the_pattern_of_a_missing_date(alone, helped):
    misses = (helped.prediction - TRUTH)[HIDDEN]
    assert error(helped) < 0.25 * error(alone)
    assert abs(misses.mean(["y", "x"])).max() < 0.05
    assert 0.9 < (abs(misses) < 1.96 * helped.std_error[HIDDEN]).mean() < 0.995
    xr.testing.assert_equal(helped.prediction.where(DATA.notnull()), DATA)


@pytest.mark.parametrize(
    "change",
    [
        lambda s: s.isel(y=slice(None, None, -1)).transpose("x", "time", "y"),
        lambda s: s.assign_coords(time=s.time + np.timedelta64(30, "h")).rename(time="day"),
        lambda s: s.resample(time="2D").ffill(),
    ],
    ids=["turned", "other dates", "more dates"],
)
def test_its_layout_and_dates_are_its_own(helped, change):
    found = DATA.lattice.krige(joint="time", covariates={"coarse": change(SENSOR)})
    np.testing.assert_allclose(found.prediction, helped.prediction, atol=0.01)


def test_it_may_have_another_crs(alone):
    sensor = TRUTH.rio.write_nodata(np.nan).rio.reproject(3035, resolution=200, resampling=5)
    assert error(DATA.lattice.krige(joint="time", covariates={"c": sensor})) < 0.3 * error(alone)


def test_it_is_lazy(helped):
    with dask.config.set(scheduler=never_compute):
        lazy = DATA.chunk(x=40).lattice.krige(joint="time", covariates={"c": SENSOR.chunk(time=5)})
    xr.testing.assert_allclose(lazy, helped, atol=1e-3)


def test_an_unrelated_sensor_does_no_harm(alone):
    unrelated = SENSOR.copy(data=np.random.default_rng(1).normal(size=SENSOR.shape))
    xr.testing.assert_allclose(DATA.lattice.krige(joint="time", covariates={"c": unrelated}), alone)


def test_it_serves_a_saved_fit_the_ground_and_zones():
    options = {"joint": "time", "covariates": {"c": SENSOR}, "denoise": True}
    fit = DATA.lattice.fit(joint="time", covariates={"c": SENSOR})
    blocks = DATA.lattice.aggregate({"y": 16, "x": 16}, fit, **options)
    plain = DATA.lattice.aggregate({"y": 16, "x": 16}, fit, joint="time", denoise=True)
    truth = TRUTH.coarsen(y=16, x=16).mean().values[HIDDEN]
    assert rms(blocks.value[HIDDEN] - truth) < 0.3 * rms(plain.value[HIDDEN] - truth)


@pytest.mark.parametrize(
    ("sensor", "message"),
    [
        (SENSOR.assign_coords(x=SENSOR.x + 1e5), "does not overlap"),
        (SENSOR.assign_coords(time=SENSOR.time + np.timedelta64(900, "D")), "data in time"),
    ],
)
def test_a_sensor_of_another_place_or_time_is_refused(sensor, message):
    with pytest.raises(ValueError, match=message):
        DATA.lattice.krige(joint="time", covariates={"c": sensor})

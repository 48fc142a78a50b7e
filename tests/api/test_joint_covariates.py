"""`covariates=` with `joint=`."""

import dask
import numpy as np
import pytest
import xarray as xr

import xrlattice as xl
from tests.helpers import SMOOTH, Tuned, gaps, never_compute
from tests.joint.stacks import clouded, rms, series

SHAPE = (32, 36)
HEIGHT = SMOOTH.simulate(SHAPE, seed=7).drop_vars(["y", "x"], errors="ignore")
TRUTH = series(6, SHAPE) + 6 * HEIGHT
NEVER = xr.DataArray(gaps("cloud", SHAPE, 0.2, 99), dims=("y", "x"))
CUBE = clouded(TRUTH).where(~NEVER)
GAPPY = {"height": (300 * HEIGHT + 1e4).where(~gaps("scatter", SHAPE, 0.05, 1))}


def error(filled, cells=NEVER):
    return rms((filled - TRUTH).where(cells))


@pytest.fixture(scope="module")
def plain():
    return CUBE.lattice.krige(joint="time")


@pytest.fixture(scope="module")
def helped():
    return CUBE.lattice.krige(joint="time", covariates=GAPPY)


def test_one_that_explains_the_field_fills_what_no_date_saw(plain, helped):
    assert error(helped.prediction) < 0.5 * error(plain.prediction)
    assert rms(helped.std_error.where(NEVER)) == pytest.approx(error(helped.prediction), rel=0.35)
    assert helped.sizes == plain.sizes
    assert helped.prediction.where(CUBE.notnull()).equals(CUBE)


def test_noise_costs_nothing(plain):
    noise = {
        "smooth": HEIGHT.copy(data=SMOOTH.simulate(SHAPE, seed=8).values),
        "changing": CUBE.copy(data=np.random.default_rng(0).normal(size=CUBE.shape)),
        "flat": 0 * HEIGHT,
        "empty": HEIGHT * np.nan,
    }
    found = CUBE.lattice.interpolate(joint="time", covariates=noise)
    assert error(found, CUBE.isnull()) < 1.01 * error(plain.prediction, CUBE.isnull())


def test_radar_on_its_own_dates_fills_a_date_that_is_all_cloud():
    cloudy = TRUTH.time == TRUTH.time[3]
    radar = 3 * TRUTH + np.random.default_rng(0).normal(size=TRUTH.shape)
    radar = radar.assign_coords(time=TRUTH.time + np.timedelta64(2, "D"))[1:]
    alone, found = (
        clouded(TRUTH).where(~cloudy).lattice.interpolate(joint="time", covariates=own)
        for own in (None, {"radar": radar})
    )
    assert (found - TRUTH)[3].std() < 0.6 * (alone - TRUTH)[3].std()


def test_lazy_regions_take_it_too(plain):
    options = {"joint": "time", "covariates": {"height": GAPPY["height"].chunk(10)}}
    with dask.config.set(scheduler=never_compute):
        lazy = Tuned(CUBE.chunk(time=1), region_cells=600).interpolate(**options)
    xr.testing.assert_allclose(lazy, Tuned(CUBE, region_cells=600).interpolate(**options))
    assert error(lazy) < 0.6 * error(plain.prediction)


def test_a_saved_fit_keeps_it_and_needs_it_again(helped, tmp_path):
    covariates = GAPPY | {"radar": TRUTH.copy(data=series(6, SHAPE, seed=3).values)}
    CUBE.lattice.fit(joint="time", covariates=covariates).to_dataset().to_netcdf(tmp_path / "f.nc")
    fit = xl.JointFit.from_dataset(xr.load_dataset(tmp_path / "f.nc"))
    assert fit.coherence.sizes["layer"] == 6
    assert "height, radar" in fit.summary()
    found = CUBE.lattice.interpolate(fit, covariates=dict(reversed(covariates.items())))
    assert rms(found - helped.prediction) < 0.1 * rms(helped.std_error)
    later = CUBE[2:].lattice.interpolate(fit, covariates=covariates, times="5D")
    assert error(later) < 1.3 * error(helped.prediction)
    with pytest.warns(UserWarning, match="A covariate varies by over 3 times"):
        CUBE.lattice.interpolate(fit, covariates=covariates | {"height": 3.28 * GAPPY["height"]})
    with pytest.raises(ValueError, match=r"has the covariates \['height', 'radar'\]"):
        CUBE.lattice.interpolate(fit)


def test_every_joint_call_takes_it(helped):
    options = {"joint": "time", "covariates": GAPPY}
    means = CUBE.lattice.aggregate({"time": "YS"}, screen=False, **options).value[0]
    assert rms(means - helped.prediction.mean("time")) < 0.2 * rms(helped.std_error)
    assert CUBE.lattice.simulate(seed=0, **options).notnull().all()
    assert CUBE.lattice.residuals(**options).eta.count() <= CUBE.count()
    assert CUBE.lattice.outliers(**options).mean() < 0.01
    hide = ~NEVER & xr.DataArray(gaps("cloud", SHAPE, 0.1, 98), dims=("y", "x"))
    alone, found = (
        CUBE.lattice.validate(hide=hide, **own).table.rmse["xrlattice"]
        for own in ({"joint": "time"}, options)
    )
    assert found < 0.7 * alone

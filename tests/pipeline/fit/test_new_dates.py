"""A saved `JointFit` serves data that goes on past its last date."""

import numpy as np
import pytest
import xarray as xr

import xrlattice as xl
from tests.helpers import Tuned
from tests.joint.change.test_monitor import NOISE, PATCH, scenes
from tests.joint.stacks import clouded, rms

TRUTH = scenes(26, (48, 48))
DATA = clouded(TRUTH)


@pytest.fixture(scope="module")
def fit():
    return xl.JointFit.from_dataset(DATA[:-2].lattice.fit(joint="time").to_dataset())


@pytest.mark.parametrize("way", ["whole", "regions", "lazy", "recent"])
def test_the_new_dates_are_filled_as_well_as_by_a_refit(fit, way):
    data = {"lazy": DATA.chunk(time=1), "recent": DATA[-10:]}.get(way, DATA)
    method = Tuned(data, region_cells=1024) if way == "regions" else data.lattice
    found, gaps = method.krige(fit).isel(time=[-2, -1]), DATA[-2:].isnull().values
    misses = (found.prediction - TRUTH).values[gaps]
    assert rms(misses) < 1.5 * NOISE
    assert 0.9 < np.mean(abs(misses) < 1.96 * found.std_error.values[gaps]) < 0.995


@pytest.mark.parametrize("cells", [None, 1024])
def test_old_dates_stay_and_new_ones_are_learnt(fit, cells):
    data = DATA.copy()
    data[-2:, *PATCH] = TRUTH[-2:, *PATCH] - 3
    before, after = (
        Tuned(d, region_cells=cells).krige(fit, denoise=True) for d in (data[:-2], data)
    )
    assert (abs(after.prediction - before.prediction) / before.std_error)[:5].max() < 0.5
    assert rms((after.prediction - data)[-2:, *PATCH]) < 0.6


def test_a_hazy_new_date_is_not_trusted(fit):
    data = DATA.copy()
    data[-2] += np.random.default_rng(0).normal(0, 2, data.shape[1:])
    found = data.lattice.krige(fit, denoise=True, screen=False, times=data.time[-2:-1].values)
    assert rms(found.prediction - TRUTH) < 0.4


def test_only_later_dates_may_be_new(fit):
    earlier = xr.concat([DATA[:1].assign_coords(time=[np.datetime64("2019", "ns")]), DATA], "time")
    for data in (earlier, DATA[-2:]):
        with pytest.raises(ValueError, match="any later dates"):
            data.lattice.krige(fit)


def test_it_serves_the_other_methods_with_bands_and_covariates():
    data = xr.concat([DATA, 2 * DATA + 0.1 * scenes(26, (48, 48), 1)], "band")[:, 18:]
    radar = scenes(26, (48, 48), 2)[18:]
    options = {"covariates": {"radar": radar}}
    fit = data[:, :-1].lattice.fit(joint=True, covariates={"radar": radar[:-1]})
    assert rms((data.lattice.interpolate(fit, **options)[0] - TRUTH)[-1]) < NOISE
    months = data.lattice.aggregate({"time": "MS", "y": 48, "x": 48}, fit, **options)
    assert months.value[0, -1].item() == pytest.approx(TRUTH[-1].mean().item(), abs=0.02)
    assert data.lattice.validate(fit, **options).table.rmse.min() < 0.5

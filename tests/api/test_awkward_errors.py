"""Errors where the usual calibration is blind: at coasts, and beside a covariate's own clouds."""

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr

from tests.helpers import NEAR_LIMIT, field, gaps, hide
from tests.joint.stacks import clouded, rms, series


def covered(result, truth, cells):
    return (abs(result.prediction - truth) <= 1.96 * result.std_error).values[cells]


def test_a_rough_strip_along_a_coast_is_covered():
    sea = ~gaps("cloud", (160, 160), 0.3, 9)
    coast = scipy.ndimage.distance_transform_edt(sea) <= 1.5
    truth = field(NEAR_LIMIT, sea.shape) + 2 * coast * np.random.default_rng(1).normal(
        size=sea.shape
    )
    hidden = gaps("cloud", sea.shape, 0.3) & sea
    result = hide(truth, hidden | ~sea).lattice.krige(where=truth.copy(data=sea))
    assert 0.9 < covered(result, truth, hidden & coast).mean() < 0.985
    assert 0.92 < covered(result, truth, hidden & ~coast).mean() < 0.985


def test_real_coasts_are_covered(data_dir):
    truth = xr.load_dataset(data_dir / "rasters" / "sst_global_packed.nc").sst.squeeze(drop=True)
    sea, held = truth.notnull(), []
    coast = sea.values & (scipy.ndimage.distance_transform_edt(sea) <= 1.5)
    fit = truth.lattice.fit()
    for seed in range(20, 25):
        hidden = gaps("cloud", truth.shape, 0.3, seed)
        held.append(
            covered(hide(truth, hidden).lattice.krige(fit, where=sea), truth, hidden & coast)
        )
    assert np.concatenate(held).mean() >= 0.92


def test_a_covariate_under_the_same_clouds_promises_nothing():
    truth = series(6, (48, 48))
    cube = clouded(truth)
    copy = {
        "copy": cube + 0.02 * truth.values.std() * np.random.default_rng(0).normal(size=cube.shape)
    }
    result = cube.lattice.krige(joint="time", covariates=copy)
    assert covered(result, truth, cube.isnull().values).mean() > 0.92
    foretold = cube.lattice.validate(joint="time", covariates=copy).table.rmse["xrlattice"]
    assert foretold == pytest.approx(rms((result.prediction - truth).where(cube.isnull())), rel=0.3)


def test_validate_warns_of_a_stale_fill_value_as_krige_does():
    data = (field(shape=(40, 40)) * 3).round().assign_attrs(_FillValue=0)
    data[:3, :3] = np.nan
    said = []
    for call in (data.lattice.krige, data.lattice.validate):
        with pytest.warns(UserWarning, match="_FillValue") as caught:
            call()
        said.append({str(warning.message) for warning in caught})
    assert said[0] == said[1]

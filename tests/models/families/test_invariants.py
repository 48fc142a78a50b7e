"""What must hold for every family."""

import numpy as np
import pytest
import xarray as xr

import xrlattice as xl
from tests.helpers import GRASS, MILD, covariance_matrix, dense_kriging, field
from tests.pipeline.fill.test_totals import assert_matches_dense as assert_blocks_match
from tests.single.kriging.test_fill import assert_matches_dense
from xrlattice.models.families.density import Limits

AR = xl.Model(xl.ARMA(1, 0), phi={(1,): 0.7})
ARMA = xl.Model(xl.ARMA(1, 1), phi={(1,): -0.6}, theta={(1,): 0.3})
INTRINSIC = xl.Model(
    xl.Intrinsic(2), alpha={(1, 0): 0.3, (0, 1): 0.15, (1, 1): 0.08, (1, -1): -0.03}
)
MODELS = [
    xl.Model(xl.Noise(), scale=3),
    MILD,
    xl.Model(xl.CAR([(1, 0), (0, 3)]), alpha={(1, 0): -0.3, (0, 3): 0.18}),
    xl.Model(xl.DC(2, symmetry="reflection"), beta={(1, 0): 0.2, (1, 1): 0.08}),
    GRASS,
    xl.Model(xl.PowerRSD(1), alpha={(1, 0): 0.3, (0, 1): 0.19}, power=1.6),
    xl.Model(xl.CAR(1), alpha={(1, 0): 0.25, (0, 1): 0.24}) + xl.Model(xl.Noise(), scale=0.7),
    xl.Model(xl.SAR(1), alpha={(1, 0): 0.28, (0, 1): 0.17}),
    INTRINSIC,
    xl.Model(xl.Intrinsic(1, symmetry="complete")) + xl.Model(xl.Noise()),
    xl.Model(
        xl.ARMA(2, 1),
        phi={(1, 0): 0.5, (0, 1): 0.4, (1, 1): -0.25, (1, -1): 0.1},
        theta={(0, 1): 0.3},
    ),
    xl.Model(xl.Separable(AR.family, ARMA.family), factors=[AR, ARMA], scale=2),
    xl.Model(xl.GENSSAR(), phi=(0.4, -0.7), delta=1.8),
    MILD.aggregate(2),
]
pytestmark = pytest.mark.parametrize("model", MODELS, ids=lambda model: repr(model.family))


def test_the_jacobian_matches_finite_differences(model):
    density, limits = model._density, Limits(1000)
    axes = [np.linspace(-3, 2.9, 7), np.linspace(-2.8, 3.1, 6)]
    jacobian, chart = density.log_jacobian(axes), density.chart()
    for k, step in enumerate(1e-6 * np.eye(len(jacobian))):
        up, down = density.moved(step, limits), density.moved(-step, limits)
        np.testing.assert_allclose(
            np.log(up(axes) / down(axes)) / 2e-6, jacobian[k], rtol=1e-5, atol=1e-6
        )
        np.testing.assert_allclose((up.values - down.values) / 2e-6, chart[:, k], atol=1e-6)


@pytest.mark.parametrize("boundary", ["plane", "torus"])
def test_parameters_are_recovered_from_a_draw(model, boundary):
    fit = model.simulate((140, 150), seed=3, boundary=boundary).lattice.fit(
        model.family, boundary=boundary
    )
    assert fit.status == 0
    assert (abs(fit.params - model.params) <= 4 * fit.std_errors.fillna(1e-9)).all()
    assert fit.interpolation_variance == pytest.approx(model.interpolation_variance, rel=0.06)


def test_kriging_and_aggregation_match_dense_algebra(model):
    data = 5 + field(model, (28, 30), "cloud", 0.3)
    dense = dense_kriging(covariance_matrix(model, data.shape), data.values)
    assert_matches_dense(data.lattice.krige(model, adaptive=False), *dense, data.isnull().values)
    rows, columns = np.indices(data.shape)
    assert_blocks_match(
        data.lattice.aggregate(14, model, adaptive=False), rows // 14 * 9 + columns // 14, *dense
    )


def test_tiled_fits_save_load_and_fill(model, tmp_path):
    data = field(model, (12, 40), "scatter", 0.1)
    fit = data.lattice.fit(model.family, tiles=20)
    fit.to_dataset().to_netcdf(tmp_path / "fit.nc")
    saved = xl.Fit.from_dataset(xr.load_dataset(tmp_path / "fit.nc"))
    xr.testing.assert_identical(saved.to_dataset(), fit.to_dataset())
    assert saved.family == model.family
    assert data.lattice.interpolate(saved).notnull().all()
    assert xl.Model.from_dataset(model.to_dataset()) == model

import pickle

import numpy as np
import pytest
import scipy.special
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xrlattice as xl
from tests.helpers import GRASS, MILD, NOISY, at, field, georeferenced

LAGS = [(1, 0), (2, 0), (3, 0), (1, 1), (2, 1), (3, 1), (2, 2), (3, 2), (3, 3)]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("alpha", "published"),
    [
        (0.24565, 0.50001),
        (0.249, 0.58976),
        (0.2499, 0.68311),
        (0.249993, 0.74995),
        (0.25 - 4.5e-14, 0.9),
    ],
)
def test_first_order_car_matches_its_closed_form(alpha, published, sign):
    model = xl.Model(xl.CAR(1, symmetry="complete"), alpha={(1, 0): sign * alpha})
    variance = 2 * scipy.special.ellipkm1((1 - 4 * alpha) * (1 + 4 * alpha)) / np.pi
    (correlation,) = at(model.correlation(1), [(1, 0)])
    assert model.variance == pytest.approx(variance, rel=1e-9)
    assert sign * correlation == pytest.approx((1 - 1 / variance) / (4 * alpha), abs=1e-9)
    assert sign * correlation == pytest.approx(published, abs=5e-5)


def test_published_rsd_correlations():
    """Tables 1 to 3 of Ippoliti, Martin and Bhansali (2013)."""
    first = xl.Model(xl.RSD(1, 1, symmetry="complete"), alpha={(1, 0): 0.248}, beta={(1, 0): 0.248})
    expected = [0.713, 0.463, 0.328, 0.559, 0.414, 0.308, 0.338, 0.268, 0.223, 0.086]
    assert [*at(first.correlation(), LAGS), 1 - first.determinism] == pytest.approx(
        expected, abs=0.003
    )
    second = xl.Model(
        xl.RSD(1, 3, symmetry="complete"), alpha={(1, 0): 0.248}, beta={(1, 0): -0.248, (2, 0): 0.2}
    )
    expected = [0.391, 0.462, 0.300, 0.363, 0.340, 0.265, 0.282, 0.228, 0.190, 0.407]
    assert [*at(second.correlation(), LAGS), 1 - second.determinism] == pytest.approx(
        expected, abs=0.003
    )
    inverse = at(second.inverse_correlation(), [(1, 0), (1, 1), (2, 0), (2, 1), (2, 2)])
    assert inverse == pytest.approx([0.049, 0.002, -0.359, -0.076, 0.184], abs=0.003)


@given(st.integers(1, 3), st.floats(0.3, 3), st.integers(0, 10**6))
def test_covariances_match_a_large_fft_away_from_the_limit(ndim, power, seed):
    dims = "zyx"[:ndim]
    family = xl.PowerRSD(2, 2)
    rng = np.random.default_rng(seed)
    half = len(family._names(dims)) // 2 - 1
    alpha, beta = (0.35 * w / np.abs(w).sum() for w in rng.normal(size=(2, half)))
    model = xl.Model._of(family, dims, np.r_[alpha, beta, power, 2.0])
    f = np.fft.ifftshift(model.spectrum(64).values)
    near = np.ix_(*[np.arange(-3, 4)] * ndim)
    covariance, inverse = np.fft.ifftn(f).real, np.fft.ifftn(1 / f).real
    tolerance = 1e-9 if ndim < 3 else 1e-5
    np.testing.assert_allclose(
        model.covariance(3), covariance[near], atol=tolerance * model.variance
    )
    np.testing.assert_allclose(
        model.inverse_correlation(3), inverse[near] / inverse.flat[0], atol=tolerance
    )
    assert model.interpolation_variance == pytest.approx(1 / inverse.flat[0], rel=tolerance)


def test_long_lags_of_an_autoregression():
    phi = 0.9999
    model = xl.Model(xl.CAR(1), alpha={(1,): phi / (1 + phi**2)})
    lags = np.arange(-30_000, 30_001)
    np.testing.assert_allclose(model.correlation(30_000), phi ** np.abs(lags), atol=1e-7)


def test_a_peak_away_from_the_corners():
    # An AR(2) whose roots are close to the unit circle, at an angle of 1.
    first, second = 2 * 0.999 * np.cos(1), -(0.999**2)
    norm = 1 + first**2 + second**2
    model = xl.Model(xl.CAR(2), alpha={(1,): first * (1 - second) / norm, (2,): second / norm})
    assert model.correlation(1).values[0] == pytest.approx(first / (1 - second), abs=1e-8)


def test_sums_add_covariances():
    total = (GRASS + NOISY).covariance(2)
    xr.testing.assert_allclose(total, GRASS.covariance(2) + NOISY.covariance(2), rtol=1e-8)
    assert (GRASS + NOISY).params.parameter.values[-1] == "term3.scale"


def test_draws_take_the_grid_of_a_raster():
    raster = georeferenced(field()).transpose("x", "y")
    draws = MILD.simulate(raster, n=2, seed=0)
    assert draws.dims == ("draw", "x", "y")
    assert draws.rio.crs == raster.rio.crs
    xr.testing.assert_equal(draws.y, raster.y)


def test_models_survive_saving_and_pickling(tmp_path):
    NOISY.to_dataset().to_netcdf(tmp_path / "model.nc")
    assert xl.Model.from_dataset(xr.load_dataset(tmp_path / "model.nc")) == NOISY
    assert pickle.loads(pickle.dumps(NOISY)) == NOISY

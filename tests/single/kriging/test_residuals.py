import numpy as np
import pytest

import xrlattice as xl
from tests.helpers import GRASS, NEAR_LIMIT, NOISY, SMOOTH, covariance_matrix, field

MODELS = {"grass": GRASS, "car": NEAR_LIMIT, "smooth": SMOOTH, "noisy": NOISY}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kind", ["none", "cloud", "scatter"])
def test_eta_matches_dense_leave_one_out(name, kind):
    model = MODELS[name]
    data = 7 + field(model, (40, 44), kind, 0.3)
    seen = data.notnull().values
    inverse = np.linalg.inv(covariance_matrix(model, data.shape)[seen.ravel()][:, seen.ravel()])
    precision = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
    scores = precision @ data.values[seen] / np.sqrt(np.diag(precision))
    result = data.lattice.residuals(model)
    assert np.abs(result.eta.values[seen] * np.sqrt(np.diag(precision)) - scores).max() < 0.05
    assert np.abs(result.standardized.values[seen] - scores).max() < 0.05
    np.testing.assert_allclose(result.prediction + result.eta, data)
    assert all((result[name].notnull() == seen).all() for name in result)


def test_whitened_residuals_are_white():
    white = field(SMOOTH, (150, 150), "cloud").lattice.residuals(SMOOTH).whitened
    assert white.std() == pytest.approx(1, abs=0.02)
    for shift in [{"x": 1}, {"y": 1}, {"x": 2, "y": 1}]:
        assert abs((white * white.shift(shift)).mean()) < 0.03


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("size", [8, 200])
def test_spikes_are_found_and_their_neighbours_are_not(name, size):
    model, rng = MODELS[name], np.random.default_rng(0)
    data = field(model, (100, 100))
    spiked = np.zeros(data.shape, bool)
    spiked.flat[rng.choice(data.size, 20, replace=False)] = True
    data += spiked * rng.choice([-size, size], data.shape) * model.interpolation_variance**0.5
    flags = data.lattice.outliers(model).values
    assert (flags & spiked).sum() >= 19
    assert (flags & ~spiked).sum() <= 1


def test_clean_fields_are_rarely_flagged():
    flags = NEAR_LIMIT.simulate((32, 32), n=100, seed=0).lattice.outliers(NEAR_LIMIT)
    assert flags.any(["y", "x"]).sum() <= 5


def test_a_bad_level_is_refused():
    with pytest.raises(ValueError, match="level=5"):
        xl.outliers(field(), level=5)

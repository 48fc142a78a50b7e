import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xrlattice.joint.layers.pixel import PixelModel, learn_pixel_model, spread_pixels


def random_model(layers, random):
    root = random.normal(size=(layers, layers + 1)) + 2 * random.normal(size=(layers, 1))
    return PixelModel(random.normal(size=layers), root @ root.T + 0.01 * np.eye(layers))


@given(st.integers(1, 20), st.floats(0, 1), st.integers(0, 99))
def test_conditionals_match_dense_algebra(layers, share, seed):
    random = np.random.default_rng(seed)
    model, sums = random_model(layers, random), np.zeros((layers, layers))
    values = random.multivariate_normal(*model, 1500).T.astype("f4")
    values[random.random(values.shape) < share] = np.nan
    means, variances = model.conditional(values, sums)
    for pixel in (0, 63, 64, 1499):
        for layer in range(layers):
            others = ~np.isnan(values[:, pixel]) & (np.arange(layers) != layer)
            cross = model.covariance[layer, others]
            weights = np.linalg.solve(model.covariance[np.ix_(others, others)], cross)
            mean = model.centres[layer] + weights @ (values[:, pixel] - model.centres)[others]
            variance = model.covariance[layer, layer] - weights @ cross
            assert means[layer, pixel] == pytest.approx(mean, abs=1e-5)
            assert variances[layer, pixel] == pytest.approx(variance, rel=1e-5)
    assert np.diag(sums) == pytest.approx((variances * np.isnan(values)).sum(axis=1), rel=1e-5)


def test_em_recovers_a_model_from_values_with_gaps():
    random = np.random.default_rng(0)
    truth = random_model(6, random)
    scales = np.sqrt(np.diag(truth.covariance))
    values = random.multivariate_normal(*truth, 20_000).T / scales[:, None]
    # Gaps that depend on another layer bias the plain moments, but not the EM.
    values[1:][(values[0] > values[0].mean()) & (random.random((5, 20_000)) < 0.6)] = np.nan
    found = learn_pixel_model(spread_pixels(values, 10_000), 25)
    assert found.centres == pytest.approx(truth.centres / scales, abs=0.03)
    assert found.covariance == pytest.approx(truth.covariance / np.outer(scales, scales), abs=0.05)

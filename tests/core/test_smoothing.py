import numpy as np
import pytest
import scipy.ndimage

from xrlattice.core.smoothing import local_mean


@pytest.mark.parametrize("shape", [(301,), (64, 75), (20, 25, 60)])
@pytest.mark.parametrize("wrap", [False, True])
@pytest.mark.parametrize("scale", [1.0, 6.0])
def test_a_local_mean_is_that_under_a_gaussian_kernel(shape, wrap, scale):
    random = np.random.default_rng(0)
    values = np.sin(np.indices(shape)[-1] * 2 * np.pi / shape[-1]) + random.normal(size=shape)
    weights = random.random(shape) < 0.7
    total, mass = (
        scipy.ndimage.gaussian_filter(1.0 * a, scale, mode="wrap" if wrap else "constant")
        for a in (values * weights, weights)
    )
    found = local_mean(values, weights, [scale], [wrap] * len(shape))
    assert np.std(found - total / mass) < 0.15 * np.std(total / mass)


def test_far_from_all_weights_it_is_the_prior():
    weights = np.arange(400) < 20
    found = local_mean(np.full(400, 5.0), weights, [12.0, 3.0], [False], prior=1.0)
    assert found[[0, 21, 399]] == pytest.approx([5, 5, 1], abs=0.05)

import numpy as np
import pytest
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st

from xrlattice.core.robust import medians
from xrlattice.joint.ground.scales import Scales

SHAPES = st.lists(st.integers(1, 13), min_size=1, max_size=3).map(tuple)


@given(SHAPES, st.booleans(), st.integers(0, 99))
def test_the_scales_add_up_to_the_fields(shape, wraps, seed):
    scales = Scales(shape, [wraps] * len(shape))
    fields = np.random.default_rng(seed).normal(size=(2, *shape)).astype("f4")
    parts = scales.split(fields)
    assert parts[-1].size == 2
    np.testing.assert_allclose(scales.joined(parts), fields, atol=1e-5)


@given(SHAPES, st.integers(0, 99))
def test_nearby_sums_and_medians_match_the_libraries(shape, seed):
    values = np.random.default_rng(seed).normal(size=shape)
    expected = scipy.ndimage.convolve(values, np.ones([3] * len(shape)), mode="constant")
    np.testing.assert_allclose(Scales(shape, [False] * len(shape)).nearby_sums(values), expected)
    values[..., 1:][values[..., 1:] > 0.5] = np.nan
    np.testing.assert_allclose(medians(values), np.nanmedian(values, axis=-1))


def test_kriging_on_one_split_is_that_of_a_shared_and_an_own_term():
    values, own, shared = np.array([[1.0, np.nan], [4, np.nan]], "f4"), 0.5, 2.0
    means, variances = Scales((2, 2), [False] * 2).kriged(values, np.float32([own, shared]))
    gain = shared / (shared + own / 2)
    np.testing.assert_allclose(means, [[1, 2.5 * gain], [4, 2.5 * gain]], rtol=1e-6)
    np.testing.assert_allclose(variances, [[0, own + shared * (1 - gain)]] * 2, rtol=1e-6)


@pytest.mark.parametrize("wraps", [False, True])
def test_enlarged_noise_has_unit_variance(wraps):
    scales, random = Scales((32, 32), [wraps] * 2), np.random.default_rng(0)
    for scale in range(len(scales.shapes)):
        noise = scales.on_finest(scales.noise(scale, [1500], random), scale)
        assert noise.var() == pytest.approx(1, rel=0.15)

"""The compiled transfers between grids, against numpy's interpolation."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from xrlattice.core.smoothing import doubled
from xrlattice.joint.solve.grids import prolonged, restricted


@given(st.lists(st.integers(1, 21), min_size=1, max_size=3).map(tuple))
def test_prolonging_interpolates_and_restricting_is_its_transpose(shape):
    random = np.random.default_rng(0)
    fine = random.normal(size=(2, 3, *shape))
    summed = restricted(fine, len(shape))
    coarse = random.normal(size=summed.shape)
    expected = doubled(coarse, shape, [True] * len(shape))
    np.testing.assert_allclose(prolonged(coarse, shape), expected, atol=1e-5)
    np.testing.assert_allclose(np.vdot(summed, coarse), np.vdot(fine, expected), atol=1e-3)

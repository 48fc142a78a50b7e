import numpy as np

from tests.helpers import GRASS, covariance_matrix
from xrlattice.core import compiled
from xrlattice.core.linalg import increment_covariance

FULL = covariance_matrix(GRASS, (1, 12))


def of_differences(order):
    """The covariance of the cells in this order less the last, and then of the last."""
    differences = np.eye(12)[order]
    differences[:-1, order[-1]] = -1
    return differences @ FULL @ differences.T


def test_the_covariance_of_increments_is_that_of_the_differenced_cells():
    found = increment_covariance(FULL[0, 0] - FULL, FULL[0, 0])
    np.testing.assert_allclose(found, of_differences(np.arange(12)), atol=1e-9)


def test_the_loops_fill_the_lower_triangle_for_increments_over_the_first_cell():
    order, found = np.random.default_rng(0).permutation(12), np.zeros((12, 12))
    table = FULL[0, 0] - FULL[0, np.abs(np.arange(-11, 12))]
    compiled.increments.fill_lower(table, FULL[0, 0], 11, order, 12, np.empty(12), found)
    np.testing.assert_allclose(found, np.tril(of_differences(np.roll(order, -1))), atol=1e-9)

import numpy as np

from tests.helpers import GRASS, covariance_matrix
from xrlattice.core import compiled


def test_the_covariance_of_increments_is_that_of_the_differenced_cells():
    full, order = covariance_matrix(GRASS, (3, 4)), np.random.default_rng(0).permutation(12)
    differences = np.eye(12)[np.roll(order, -1)]
    differences[:-1, order[0]] = -1
    found, pairs = np.zeros((12, 12)), np.arange(144).reshape(12, 12)
    compiled.increments.covariance(full[0, 0] - full.ravel(), full[0, 0], pairs, order, found)
    np.testing.assert_allclose(found, np.tril(differences @ full @ differences.T), atol=1e-9)

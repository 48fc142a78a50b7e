import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from xrlattice.core.linalg import conjugate_gradients


@given(st.integers(0, 1000), st.sampled_from([(6,), (2, 3), (2, 2, 3)]))
def test_conjugate_gradients_solve_for_an_array_of_any_shape(seed, shape):
    random, size = np.random.default_rng(seed), np.prod(shape)
    root = random.normal(size=(size, size))
    matrix, right = root @ root.T + size * np.eye(size), random.normal(size=shape)
    residual = right.copy()
    steps = conjugate_gradients(
        lambda x: (matrix @ x.ravel()).reshape(shape),
        lambda r: r / np.diag(matrix).reshape(shape),
        residual,
    )
    *_, (solution, _) = itertools.islice(steps, size)
    np.testing.assert_allclose(solution.ravel(), np.linalg.solve(matrix, right.ravel()), atol=1e-9)
    assert np.abs(residual).max() < 1e-8


def test_conjugate_gradients_end_on_an_operator_that_is_not_positive():
    assert list(conjugate_gradients(lambda x: -x, lambda r: r, np.ones(3))) == []

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import xrlattice as xl
from xrlattice.models.families.lags import groups_of
from xrlattice.models.families.stencil import Stencil, layout_of


@settings(max_examples=100)
@given(st.integers(1, 3), st.integers(1, 5), st.integers(0, 10**6))
def test_values_and_minimum_match_brute_force(ndim, order, seed):
    layout = layout_of(groups_of(order, ndim, None), ndim)
    coefficients = np.random.default_rng(seed).normal(0, 0.2, len(layout.groups))
    axes = [np.linspace(-np.pi, np.pi, {1: 2001, 2: 201, 3: 31}[ndim])] * ndim
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    plain = 1 + 2 * np.cos(points @ layout.lags.T) @ coefficients
    stencil = Stencil(layout, coefficients)
    np.testing.assert_allclose(stencil(axes), plain, atol=1e-12)
    start = points.reshape(-1, ndim)[plain.argmin()]
    least = scipy.optimize.minimize(
        lambda at: 1 + 2 * np.cos(at @ layout.lags.T) @ coefficients, start
    ).fun
    # Minima far from zero are not refined, as no bound depends on them.
    assert stencil.lowest == pytest.approx(least, rel=2e-3 if least < 0.05 else 0.2, abs=1e-6)


def test_an_invalid_model_names_the_frequency():
    with pytest.raises(ValueError, match=r"A is -0.2 at the frequency λ = \(3.142, 0\)"):
        xl.Model(xl.CAR(1), alpha={(1, 0): -0.3, (0, 1): 0.3})
    with pytest.raises(ValueError, match="stencil B"):
        xl.Model(xl.DC(1), beta={(1,): 0.6})


def test_a_dip_between_grid_frequencies_is_found():
    # (cos λ − cos 0.05)² − 1e-9 is positive at 0 and negative only close to λ = 0.05.
    root = np.cos(0.05)
    level = 0.5 + root**2 - 1e-9
    with pytest.raises(ValueError, match=r"λ = \(-?0.05"):
        xl.Model(xl.CAR(2), alpha={(1,): root / level, (2,): -0.25 / level})

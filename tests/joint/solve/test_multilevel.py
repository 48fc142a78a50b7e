"""The preconditioner as a dense matrix, against the inverse of the dense precision matrix."""

import math

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import gaps
from xrlattice.joint.solve.cross_spectrum import KNOTS, CrossSpectrum, TorusSpectrum
from xrlattice.joint.solve.multilevel import Multilevel
from xrlattice.joint.solve.solver import Cokriging
from xrlattice.joint.solve.torus import Torus


def spectrum_of(layers, shape, correlation, is_resampled=False):
    ndim, random = len(shape), np.random.default_rng(0)
    covariance = correlation + (1 - correlation) * np.eye(layers)
    table = is_resampled * sum(np.ix_(*[np.log(np.cos(KNOTS / 2) ** 2 + 0.01)] * ndim))
    model = CrossSpectrum(
        table, np.array([covariance] * 2), 0.02 * random.normal(size=(layers, ndim))
    )
    return TorusSpectrum(model, Torus(shape, [True] * ndim, 2))


def matrices(spectrum, observed, fine_first):
    """The preconditioner and the precision between the gap cells, and the former's diagonal."""
    inverse = Multilevel(spectrum, observed, math.inf)
    units = np.eye(observed.size)[~observed.ravel()].reshape(-1, *observed.shape)
    applied = inverse.applied(units, fine_first=fine_first)
    assert not applied[:, observed].any()
    precision = spectrum.times_precision(units)[:, ~observed]
    return applied[:, ~observed], precision, inverse.diagonal()[~observed]


def condition(inverse, precision):
    values = scipy.linalg.eigvalsh(inverse, precision, type=2)
    return values[-1] / values[0]


@given(
    st.integers(1, 4),
    st.sampled_from([(5,), (23,), (1, 9), (2, 11), (7, 6), (3, 4, 5)]),
    st.sampled_from([0, 0.5, 0.999]),
    st.sampled_from([0.1, 0.9]),
    st.booleans(),
)
def test_it_is_symmetric_and_positive_definite(layers, shape, correlation, share, fine_first):
    observed = np.random.default_rng(1).random((layers, *shape)) < share
    observed.reshape(layers, -1)[:, :2] = True, False
    inverse, _, diagonal = matrices(spectrum_of(layers, shape, correlation), observed, fine_first)
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-4 * np.abs(inverse).max())
    assert np.linalg.eigvalsh(inverse)[0] > 0
    assert (diagonal > 0).all()


@pytest.fixture(scope="module")
def clouds():
    """Nine dates with clouds of their own, and a patch that none of them saw."""
    hidden = np.array([gaps("cloud", (16, 20), 0.3, seed) for seed in range(9)])
    hidden[:, :7, :7] = True
    return ~hidden


@pytest.mark.parametrize("fine_first", [False, True])
@pytest.mark.parametrize("correlation", [0, 0.9, 0.99])
def test_it_is_ten_times_better_conditioned_than_the_diagonal(clouds, correlation, fine_first):
    inverse, precision, _ = matrices(spectrum_of(9, (16, 20), correlation), clouds, fine_first)
    assert (
        condition(inverse, precision) < condition(np.diag(1 / np.diag(precision)), precision) / 10
    )


def test_the_diagonal_is_near_the_error_variance(clouds):
    _, precision, diagonal = matrices(spectrum_of(9, (16, 20), 0.99), clouds, False)
    ratios = diagonal / np.diag(np.linalg.inv(precision))
    assert 1 / 4 < ratios.min() < ratios.max() < 4


def test_resampled_data_converges_faster_for_its_filter(monkeypatch):
    spectrum, random = spectrum_of(3, (48, 64), 0.9, is_resampled=True), np.random.default_rng(0)
    observed = ~np.array([gaps("cloud", (48, 64), 0.4, seed) for seed in range(3)])
    noise = random.normal(size=observed.shape)
    roots = np.linalg.cholesky(spectrum.covariances)
    data = (spectrum.filtered(noise, roots, spectrum.envelope**0.5) * observed).astype("f4")
    exact = Cokriging(spectrum, observed).solve(data.astype(float), 1e-3)

    def error():
        return np.linalg.norm(data + Cokriging(spectrum, observed).step(data, 60) - exact)

    filtered = error()
    monkeypatch.setattr("xrlattice.joint.solve.multilevel._UNEVEN_SPREAD", math.inf)
    assert filtered < error() / 2

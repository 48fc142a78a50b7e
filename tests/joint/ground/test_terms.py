"""The Kalman smoother against dense algebra on the closed form of each term."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xrlattice.joint.ground import terms as module
from xrlattice.joint.ground.terms import Series, Terms

TERMS = Terms(2.0, (30.0, 15.0))


def kernels(times):
    apart, since = (
        np.abs(np.subtract.outer(times, times)),
        np.minimum.outer(times, times) - times[0],
    )
    smooth = 3**0.5 * apart / TERMS.step / module._SMOOTH_RANGE
    cycles = [apart / period for period in TERMS.periods]
    return np.array(
        [
            np.ones(apart.shape),
            since / TERMS.step / module._WALK_STEPS,
            np.exp(-apart / TERMS.step / module._ROUGH_RANGE),
            (1 + smooth) * np.exp(-smooth),
            *(np.exp(-own / module._LASTING_CYCLES) * np.cos(2 * np.pi * own) for own in cycles),
        ]
    )


def example(seed, dates=14, count=19):
    random = np.random.default_rng(seed)
    times = np.cumsum(random.exponential(2, dates) + 0.01)
    values, precisions, walks = random.normal(size=(3, dates, count)) ** [[[1]], [[2]], [[2]]]
    precisions *= random.random(precisions.shape) < 0.7
    series = Series(
        np.array([values, 5 * precisions, walks / 9], "f4"), random.uniform(0.5, 2, count)
    )
    return times, random.uniform(0.1, 2, TERMS.count), series


def dense(times, variances, series, k):
    """The prior covariance of one series, and the inverse of that of its data."""
    order = np.arange(len(times))
    prior = series.sizes[k] * np.tensordot(variances, kernels(times), 1)
    prior += np.cumsum(series.given[2, :, k], dtype=float)[np.minimum.outer(order, order)]
    precisions = np.diag(series.given[1, :, k].astype(float))
    return prior, precisions @ np.linalg.inv(prior @ precisions + np.eye(len(times)))


@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(1, 25))
def test_the_posterior_and_its_scores_are_those_of_dense_algebra(seed, dates):
    times, variances, series = example(seed, dates)
    found, squares, freedom = TERMS.at(times).with_evidence(variances, series)
    after, sums = np.triu(np.ones((dates, dates))), np.zeros((2, TERMS.count))
    for k, size in enumerate(series.sizes):
        prior, inverse = dense(times, variances, series, k)
        scores = inverse @ series.given[0, :, k]
        expected = [
            prior @ scores, np.diag(prior - prior @ inverse @ prior), scores, np.diag(inverse),
            after @ scores, np.diag(after @ inverse @ after.T),
        ]  # fmt: skip
        np.testing.assert_allclose(np.array(found)[..., k], expected, rtol=1e-4, atol=1e-5)
        own = size * variances[:, None, None] * kernels(times)
        sums += scores @ own @ scores, np.trace(own @ inverse, axis1=1, axis2=2)
    np.testing.assert_allclose([squares, freedom], sums, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_draws_have_the_covariance_of_the_posterior(seed):
    times, variances, series = example(seed)
    units = np.eye(len(times))[:, :, None] + 0 * series.sizes
    roots = TERMS.at(times).errors(variances, series, units)
    for k in range(len(series.sizes)):
        prior, inverse = dense(times, variances, series, k)
        root = roots[..., k]
        np.testing.assert_allclose(root.T @ root, prior - prior @ inverse @ prior, atol=1e-4)


def test_a_cycle_is_a_term_only_if_the_dates_span_it_and_resolve_it():
    assert Terms.of(np.arange(0, 300, 5.0), (1.0, 360.0)).periods == ()
    assert Terms.of(np.arange(0, 900, 5.0), (1.0, 360.0)).periods == (360, 180, 120)
    assert Terms.of(np.arange(0, 9, 0.25), (1.0, 360.0)).periods == (1,)

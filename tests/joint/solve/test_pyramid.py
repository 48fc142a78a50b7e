import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import gaps
from xrlattice.core.smoothing import doubled
from xrlattice.joint.solve import pyramid
from xrlattice.joint.solve.cross_spectrum import KNOTS, CrossSpectrum, TorusSpectrum
from xrlattice.joint.solve.torus import Torus

SHAPE, WRAPS = (128, 128), [True, True]
FINE = np.array([[1, 0.3, 0.1], [0.3, 1.5, 0.4], [0.1, 0.4, 0.7]])
BROAD = np.array([[1, 0.9, -0.6], [0.9, 1, -0.5], [-0.6, -0.5, 2]])
SPECTRUM = CrossSpectrum(
    np.zeros((len(KNOTS),) * 2), np.array([FINE, BROAD, BROAD, BROAD]), np.zeros((3, 2))
)
TORUS = Torus(SHAPE, WRAPS, 4)


def draw(seed):
    on_torus = TorusSpectrum(SPECTRUM, TORUS)
    noise = np.random.default_rng(seed).normal(size=(3, *SHAPE))
    return on_torus.filtered(
        noise, np.linalg.cholesky(on_torus.covariances), on_torus.envelope**0.5
    )


def test_the_details_that_a_spectrum_implies_are_those_of_its_draws():
    models, samples = pyramid.implied_models(SPECTRUM, TORUS, 4), [[], [], []]
    for seed in range(8):
        steps = pyramid.steps_of(draw(seed).astype("f4"), 4)
        for own, fine, coarse in zip(samples, steps, steps[1:], strict=False):
            own.append((fine - doubled(coarse, fine.shape[1:], WRAPS)).reshape(3, -1))
    for own, model in zip(samples, models, strict=False):
        expected = model.covariance
        assert np.cov(np.hstack(own)) == pytest.approx(expected, abs=0.05 * expected.max())


def test_em_finds_those_details_under_cloud():
    hidden = np.array([gaps("cloud", SHAPE, 0.3, seed) for seed in range(3)])
    steps = pyramid.steps_of(np.where(hidden, np.nan, draw(0)).astype("f4"), 4)
    found, expected = (
        pyramid.learnt_models(steps, WRAPS),
        pyramid.implied_models(SPECTRUM, TORUS, 4),
    )
    for ours, theirs in zip(found[:2], expected, strict=False):
        assert ours.covariance == pytest.approx(
            theirs.covariance, abs=0.15 * theirs.covariance.max()
        )


def test_the_variance_is_about_that_of_the_fill_in_a_wide_gap():
    count, ratios = pyramid.step_count(SHAPE), []
    models = pyramid.implied_models(SPECTRUM, TORUS, count)
    for seed in range(8):
        values = (truth := draw(seed)).astype("f4")
        values[0, 30:90, 25:100] = np.nan
        descent = pyramid.descend(pyramid.steps_of(values, count), models, WRAPS)
        variances = pyramid.summed_variances(descent.variances, WRAPS)[np.isnan(values)]
        ratios.append(np.mean((descent.fill - truth)[np.isnan(values)] ** 2 / variances))
    assert 0.7 < np.mean(ratios) < 1.4


@given(st.sampled_from([(50,), (9, 21), (5, 6, 7)]), st.floats(0, 0.95), st.integers(0, 99))
def test_data_is_kept_and_just_the_gaps_have_a_variance(shape, share, seed):
    random, wraps = np.random.default_rng(seed), [False] * len(shape)
    values = random.normal(size=(3, *shape)).astype("f4")
    values[random.random(values.shape) < share] = np.nan
    steps = pyramid.steps_of(values, pyramid.step_count(shape))
    descent = pyramid.descend(steps, pyramid.learnt_models(steps, wraps), wraps)
    assert np.isfinite(descent.fill).all()
    assert np.array_equal(descent.fill == values, ~np.isnan(values))
    assert np.array_equal(pyramid.summed_variances(descent.variances, wraps) > 0, np.isnan(values))

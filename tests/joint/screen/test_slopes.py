"""The regressions on rims, against least squares with an indicator for each square."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xrlattice.joint.screen.slopes import FADING, RimSlopes
from xrlattice.models.observations.distances import distances_to


def rims(shape, random, share=0.01):
    gaps = random.random((2, *shape)) < share
    gaps.reshape(2, -1)[:, 0] = True
    distances = distances_to(gaps)
    return RimSlopes(~gaps, distances), distances, np.exp((1 - distances) / FADING)


@settings(max_examples=15)
@given(st.sampled_from([(400,), (33, 47), (12, 9, 21)]), st.integers(0, 99))
def test_slopes_match_dense_least_squares(shape, seed):
    random = np.random.default_rng(seed)
    slopes, distances, haze = rims(shape, random)
    scores = (0.8 * haze + 0.5 * random.normal(size=haze.shape)).clip(-4, 4)
    numbers = np.ravel_multi_index(np.indices(shape) // 10, shape)
    for date in range(2):
        near = (distances[date] > 0) & (distances[date] <= 8)
        squares = np.equal.outer(numbers[near], np.unique(numbers[near]))
        weights = np.linalg.pinv(np.column_stack([haze[date][near], squares]))[0]
        slope = weights @ scores[date][near]
        rest = scores[date][near] - slope * haze[date][near]
        variance = (((weights * rest) @ squares) ** 2).sum() + weights @ weights
        assert slopes.of_scores(scores)[date] == pytest.approx(slope / (1 + variance), abs=1e-5)
        expected = (slope + variance) / (1 + variance)
        assert slopes.of_misfits(scores)[date] == pytest.approx(expected, abs=1e-5)


def test_a_date_with_no_rims_counts_as_spoilt():
    gaps = np.zeros((1, 20, 20), bool)
    assert RimSlopes(~gaps, distances_to(gaps)).of_misfits(1.0 * gaps) == pytest.approx(1)


def test_a_gain_is_told_from_haze_that_lies_like_the_pattern():
    random = np.random.default_rng(0)
    slopes, _, haze = rims((100, 100), random)
    pattern = 3 * haze + random.normal(size=haze.shape)
    noise = random.normal(size=haze.shape)
    gains = np.array([0.4, 0])[:, None, None]
    assert slopes.gains(haze + gains * pattern + noise, pattern) == pytest.approx(
        [0.4, 0], abs=0.03
    )
    assert not slopes.gains(noise - 0.4 * pattern, pattern).any()

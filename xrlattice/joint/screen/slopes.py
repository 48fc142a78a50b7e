"""How each date's scores rise toward its gaps, which tells spoilt rims from clean ones.

Clouds do not fall at random. They gather over mountains, say, which open ground predicts badly. So
cells are compared only within small squares, and net of what the ground's own pattern explains.
"""

from __future__ import annotations

import math

import numpy as np

from xrlattice.core.types import Array

# Haze fades by a factor e in about so many cells.
FADING = 2.0
# A square of this side holds a rim and the ground behind it. Cells further from a gap than the
# second number are not used.
_SIDE, _MOST_DISTANCE = 10, 8
# Scores count up to this size, so that one bright cloud does not decide for its date.
_MOST_SCORE = 4.0
# A gain counts only beyond so many standard errors, as lesser ones would excuse some haze. It is
# capped, since it also serves for ground that the sample did not see.
_GAIN_ERRORS, _MOST_GAIN = 5, 1.0
# The clipping of scores hides part of a gain, which a second step finds.
_GAIN_STEPS = 2


class RimSlopes:
    """The regressions of each date, over its observed cells near gaps.

    Arrays are over (date, *lattice). The haze is 1 at a gap's edge and 0 on open ground, so a slope
    is the rise between the two.
    """

    def __init__(self, observed: Array, distances: Array) -> None:
        counts = [-(-size // _SIDE) for size in observed.shape[1:]]
        squares = np.ravel_multi_index(tuple(np.indices(observed.shape[1:]) // _SIDE), counts)
        self._shape = (len(observed), math.prod(counts))
        self._cells = np.flatnonzero(observed & (distances <= _MOST_DISTANCE))
        self._dates, pixels = np.divmod(self._cells, squares.size)
        self._squares = self._dates * self._shape[1] + squares.take(pixels)
        self._counts = np.maximum(self._sums(np.ones(len(pixels))), 1)
        self._haze = self._centred(np.exp((1 - self._near(distances)) / FADING))

    def _near(self, values: Array) -> Array:
        return np.nan_to_num(values.take(self._cells))

    def _sums(self, values: Array) -> Array:
        """Sum the values of the cells near gaps into a (date, square) array."""
        return np.bincount(self._squares, values, math.prod(self._shape)).reshape(self._shape)

    def _centred(self, values: Array) -> Array:
        return np.asarray(values - (self._sums(values) / self._counts).take(self._squares))

    def _regression(self, values: Array, on: Array) -> tuple[Array, Array]:
        """Return each date's slope of the `values` on the regressor `on`, and its variance.

        Neighbours err together, so the variance takes the squares as its independent units.
        """
        products, sizes = self._sums(values * on), self._sums(on**2)
        total = sizes.sum(axis=1) + 1e-9
        slopes = products.sum(axis=1) / total
        return slopes, (((products - slopes[:, None] * sizes) ** 2).sum(axis=1) + total) / total**2

    def gains(self, scores: Array, pattern: Array) -> Array:
        """Return the share by which each date has more contrast than the predicted `pattern`.

        Haze only lowers contrast, so less of it excuses nothing.
        """
        scores, pattern, gains = self._near(scores), self._near(pattern), np.zeros(self._shape[0])
        contrast = self._centred(pattern)
        contrast -= self._regression(contrast, self._haze)[0][self._dates] * self._haze
        for _ in range(_GAIN_STEPS):
            rest = (scores - gains[self._dates] * pattern).clip(-_MOST_SCORE, _MOST_SCORE)
            steps, variances = self._regression(rest, contrast)
            gains = gains + steps
        return np.where(gains > _GAIN_ERRORS * np.sqrt(variances), np.minimum(gains, _MOST_GAIN), 0)

    def _slopes(self, values: Array, prior: float) -> Array:
        """Return each date's slope of the values on the haze.

        It is drawn toward the `prior`, which has a variance of 1, as far as it is uncertain.
        """
        slopes, variances = self._regression(values, self._haze)
        return np.asarray(prior + (slopes - prior) / (1 + variances))

    def of_misfits(self, misfits: Array) -> Array:
        """Return how much each date's misfits rise toward its gaps.

        A date whose rims tell little gets 1, which is the slope of a spoilt one.
        """
        return self._slopes(self._near(misfits), 1)

    def of_scores(self, scores: Array) -> Array:
        """Return how much each date's signed scores rise toward its gaps.

        Haze has one sign all along a rim, so this tells it even where it is faint.
        """
        return self._slopes(self._near(scores).clip(-_MOST_SCORE, _MOST_SCORE), 0)

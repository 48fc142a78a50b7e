"""How far a date may be from what is expected of it: by pixel, by date, and in the tails."""

from __future__ import annotations

import collections
from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.core.robust import NORMAL_MEDIAN, quantiles
from xrlattice.core.types import Array

# A pixel's usual miss follows its dates at this rate. One date counts up to so many times that.
_RATE, _MOST_SQUARE = 0.08, 16.0
# A pixel's own misses have this weight, beside those of its neighbours.
_OWN_WEIGHT = 0.6
# Haze and shadow lie within so many cells of a gap.
_RIM = 5
# Squared scores are held within these limits before their logarithm is regressed on the cues.
_LEAST_LOGGED, _MOST_LOGGED = 0.3, 30.0
# Those limits flatten the slopes, which are raised by this factor. Their prior is so many pixels.
_SLOPE_FACTOR, _PRIOR_PIXELS = 1.4, 100.0
# This quantile sets a date's size, of the misses within so many of their robust deviations.
_SIZE_QUANTILE, _INLIERS = 0.9, 8.0
# It is at most so many of those deviations, or a wide change would excuse itself.
_MOST_SIZE = 1.25
# Misses have heavy tails, so the errors are widened until this quantile held on earlier dates.
_TAIL_QUANTILE, _FIRST_TAIL = 0.99, 1.3
# So many dates tell the usual tail, and the usual noise.
_MEMORY = 40
# In deviations of the data, no error is smaller. A scene may repeat itself exactly.
_LEAST_ERROR = 1e-4
# This share of each band's variance is its own, so that bands which are copies do no harm.
_OWN_SHARE = 0.05


class Errors(NamedTuple):
    """The standard `errors` of a date over (band, pixel), and its `noise` beside the usual one.

    The `whitening` matrix turns the scores of a pixel's bands into independent ones.
    """

    errors: Array
    noise: float
    whitening: Array


class Spread:
    """What the earlier dates of a window tell of the errors of its `bands`."""

    def __init__(self, bands: int, shape: tuple[int, ...]) -> None:
        self._shape, self._squares = shape, np.ones((bands, int(np.prod(shape))), np.float32)
        self._weights, self._ages = np.ones_like(self._squares[0]), np.zeros_like(self._squares[0])
        self._waiting = np.zeros((2, *self._squares.shape), np.float32)
        self._relative = self._squares.copy()
        self._history = [collections.deque[Array](maxlen=_MEMORY) for _ in range(3)]
        self.usual = self._squares.copy()

    def _factors(
        self, misses: Array, pattern: Array, moves: Array, seen: Array, places: Array
    ) -> Array:
        """Return each cell's error but for a constant, from a regression on some cues.

        Those are its usual miss, the gaps nearby, the age of its past, and its move and value.
        """
        gaps = (~seen).reshape(self._shape).astype(np.float32)
        rims = np.sqrt(np.abs(scipy.ndimage.uniform_filter(gaps, 2 * _RIM + 1))).ravel()
        logs, ages = np.log(self.usual), np.log1p(self._ages)
        squares = misses**2 / self.usual.take(places, 1)
        squares /= quantiles(squares, 0.5) / NORMAL_MEDIAN**2 + np.float32(1e-10)
        targets = np.log(np.minimum(squares, _MOST_LOGGED) + _LEAST_LOGGED)
        for own, value, move, target in zip(logs, pattern + moves, moves, targets, strict=True):
            move = np.abs(move - quantiles(move[places], 0.5))
            move = np.log1p(move / (move[places].mean() + 1e-10))
            value = (value - value[places].mean()) / (value[places].std() + 1e-10)
            cues = np.array([own, rims, ages, move, 2 * np.tanh(value / 2)])
            cues -= cues.take(places, 1).mean(axis=1, keepdims=True)
            sample = cues.take(places, 1)
            slopes = np.linalg.solve(
                sample @ sample.T + _PRIOR_PIXELS * np.eye(len(cues)), sample @ target
            )
            own += (_SLOPE_FACTOR * slopes).astype(np.float32) @ cues
        return np.asarray(np.exp(logs / 2))

    def _usually(self, kind: int, value: Array, first: float) -> Array:
        """Return the median of the earlier dates' values of a kind, and note this date's."""
        earlier = self._history[kind]
        usual = quantiles(np.stack(earlier, -1), 0.5)[..., 0] if earlier else np.array(first)
        earlier.append(value)
        return usual

    def of_date(
        self,
        misses: Array,
        pattern: Array,
        moves: Array,
        seen: Array,
        places: Array,
        present: Array,
    ) -> Errors:
        """Return the errors of a date whose `present` bands have these `misses`.

        They were expected to show the `pattern` plus the `moves`.
        """
        sample = misses.take(places, 1)
        errors = self._factors(sample, pattern, moves, seen, places)
        for own, scores in zip(errors, np.abs(sample) / errors.take(places, 1), strict=True):
            robust = quantiles(scores, 0.5) / NORMAL_MEDIAN
            size = quantiles(scores[scores <= _INLIERS * robust], _SIZE_QUANTILE)
            own *= np.minimum(size / _length(_SIZE_QUANTILE, 1), _MOST_SIZE * robust)
        np.maximum(errors, _LEAST_ERROR, out=errors)
        at_places = errors.take(places, 1)
        sizes = np.exp(np.log(at_places**2 / self.usual.take(places, 1)).mean(axis=1))
        self._relative = misses**2 / sizes[:, None]
        noise = np.exp(np.log(at_places[present]).mean())
        tails = quantiles(np.abs(sample) / at_places, _TAIL_QUANTILE) / _length(_TAIL_QUANTILE, 1)
        tails[~present] = _FIRST_TAIL
        tail = np.maximum(self._usually(0, tails, _FIRST_TAIL), 1).astype(np.float32)
        whitening = self._whitening(sample / (at_places * tail))
        return Errors(errors * tail, float(noise / self._usually(1, noise, noise)), whitening)

    def _whitening(self, scores: Array) -> Array:
        bands = len(scores)
        if bands == 1:
            return np.ones((1, 1), np.float32)
        bounded = np.tanh(scores / 2)
        products = bounded @ bounded.T + 1e-6 * np.eye(bands)
        correlation = products / np.sqrt(np.outer(*[np.diag(products)] * 2))
        sizes, axes = np.linalg.eigh(correlation)
        whitening = axes / np.sqrt((1 - _OWN_SHARE) * sizes + _OWN_SHARE) @ axes.T
        lengths = np.linalg.norm(whitening @ scores, axis=0)
        tail = quantiles(lengths, _TAIL_QUANTILE) / _length(_TAIL_QUANTILE, bands)
        return np.asarray(whitening / np.maximum(self._usually(2, tail, 1.0), 1), np.float32)

    def add(self, seen: Array, kept: Array, undecided: Array, present: Array) -> None:
        """Learn from the latest date, of whose pixels the past has `kept` these shares.

        The misses of `undecided` pixels wait, or a change would excuse its own next date.
        """
        relative = np.where(present[:, None], self._relative, self.usual)
        self._waiting[0] += seen * np.minimum(relative, _MOST_SQUARE * self.usual)
        self._waiting[1] += seen
        squares, counts = ready = self._waiting * ~undecided
        self._waiting -= ready
        fading = 1 - np.float32(_RATE) * (counts[0] > 0)
        self._squares = fading * (self._squares + squares)
        self._weights = fading * (self._weights + counts[0])
        self._ages = (self._ages + 1) * (1 - kept)
        logs = np.log(self._squares / self._weights + np.float32(1e-6)).reshape(-1, *self._shape)
        nearby = scipy.ndimage.uniform_filter(logs, [1, *[3] * len(self._shape)])
        self.usual = np.exp(_OWN_WEIGHT * logs + (1 - _OWN_WEIGHT) * nearby).reshape(len(logs), -1)


def _length(share: float, count: int) -> float:
    """Return the length that this share of vectors of so many unit normal scores stay within."""
    return float(scipy.special.chdtri(count, 1 - share) ** 0.5)

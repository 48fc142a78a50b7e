"""What the earlier dates tell of each pixel, in a few layers that do not grow in number."""

from __future__ import annotations

import numpy as np
import scipy

from xrlattice.core.types import Array
from xrlattice.joint.layers.pixel import spread_places

# So many latest dates are kept whole, and so many principal components of the others.
_LATEST, _COMPONENTS = 4, 24
# The components are found again after so many dates, from so many pixels.
_BATCH, _PIXELS = 3, 2000
# An old date keeps this share of its weight with each new one, so that a year ago still counts.
_MEMORY = 0.985
# The pattern follows the dates at this rate.
_PATTERN_RATE = 0.4
# Kinds of cover respond in ways of their own, so the largest components also enter as products.
_CROSSED = 3
# Haze dims the detail within so many cells.
_BLUR_SIDES = (3, 5, 9)
_SLOPE, _BEND = (-1, 0, 1), (1, -2, 1)


def _bounded(layers: Array) -> Array:
    sizes = np.sqrt(np.mean(layers**2, axis=1, keepdims=True))
    return np.asarray(np.tanh(layers / (2 * sizes + np.float32(1e-20))))


class Past:
    """The past of so many `bands` of a window with this `shape`. Arrays are over (layer, pixel).

    The `pattern` is a running mean of each band's departures from the level of its date, and
    `counts` says how often each pixel was seen.
    """

    def __init__(self, bands: int, shape: tuple[int, ...]) -> None:
        self._shape, self.pattern = shape, np.zeros((bands, int(np.prod(shape))), np.float32)
        self.counts = np.zeros_like(self.pattern[0])
        self._components, self._latest = self.pattern[:0], list[Array]()
        self._crossed = self._components
        self._places = np.indices(shape, np.float32).reshape(len(shape), -1) / max(shape)

    def add(self, values: Array, seen: Array, weight: float) -> None:
        """Take in a completed date, which has a `weight` of 1 if it is as clear as usual."""
        self.counts += seen
        known = self.counts > 0
        centred = values - values[:, known].mean(axis=1, keepdims=True)
        rates = np.maximum(np.float32(_PATTERN_RATE * weight), seen / np.maximum(self.counts, 1))
        self.pattern += rates * (centred - self.pattern)
        self._latest.append(np.float32(weight**0.5) * centred)
        if len(self._latest) >= _LATEST + _BATCH:
            faded = self._components * np.float32(_MEMORY**_BATCH)
            old, self._latest = np.vstack([faded, *self._latest[:_BATCH]]), self._latest[_BATCH:]
            sample = old[:, spread_places(known, _PIXELS)]
            axes = np.linalg.eigh((sample @ sample.T).astype(float))[1]
            self._components = axes[:, -_COMPONENTS:].T.astype(np.float32) @ old
            largest = _bounded(self._components[-_CROSSED:])
            self._crossed = np.vstack([largest[k:] * largest[k] for k in range(len(largest))])

    @property
    def count(self) -> int:
        """The number of layers that are earlier dates, or mixtures of them."""
        return len(self._components) + len(self._latest)

    def layers(self) -> Array:
        """Return the layers from which the next date is predicted.

        After that `count` come slopes, bends and local means, as a pass may be shifted or veiled.
        """
        latest = self._latest[-1] if self._latest else self.pattern
        pattern, latest = (field.reshape(-1, *self._shape) for field in (self.pattern, latest))
        filtered = [
            scipy.ndimage.correlate1d(field, kernel, axis)
            for axis in range(1, pattern.ndim)
            for field, kernel in [(pattern, _SLOPE), (pattern, _BEND), (latest, _SLOPE)]
        ] + [
            scipy.ndimage.uniform_filter(field, [1, *[side] * len(self._shape)])
            for field, side in zip((latest, pattern, latest), _BLUR_SIDES, strict=True)
        ]
        bounded = _bounded(self.pattern)
        return np.vstack([
            self._components, *self._latest, self._crossed, self._places, bounded, bounded**2,
            self._components[-_CROSSED:] * bounded[-1],
            *(layer.reshape(self.pattern.shape) for layer in filtered),
        ])  # fmt: skip

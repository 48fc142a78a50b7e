"""Confirm a change: successive clear dates on which a pixel is off in the same way."""

from __future__ import annotations

import numpy as np
import scipy

from xrlattice.core.types import Array
from xrlattice.joint.change.spread import Errors

# A miss is like the run's if their cosine is above this, and their ratio within this factor.
_LEAST_COSINE, _MOST_RATIO = 0.5, 3.0
# A date with so many times the usual noise is hazy, and ends no run that it could not have shown.
_HAZY_NOISE = 1.5
# With so many it is full of missed clouds, and plays no part in any run.
_CLOUDY_NOISE = 4.0


class Runs:
    """The current run of each pixel. Its `confirm`-th date that is off at a `level` confirms it.

    A confirmed run that began at a date from the `first` on is a change. `changed_on` has that
    date for each pixel's first change, or −1, and `change` has its mean miss in each band.
    """

    def __init__(self, shape: tuple[int, int], level: float, confirm: int, first: int) -> None:
        self.limit = np.float32(scipy.special.chdtri(shape[0], level) ** 0.5)
        self._confirm, self._first = confirm, first
        self._counts, self._starts = np.zeros((2, shape[1]), np.int32)
        self._sums, self._moments = np.zeros(shape, np.float32), np.full(shape[1], -1)
        self.changed_on = np.full(shape[1], -1, np.int32)
        self.change = np.full(shape, np.nan, np.float32)

    @property
    def undecided(self) -> Array:
        return np.asarray((self._counts > 0) & (self._counts < self._confirm))

    @property
    def confirmed(self) -> Array:
        return np.asarray(self._counts >= self._confirm)

    def add(self, date: int, moment: int, misses: Array, errors: Errors, judged: Array) -> Array:
        """Take in the `judged` pixels of a date, and return how far each is off, as a share.

        Dates of one `moment` saw the same clouds, so only the first of them counts.
        """
        scores = errors.whitening @ (misses / errors.errors)
        lengths = np.sqrt((scores**2).sum(axis=0))
        judged = judged & (errors.noise < _CLOUDY_NOISE)
        is_off = judged & (lengths > self.limit)
        pixels = np.flatnonzero((is_off | judged & (self._counts > 0)) & (self._moments != moment))
        counts, is_off, length = self._counts[pixels], is_off[pixels], lengths[pixels]
        usual = self._sums[:, pixels] / np.maximum(counts, 1)
        before = errors.whitening @ (usual / errors.errors[:, pixels])
        expected = np.linalg.norm(before, axis=0)
        is_alike = (before * scores[:, pixels]).sum(axis=0) > _LEAST_COSINE * expected * length
        is_as_large = (length < _MOST_RATIO * expected) & (expected < _MOST_RATIO * length)
        goes_on = is_off & is_alike & (is_as_large | (counts >= self._confirm))
        is_unclear = ~is_off & (errors.noise > _HAZY_NOISE) & (expected < self.limit)
        carried = goes_on | is_unclear
        self._counts[pixels] = counts * carried + is_off
        self._sums[:, pixels] = self._sums[:, pixels] * carried + misses[:, pixels] * is_off
        self._starts[pixels[~carried]], self._moments[pixels] = date, moment
        done = pixels[(self._counts[pixels] == self._confirm) & (self.changed_on[pixels] < 0)]
        done = done[self._starts[done] >= self._first]
        self.changed_on[done] = self._starts[done]
        self.change[:, done] = self._sums[:, done] / self._confirm
        return np.asarray(lengths / self.limit)

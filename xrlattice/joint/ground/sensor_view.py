"""How a coarse sensor sees a window: its cells, its blur and shift, and its gain and noise."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from xrlattice.core.types import Array
from xrlattice.joint.ground.scales import Scales

LABEL_BASE = 2**24
"""The label of a coarse cell is its row times this, plus its column."""
# A coarse cell counts if the window holds this share of a whole one.
_LEAST_SHARE = 0.6
# Fields are blurred on cells of which at least so many lie along a coarse one.
_LEAST_CELLS = 4
# The blurs that are tried, in coarse cells.
_BLURS = (0.0, 0.25, 0.5, 0.75, 1.1)
# Detail is what is left of the coarse cells by a mean over so many.
_DETAIL_WIDTH = 2.5
# A spread field is smoothed over this share of a coarse cell, and mended so many times.
_SPREAD_WIDTH, _SPREAD_ROUNDS = 0.45, 4


@dataclasses.dataclass(frozen=True)
class View:
    """The `means` of a sensor's cells, as a sparse matrix over the cells of one of the `scales`.

    `places` has the row and column of each, and `firsts` one fine cell of it. Its `side`, `blur`
    and `shift` are in cells of that `scale`.
    """

    scales: Scales
    scale: int
    means: Any
    places: Array
    firsts: Array
    side: float
    blur: float = 0.0
    shift: Sequence[float] = (0.0, 0.0)

    @classmethod
    def of(cls, labels: Array, scales: Scales) -> View | None:
        """Return the view from the label of each fine cell's coarse one, if there are any."""
        cells = np.flatnonzero(~np.isnan(labels))
        if not len(cells):
            return None
        names, firsts, owners, counts = np.unique(labels.flat[cells], True, True, True)
        side = math.sqrt(counts.max())
        scale = min(max(int(math.log2(side / _LEAST_CELLS)), 0), len(scales.shapes) - 1)
        rows, columns = np.divmod(cells, labels.shape[1])
        shape = scales.shapes[scale]
        entries = 1 / counts[owners], (owners, (rows >> scale) * shape[1] + (columns >> scale))
        means = scipy.sparse.csr_array(entries, (len(names), math.prod(shape)), np.float32)
        kept = np.flatnonzero(counts >= _LEAST_SHARE * counts.max())
        places = np.array(np.divmod(names[kept].astype(np.int64), LABEL_BASE))
        places -= places.min(axis=1, keepdims=True)
        return cls(scales, scale, means[kept], places, cells[firsts[kept]], side / 2**scale)

    def coarsened(self, fields: Array) -> Array:
        """Average fields over the cells of the view's scale."""
        sizes = self.scales.sums(np.ones(self.scales.shape), self.scale + 1)[-1]
        return np.asarray(self.scales.sums(fields, self.scale + 1)[-1] / sizes)

    def parts(self, coarsened: Array) -> Array:
        """Return the means of blurred (field, *cells), and those of their two slopes."""
        blurred = scipy.ndimage.gaussian_filter(coarsened, self.blur, axes=(1, 2))
        slopes = (scipy.ndimage.correlate1d(blurred, [-0.5, 0, 0.5], axis) for axis in (1, 2))
        return np.array([(self.means @ a.reshape(len(a), -1).T).T for a in (blurred, *slopes)])

    def seen(self, coarsened: Array) -> Array:
        """Return what the sensor would make of these fields, but for its gain and offset."""
        return np.tensordot([1, *self.shift], self.parts(coarsened), 1)

    def detail(self, values: Array, known: Array) -> Array:
        """Return (field, coarse cell) values less their local mean, and 0 where not `known`."""
        boxes = np.zeros((len(values) + 1, *(self.places.max(axis=1) + 1)))
        boxes[:, *self.places] = np.vstack([np.where(known, values, 0), known])
        sums = scipy.ndimage.gaussian_filter(boxes, _DETAIL_WIDTH, mode="constant", axes=(1, 2))
        sums = sums[:, *self.places]
        return np.where(known, values - sums[:-1] / (sums[-1] + 1e-30), 0)

    def spread(self, values: Array, known: Array) -> Array:
        """Return a smooth fine field that the sensor would see as about these values."""
        shape = self.scales.shapes[self.scale]

        def smoothed(of_cells: Array) -> Array:
            repeated = (self.means.T @ of_cells).reshape(shape)
            return np.asarray(scipy.ndimage.gaussian_filter(repeated, _SPREAD_WIDTH * self.side))

        field, weights = np.zeros(shape), smoothed(1.0 * known)
        for _ in range(_SPREAD_ROUNDS):
            misses = np.where(known, values - self.seen(field[None])[0], 0)
            field += smoothed(misses) / (weights + 0.02 * weights.max())
        return self.scales.on_finest(field.astype(np.float32), self.scale)

    def fitted(self, coarsened: Sequence[Array], values: Sequence[Array]) -> View:
        """Learn the blur and the shift, from each band's clear dates and the sensor's values."""
        best = math.inf, self
        for blur in _BLURS:
            view, loss, pull, weight = dataclasses.replace(self, blur=blur * self.side), 0.0, 0, 0.0
            for fields, seen in zip(coarsened, values, strict=True):
                known = ~np.isnan(seen)
                columns = np.where(known, np.concatenate([view.parts(fields), seen[None]]), 0)
                columns -= (columns.sum(2) / np.maximum(known.sum(1), 1))[..., None]
                *design, target = columns[:, known]
                slopes = np.linalg.lstsq(np.transpose(design), target)[0]
                misfit = np.mean((target - slopes @ design) ** 2) + 1e-30
                precision = np.mean(design[0] ** 2) / misfit
                loss, pull = loss + math.log(misfit), pull + precision * slopes[0] * slopes[1:]
                weight += precision * slopes[0] ** 2
            shift = np.clip(pull / (weight + 1), -self.side / 2, self.side / 2)
            best = (loss, dataclasses.replace(view, shift=shift)) if loss < best[0] else best
        return best[1]


class Response(NamedTuple):
    """One band of a sensor shows the ground times a `gain`, plus the `offsets` of its cells.

    In the ground's units, each cell errs with the variance `of_cells`, and a date with `of_dates`.
    """

    gain: float
    offsets: Array
    of_cells: float
    of_dates: float

    @classmethod
    def of(cls, ground: Array, values: Array) -> Response | None:
        """Learn it from (date, coarse cell) values. It is None if they do not follow the ground."""
        known = ~np.isnan(values)
        x, y = (field[known] - field[known].mean() for field in (ground, values))
        if not (x @ y) ** 2 > 0.1 * (x @ x) * (y @ y):
            return None
        gain, dates = float(x @ y / (x @ x)), len(values)
        misses = np.where(known, values / gain - ground, 0)
        levels = misses.sum(axis=1) / np.maximum(known.sum(axis=1), 1)
        misses = np.where(known, misses - levels[:, None], 0)
        counts = np.maximum(known.sum(axis=0), 1)
        biases = misses.sum(axis=0) / counts
        of_cells = np.sum(((misses - biases) * known) ** 2) / max(known.sum() - len(counts), 1)
        lasting = max(np.mean(biases**2 - of_cells / counts), 0)
        biases *= lasting / (lasting + of_cells / counts + 1e-30)
        of_dates = float(levels.var(ddof=1)) * (1 + 1 / dates)
        return cls(gain, gain * (levels.mean() + biases), float(of_cells), of_dates)

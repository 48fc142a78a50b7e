"""The torus on which the gaps of a window are solved for: the box around them, and a margin.

On a torus the precision is a convolution. The margin's cells count as gaps, and keep opposite edges
apart. A gap that opens onto an edge still feels the data across the margin, so that must be wider
the deeper the gap, and the further the model's correlation reaches.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.core.geometry import distance_to_data
from xrlattice.core.smoothing import halved
from xrlattice.core.types import Array
from xrlattice.models.covariance.grid import GridCovariance
from xrlattice.models.covariance.lag_table import LagTable

# Observed cells further than this from every gap are screened by the nearer ones.
_KEPT_AROUND = 48
# Even with no gap near an edge, the step across the margin must not reach the data's neighbours.
_LEAST_MARGIN = 16
# The error at the edge is this times `_exposure`: 0.03 for clouds, and 0.15 for wide bays.
_EDGE_ERROR = 0.15
# A gap along a whole edge has up to this many times the error of a bay as deep.
_MAX_BREADTH = 5.0
# The margin may use up this share of the tolerance. The iterations have the rest.
_MARGIN_SHARE = 0.7
# Depths are measured on blocks of this side, which is close enough and that much cheaper.
_BLOCK = 4


class Embedding(NamedTuple):
    """The `box` of a window lies in the corner of a torus of `shape`.

    No cell of the torus is much further than `depth` from the data.
    """

    box: tuple[slice, ...]
    shape: tuple[int, ...]
    depth: float

    @property
    def corner(self) -> tuple[slice, ...]:
        return tuple(slice(part.stop - part.start) for part in self.box)

    def placed(self, field: Array) -> Array:
        """Place a field of the window on the torus, with zeros in the margin."""
        out = np.zeros(self.shape, field.dtype)
        out[self.corner] = field[self.box]
        return out


def _any_in_blocks(mask: Array) -> Array:
    return halved(halved(mask, mask.ndim), mask.ndim)


def _box(gaps: Array, wraps: Sequence[bool]) -> tuple[slice, ...]:
    box = []
    for axis, (size, wrap) in enumerate(zip(gaps.shape, wraps, strict=True)):
        with_gaps = np.flatnonzero(gaps.any(axis=tuple(k for k in range(gaps.ndim) if k != axis)))
        low, high = with_gaps[0] - _KEPT_AROUND, with_gaps[-1] + 1 + _KEPT_AROUND
        whole = wrap and (low < 0 or high > size)
        box.append(slice(0, size) if whole else slice(int(max(low, 0)), int(min(high, size))))
    return tuple(box)


def _breadths(gaps: Array, depths: Array, axes: Sequence[int]) -> Array:
    """Return for each cell the factor by which its gap's breadth raises the error at an edge.

    It is 1 for a round bay, and more in a gap that runs along an edge, whose ends do not shield it.
    """
    labels, count = scipy.ndimage.label(gaps)
    on_edges = np.concatenate([[], *(labels.take([0, -1], axis).ravel() for axis in axes)])
    lengths = _BLOCK * np.bincount(on_edges.astype(int), minlength=count + 1)
    deepest = np.full(count + 1, 1.0)
    np.maximum.at(deepest, labels[gaps], depths[gaps])
    return np.where(gaps, np.clip(lengths / (2 * deepest), 1, _MAX_BREADTH**2)[labels] ** 0.5, 1)


def _exposure(covariance: GridCovariance, axis: int, size: int, margins: Array) -> Array:
    """Return for each margin how strongly the far edge pulls on a gap one cell deep.

    The pull is in standard errors, and falls as 1 / margin. The far edge is as wrong as a cell
    `size` away and not `margin`. And it pulls only as far as the correlation reaches.
    """
    lags = [np.zeros(1)] * len(covariance.shape)
    lags[axis] = np.concatenate([margins, margins // 2, [size]])
    gamma = LagTable(lags)(*covariance.sampled)[0].ravel()
    across, halfway = gamma[:-1].reshape(2, -1)
    correlation = np.maximum.accumulate(np.abs(1 - halfway / covariance.variance)[::-1])[::-1]
    return np.sqrt(np.maximum(gamma[-1] / across, 1)) * np.minimum(4 * correlation, 1) / margins


def embed(
    covariance: GridCovariance, observed: Array, wanted: Array, tolerance: float
) -> Embedding:
    """Return a torus whose margins keep the wanted gaps within the tolerance."""
    box = _box(~observed, covariance.wraps)
    data = _any_in_blocks(observed[box])
    sizes = [part.stop - part.start for part in box]
    wraps = [
        w and n == whole
        for w, n, whole in zip(covariance.wraps, sizes, observed.shape, strict=True)
    ]
    depths = _BLOCK * (distance_to_data(data, wraps) + 0.5)
    index = np.nonzero(_any_in_blocks(wanted[box]))
    inward = {
        axis: _BLOCK * np.minimum(index[axis], data.shape[axis] - 1 - index[axis])
        for axis, wrap in enumerate(wraps)
        if not wrap
    }
    # A gap opens onto an edge only if it is about as deep as it is far from that. It then feels
    # the data across every margin, round the outside.
    opening = depths[index] - functools.reduce(np.minimum, inward.values(), math.inf) / 2
    opening *= _breadths(~data, depths, list(inward))[index]
    shape, margins = list(sizes), np.round(_LEAST_MARGIN * 2 ** (np.arange(48) / 4))
    for axis, distances in inward.items():
        errors = _EDGE_ERROR * _exposure(covariance, axis, sizes[axis], margins)
        deepest = (
            _MARGIN_SHARE * tolerance / np.maximum(np.maximum.accumulate(errors[::-1])[::-1], 1e-12)
        )
        enough = margins[np.minimum(np.searchsorted(deepest, opening), len(margins) - 1)]
        margin = int((enough - distances).max(initial=_LEAST_MARGIN))
        shape[axis] = scipy.fft.next_fast_len(sizes[axis] + margin, real=True)
    corner = math.hypot(*((whole - n) / 2 for whole, n in zip(shape, sizes, strict=True)))
    return Embedding(box, tuple(shape), max(float(depths.max()), corner))

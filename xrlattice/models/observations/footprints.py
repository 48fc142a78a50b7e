"""Coarse cells as weighted means of fine ones, on grids that need not nest or share a CRS."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from xrlattice.core.caching import cached_property
from xrlattice.core.types import Array

# Where the grids are turned against each other, so many points along each side stand for a cell.
_POINTS = 3
# A smaller share of a cell is only rounding.
_SLIVER = 1e-4


class Footprints(NamedTuple):
    """The sparse (coarse cell, fine cell) `shares` of a window's cells that lie in each coarse one.

    The coarse cells are those of the `box`. Each is `whole` unless the window's edge cuts it.
    """

    box: tuple[slice, ...]
    shares: Any
    whole: Array


@dataclasses.dataclass(frozen=True, eq=False)
class GridMap:
    """The map from a fine grid to a coarse one of this `shape`. Places count cells from a corner.

    `to_map` takes (place, 1) to the fine grid's map, any `transformer` goes on to the coarse
    grid's, and `from_map` takes (x, y, 1) to a place. In degrees, x starts at the `west`.
    """

    to_map: Array
    transformer: Any
    from_map: Array
    shape: tuple[int, ...]
    west: float | None
    middle: tuple[float, ...]
    """The place in the middle of the fine grid."""

    def located(self, rows: Array, columns: Array) -> Array:
        """Return the places in the coarse grid, over (2, ...), of these in the fine one."""
        x, y = np.tensordot(self.to_map, np.broadcast_arrays(rows, columns, 1.0), 1)
        if self.transformer is not None:
            x, y = np.nan_to_num(self.transformer.transform(x, y), nan=1e30, posinf=1e30)
        x = x if self.west is None else (x - self.west) % 360 + self.west
        return np.tensordot(self.from_map, np.broadcast_arrays(x, y, 1.0), 1)

    def labels(self, rows: Array, columns: Array) -> Array:
        """Return the flat number of the coarse cell at each place, or −1 if there is none."""
        first, second = np.floor(self.located(rows, columns).clip(-1, 2**30)).astype(np.int64)
        inside = (first >= 0) & (first < self.shape[0]) & (second >= 0) & (second < self.shape[1])
        return np.where(inside, first * self.shape[1] + second, -1)

    @cached_property
    def _slopes(self) -> Array:
        places = self.located(*(np.array(self.middle)[:, None] + 0.01 + np.eye(2, 3, 1) / 8))
        return np.asarray(8 * (places[:, 1:] - places[:, :1]))

    @property
    def ratios(self) -> Array:
        """The sides of a coarse cell, in fine cells."""
        return np.asarray(1 / np.linalg.norm(self._slopes, axis=1)).round(6)

    @property
    def _is_aligned(self) -> bool:
        skew = np.abs(self._slopes[[0, 1], [1, 0]]).max()
        return self.transformer is None and bool(skew < 1e-9 * np.abs(self._slopes).max())

    def _along(self, axis: int, cells: Array) -> Any:
        """Return the sparse shares along one dim of grids that are aligned."""
        places = [cells + 0.5 if k == axis else np.array(self.middle[k]) for k in range(2)]
        step = abs(self._slopes[axis, axis])
        lows = self.located(*places)[axis] - step / 2
        firsts = np.floor(lows + _SLIVER * step).astype(int)
        in_first = np.minimum((firsts + 1 - lows) / step, 1)
        in_first = np.where(in_first > 1 - _SLIVER, 1, in_first)
        rows, shares = np.append(firsts, firsts + 1), np.append(in_first, 1 - in_first)
        kept = (shares > 0) & (rows >= 0) & (rows < self.shape[axis])
        entries = shares[kept], (rows[kept], np.tile(np.arange(len(cells)), 2)[kept])
        return scipy.sparse.csr_array(entries, (self.shape[axis], len(cells)))

    def _by_points(self, cells: Sequence[Array]) -> tuple[tuple[slice, ...], Any]:
        offsets = (np.arange(_POINTS) + 0.5) / _POINTS
        points = itertools.product(offsets, offsets)
        labels = np.array([self.labels(cells[0][:, None] + a, cells[1] + b) for a, b in points])
        labels = labels.reshape(_POINTS**2, -1)
        places = np.divmod(labels[labels >= 0], self.shape[1])
        box = tuple(_spanning(axis) for axis in places)
        sizes = [part.stop - part.start for part in box]
        rows = (places[0] - box[0].start) * sizes[1] + places[1] - box[1].start
        entries = np.full(len(rows), _POINTS**-2.0), (rows, np.nonzero(labels >= 0)[1])
        return box, scipy.sparse.csr_array(entries, (sizes[0] * sizes[1], labels.shape[1]))

    def footprints(self, cells: Sequence[Array]) -> Footprints:
        """Return the footprints on a window with these cells, which may go beyond the fine grid."""
        if self._is_aligned:
            axes = [self._along(axis, own) for axis, own in enumerate(cells)]
            box = tuple(_spanning(np.flatnonzero(np.diff(axis.indptr))) for axis in axes)
            shares = scipy.sparse.kron(axes[0][box[0]], axes[1][box[1]], "csr")
        else:
            box, shares = self._by_points(cells)
        edge = np.pad(np.zeros([len(axis) - 2 for axis in cells]), 1, constant_values=1)
        return Footprints(box, shares, (shares @ edge.ravel() == 0) & (np.diff(shares.indptr) > 0))


def _spanning(indices: Array) -> slice:
    return slice(int(indices.min()), int(indices.max()) + 1) if len(indices) else slice(0, 0)

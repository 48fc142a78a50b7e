"""Kriging of fine cells from coarse ones, each of which is a weighted mean of them with noise.

The coarse cells are nearly a lattice with a stationary model of its own, and exactly so if the
grids nest. So kriging on that lattice gives the weights, and a few rounds mend what it misses.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import warn
from xrlattice.core.types import Array
from xrlattice.models.covariance.grid import GridCovariance
from xrlattice.models.families.density import Density
from xrlattice.models.families.derived import block_means_of
from xrlattice.models.observations.mean import CONSTANT_MEAN
from xrlattice.single.kriging.field_model import FieldModel
from xrlattice.single.kriging.noisy import kriging_of
from xrlattice.single.kriging.solver import Accuracy, Kriging

# The coarse values are met to this share of their spread.
MISFIT = 1e-7
# Grids that do not nest take about ten rounds.
_MOST_ROUNDS = 80
# Up to so many pairs of a coarse and a fine cell, dense algebra gives the variances in a second.
_DENSE_PAIRS = 2e7
# Otherwise they are those given so many nearest coarse cells, at up to so many places along a side.
_NEIGHBOURS, _PHASES = 25, 12
# So many neighbourhoods are solved at a time.
_BATCH = 2048


class Downscaled(NamedTuple):
    """The fine `field`, and the `weights` of the observed coarse cells."""

    field: Array
    weights: Array


def block_of(ratios: Array) -> tuple[int, ...]:
    """Return the whole numbers of fine cells that come nearest to the sides of a coarse one."""
    return tuple(max(round(ratio), 1) for ratio in ratios.tolist())


class AreaToPoint:
    """The ordinary kriging of a window of this `shape`, from the `observed` cells of a coarse box.

    `means` is the sparse (observed cell, fine cell) matrix of their weights. The cells of the box
    are `ratios` times as large as the fine ones, and may have variances of `noise`.
    """

    def __init__(
        self,
        density: Density,
        shape: Sequence[int],
        means: Any,
        observed: Array,
        ratios: Array,
        noise: Array | None,
    ) -> None:
        self._density, self._shape, self.means = density, tuple(shape), means
        self._observed, self._ratios, self._noise = observed, ratios, noise
        self._own_noise = np.zeros(means.shape[0]) if noise is None else noise[observed]
        self._covariance = GridCovariance(density, shape, (None, None))

    def on_lattice(self, values: Array) -> Kriging:
        """Return the system of the coarse lattice, with these values at its observed cells."""
        return self._lattice.with_values(self._in_box(values))

    def _in_box(self, values: Array) -> Array:
        out = np.full(self._observed.shape, np.nan)
        out[self._observed] = values
        return out

    @cached_property
    def _lattice(self) -> Kriging:
        model = FieldModel.of(block_means_of(self._density, block_of(self._ratios)), CONSTANT_MEAN)
        values, accuracy = (
            self._in_box(np.zeros(len(self._own_noise))),
            Accuracy(misfit=MISFIT / 10),
        )
        return kriging_of(values, [], model, (None, None), accuracy, self._noise)

    def _gamma_times(self, weights: Array) -> Array:
        return self._covariance.gamma_times((self.means.T @ weights).reshape(self._shape))

    def solve(self, values: Array, misfit: float = MISFIT) -> Downscaled:
        """Downscale values of the observed cells, by generalised conjugate residuals."""
        level, residual = values.mean(), values - values.mean()
        allowed, images, steps = misfit * residual.std(), list[Array](), list[Downscaled]()
        field, weights = np.full(self._shape, level), np.zeros(len(values))
        while np.abs(residual).max() > allowed + 1e-14 * abs(level):
            if len(steps) == _MOST_ROUNDS:
                warn(
                    f"downscale misses the coarse values by up to {np.abs(residual).max():.3g}, as "
                    "the grids are too much alike. Pass a finer like, or a small noise=.",
                    RuntimeWarning,
                )
                break
            change = self._lattice.solve(self._in_box(residual)).weights[self._observed]
            change -= change.mean()
            on_cells = -self._gamma_times(change)
            image = self.means @ on_cells.ravel() + self._own_noise * change
            on_cells, image = on_cells - image.mean(), image - image.mean()
            for before, step in zip(images, steps, strict=True):
                overlap = before @ image
                image, change = image - overlap * before, change - overlap * step.weights
                on_cells -= overlap * step.field
            size = np.linalg.norm(image)
            images.append(image / size)
            steps.append(Downscaled(on_cells / size, change / size))
            length = images[-1] @ residual
            residual = residual - length * images[-1]
            field += length * steps[-1].field
            weights += length * steps[-1].weights
        return Downscaled(field, weights)

    def variances(self, places: Array) -> Array:
        """Return the kriging variances of the fine cells, whose centres have these `places`.

        Those are over (2, *window), and count coarse cells from the corner of the box.
        """
        if np.prod(self.means.shape, dtype=float) <= _DENSE_PAIRS:
            cross = np.array(
                [self._gamma_times(unit).ravel() for unit in np.eye(self.means.shape[0])]
            )
            among = self.means @ cross.T - np.diag(self._own_noise)
            return _ordinary_variances(among, cross).reshape(self._shape)
        return self._local_variances(places)

    def _averaged(self, table: Array, shift: Sequence[int]) -> Array:
        """Average a table of γ over a coarse cell, which begins so many cells from each lag."""
        for axis, (ratio, start) in enumerate(zip(self._ratios, shift, strict=True)):
            weights = np.clip(ratio - np.arange(np.ceil(ratio)), 0, 1) / ratio
            weights = weights[::-1] if start else weights
            origin = -start - len(weights) // 2
            table = scipy.ndimage.correlate1d(table, weights, axis, mode="nearest", origin=origin)
        return table

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        """The mean of γ between a fine cell and a coarse one, and that between two coarse cells.

        Both are over the lags between their first fine cells.
        """
        to_cell = self._averaged(self._covariance.gamma, (0, 0))
        return to_cell, self._averaged(to_cell, [1 - int(np.ceil(r)) for r in self._ratios])

    def _local_variances(self, places: Array) -> Array:
        box, points = self._observed.shape, np.argwhere(self._observed)
        cells = np.indices(box).reshape(2, -1).T
        count = min(_NEIGHBOURS, len(points))
        # A slight tilt breaks ties alike everywhere, so that neighbourhoods recur.
        nearest = scipy.spatial.KDTree(points).query(cells + np.array([0.011, 0.007]), count)[1]
        nearest = nearest.reshape(len(cells), count)
        offsets = (points[nearest] - cells[:, None]).reshape(len(cells), -1)
        layouts = np.column_stack([offsets, self._own_noise[nearest]])
        keys = layouts @ np.random.default_rng(0).random(layouts.shape[1])
        _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
        sides = [min(side, _PHASES) for side in block_of(self._ratios)]
        phases = (np.indices(sides).reshape(2, -1).T + 0.5) / sides - 0.5 / self._ratios
        found = np.concatenate(
            [
                self._of_layouts(layouts[part], count, phases)
                for part in np.array_split(firsts, -(-len(firsts) // _BATCH))
            ]
        )
        row, column = (
            np.floor(axis * side).clip(0, size * side - 1).astype(int)
            for axis, side, size in zip(places, sides, box, strict=True)
        )
        layout = numbers[row // sides[0] * box[1] + column // sides[1]]
        return np.asarray(found[layout, row % sides[0] * sides[1] + column % sides[1]])

    def _of_layouts(self, layouts: Array, count: int, phases: Array) -> Array:
        """Return the variances at these `phases` of a cell, given each layout of its neighbours."""
        offsets, noise = layouts[:, :-count].reshape(-1, count, 2), layouts[:, -count:]
        lags = offsets[:, :, None] - offsets[:, None]
        reach = int(np.abs(lags).max()) + int(np.abs(offsets).max())
        span = np.indices((2 * reach + 1,) * 2) - reach
        centre = np.array(self._covariance.gamma.shape) // 2

        def looked_up(table: Array, apart: Array) -> Array:
            at = np.moveaxis(apart, 0, -1) * self._ratios + centre
            return np.asarray(
                scipy.ndimage.map_coordinates(
                    table, np.moveaxis(at, -1, 0), order=1, mode="nearest"
                )
            )

        to_cell, between = self._tables
        among = looked_up(between, span)[*np.moveaxis(lags + reach, -1, 0).astype(int)]
        cross = looked_up(to_cell, span[..., None] - phases.T[:, None, None])
        cross = cross[*np.moveaxis(offsets + reach, -1, 0).astype(int)]
        return _ordinary_variances(among - noise[:, None] * np.eye(count), cross)


def _ordinary_variances(among: Array, cross: Array) -> Array:
    """Return the variances of ordinary kriging, from γ `among` the data and to the targets."""
    unit = np.abs(cross).max() or 1.0
    lead = [(0, 0)] * (among.ndim - 2)
    system = np.pad(among / unit, [*lead, (0, 1), (0, 1)], constant_values=1)
    system[..., -1, -1] = 0
    right = np.pad(cross / unit, [*lead, (0, 1), (0, 0)], constant_values=1)
    return np.asarray(unit * np.maximum((np.linalg.solve(system, right) * right).sum(axis=-2), 0))

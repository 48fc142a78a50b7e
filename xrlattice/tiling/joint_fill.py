"""Run a kriging task over a stack whose layers are modelled together, region by region.

A window holds all the layers. The regions are the same in memory and on dask, so results are too.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import warn
from xrlattice.core.failures import IncompleteWarning
from xrlattice.core.geometry import distance_to_data
from xrlattice.core.progress import progress_bar
from xrlattice.core.types import Array, Index
from xrlattice.joint.estimate import LEAST_CELLS, MATRIX_BYTES
from xrlattice.joint.layout import MOST_LAYERS, Layout
from xrlattice.joint.model import PeriodModel
from xrlattice.joint.stack import Stack
from xrlattice.joint.tasks import solve_stack
from xrlattice.kriging.tasks import Krige, Request
from xrlattice.kriging.totals import BY_ZONE
from xrlattice.screening.screen import REACH, Screen
from xrlattice.tiling import intervals
from xrlattice.tiling.fill import TiledFill
from xrlattice.tiling.run import Layers
from xrlattice.tiling.tiles import Extent, Tile, Tiling

# By number of dims: regions fade into each other over ± so many cells, and see half as many beyond.
BLEND = {1: 256, 2: 16, 3: 6}
# The cells of a region, over the layers of a period and over all of them. Each takes under 1 GB.
_PERIOD_CELLS, _STACK_CELLS = 1_600_000, 6_000_000
# With fewer pixels a region would be mostly halo, and with more its model would not be local.
_PIXEL_RANGE = (64**2, 512**2)
# A raster up to this many regions' size is taken whole, which saves their overlaps.
_WHOLE_REGIONS = 1.6
# A fit to a larger raster reads up to so many strips along each dim, each at least so wide.
_STRIPS, _LEAST_STRIP = 3, 64
# Measured peaks for each cell of a window: of a period, and of all the layers for each output.
_PERIOD_BYTES, _OUTPUT_BYTES = 220, 24


def _region_pixels(layers: int) -> float:
    pixels = min(_PERIOD_CELLS / min(layers, MOST_LAYERS), _STACK_CELLS / layers)
    return float(np.clip(pixels, *_PIXEL_RANGE))


def region_bounds(shape: Sequence[int], layers: int) -> tuple[tuple[int, ...], ...]:
    """Regions of about equal size."""
    pixels, counts = _region_pixels(layers), np.ones(len(shape), int)
    if math.prod(shape) > _WHOLE_REGIONS * pixels:
        while np.prod(shape / counts) > pixels:
            counts[np.argmax(shape / counts)] += 1
    return tuple(
        tuple(np.linspace(0, n, count + 1).round().astype(int).tolist())
        for n, count in zip(shape, counts, strict=True)
    )


def window_bytes(pixels: int, layout: Layout, rows: int) -> float:
    """For results with so many `rows`."""
    layers, period = len(layout.dates), layout.most_in_period
    return (
        pixels * (_PERIOD_BYTES * period + _OUTPUT_BYTES * (rows + 1) * layers)
        + MATRIX_BYTES * period**2
    )


def sample_cells(shape: Sequence[int], layers: int) -> list[Array]:
    """Along each dim the cells that a fit reads, in strips, with −1 for a gap between them."""
    sides, found = np.array([bounds[1] for bounds in region_bounds(shape, layers)]), []
    spare = _WHOLE_REGIONS * _region_pixels(layers) / sides.prod()
    sides = sides * np.where(sides < shape, spare ** (1 / max(int(np.sum(sides < shape)), 1)), 1)
    for size, side in zip(shape, sides.astype(int), strict=True):
        count, gap = np.clip(side // _LEAST_STRIP, 1, _STRIPS), np.full(BLEND[len(shape)], -1)
        if side + (count - 1) * len(gap) >= size:
            found.append(np.arange(size))
            continue
        length = side // count
        centres = (2 * np.arange(count) + 1) * size // (2 * count)
        strips = [np.append(gap, centre - length // 2 + np.arange(length)) for centre in centres]
        found.append(np.concatenate(strips)[len(gap) :])
    return found


@dataclasses.dataclass(frozen=True)
class LayerOrder:
    """The `sizes` of the joint dims, and the stored number of each layer of the `layout`."""

    sizes: tuple[int, ...]
    stored: Array
    layout: Layout

    def to_layers(self, array: Array) -> Array:
        """From (*joint dims, *lattice)."""
        return array.reshape(-1, *array.shape[len(self.sizes) :])[self.stored]

    def to_stored(self, array: Array, ndim: int) -> Array:
        """From (..., layer, *lattice)."""
        array = array.take(np.argsort(self.stored), -1 - ndim)
        return array.reshape(*array.shape[: -1 - ndim], *self.sizes, *array.shape[-ndim:])


class SceneModels(NamedTuple):
    """What all the windows of a stack share. With no `periods`, each region learns its own."""

    periods: Sequence[PeriodModel] | None
    screen: Screen | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class JointFill(TiledFill):
    order: LayerOrder
    screens: bool = False
    progress: bool | None = False

    @property
    def _halo(self) -> int:
        reach = math.ceil(min(self.max_distance or 0, max(self.frame.shape)))
        return max(BLEND[len(self.bounds)] // 2, reach, REACH * self.screens)

    @property
    def _most_blend(self) -> int:
        return BLEND[len(self.bounds)] * self.task.fills

    @cached_property
    def tiling(self) -> Tiling:  # type: ignore[override]
        return self._regions.across(*self.order.sizes)

    def _extent(self, axis: int, core: intervals.Span) -> Extent:
        size, blend, wraps = self.frame.shape[axis], self._blends[axis], self._wraps[axis]
        margins = (max(blend, BLEND[len(self.bounds)]) + self._halo, blend)
        window, support = (intervals.widened(core, m, size, wraps) for m in margins)
        return Extent(window, support, core)

    @property
    def window_bytes(self) -> float:
        sides = (max(intervals.lengths([e.window for e in axis])) for axis in self._regions.extents)
        return window_bytes(math.prod(sides), self.order.layout, self.task.rows)

    @property
    def _blends_deviations(self) -> bool:
        """Unlike variances they fit the data's dtype, and all regions may wait for one chunk."""
        return isinstance(self.task, Krige)

    @property
    def narrow(self) -> bool:
        return self.task.narrow or self._blends_deviations

    def finalise(self, blended: Mapping[str, Any]) -> Mapping[str, Any]:
        if self._blends_deviations:
            blended = {**blended, "variance": blended["variance"].astype(float) ** 2}
        return super().finalise(blended)

    def _distances(self, tile: Tile, observed: Array, context: Any) -> Array:
        shape = observed.shape[len(self.order.sizes) :]
        each = [distance_to_data(a, self._torus, self._halo) for a in observed.reshape(-1, *shape)]
        return np.reshape(each, observed.shape)

    def _trusted(self, values: Array, context: SceneModels) -> Array:
        if context.screen is None:
            return values
        distrusted = context.screen.distrusted(self.order.to_layers(values), self._torus)
        return np.where(self.order.to_stored(distrusted, len(self.bounds)), np.nan, values)

    def solve(self, index: Index, tile: Tile, layers: Layers, context: SceneModels) -> Layers:
        tile, frame, order, ndim = self._on_lattice(tile), self.frame, self.order, len(self.bounds)
        cells = self._cells(tile, layers, context)
        targets, share = order.to_layers(self.task.targets(cells)), cells.share
        if not (targets & (share > 0)).any():
            return self._on_support(tile, cells, {})
        stack = Stack(order.to_layers(cells.values), order.layout, self._torus, context.periods)
        positions = frame.oriented(self._indices(tile))
        request = Request(
            targets,
            share,
            (*index, *tile.place),
            positions,
            self._cover(tile, layers),
            cells.weights,
        )
        with progress_bar(self.progress, stack.steps, self.title) as advance:
            solved = solve_stack(self.task, stack, request, self.tolerance, advance)
        if self._blends_deviations:
            solved = {**solved, "variance": np.sqrt(share * solved["variance"])}
        left = targets & (share > 0) & np.isnan(solved[self.task.solved[0]])
        if count := int(left.reshape(len(left), -1).any(axis=1).sum()):
            warn(
                f"{self.title} has no model for {count} of {len(left)} layers, {self.outcome}. A "
                f"layer needs about {LEAST_CELLS} observed cells that vary, or else a time "
                "coordinate and two other dates of its variable that have them.",
                IncompleteWarning,
            )
        return self._on_support(
            tile,
            cells,
            {k: order.to_stored(a, 1 if k == BY_ZONE else ndim) for k, a in solved.items()},
        )

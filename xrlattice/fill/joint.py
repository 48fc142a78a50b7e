"""Run a kriging task over a stack whose layers are modelled together, region by region.

A window holds all the layers. The regions are the same in memory and on dask, so results are too.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import warn
from xrlattice.core.failures import IncompleteWarning
from xrlattice.core.geometry import distance_to_data
from xrlattice.core.progress import progress_bar
from xrlattice.core.types import Array, Index
from xrlattice.drivers.joint_fit import SceneModels
from xrlattice.fill.joint_tasks import solve_stack
from xrlattice.fill.single import TiledFill
from xrlattice.fill.tasks import Krige, Request
from xrlattice.fill.totals import BY_ZONE
from xrlattice.joint.estimate import LEAST_CELLS
from xrlattice.joint.layout import LayerOrder
from xrlattice.joint.regions import BLEND, window_bytes
from xrlattice.joint.stack import Stack
from xrlattice.screening.screen import REACH
from xrlattice.tiling import spans
from xrlattice.tiling.run import Layers
from xrlattice.tiling.tiles import Extent, Tile, Tiling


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

    def _extent(self, axis: int, core: spans.Span) -> Extent:
        size, blend, wraps = self.frame.shape[axis], self._blends[axis], self._wraps[axis]
        margins = (max(blend, BLEND[len(self.bounds)]) + self._halo, blend)
        window, support = (spans.widened(core, m, size, wraps) for m in margins)
        return Extent(window, support, core)

    @property
    def window_bytes(self) -> float:
        sides = (max(spans.lengths([e.window for e in axis])) for axis in self._regions.extents)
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

"""The fill of a stack whose layers are modelled together. Each window holds all the layers."""

from __future__ import annotations

import dataclasses
import math
import operator
from typing import Any

import numpy as np

from xrlattice.core.exceptions import warn
from xrlattice.core.failures import IncompleteWarning
from xrlattice.core.progress import progress_bar
from xrlattice.core.types import Array, Index
from xrlattice.drivers.joint_fit import SceneModels
from xrlattice.fill.job import FillJob
from xrlattice.fill.joint_predictor import JointPredictor
from xrlattice.fill.predictor import Constant
from xrlattice.fill.tasks import Arrays, Cells
from xrlattice.joint.estimate import LEAST_CELLS
from xrlattice.joint.layout import LayerOrder
from xrlattice.joint.regions import BLEND, window_bytes
from xrlattice.joint.stack import Stack
from xrlattice.kriging.solver import DEFAULT_TOLERANCE
from xrlattice.screening.screen import REACH
from xrlattice.tiling import spans
from xrlattice.tiling.run import Layers
from xrlattice.tiling.tiles import Tile


@dataclasses.dataclass(frozen=True)
class JointFill(FillJob):
    order: LayerOrder
    screens: bool
    progress: bool | None

    @property
    def layer_sizes(self) -> tuple[int, ...]:
        return self.order.sizes

    @property
    def blend(self) -> int:
        return BLEND[len(self.edges)] * self.task.fills

    @property
    def halo(self) -> int:
        return 3 * BLEND[len(self.edges)] // 2 - self.blend

    @property
    def reach(self) -> int:
        distance = math.ceil(min(self.settings.max_distance or 0, max(self.frame.shape)))
        return max(self.halo, distance, REACH * self.screens)

    @property
    def window_bytes(self) -> float:
        sides = (max(spans.lengths([e.window for e in axis])) for axis in self.regions.extents)
        return window_bytes(math.prod(sides), self.order.layout, self.task.rows)

    def trusted(self, values: Array, context: SceneModels) -> Array:
        if context.screen is None:
            return values
        distrusted = context.screen.distrusted(self.order.to_layers(values), self.torus)
        return np.where(self.order.to_stored(distrusted, len(self.edges)), np.nan, values)

    def solve_cells(
        self, index: Index, tile: Tile, cells: Cells, layers: Layers, context: SceneModels
    ) -> Arrays:
        task, order, adaptive = self.task, self.order, self.settings.adaptive
        cells = cells.of_layers(order.to_layers)
        stack = Stack(cells.values, order.layout, self.torus, context.periods)
        constants = stack.constants.reshape(-1, *[1] * len(self.edges))
        found = task.solve(Constant(constants, cells.values.shape), cells)
        wanted = np.array([layer.any() for layer in task.wanted(cells)])
        left, tolerance = wanted & np.isnan(stack.constants), self.settings.tolerance
        drawn: dict[int, Array] = {}
        with progress_bar(self.progress, stack.steps, self.title) as advance:
            for system in stack.systems(wanted, adaptive, tolerance or DEFAULT_TOLERANCE, advance):
                members, owned = system.model.layers, system.model.owned
                predictor = JointPredictor(system, stack, (*index, *tile.place), adaptive, drawn)
                own = task.solve(predictor, cells.of_layers(operator.itemgetter(members)))
                for name, dims in task.outputs.items():
                    lead: Any = [slice(None)] * len(dims)
                    found[name][*lead, members[owned]] = own[name][*lead, owned]
                left[members[owned]] = False
        if left.any():
            warn(
                f"{self.title} has no model for {left.sum()} of {len(left)} layers, "
                f"{self.outcome}. A layer needs about {LEAST_CELLS} observed cells that vary, "
                "or else a time coordinate and two other dates of its variable that have them.",
                IncompleteWarning,
            )
        return {
            name: order.to_stored(found[name], found[name].ndim - len(dims) - 1)
            for name, dims in task.outputs.items()
        }

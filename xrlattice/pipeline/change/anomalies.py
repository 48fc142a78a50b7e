"""The job of `anomalies`: each region is watched by itself."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from xrlattice.core.blas import one_blas_thread
from xrlattice.core.exceptions import warn
from xrlattice.core.failures import IncompleteWarning
from xrlattice.core.types import Index
from xrlattice.joint.change.monitor import LEAST_DATES, LEAST_PIXELS, Monitor
from xrlattice.joint.layers.layout import LayerOrder
from xrlattice.models.observations.frame import VALUES, Frame
from xrlattice.pipeline.change.series import across_dates, regions_of
from xrlattice.tiling.run import Layers, WindowJob
from xrlattice.tiling.tiles import Tile, Tiling

REGION_CELLS = 256**2
"""A date is judged against so many cells. That number must not depend on the dates."""
# A few scraps between clouds have no score on most stacks, which is worth no warning.
_UNJUDGED_SHARE = 0.05


@dataclasses.dataclass(frozen=True)
class Watch(WindowJob):
    """A job whose outputs have the watched dates in order of time, and then one more slot.

    In that slot, "expected" has the change, and "std_error" the number of its date.
    """

    frame: Frame
    order: LayerOrder
    monitor: Monitor
    title = "anomalies"

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return dict.fromkeys(["expected", "std_error", "score"], ())

    @property
    def tiling(self) -> Tiling:  # type: ignore[override]
        slots = self.order.sizes[0] - self.monitor.first + 1
        return across_dates(regions_of(self.frame.shape, REGION_CELLS), self.order.sizes, slots)

    @property
    def window_bytes(self) -> float:
        return 40.0 * np.prod(self.tiling.sides, dtype=float)

    def solve(self, index: Index, tile: Tile, layers: Layers, context: Any) -> Layers:
        sizes, values = self.order.sizes, self.frame.flip(self.order.to_layers(layers[VALUES]))
        lattice = values.shape[1:]
        with one_blas_thread():
            found = self.monitor.findings(values.reshape(sizes[0], -1, *lattice))
        watched = values.reshape(sizes[0], *found.change.shape)[self.monitor.first :]
        if found.unjudged > _UNJUDGED_SHARE * np.count_nonzero(~np.isnan(watched)):
            warn(
                f"anomalies leaves some observed cells without a score. A pixel needs "
                f"{LEAST_DATES} earlier clear dates, and a date {LEAST_PIXELS} clear pixels.",
                IncompleteWarning,
            )
        dates = np.broadcast_to(found.changed_on, found.change.shape)
        fields = {
            "expected": (found.expected, found.change),
            "std_error": (found.errors, dates),
            "score": ((watched - found.expected) / found.errors, dates),
        }
        return {
            name: self.frame.flip(np.concatenate([a, last[None]]).reshape(-1, *sizes[1:], *lattice))
            for name, (a, last) in fields.items()
        }

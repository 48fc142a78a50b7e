"""One fit per tile."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from xrlattice.core.exceptions import DataError, Status
from xrlattice.core.types import Index
from xrlattice.estimators.lattice import Estimator
from xrlattice.fitting.estimate import Estimate
from xrlattice.fitting.problem import Problem
from xrlattice.tiling import intervals
from xrlattice.tiling.frame import VALUES, Frame
from xrlattice.tiling.run import Layers, WindowJob
from xrlattice.tiling.tiles import Tile, Tiling


@dataclasses.dataclass(frozen=True)
class TileFits(WindowJob):
    """Its outputs are the fields of `Estimate`."""

    frame: Frame
    estimator: Estimator
    tiling: Tiling
    title = "fit"
    outcome = "which have a status and no model"

    def _missing(self, status: Status, n_obs: int) -> Estimate:
        return Estimate.missing(self.estimator.family, self.frame.spec, status, n_obs)

    def _as_cell(self, estimate: Estimate) -> Layers:
        return {
            k: np.asarray(v)[..., *[None] * self.tiling.ndim] for k, v in vars(estimate).items()
        }

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return {k: np.shape(v) for k, v in vars(self._missing(Status.failed, 0)).items()}

    def solve(self, index: Index, tile: Tile, layers: Layers, context: None) -> Layers:
        frame, shape = self.frame, layers[VALUES].shape
        cells = intervals.cells_of(tile.window)
        origin = np.array([axis.mean() for axis in frame.positions(cells)])
        # A longitude wraps only if the tile goes all the way round.
        each = zip(frame.spec.boundary, frame.cyclic, shape, frame.shape, strict=True)
        boundary = tuple(
            "plane" if cyclic and n < whole else kind for kind, cyclic, n, whole in each
        )
        spec = dataclasses.replace(frame.spec, boundary=boundary)
        part = frame.window(layers, cells, origin)._replace(wraps=spec.torus)
        n_obs = int(np.count_nonzero(np.isfinite(part.values)))
        return self._as_cell(self.estimator(Problem([part], shape, n_obs, spec)))

    def unsolved(self, tile: Tile, layers: Layers, context: None, error: DataError) -> Layers:
        n_obs = int(np.count_nonzero(np.isfinite(layers[VALUES])))
        return self._as_cell(self._missing(error.status, n_obs))

    def finalise(self, blended: Mapping[str, Any]) -> Mapping[str, Any]:
        """With each field's own dims last."""
        own = {name: range(len(shape)) for name, shape in self.outputs.items()}
        return {
            name: array.transpose(*range(len(own[name]), array.ndim), *own[name])
            for name, array in blended.items()
        }

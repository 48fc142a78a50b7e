"""One fit per tile, which depends on no other tile."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from xrlattice.core.exceptions import DataError, Status
from xrlattice.core.types import Index
from xrlattice.models.observations.frame import VALUES, Frame
from xrlattice.single.estimators.lattice import Estimator
from xrlattice.single.fitting.estimate import Estimate
from xrlattice.single.fitting.likelihoods import dense
from xrlattice.single.fitting.problem import Problem
from xrlattice.tiling import spans
from xrlattice.tiling.run import Layers, WindowJob
from xrlattice.tiling.spans import Span
from xrlattice.tiling.tiles import Tile, Tiling

# A tile has the likelihood that it has alone, but for those of 34² to 50². The exact one would make
# every such tile twenty times as slow, so they have it only up to so many observed cells.
_EXACT_CELLS = 1100


@dataclasses.dataclass(frozen=True)
class TileFits(WindowJob):
    """`TileFits` is the job that fits each tile. Its outputs are the fields of `Estimate`."""

    frame: Frame
    estimator: Estimator
    tiling: Tiling
    sides: Sequence[int]
    """The sides of a tile without its overlap."""
    title = "fit"
    outcome = "which have a status and no model"

    def _missing(self, status: Status, n_obs: int) -> Estimate:
        return Estimate.missing(self.estimator.family, self.frame.spec, status, n_obs)

    def _as_cell(self, estimate: Estimate, tile: Tile, layers: Layers) -> Layers:
        own = [(k * n, (k + 1) * n) for k, n in zip(tile.place, self.sides, strict=True)]
        core = layers[VALUES][*spans.box(own, tile.window)]
        estimate = dataclasses.replace(estimate, n_own=int(np.isfinite(core).sum()))
        return {
            k: np.asarray(v)[..., *[None] * self.tiling.ndim] for k, v in vars(estimate).items()
        }

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return {k: np.shape(v) for k, v in vars(self._missing(Status.failed, 0)).items()}

    def _problem(self, window: Sequence[Span], layers: Layers) -> Problem:
        frame, shape = self.frame, layers[VALUES].shape
        cells = spans.cells_of(window)
        origin = np.array([axis.mean() for axis in frame.positions(cells)])
        # A longitude wraps only if the tile goes all the way round.
        axes = zip(frame.spec.boundary, frame.cyclic, shape, frame.shape, strict=True)
        boundary = tuple(
            "plane" if cyclic and n < whole else kind for kind, cyclic, n, whole in axes
        )
        spec = dataclasses.replace(frame.spec, boundary=boundary)
        part = frame.window(layers, cells, origin)._replace(wraps=spec.torus)
        count = int(np.count_nonzero(np.isfinite(part.values)))
        most = _EXACT_CELLS if part.values.size <= dense.MAX_CELLS else dense.MAX_CELLS
        return Problem([part], shape, count, spec, most, one_of_many=True)

    def solve(self, index: Index, tile: Tile, layers: Layers, context: None) -> Layers:
        return self._as_cell(
            self.estimator.of_tile(self._problem(tile.window, layers)), tile, layers
        )

    def unsolved(self, tile: Tile, layers: Layers, context: Any, error: DataError) -> Layers:
        n_obs = int(np.count_nonzero(np.isfinite(layers[VALUES])))
        return self._as_cell(self._missing(error.status, n_obs), tile, layers)

    def finalise(self, blended: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the fields, each transposed so that the dims of its own come last."""
        field_axes = {name: range(len(shape)) for name, shape in self.outputs.items()}
        return {
            name: array.transpose(*range(len(field_axes[name]), array.ndim), *field_axes[name])
            for name, array in blended.items()
        }

"""One fit per tile, each from the same pooled start."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from xrlattice.core.blas import one_blas_thread
from xrlattice.core.exceptions import DataError, Status
from xrlattice.core.threads import serial
from xrlattice.core.types import Array, Index
from xrlattice.models.families.density import Density
from xrlattice.models.observations.frame import VALUES, Frame
from xrlattice.single.estimators.lattice import Estimator
from xrlattice.single.fitting import pooled
from xrlattice.single.fitting.estimate import Estimate
from xrlattice.single.fitting.problem import Problem
from xrlattice.tiling import dask_graphs, spans
from xrlattice.tiling.run import Input, Layers, WindowJob
from xrlattice.tiling.spans import Span
from xrlattice.tiling.subsample import window_shape
from xrlattice.tiling.tiles import Tile, Tiling

# With more cells, the exact likelihood of one cloudy tile would cost as much as many clear tiles.
_EXACT_CELLS = 600


@dataclasses.dataclass(frozen=True)
class TileFits(WindowJob):
    """`TileFits` is the job that fits each tile. Its outputs are the fields of `Estimate`."""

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
        return Problem([part], shape, count, spec, _EXACT_CELLS)

    def _pooled_start(
        self, decoders: Mapping[str, Any], windows: Sequence[Sequence[Span]], *stored: Array
    ) -> Density | None:
        """Return the start for the fits of all the tiles, pooled from a sample of windows.

        `stored` has every layer of the first window, then of the next.
        """
        arrays, problems = iter(stored), []
        with serial(), one_blas_thread():
            for window in windows:
                layers = {name: decode(next(arrays)) for name, decode in decoders.items()}
                with contextlib.suppress(DataError):  # its tile meets that again, and reports it
                    problems.append(self._problem(window, layers))
            sides = self.tiling.sides
            return pooled.pooled_start(problems, self.estimator.family, sides, sides)

    def contexts(self, inputs: Mapping[str, Input], *, lazy: bool) -> list[Any] | None:
        """Return the same pooled start for every slice, as a task if the run is lazy.

        It is None if there are too few tiles to pool, or the method is not maximum likelihood.
        """
        tiling = self.tiling
        stack_shape = inputs[VALUES].stored.shape[: -tiling.ndim]
        grid = (*stack_shape, *map(len, tiling.extents))
        if math.prod(grid) < pooled.MIN_UNITS or self.estimator.method != "ml":
            return None
        windows, stored, sides = [], [], window_shape(tiling.sides, pooled.PATCH_CELLS)
        for number in pooled.candidates(math.prod(grid)):
            place = tuple(map(int, np.unravel_index(number, grid)))
            axes = zip(tiling.extents, place[len(stack_shape) :], sides, strict=True)
            windows.append([spans.middle(axis[i].window, side) for axis, i, side in axes])
            index, cells = place[: len(stack_shape)], [slice(*span) for span in windows[-1]]
            stored += [
                source.slice_at(index).data[*cells] if lazy else source.stored_window(index, cells)
                for source in inputs.values()
            ]
        decoders = {name: source.decode for name, source in inputs.items()}
        find = functools.partial(self._pooled_start, decoders, windows)
        start = dask_graphs.delayed(find, *stored) if lazy else find(*stored)
        return [start] * math.prod(stack_shape)

    def solve(self, index: Index, tile: Tile, layers: Layers, context: Density | None) -> Layers:
        return self._as_cell(self.estimator(self._problem(tile.window, layers), context))

    def unsolved(self, tile: Tile, layers: Layers, context: Any, error: DataError) -> Layers:
        n_obs = int(np.count_nonzero(np.isfinite(layers[VALUES])))
        return self._as_cell(self._missing(error.status, n_obs))

    def finalise(self, blended: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the fields, each transposed so that the dims of its own come last."""
        field_axes = {name: range(len(shape)) for name, shape in self.outputs.items()}
        return {
            name: array.transpose(*range(len(field_axes[name]), array.ndim), *field_axes[name])
            for name, array in blended.items()
        }

"""What all the windows of a joint fill share, and the passes over the stack that find it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xrlattice.core.blas import one_blas_thread
from xrlattice.core.exceptions import DataError
from xrlattice.core.smoothing import halved
from xrlattice.core.threads import thread_map
from xrlattice.core.types import Array, Index
from xrlattice.drivers.joint_fit import Sample, screened
from xrlattice.joint import pyramid
from xrlattice.joint.model import PeriodModel
from xrlattice.joint.prediction import Budget
from xrlattice.joint_fitting import estimate
from xrlattice.joint_fitting.estimate import Effort
from xrlattice.joint_fitting.stack import Stack
from xrlattice.observations.frame import VALUES
from xrlattice.scenes.overview import Overview, solve_overview
from xrlattice.screening.screen import REACH, Screen
from xrlattice.tiling import spans
from xrlattice.tiling.run import Layers, WindowJob
from xrlattice.tiling.tiles import Extent, Tile, Tiling

# The rounds of EM and the iterations on the overview, which is small and decides much. Under wide
# clouds EM gains long after its steps have become small.
_OVERVIEW_EFFORT = (3, 10), Budget(12, 4), 0.0, 3
# The same on the sample and on the overview, for a fill that stops at the pyramid.
_HASTY_SAMPLE = (0, 0), Budget(0, 0)
_HASTY_OVERVIEW = (1, 4), Budget(8, 4), 0.0, 3


class Scene(NamedTuple):
    """With no `periods`, the one window learns its own.

    A stack of several windows has its `constants` with their `spreads`, and an overview for each
    period if its gaps are to be filled. It has an `error` instead if it cannot be modelled.
    In memory, the pass for the
    overview leaves the `distrusted` cells, which saves screening them again.
    """

    screen: Screen | None
    periods: Sequence[PeriodModel] | None
    constants: Array | None = None
    overviews: Sequence[Overview] = ()
    error: DataError | None = None
    distrusted: Array | None = None
    spreads: Array | None = None


@dataclasses.dataclass(frozen=True)
class BlockMeans(WindowJob):
    """The means of the trusted values, and of their weights, over blocks of the oriented grid.

    The data and each covariate have a pair of outputs.
    """

    sample: Sample
    regions: Tiling
    stride: int
    screens: bool
    distrusted: Array | None
    """If it is given, it gets those cells, over (*separate stack, layer, *stored lattice)."""
    title = "overview"

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return dict.fromkeys([VALUES, *self.sample.order.covariates], (2,))

    @property
    def tiling(self) -> Tiling:  # type: ignore[override]
        extents = []
        each = zip(self.regions.extents, self.sample.frame.shape, self.regions.periods, strict=True)
        for own, size, period in each:
            windows = [spans.widened(e.core, REACH * self.screens, size, bool(period)) for e in own]
            counts = [-(-length // self.stride) for length in spans.lengths([e.core for e in own])]
            blocks = spans.spans_of(np.cumsum([0, *counts]))
            extents.append(list(map(Extent, windows, blocks, blocks)))
        plane = (None,) * len(extents)
        tiling = dataclasses.replace(self.regions, extents=extents, output_periods=plane)
        return tiling.across(*self.sample.order.sizes)

    def solve(self, index: Index, tile: Tile, layers: Layers, screen: Screen | None) -> Layers:
        frame, order, ndim = self.sample.frame, self.sample.order, self.regions.ndim
        values = frame.flip(order.to_layers(layers[VALUES]))
        spoilt = np.zeros(values.shape, bool)
        if screen is not None:
            torus = [
                t and not n for t, n in zip(frame.spec.torus, self.regions.periods, strict=True)
            ]
            spoilt = screen.distrusted(values, torus)
        spans_of_core = self.regions.tile(tile.place[-ndim:]).core
        core: Any = (..., *spans.box(spans_of_core, tile.window[-ndim:]))
        values, spoilt = (frame.flip(frame.flip(each)[core]) for each in (values, spoilt))
        if self.distrusted is not None:
            self.distrusted[index][:, *(slice(*span) for span in spans_of_core)] = frame.flip(
                spoilt
            )
        found = {VALUES: order.to_stored(self._means(values, ~(spoilt | np.isnan(values))), ndim)}
        for name in order.covariates:
            own = frame.flip(layers[name][core])
            found[name] = self._means(own, ~np.isnan(own))
        return found

    def _means(self, values: Array, trusted: Array) -> Array:
        """From oriented cells to stored blocks."""
        ndim = self.regions.ndim
        ones = np.ones(values.shape[-ndim:])
        sums = [np.where(trusted, values, 0), trusted.astype(np.float32), ones]
        for _ in range(self.stride.bit_length() - 1):
            sums = [halved(each, ndim) for each in sums]
        return self.sample.frame.flip(np.array(sums[:2]) / sums[2])

    def finalise(self, blended: Mapping[str, Any]) -> Mapping[str, Any]:
        """Each covariate with only the layers that it has."""
        lattice, order = [slice(None)] * self.regions.ndim, self.sample.order
        return {VALUES: blended[VALUES]} | {
            name: blended[name][..., *map(slice, sizes), *lattice]
            for name, sizes in order.covariates.items()
        }


@dataclasses.dataclass(frozen=True)
class SceneLearner:
    """For a stack of several regions, of about this `side`."""

    sample: Sample
    stride: int
    side: int
    calibrates: bool
    hasty: bool

    def scene(
        self,
        screen: Screen | None,
        given: Sequence[PeriodModel] | None,
        patches: Stack,
        *means: Array,
    ) -> Scene:
        """From the sample, and the outputs of `BlockMeans` if there are any."""
        try:
            with one_blas_thread():
                return self._scene(screen, given, patches, means)
        except DataError as error:
            return Scene(screen, (), error=error)

    @property
    def _efforts(self) -> tuple[Effort, Effort]:
        """On the sample, and on the overview."""
        if self.hasty:
            return Effort(self.calibrates, *_HASTY_SAMPLE), Effort(
                self.calibrates, *_HASTY_OVERVIEW
            )
        return self.sample.effort(self.calibrates), Effort(self.calibrates, *_OVERVIEW_EFFORT)

    def _scene(
        self,
        screen: Screen | None,
        given: Sequence[PeriodModel] | None,
        patches: Stack,
        means: Sequence[Array],
    ) -> Scene:
        frame, order = self.sample.frame, self.sample.order
        patches = patches if screen is None or given else screened(patches, screen)
        if means:
            pair = (order.beside(order.to_layers(a), b) for a, *b in zip(*means, strict=True))
            coarse = pyramid.block_means(*map(frame.flip, pair))[0]
            patches = _without_false_constants(patches, coarse)
        constants = patches.constants
        every, patches = np.ones(len(constants), bool), dataclasses.replace(patches, given=given)
        periods = list(patches.models(every, self._efforts[0], lambda: None))

        def overview(model: PeriodModel) -> Overview:
            values, layout = coarse[model.layers], order.layout.of_layers(model.layers)
            return solve_overview(
                values, layout, model, frame.spec.torus, self.stride, self.side, self._efforts[1]
            )

        overviews = thread_map(overview, periods) if means else ()
        return Scene(screen, periods, constants, overviews, spreads=patches.spreads)


def _without_false_constants(patches: Stack, coarse: Array) -> Stack:
    """A layer that varies only between the patches is placed by its date, as if it were empty."""
    constants = estimate.constant_layers(patches.values)[:, None]
    off = np.abs(coarse.reshape(len(coarse), -1) - constants)
    varies = (off > 1e-9 * np.abs(constants)).any(axis=1).reshape(-1, *[1] * (coarse.ndim - 1))
    return dataclasses.replace(patches, values=np.where(varies, np.nan, patches.values))

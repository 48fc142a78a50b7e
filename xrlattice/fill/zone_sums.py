"""Totals over zones that may overlap or hold parts of cells. Each tile gives its part of each."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import DataError
from xrlattice.core.types import Array, Index
from xrlattice.fill import totals
from xrlattice.fill.single import TiledFill
from xrlattice.fill.totals import Totals
from xrlattice.inputs.zones import Zones
from xrlattice.observations.frame import COVER
from xrlattice.tiling import spans
from xrlattice.tiling.run import Layers, WindowJob
from xrlattice.tiling.tiles import Tile, Tiling


@dataclasses.dataclass(frozen=True)
class ZoneSums(WindowJob):
    """Its outputs are the sums of `totals.summands` for each zone."""

    fill: TiledFill
    zones: Zones

    @property
    def title(self) -> str:  # type: ignore[override]
        return self.fill.title

    @property
    def outcome(self) -> str | None:  # type: ignore[override]
        return self.fill.outcome

    @property
    def unit(self) -> str:
        return self.fill.unit

    @property
    def window_bytes(self) -> float:
        return self.fill.window_bytes

    @property
    def _task(self) -> Totals:
        assert isinstance(self.fill.task, Totals)
        return self.fill.task

    @property
    def _ndim(self) -> int:
        return len(self.fill.bounds)

    @cached_property
    def tiling(self) -> Tiling:  # type: ignore[override]
        """With one output cell for each tile, in each layer if those are joint."""
        inner = self.fill.tiling
        layers, lattice = inner.extents[: -self._ndim], inner.extents[-self._ndim :]
        own = [
            [e._replace(support=(k, k + 1), core=(k, k + 1)) for k, e in enumerate(a)]
            for a in lattice
        ]
        return dataclasses.replace(inner, extents=[*layers, *own], output_wraps=False)

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        shapes = self._task.outputs
        names = totals.summands(
            {k: np.zeros((*s, 0)) for k, s in shapes.items()}, None, self._task.transform
        )
        return {k: (*shapes.get(k, ()), self.zones.count) for k in [*names, "variance"]}

    def _cover(self, tile: Tile) -> tuple[Array, Any, Any]:
        """The zones that the window meets, and their cover of it, and of the support alone."""
        window, support = (spans[-self._ndim :] for spans in (tile.window, tile.support))
        shape, part = spans.lengths(window), spans.box(support, window)
        zones, cells, fractions = self.zones.in_window(window)
        met, zones = np.unique(zones, return_inverse=True)
        numbers = np.arange(math.prod(shape)).reshape(shape)
        oriented = self.fill.frame.flip(numbers).ravel()[cells]
        within = np.full(shape, -1)
        within[part] = np.arange(within[part].size).reshape(within[part].shape)
        inner, size = within.ravel()[cells], within[part].size
        kept = inner >= 0
        return (
            met,
            scipy.sparse.csr_array((fractions, (zones, oriented)), (len(met), numbers.size)),
            scipy.sparse.csr_array((fractions[kept], (zones[kept], inner[kept])), (len(met), size)),
        )

    def _sums(self, tile: Tile, layers: Layers, solve: Any) -> Layers:
        tile = self.fill.tiling.tile(tile.place)
        met, cover, of_support = self._cover(tile)
        outputs = dict(solve(tile, {**layers, COVER: cover}))
        for name, shape in self._task.outputs.items():
            outputs[name] = np.broadcast_to(outputs[name], (*shape, *spans.lengths(tile.support)))
        lead = spans.lengths(tile.support[: -self._ndim])
        weights = self.fill.weights_on_support(tile, layers)
        sums = {
            name: totals.summed(_power(of_support, totals.POWERS.get(name, 1)), array)
            for name, array in totals.summands(outputs, weights, self._task.transform).items()
        }
        sums["variance"] = outputs.get(totals.BY_ZONE, np.zeros((math.prod(lead), len(met))))
        found = {}
        for name, (*own, count) in self.outputs.items():
            values = np.zeros((*own, *lead, count))
            values[..., met] = sums[name].reshape(*own, *lead, len(met))
            found[name] = np.moveaxis(values, -1, len(own))[..., *[None] * self._ndim]
        return found

    def solve(self, index: Index, tile: Tile, layers: Layers, context: Any) -> Layers:
        return self._sums(tile, layers, lambda t, a: self.fill.solve(index, t, a, context))

    def unsolved(self, tile: Tile, layers: Layers, context: Any, error: DataError) -> Layers:
        return self._sums(tile, layers, lambda t, a: self.fill.unsolved(t, a, context, error))

    def finalise(self, blended: Mapping[str, Any]) -> Mapping[str, Any]:
        """Over (*own dims, *stack, zone)."""
        tiles = tuple(range(-self._ndim, 0))
        return {
            name: np.moveaxis(blended[name].sum(axis=tiles), len(shape) - 1, -1)
            for name, shape in self.outputs.items()
        }


def _power(cover: Any, power: int) -> Any:
    return scipy.sparse.csr_array((cover.data**power, cover.indices, cover.indptr), cover.shape)

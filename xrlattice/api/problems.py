"""From a raster and its options to the fitting problem of each slice."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from xrlattice.api import options
from xrlattice.api.options import Covariates
from xrlattice.families.base import Array
from xrlattice.numerics.estimate import Problem, Setting, Windows
from xrlattice.parallel import sampling
from xrlattice.parallel.sampling import Tier, Window
from xrlattice.raster.read import Index, Layer, Raster

_MAX_TORUS_CELLS = 2**26


@dataclasses.dataclass(frozen=True)
class Study:
    """A raster with its mean model and covariates."""

    raster: Raster
    covariates: dict[str, Layer]
    setting: Setting

    @classmethod
    def of(cls, raster: Raster, trend: str | None, covariates: Covariates) -> Study:
        layers = options.read_covariates(raster, covariates)
        return cls(raster, layers, options.setting_of(raster.grid, trend, list(layers)))

    @functools.cached_property
    def origin(self) -> Array:
        return np.array([axis.centre for axis in self.raster.grid.axes])

    def regressors(
        self, covariates: Sequence[Array], window: Window | None = None, origin: Array | None = None
    ) -> list[Array]:
        axes = self.raster.grid.axes
        positions = [
            axis.positions[part] - centre
            for axis, part, centre in zip(
                axes,
                window or [slice(None)] * len(axes),
                self.origin if origin is None else origin,
                strict=True,
            )
        ]
        return self.setting.mean.regressors(positions, covariates)

    def read(self, index: Index, origin: Array | None = None) -> tuple[Array, list[Array]]:
        """The values of a whole slice, and its regressors."""
        values = self.raster.values.read(index)
        self.raster.check_for_sentinel(values)
        return values, self.regressors(
            [c.read(index) for c in self.covariates.values()], None, origin
        )

    def problem(self, index: Index) -> Problem:
        shape, cells = self.raster.grid.shape, self.raster.n_cells
        torus = set(self.setting.boundary) == {"torus"}
        if cells <= (_MAX_TORUS_CELLS if torus else sampling.MAX_WHOLE_CELLS):
            values, regressors = self.read(index)
            n_obs = cells - np.count_nonzero(np.isnan(values))
            if n_obs == cells or cells <= sampling.MAX_WHOLE_CELLS:
                return Problem([Windows(values[None], regressors)], shape, n_obs, self.setting)
        counts = self.count(index, sampling.window_shape(shape))
        parts = (
            [self.windows(index, tier) for tier in sampling.tiers(shape, counts)]
            if counts.any()
            else []
        )
        for part in parts[:1]:
            self.raster.check_for_sentinel(part.values)
        return Problem(parts, shape, int(counts.sum()), self.setting)

    def count(self, index: Index, sides: Sequence[int]) -> Array:
        """The number of observed cells in each block of `sides`."""
        layer = self.raster.values
        stored = layer.stored(index)
        if self.raster.lazy:
            return sampling.count_chunked(stored.data, layer.decoder, sides)
        return sampling.count_in_turn(
            stored.shape, lambda w: layer.decoder(stored[w].values), sides
        )

    def windows(self, index: Index, tier: Tier) -> Windows:
        values = self.raster.values.read_windows(index, tier.windows)
        covariates = [layer.read_windows(index, tier.windows) for layer in self.covariates.values()]
        each = [
            self.regressors([c[i] for c in covariates], window)
            for i, window in enumerate(tier.windows)
        ]
        return Windows(
            values,
            [np.stack(column) for column in zip(*each, strict=True)],
            tier.stride,
            tier.below,
        )

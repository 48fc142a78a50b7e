"""From a raster and its options to the plain arrays of each slice."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from xrlattice.api import options
from xrlattice.api.options import Covariates
from xrlattice.families.base import Array, Family
from xrlattice.numerics.checks import require_cells
from xrlattice.numerics.mean import MeanModel
from xrlattice.numerics.problem import Problem
from xrlattice.numerics.setting import Setting, Windows
from xrlattice.parallel import sampling
from xrlattice.parallel.frame import Frame
from xrlattice.parallel.sampling import Tier, Window
from xrlattice.parallel.tiles import Index
from xrlattice.raster.read import Layer, Raster


@dataclasses.dataclass(frozen=True)
class Study:
    """A raster with its mean model and covariates. By default the trend is centred on it."""

    raster: Raster
    covariates: dict[str, Layer]
    setting: Setting
    trend_origin: Array | None = None

    @classmethod
    def of(cls, raster: Raster, trend: str | None, covariates: Covariates) -> Study:
        layers = options.read_covariates(raster, covariates)
        return cls(raster, layers, options.setting_of(raster.grid, trend, list(layers)))

    def for_families(self, families: Sequence[Family]) -> Study:
        """On contrasts if any family is intrinsic, for only that likelihood serves them all."""
        mean = self.setting.mean
        if not any(family._is_intrinsic() for family in families):
            return self
        mean = MeanModel(False, mean.exponents, mean.regressor_names, contrasts=True)
        return dataclasses.replace(self, setting=dataclasses.replace(self.setting, mean=mean))

    @property
    def origin(self) -> Array:
        centre = np.array([axis.centre for axis in self.raster.grid.axes])
        return centre if self.trend_origin is None else self.trend_origin

    def frame(self, extras: Sequence[Layer] = ()) -> Frame:
        """For tasks that read the data, the covariates and then the `extras`."""
        axes = self.raster.grid.axes
        layers = [self.raster.values, *self.covariates.values(), *extras]
        return Frame(
            self.raster.grid.shape,
            tuple(axis.stored_start for axis in axes),
            tuple(axis.stored_step for axis in axes),
            tuple(axis.cyclic for axis in axes),
            self.setting,
            tuple(layer.decoder for layer in layers),
            self.raster.check_for_sentinel,
        )

    def _regressors(self, covariates: Sequence[Array], window: Window) -> list[Array]:
        each = zip(self.raster.grid.axes, window, self.origin, strict=True)
        return self.setting.mean.regressors(
            [axis.positions[part] - centre for axis, part, centre in each], covariates
        )

    def whole(self, index: Index) -> Windows:
        values = self.raster.values.read(index)
        self.raster.check_for_sentinel(values)
        covariates = [layer.read(index) for layer in self.covariates.values()]
        return Windows(values[None], self._regressors(covariates, (slice(None),) * values.ndim))

    def _windows(self, index: Index, tier: Tier) -> Windows:
        values = self.raster.values.read_windows(index, tier.windows)
        if tier.stride == 1:
            self.raster.check_for_sentinel(values)
        covariates = [layer.read_windows(index, tier.windows) for layer in self.covariates.values()]
        each = [
            self._regressors([c[i] for c in covariates], window)
            for i, window in enumerate(tier.windows)
        ]
        return Windows(
            values,
            [np.stack(column) for column in zip(*each, strict=True)],
            tier.stride,
            tier.below,
        )

    def _counts(self, index: Index, sides: Sequence[int]) -> Array:
        """The number of observed cells in each block of `sides`."""
        layer = self.raster.values
        stored = layer.oriented(index)
        if self.raster.lazy:
            counts = sampling.count_chunked(stored.data, layer.decoder, sides)
        else:
            counts = sampling.count_in_turn(
                stored.shape, lambda w: layer.decoder(stored[w].values), sides
            )
        require_cells(counts.sum(), 1)
        return counts

    def joint_problems(self, indices: Sequence[Index]) -> list[Problem]:
        """The fitting problems of several slices, on the cells that all of them observe."""
        shape, cells = self.raster.grid.shape, self.raster.n_cells
        torus = all(self.setting.torus)
        if cells <= (sampling.MAX_TRANSFORM_CELLS if torus else sampling.MAX_FIT_CELLS):
            parts = _on_common_cells([self.whole(index) for index in indices])
            n_obs = cells - int(np.count_nonzero(np.isnan(parts[0].values)))
            if n_obs == cells or cells <= sampling.MAX_FIT_CELLS:
                return [Problem([part], shape, n_obs, self.setting) for part in parts]
        counts = self._counts(indices[0], sampling.window_shape(shape))
        tiers = [
            _on_common_cells([self._windows(index, tier) for index in indices])
            for tier in sampling.tiers(shape, counts)
        ]
        return [
            Problem(parts, shape, int(counts.sum()), self.setting)
            for parts in zip(*tiers, strict=True)
        ]

    def problem(self, index: Index) -> Problem:
        """The fitting problem of a slice: all of it, or a bounded sample if it is huge."""
        return self.joint_problems([index])[0]

    def transformable(self, index: Index, *, kriged: bool = False) -> Windows:
        """A whole slice, or tiles spread over it if it is too large for one transform."""
        if self.raster.n_cells <= (
            sampling.MAX_FIT_CELLS if kriged else sampling.MAX_TRANSFORM_CELLS
        ):
            return self.whole(index)
        shape = self.raster.grid.shape
        cells, most = sampling.KRIGED_TILES if kriged else sampling.TRANSFORM_TILES
        sides = sampling.window_shape(shape, cells)
        windows = sampling.spread_windows(shape, sides, self._counts(index, sides), most)
        return self._windows(index, Tier(windows, 1, None))


def _on_common_cells(parts: list[Windows]) -> list[Windows]:
    if len(parts) == 1:
        return parts
    missing = np.logical_or.reduce([np.isnan(part.values) for part in parts])
    return [part._replace(values=np.where(missing, np.nan, part.values)) for part in parts]

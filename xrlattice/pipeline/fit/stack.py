"""From a raster and its options to the plain arrays of each slice."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from xrlattice.core.types import Array, Index
from xrlattice.labelled.inputs import options
from xrlattice.labelled.inputs.options import Covariates
from xrlattice.labelled.raster.read import Layer, Raster
from xrlattice.models.families.family import Family
from xrlattice.models.observations.frame import NOISE, UNSCREENED, VALUES, Frame
from xrlattice.models.observations.mean import MeanModel
from xrlattice.models.observations.requirements import require_cells, require_covariates
from xrlattice.models.observations.spec import ModelSpec
from xrlattice.models.observations.transform import IDENTITY
from xrlattice.models.observations.windows import Windows
from xrlattice.single.fitting import pooled
from xrlattice.single.fitting.problem import Problem
from xrlattice.tiling import subsample
from xrlattice.tiling.run import run_job
from xrlattice.tiling.subsample import Tier
from xrlattice.tiling.tiles import Tiling


@dataclasses.dataclass(frozen=True)
class RasterStack:
    """A `RasterStack` holds a raster with its mean model and covariates.

    By default the trend is centred on the raster.
    """

    raster: Raster
    covariates: dict[str, Layer]
    spec: ModelSpec
    trend_origin: Array | None = None

    @classmethod
    def of(cls, raster: Raster, trend: str | None, covariates: Covariates) -> RasterStack:
        layers = options.read_covariates(raster, covariates)
        return cls(raster, layers, options.spec_of(raster, trend, list(layers)))

    def for_families(self, families: Sequence[Family]) -> RasterStack:
        """Return the stack, set to be fitted on contrasts if any family is intrinsic.

        Only that likelihood then serves them all.
        """
        mean = self.spec.mean
        if not any(family._is_intrinsic() for family in families):
            return self
        mean = MeanModel(False, mean.exponents, mean.regressor_names, contrasts=True)
        return dataclasses.replace(self, spec=dataclasses.replace(self.spec, mean=mean))

    @property
    def origin(self) -> Array:
        centre = np.array([axis.centre for axis in self.raster.grid.axes])
        return centre if self.trend_origin is None else self.trend_origin

    @property
    def frame(self) -> Frame:
        axes = self.raster.grid.axes
        return Frame(
            self.raster.grid.shape,
            tuple(axis.stored_start for axis in axes),
            tuple(axis.stored_step for axis in axes),
            tuple(axis.cyclic for axis in axes),
            self.spec,
        )

    @property
    def layers(self) -> dict[str, Layer]:
        """The data and the covariates, by the names that `Frame` knows."""
        named = zip(self.spec.mean.covariates, self.covariates.values(), strict=True)
        return {VALUES: self.raster.values, **dict(named)}

    @property
    def noise_layers(self) -> dict[str, Layer]:
        """The layer of the noise variances, if they are known."""
        return {} if self.raster.noise is None else {NOISE: self.raster.noise}

    @property
    def raw_layers(self) -> dict[str, Layer]:
        """The `layers` with the data in its own units, for a job that returns it bit for bit."""
        layers, whole = {VALUES: self.raster.transformed(IDENTITY).values}, self.raster.unscreened
        return self.layers | layers | ({} if whole is None else {UNSCREENED: whole})

    def telling_patches(self, cells: int, slices: int) -> list[Windows]:
        """Return a patch of about so many `cells` from each of up to so many `slices`.

        The slices are spread over the stack. The patches with most observed cells to hide come
        first.
        """
        raster, best = self.raster, []
        windows = subsample.candidate_windows(raster.grid.shape, cells)
        for index in list(raster.indices())[:: -(-raster.n_slices // slices)]:
            candidates = [
                self._windows(index, Tier([tuple(slice(*s) for s in w)], 1, None)) for w in windows
            ]
            best.append(
                candidates[subsample.most_telling([patch.values for patch in candidates])[0]]
            )
        return [best[k] for k in subsample.most_telling([patch.values for patch in best])]

    def require_covariates(self) -> None:
        """Refuse a covariate that is missing at observed cells, before any tile is fitted."""
        (_, data), *covariates = self.layers.items()
        for index, (name, layer) in itertools.product(self.raster.indices(), covariates):
            whole = [slice(None)] * len(self.raster.grid.shape)
            values, regressor = (
                source.decoder(source.stored_window(index, whole)) for source in (data, layer)
            )
            require_covariates([regressor], [name], ~np.isnan(values))

    def whole(self, index: Index) -> Windows:
        return self._windows(index, Tier([(slice(None),) * len(self.raster.grid.shape)], 1, None))

    def _windows(self, index: Index, tier: Tier) -> Windows:
        """Read the windows of a tier, which are slices of the oriented grid."""
        frame, grid = self.frame, self.raster.grid
        cells = [
            [
                range(n)[flip][part][flip]
                for n, flip, part in zip(grid.shape, grid.flips, w, strict=True)
            ]
            for w in tier.windows
        ]
        stored = [[slice(r.start, r.stop, r.step) for r in window] for window in cells]
        # The checks of nodata look at neighbouring cells.
        layers = {
            name: (layer.decode if tier.stride == 1 else layer.decode_quietly)(
                layer.stored_windows(index, stored)
            )
            for name, layer in (self.layers | self.noise_layers).items()
        }
        parts = [
            frame.window(
                {k: v[i] for k, v in layers.items()}, list(map(np.array, window)), self.origin
            )
            for i, window in enumerate(cells)
        ]
        values, regressors = parts[0].values, parts[0].regressors
        if len(parts) > 1:
            values = np.concatenate([part.values for part in parts])
            regressors = list(map(np.stack, zip(*(p.regressors for p in parts), strict=True)))
        axes = zip(self.spec.torus, values.shape[1:], grid.shape, strict=True)
        wraps = tuple(torus and n * tier.stride == whole for torus, n, whole in axes)
        noise = np.concatenate([p.noise for p in parts]) if self.raster.noise else None
        return Windows(values, regressors, wraps, tier.stride, tier.below, noise)

    def _counts(self, index: Index, sides: Sequence[int]) -> Array:
        """Return the number of observed cells in each block of `sides` of the oriented grid."""
        raster, layer = self.raster, self.raster.values
        oriented = {VALUES: Layer(layer.slice_at(index)[raster.grid.flips], layer.decoder)}
        job = subsample.CountCells(Tiling.of_blocks(raster.grid.shape, sides))
        counts = np.asarray(run_job(job, oriented, lazy=raster.lazy)["observed"], int)
        require_cells(counts.sum(), 1)
        return counts

    def joint_problems(self, indices: Sequence[Index]) -> list[Problem]:
        """Return the fitting problems of several slices, on the cells that all of them observe."""
        shape, cells = self.raster.grid.shape, self.raster.n_cells
        torus = all(self.spec.torus)
        if cells <= (subsample.MAX_TRANSFORM_CELLS if torus else subsample.MAX_FIT_CELLS):
            parts = _on_common_cells([self.whole(index) for index in indices])
            n_obs = cells - int(np.count_nonzero(np.isnan(parts[0].values)))
            if n_obs == cells or cells <= subsample.MAX_FIT_CELLS:
                many = self.raster.n_slices >= pooled.MIN_UNITS
                return [Problem([p], shape, n_obs, self.spec, one_of_many=many) for p in parts]
        counts = self._counts(indices[0], subsample.window_shape(shape))
        tiers = [
            _on_common_cells([self._windows(index, tier) for index in indices])
            for tier in subsample.tiers(shape, counts)
        ]
        return [
            Problem(parts, shape, int(counts.sum()), self.spec)
            for parts in zip(*tiers, strict=True)
        ]

    def problem(self, index: Index) -> Problem:
        """Return the fitting problem of a slice: all of it, or a bounded sample if it is huge."""
        return self.joint_problems([index])[0]

    def transformable(self, index: Index, *, kriged: bool = False) -> Windows:
        """Return a whole slice, or tiles spread over it if it is too large for one transform."""
        if self.raster.n_cells <= (
            subsample.MAX_FIT_CELLS if kriged else subsample.MAX_TRANSFORM_CELLS
        ):
            return self.whole(index)
        shape = self.raster.grid.shape
        cells, most = subsample.KRIGED_TILES if kriged else subsample.TRANSFORM_TILES
        sides = subsample.window_shape(shape, cells)
        windows = subsample.spread_windows(shape, sides, self._counts(index, sides), most)
        return self._windows(index, Tier(windows, 1, None))


def _on_common_cells(parts: list[Windows]) -> list[Windows]:
    if len(parts) == 1:
        return parts
    missing = np.logical_or.reduce([np.isnan(part.values) for part in parts])
    return [part._replace(values=np.where(missing, np.nan, part.values)) for part in parts]

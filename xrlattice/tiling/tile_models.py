"""The models of one slice, tile by tile."""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy

from xrlattice.core.exceptions import Status, has_model
from xrlattice.core.types import Array, Index
from xrlattice.families.family import Family
from xrlattice.kriging.solver import FieldModel
from xrlattice.observations.mean import MeanModel


@dataclasses.dataclass(frozen=True)
class TileModels:
    """Parameters over (*tiles, parameter). Without `covariance` they leave the mean open.

    `donors` gives for each tile the index of the nearest that has a fit. The `typical` tile is
    the one of median roughness.
    """

    family: Family
    mean: MeanModel
    params: Array
    origins: Array
    covariance: Array | None = None
    donors: Array | None = None
    typical: Index = ()

    @classmethod
    def fitted(
        cls,
        family: Family,
        mean: MeanModel,
        params: Array,
        origins: Array,
        status: Array,
        roughness: Array,
        covariance: Array | None,
    ) -> TileModels | Status:
        """From the columns of a `Fit`; the reason instead, if no tile has a model."""
        lacking = ~has_model(status)
        if lacking.all():
            return Status(status.max())
        donors = scipy.ndimage.distance_transform_edt(
            lacking, return_distances=False, return_indices=True
        )
        usable = np.argwhere(~lacking)
        typical = tuple(usable[np.argsort(roughness[~lacking], kind="stable")[len(usable) // 2]])
        covariance = np.zeros((*status.shape, 0, 0)) if covariance is None else covariance
        return cls(family, mean, params, origins, covariance, donors, typical)

    def at(self, tile: Index) -> tuple[FieldModel, Array]:
        """A tile's model and the origin of its trend. A borrowed model finds its own level."""
        tile = tuple(min(i, n - 1) for i, n in zip(tile, self.params.shape, strict=False))
        ndim = len(tile)
        if self.covariance is None or self.donors is None:
            density = self.family._density(ndim, self.params[tile])
            return FieldModel(density, self.mean), self.origins[tile]
        donor = tuple(axis[tile] for axis in self.donors)
        model = FieldModel.from_row(
            self.family, ndim, self.mean, self.params[donor], self.covariance[donor]
        )
        return dataclasses.replace(model, relevel=donor != tile), self.origins[donor]

    @property
    def knows_mean(self) -> bool:
        return self.covariance is not None

    @property
    def tiled(self) -> bool:
        return self.params[..., 0].size > 1

    def with_mean_of(self, model: FieldModel) -> TileModels | Status:
        """A single model, with the mean that a prior has fixed."""
        assert model.coefficients is not None
        assert model.covariance is not None
        blank = np.zeros(self.params.shape[:-1])
        params = np.append(self.params, model.coefficients).reshape(*blank.shape, -1)
        return TileModels.fitted(
            self.family,
            self.mean,
            params,
            self.origins,
            blank,
            blank,
            model.covariance[*[None] * blank.ndim],
        )

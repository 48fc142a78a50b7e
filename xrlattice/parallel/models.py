"""The models of one slice, tile by tile."""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy

from xrlattice.families.base import Array, Family
from xrlattice.numerics.kriging import Prior
from xrlattice.numerics.mean import MeanModel
from xrlattice.numerics.status import Status, has_model
from xrlattice.parallel.tiles import Index


@dataclasses.dataclass(frozen=True)
class Models:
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
    ) -> Models | Status:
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

    def at(self, tile: Index) -> tuple[Prior, Array]:
        """A tile's model and the origin of its trend. A borrowed model finds its own level."""
        tile = tuple(min(i, n - 1) for i, n in zip(tile, self.params.shape, strict=False))
        ndim = len(tile)
        if self.covariance is None or self.donors is None:
            density = self.family._density(ndim, self.params[tile])
            return Prior(density, self.mean), self.origins[tile]
        donor = tuple(axis[tile] for axis in self.donors)
        prior = Prior.from_row(
            self.family, ndim, self.mean, self.params[donor], self.covariance[donor]
        )
        return dataclasses.replace(prior, relevel=donor != tile), self.origins[donor]

    @property
    def knows_mean(self) -> bool:
        return self.covariance is not None

    @property
    def tiled(self) -> bool:
        return self.params[..., 0].size > 1

    def with_mean_of(self, prior: Prior) -> Models | Status:
        """A single model, with the mean that a prior has fixed."""
        assert prior.coefficients is not None
        assert prior.covariance is not None
        blank = np.zeros(self.params.shape[:-1])
        params = np.append(self.params, prior.coefficients).reshape(*blank.shape, -1)
        return Models.fitted(
            self.family,
            self.mean,
            params,
            self.origins,
            blank,
            blank,
            prior.covariance[*[None] * blank.ndim],
        )

"""The models of one slice, tile by tile."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from xrlattice.core.exceptions import Status, has_model
from xrlattice.core.types import Array, Index
from xrlattice.models.families.family import Family
from xrlattice.models.observations.mean import MeanModel
from xrlattice.single.kriging.broad_scales import most_typical
from xrlattice.single.kriging.field_model import FieldModel, KnownMean

COLUMNS = ("params", "trend_origin", "status", "n_obs", "mean_covariance")
# So many of the better observed tiles are compared, to find the typical one.
_COMPARED = 64


@dataclasses.dataclass(frozen=True)
class TileModels:
    """The parameters of one slice over (*tiles, parameter), and the `origins` of their trends.

    The parameters of a `Fit` end with those of the mean, whose errors have the `covariance`.
    `donors` then gives for each tile the index of the nearest that has a fit, and the `typical`
    tile is the one whose spectrum is most like the mean of all. A `Model` leaves the mean open,
    unless an overview has `found` it.
    """

    family: Family
    mean: MeanModel
    params: Array
    origins: Array
    covariance: Array | None = None
    donors: Array | None = None
    typical: Index = ()
    found: KnownMean | None = None

    @classmethod
    def fitted(
        cls, family: Family, mean: MeanModel, order: Sequence[Array], *columns: Array | None
    ) -> TileModels | Status:
        """Build the models from the `COLUMNS` of a `Fit`, with tiles in this `order` on each dim.

        If no tile has a model, return the status that says why instead.
        """
        chosen: list[Any] = [None if c is None else np.asarray(c)[np.ix_(*order)] for c in columns]
        params, origins, status, counts, covariance = chosen
        lacking = ~has_model(status)
        if lacking.all():
            return Status(status.max())
        donors = scipy.ndimage.distance_transform_edt(
            lacking, return_distances=False, return_indices=True
        )
        usable = np.argwhere(~lacking & (counts >= np.median(counts[~lacking]) / 2))
        usable = usable[np.unique(np.linspace(0, len(usable) - 1, _COMPARED).astype(int))]
        family_params = params[*usable.T, : params.shape[-1] - len(mean.names)]
        spectra = (
            [family._density(status.ndim, row) for row in family_params]
            if len(family_params) > 1
            else []
        )
        typical = tuple(usable[most_typical(spectra) if spectra else 0])
        covariance = np.zeros((*status.shape, 0, 0)) if covariance is None else covariance
        return cls(family, mean, params, origins, covariance, donors, typical)

    def at(self, tile: Index) -> tuple[FieldModel, Array]:
        """Return a tile's model and the origin of its trend."""
        tile = tuple(min(i, n - 1) for i, n in zip(tile, self.params.shape, strict=False))
        donor = tile if self.donors is None else tuple(axis[tile] for axis in self.donors)
        params, known = self.params[donor], self.found
        if self.covariance is not None:
            params, coefficients = np.split(params, [len(params) - len(self.mean.names)])
            known = KnownMean(coefficients, self.covariance[donor])
        density = self.family._density(len(tile), params)
        return FieldModel.of(density, self.mean, known, borrowed=donor != tile), self.origins[donor]

    @property
    def knows_mean(self) -> bool:
        return self.covariance is not None

    @property
    def tiled(self) -> bool:
        return self.params[..., 0].size > 1

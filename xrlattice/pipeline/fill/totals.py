"""Weighted totals over blocks and zones: what a window adds to them, and to their errors."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.linalg import zone_sums
from xrlattice.core.types import Array
from xrlattice.models.observations.transform import Transform
from xrlattice.pipeline.fill.predictor import Predictor
from xrlattice.pipeline.fill.tasks import Arrays, Cells, Task
from xrlattice.scoring.predictive import moments

DEVIATIONS = ("linear", "rest", "linear_squared", "rest_squared")
"""The further outputs under a transform: sums of two parts of each cell's deviation.

One part is linear in the cell's normal variable, and the other is the rest. Their squares are
summed too.
"""


@dataclasses.dataclass(frozen=True)
class Totals(Task):
    """The task of `aggregate`: each zone's sums of `observed` and `filled` cells, and of weights.

    The error is given by a `variance` and by `terms` errors that are `shared`, as in `ZoneErrors`.
    With a transform those are of the cells' linear parts. `block` has the sides of regular zones.
    """

    transform: Transform
    block: tuple[int, ...] | None = None
    terms: int = 1

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        names = ["n_obs", "weight", "gap_weight", "observed", "filled", "variance"]
        names += DEVIATIONS * (not self.transform.is_identity)
        return dict.fromkeys(names, ()) | {"shared": (self.terms,)}

    def for_mean(self, terms: int) -> Task:
        return dataclasses.replace(self, terms=terms + 2)  # a free constant, and the anchors

    def solve(self, predictor: Predictor, cells: Cells) -> Arrays:
        wanted, ndim = self.wanted(cells), cells.owned.ndim

        def summed(values: Array, power: int = 1) -> Array:
            cover = cells.cover.copy()
            cover.data = cover.data**power
            return zone_sums(cover, values * cells.weights**power, ndim)

        # A zone's errors in this window also go with those of its gaps in the halo.
        touched = zone_sums(cells.cover.T, zone_sums(cells.cover, wanted, ndim), 1) > 0
        gaps = cells.fillable & touched.reshape(wanted.shape)
        filled = predictor.beside_factors(lambda: predictor.prediction)
        share, slopes, deviation_sums = cells.share * wanted, predictor.factors * gaps, {}
        if not self.transform.is_identity:
            scales = predictor.std_errors(gaps)[gaps]
            filled, deviation, linear = spread = np.zeros((3, *gaps.shape))
            spread[:, gaps] = moments(self.transform, predictor.prediction[gaps], scales)
            slopes[gaps] *= linear[gaps] / np.where(scales > 0, scales, 1)
            parts = linear, np.sqrt(np.maximum(deviation**2 - linear**2, 0))
            sums = [summed(share * part**power, power) for power in (1, 2) for part in parts]
            deviation_sums = dict(zip(DEVIATIONS, sums, strict=True))
        weights = slopes * cells.weights
        errors = predictor.zone_errors(cells.cover, gaps, weights, cells.share, self.block)
        seen = cells.owned & cells.observed & ~cells.fillable
        shared = np.zeros((self.terms, *wanted.shape[: wanted.ndim - ndim], cells.cover.shape[0]))
        shared[: len(errors.shared)] = summed(np.where(wanted, errors.shared * share * slopes, 0))
        return deviation_sums | {
            "n_obs": summed(cells.owned & cells.observed & ~cells.distrusted, 0),
            "weight": summed(seen + share),
            "gap_weight": summed(share),
            "observed": summed(np.where(seen, cells.data, 0)),
            "filled": summed(np.where(wanted, share * filled, 0)),
            "variance": errors.variances + np.zeros(shared.shape[1:]),
            "shared": shared,
        }


def _summed(sums: Array, members: Sequence[Array]) -> Array:
    return np.stack([sums[..., group].sum(axis=-1) for group in members], axis=-1)


def over_dates(sums: Any, axis: int, members: Sequence[Array]) -> Any:
    """Add up an output of `Totals` over each group of positions along an axis. It may be lazy.

    A date's variance is its covariance with its whole group, so those add up too.
    """
    variable = xr.Variable([f"dim_{k}" for k in range(sums.ndim)], sums)
    summed = xr.apply_ufunc(
        _summed,
        variable,
        kwargs={"members": members},
        input_core_dims=[[variable.dims[axis]]],
        output_core_dims=[["group"]],
        dask="parallelized",
        output_dtypes=[sums.dtype],
        dask_gufunc_kwargs={"output_sizes": {"group": len(members)}, "allow_rechunk": True},
    )
    return np.moveaxis(summed.data, -1, axis)

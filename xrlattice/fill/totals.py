"""Weighted totals over blocks and zones: what a window adds to them, and to their errors."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy

from xrlattice.core.types import Array
from xrlattice.fill.tasks import (
    Arrays,
    Cells,
    Krige,
    Request,
    Task,
    anchored_system,
    beside_factors,
    gap_variance,
)
from xrlattice.kriging.solver import Kriging
from xrlattice.kriging.variance import kriging_variance
from xrlattice.kriging.zone_variance import aligned_blocks, zone_variances
from xrlattice.observations.transform import IDENTITY, Transform
from xrlattice.scoring.predictive import moments

BY_ZONE = "zone_variance"
MOMENTS = ("observed", "filled", "linear", "rest", "linear_squared", "rest_squared")
# The power of a cell's weight, or of its cover, in the sum of each summand. It is 1 for the others.
POWERS = {"n_obs": 0, "variance": 0, "linear_squared": 2, "rest_squared": 2}


def cover_of(labels: Array) -> Any:
    """The sparse (zone, cell) matrix of the zones that have these labels; NaN is none."""
    cells = np.flatnonzero(~np.isnan(labels))
    names, zones = np.unique(labels.ravel()[cells], return_inverse=True)
    return scipy.sparse.csr_array((np.ones(len(cells)), (zones, cells)), (len(names), labels.size))


def summed(cover: Any, fields: Array) -> Array:
    """From (..., *lattice) to (..., zone). The lattice has as many cells as the cover."""
    rows = fields.reshape(-1, cover.shape[1])
    return np.asarray(cover @ rows.T).T


@dataclasses.dataclass(frozen=True)
class Totals(Task):
    """Arrays from which `summands` gives a zone's total and the error of that.

    They are the `prediction`, the zone's error `variance` spread over its gaps, and `terms` errors
    that are `shared` throughout, and so are summed before they are squared. `n_obs` and `n_gaps`
    count the cells that have a value. The zones are the job's, or else blocks. Zones that may
    overlap have their variances `BY_ZONE` instead. With a `transform`, the errors are those of the
    part of each cell that is linear in its normal variable, and each `cell_variance` is added.
    """

    block: tuple[int, ...] | None
    adaptive: bool = False
    transform: Transform = IDENTITY
    terms: int = 1
    overlapping: bool = False
    summed = True

    @property
    def solved(self) -> tuple[str, ...]:
        optional = {
            "variance": not self.overlapping,
            "cell_variance": not self.transform.is_identity,
        }
        return "prediction", "shared", *(name for name, needed in optional.items() if needed)

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        names = [*self.solved, "n_obs", "n_gaps", "weight"]
        return dict.fromkeys(names, ()) | {"shared": (self.terms,)}

    @property
    def coarse(self) -> Task:
        return Krige()

    def slopes(self, prediction: Array, variance: Array, wanted: Array) -> Array:
        """The mean slope of the way back at each wanted cell."""
        slopes, scale = np.zeros(wanted.shape), np.sqrt(variance[wanted])
        linear = moments(self.transform, prediction[wanted], scale).linear
        slopes[wanted] = linear / np.where(scale > 0, scale, 1)
        return slopes

    def cover(self, request: Request) -> Any:
        """The share of each cell of the window in each zone."""
        if self.block is None:
            return request.cover
        each = zip(request.positions, self.block, strict=True)
        numbers = [np.unique(axis // size, return_inverse=True)[1] for axis, size in each]
        blocks = np.ravel_multi_index(
            np.ix_(*numbers), [axis.max() + 1 for axis in numbers]
        ).ravel()
        return scipy.sparse.csr_array((np.ones(len(blocks)), (blocks, np.arange(len(blocks)))))

    def of_variances(self, variances: Array, cover: Any, shares: Array) -> Arrays:
        """The output that holds these (row, zone) variances. It is 0 where the `shares` are."""
        if self.overlapping:
            return {BY_ZONE: variances}
        each = variances / np.maximum(summed(cover, shares), 1e-300)
        return {"variance": shares * summed(cover.T, each).reshape(shares.shape)}

    def solve(self, system: Kriging, request: Request) -> Arrays:
        anchored, cover = anchored_system(system, request.anchors), self.cover(request)
        share = np.broadcast_to(request.share, system.values.shape)
        own = request.targets & (share > 0)
        touched = summed(cover.T, summed(cover, own) > 0).reshape(share.shape) > 0
        wanted = request.targets & ~anchored.observed & touched
        prediction, factors = beside_factors(self, system, request, lambda: anchored.prediction)
        deviation, found = np.broadcast_to(factors, share.shape), {"prediction": share * prediction}
        if not self.transform.is_identity:
            gaps = own | wanted
            variance = np.where(gaps, gap_variance(system, gaps, request.anchors), 0) * deviation**2
            found["cell_variance"] = share * variance
            deviation = deviation * self.slopes(prediction, variance, gaps)
        numbers = aligned_blocks(request.positions, self.block) if self.block else None
        weights = deviation * request.weights
        variances, of_mean = zone_variances(
            anchored, wanted, cover, share * weights, weights, numbers
        )
        shared = np.zeros((self.terms, *share.shape))
        shared[: len(of_mean)] = of_mean * share * deviation
        if request.anchors is not None:
            # The anchors' own error moves the whole gap together.
            own = wanted & (share > 0)
            beyond = gap_variance(system, own, request.anchors) - kriging_variance(anchored, own)
            shared[-1] = share * deviation * np.sqrt(np.where(own, np.maximum(beyond, 0), 0))
        return {
            **found,
            "shared": shared,
            **self.of_variances(variances[None], cover, share * wanted),
        }

    def with_data(self, solved: Arrays, cells: Cells) -> Arrays:
        # A gap that this window has no share in is not solved, but adds nothing either.
        gaps = cells.fillable & (cells.share > 0)
        counted = {name: np.where(gaps, array, 0) for name, array in solved.items()}
        return counted | {
            "prediction": cells.or_observed(counted["prediction"]),
            "n_obs": cells.own & cells.observed,
            "n_gaps": cells.share * cells.fillable,
            "weight": np.broadcast_to(cells.own * cells.weights, gaps.shape),
        }


def _moments(
    transform: Transform, centre: Array, variance: Array, share: Array
) -> tuple[Array, ...]:
    """The `MOMENTS`, from outputs that have this share of each gap."""
    gaps, out = share > 0, np.zeros((5, *centre.shape))
    share = share[gaps]
    mean, deviation, linear = moments(
        transform, centre[gaps] / share, np.sqrt(variance[gaps] / share)
    )
    rest = np.sqrt(np.maximum(deviation**2 - linear**2, 0))
    out[:, gaps] = share * np.array([mean, linear, rest, linear**2, rest**2])
    return np.where(gaps, 0, centre), *out


def summands(
    outputs: Mapping[str, Any],
    weights: Any,
    transform: Transform,
    cellwise: Callable[..., Any] = lambda function, *arrays: function(*arrays),
) -> dict[str, Any]:
    """From the outputs of `Totals`, the arrays to sum over a zone. They are numpy's or dask's.

    `cellwise` calls a function that gives the `MOMENTS` on arrays of that kind.
    """
    found = {name: outputs[name] for name in ("n_obs", "variance", "shared") if name in outputs}
    found |= {"weight": outputs["n_obs"] + outputs["n_gaps"], "gap_weight": outputs["n_gaps"]}
    if transform.is_identity:
        found["observed"] = outputs["prediction"]
    else:
        arrays = (outputs[name] for name in ("prediction", "cell_variance", "n_gaps"))
        found |= zip(
            MOMENTS, cellwise(functools.partial(_moments, transform), *arrays), strict=True
        )
    if weights is None:
        return found
    return {k: a * weights ** POWERS.get(k, 1) if POWERS.get(k, 1) else a for k, a in found.items()}

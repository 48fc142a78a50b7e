"""Kriging of one window's gaps on a torus: predictions to a tolerance, and their variances."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy

from xrlattice.core.exceptions import SingularModelError
from xrlattice.core.types import Array
from xrlattice.models.covariance.grid import GridCovariance
from xrlattice.single.kriging.embedding import Embedding, embed
from xrlattice.single.kriging.gap_solver import GapSolver, precision_on_torus
from xrlattice.single.vecchia.gap_factor import GapFactor

# The data that is cropped away, and the margin, leave errors of about a tenth of this.
MIN_TOLERANCE = 0.005
# Under a long range the rough mean was off by twice its own rough standard error, or more.
_MEAN_ERRORS = 4
# With more cells than this many for each of the window's, solving for the data is cheaper.
_MAX_GROWTH = 3.0


class GapKriging:
    """`GapKriging` predicts the gaps of one window by the gap solver, for fields of mean zero."""

    def __init__(
        self,
        covariance: GridCovariance,
        observed: Array,
        wanted: Array,
        tolerance: float,
        torus: Embedding,
    ) -> None:
        self._observed, self._tolerance, self._torus = observed, tolerance, torus
        self._factor = GapFactor(covariance, ~torus.placed(observed), torus.depth)
        precision = precision_on_torus(covariance.spectrum, torus.shape)
        self._wanted = torus.placed(wanted)
        self._solver = GapSolver(precision, self._factor, self._wanted)
        # Strides that do not close round a wrapped dim leave errors 13% off in gaps on its seam.
        self.has_variance = not any(
            wraps and size % self._factor.top and not observed.take([0, -1], axis).all()
            for axis, (wraps, size) in enumerate(zip(covariance.wraps, observed.shape, strict=True))
        )

    @classmethod
    def if_suited(
        cls,
        covariance: GridCovariance,
        observed: Array,
        wanted: Array,
        tolerance: float,
        at_any_cost: bool,
        leeway: float = 1.0,
    ) -> GapKriging | None:
        """Return the gap solver for a window, or None if it does not suit.

        It does not where it cannot keep the tolerance, or would cost more than solving for the
        data. A spectrum with zeros has no precision, and in 3-D the margins outweigh the data.
        """
        if tolerance < MIN_TOLERANCE or observed.ndim > 2 or covariance.spectrum.has_zeros:
            return None
        if observed.all() or not observed.any():
            return None
        torus = embed(covariance, observed, wanted, leeway * tolerance)
        if math.prod(torus.shape) > _MAX_GROWTH * observed.size and not at_any_cost:
            return None
        try:
            return cls(covariance, observed, wanted, tolerance, torus)
        except SingularModelError:
            return None

    def _in_window(self, field: Array, out: Array) -> Array:
        out[self._torus.box] = field[self._torus.corner]
        return out

    def predict(self, data: Array) -> tuple[Array, bool]:
        """Return the data with its gaps filled, and whether that is within the tolerance."""
        data = np.where(self._observed, data, 0)
        field, converged = self._solver.solve(self._torus.placed(data), self._tolerance)
        return self._in_window(field, data), converged

    def _leverages(self, uncertainty: Array) -> Array:
        """Return the (term, gap cell) errors caused by (term, cell) fields of the mean's error."""
        factor, fields = self._factor, uncertainty.reshape(-1, *self._observed.shape)
        errors = [
            f.take(factor.cells) - factor.fill(f)[1:] for f in map(self._torus.placed, fields)
        ]
        return np.reshape(errors, (len(fields), len(factor.cells)))

    def _from_mean(self, uncertainty: Array) -> Array:
        return np.asarray((self._leverages(uncertainty) ** 2).sum(axis=0))

    def _at_gaps(self, values: Array) -> Array:
        """Place one value for each gap cell into the window, with 0 at its observed cells."""
        field = np.zeros(self._torus.shape, values.dtype)
        field.reshape(-1)[self._factor.cells] = values
        return self._in_window(field, np.zeros(self._observed.shape, values.dtype))

    def tolerates(self, uncertainty: Array) -> bool:
        """Return whether a rough mean with this `uncertainty` keeps the gaps within tolerance."""
        wanted = self._wanted.take(self._factor.cells)
        shares = self._from_mean(uncertainty) / self._factor.rough_errors[1:] ** 2
        return bool(shares[wanted].sum() <= (self._tolerance / _MEAN_ERRORS) ** 2 * wanted.sum())

    def variance(self, uncertainty: Array) -> Array:
        """Return the kriging variance of each cell of the window, which is 0 if it is observed.

        `uncertainty` has the (term, cell) fields of the mean's error.
        """
        return self._at_gaps(self._factor.variances()[1:] + self._from_mean(uncertainty))

    def zone_variances(
        self, cover: Any, first: Array, second: Array, uncertainty: Array
    ) -> tuple[Array, Array]:
        """Return the same as `zone_variance.zone_variances`, for a cover of gap cells alone."""
        count = len(self._factor.cells)
        ranks = self._at_gaps(np.arange(1, count + 1)).ravel()[cover.indices]
        sums = (
            scipy.sparse.csr_array(
                (cover.data * weights.ravel()[cover.indices], ranks, cover.indptr),
                (cover.shape[0], count + 1),
            )
            for weights in (first, second)
        )
        leverages = list(map(self._at_gaps, self._leverages(uncertainty)))
        return self._factor.covariances(*sums), np.reshape(leverages, (-1, *self._observed.shape))

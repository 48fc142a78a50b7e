"""Kriging of one window's gaps on a torus: predictions to a tolerance, and their variances."""

from __future__ import annotations

import numpy as np

from xrlattice.core.exceptions import SingularModelError
from xrlattice.core.types import Array
from xrlattice.covariance.grid import GridCovariance
from xrlattice.kriging.embedding import Embedding, embed
from xrlattice.kriging.gap_solver import GapSolver, precision_on_torus
from xrlattice.vecchia.gap_factor import GapFactor

# The data that is cropped away, and the margin, leave errors of about a tenth of this.
MIN_TOLERANCE = 0.005


class GapKriging:
    """For fields with a mean of zero."""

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
        self._solver = GapSolver(precision, [self._factor], torus.placed(wanted)[None])
        # Strides that do not close round a wrapped dim leave errors 13% off in gaps on its seam.
        self.has_variance = not any(
            wraps and size % self._factor.top and not observed.take([0, -1], axis).all()
            for axis, (wraps, size) in enumerate(zip(covariance.wraps, observed.shape, strict=True))
        )

    @classmethod
    def if_suited(
        cls, covariance: GridCovariance, observed: Array, wanted: Array, tolerance: float
    ) -> GapKriging | None:
        """None where it cannot keep the tolerance, or would cost more than solving for the data.

        A spectrum with zeros has no precision, and in 3-D the margins outweigh the data.
        """
        if tolerance < MIN_TOLERANCE or observed.ndim > 2 or covariance.spectrum.has_zeros:
            return None
        if observed.all() or not observed.any():
            return None
        torus = embed(covariance, observed, wanted, tolerance)
        try:
            return torus and cls(covariance, observed, wanted, tolerance, torus)
        except SingularModelError:
            return None

    def _in_window(self, field: Array, out: Array) -> Array:
        out[self._torus.box] = field[self._torus.corner]
        return out

    def predict(self, data: Array) -> tuple[Array, bool]:
        """The data with its gaps filled, and whether that is within the tolerance."""
        data = np.where(self._observed, data, 0)
        (field,), converged = self._solver.solve(self._torus.placed(data)[None], self._tolerance)
        return self._in_window(field, data), converged

    def variance(self, uncertainty: Array) -> Array:
        """0 at observed cells. `uncertainty` has the (term, cell) fields of the mean's error."""
        factor, torus, shape = self._factor, self._torus, self._observed.shape
        variances = factor.variances()[1:]
        for term in uncertainty:
            field = torus.placed(term.reshape(shape))
            variances += (field.take(factor.cells) - factor.fill(field)[1:]) ** 2
        field = np.zeros(torus.shape)
        field.reshape(-1)[factor.cells] = variances
        return self._in_window(field, np.zeros(shape))

"""The exact likelihood of a few thousand cells, by dense algebra."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from xrlattice.core.exceptions import SingularModelError
from xrlattice.core.linalg import increment_covariance
from xrlattice.core.types import Array
from xrlattice.models.covariance import quadrature
from xrlattice.models.covariance.lag_table import LagTable
from xrlattice.models.families.density import Density
from xrlattice.single.fitting.likelihoods.base import Derivatives, Kind, Likelihood, Profile
from xrlattice.single.fitting.likelihoods.vecchia import Vecchia

# A step costs the cube of this, and a fit at the limit takes seconds.
MAX_CELLS = 2_500


def pair_lags(points: Array) -> tuple[Sequence[Array], Array]:
    """Return the lags between points along each dim, and each pair's flat index in their grid."""
    lags, index = [], np.zeros((len(points),) * 2, np.int64)
    for column in points.T:
        distinct, inverse = np.unique(column, return_inverse=True)
        steps, table = np.unique(np.subtract.outer(distinct, distinct), return_inverse=True)
        index = index * len(steps) + table.reshape(len(distinct), -1)[inverse][:, inverse]
        lags.append(steps)
    return lags, index


class Dense(Likelihood):
    """The exact likelihood, by a Cholesky factor of the dense covariance matrix.

    It works on the increments over the last cell, and on that cell, so that R(0) cancels nowhere.
    The curvature is borrowed from the Vecchia likelihood, which is close and cheap.
    """

    kind = Kind.exact

    def __init__(self, columns: Array, points: Array, vecchia: Vecchia, *, contrasts: bool) -> None:
        self._vecchia, self._accuracy = vecchia, vecchia.accuracy
        if len(vecchia.periods) < 3:
            self._accuracy = quadrature.precise(2)._replace(
                max_nodes=8 * vecchia.accuracy.max_nodes
            )
        lags, self._index = pair_lags(points)
        self._lag_table = LagTable(lags)
        self.n_used = len(points) - contrasts
        variables = columns.copy()
        variables[:-1] -= columns[-1]
        self._variables = variables[: self.n_used]

    def __call__(self, density: Density) -> tuple[Profile, Derivatives]:
        lapack, size = scipy.linalg.lapack, self.n_used
        sampled = quadrature.sample(density, self._vecchia.periods, self._accuracy)
        gamma, variance = self._lag_table(*sampled)
        # The transpose is in LAPACK's order, which saves a copy.
        matrix = increment_covariance(gamma.take(self._index), float(variance)).T
        factor, failed = lapack.dpotrf(matrix[:size, :size], lower=True, overwrite_a=True)
        if failed:
            raise SingularModelError
        white = lapack.dtrtrs(factor, self._variables, lower=True)[0]
        profile = Profile.of(
            white.T @ white, 2 * np.log(np.diag(factor)).sum(), size, self.solves_for_scale
        )

        def derivatives() -> tuple[Array, Array]:
            pull = lapack.dtrtrs(factor, white @ profile.standardiser, lower=True, trans=1)[0]
            # The lower triangle of K⁻¹ − pull pullᵀ, the derivative in the matrix K.
            lower = lapack.dpotri(factor, lower=True)[0]
            lower = scipy.linalg.blas.dsyr(-1.0, pull, lower=True, a=lower, overwrite_a=True)
            last = len(self._index) - 1
            block = lower[:last, :last]
            on_last = 2 * (block.sum(axis=0) + block.sum(axis=1) - np.diag(block))
            on_variance = 0.0
            if size > last:
                on_last -= 2 * lower[last, :last]
                on_variance = lower[last, last]
            np.fill_diagonal(block, 0)
            on_gamma = np.bincount(self._index[last, :last], on_last, gamma.size)
            on_gamma -= 2 * np.bincount(
                self._index[:last, :last].ravel(), block.T.ravel(), gamma.size
            )
            on_spectrum = self._lag_table.adjoint(
                sampled.rules, on_gamma.reshape(gamma.shape), on_variance
            )
            jacobian = sampled.jacobian(density)
            return (
                jacobian.reshape(len(jacobian), -1) @ on_spectrum.ravel(),
                self._vecchia.curvature(density),
            )

        return profile, derivatives

    def hessian(self, density: Density) -> Array:
        return self._vecchia.hessian(density)

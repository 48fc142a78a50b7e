"""Linear algebra: Gram matrices with columns of any size, sparse factors, conjugate gradients."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy

from xrlattice.core.exceptions import SingularModelError
from xrlattice.core.types import Array


def scaled_inverse(matrix: Array) -> Array:
    """Return the pseudo-inverse of a Gram matrix, taken after scaling its diagonal to one."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    outer = np.outer(scale, scale)
    if len(matrix) < 2:
        return 1 / outer
    return np.linalg.pinv(matrix / outer, hermitian=True, rcond=1e-14) / outer


def scaled_eigh(matrix: Array, ridge: float = 1e-300) -> tuple[Array, Array, Array]:
    """Return the sizes of the columns, and the eigenvalues and vectors with those divided out."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 0) + ridge)
    eigenvalues, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    return scale, np.maximum(eigenvalues, 0), vectors


def square_root(matrix: Array) -> Array:
    """Return a square S such that SᵀS equals `matrix`, and S changes smoothly with it."""
    scale, eigenvalues, vectors = scaled_eigh(matrix)
    return (vectors * np.sqrt(eigenvalues)) @ vectors.T * scale


def fewest_rows(matrix: Array) -> Array:
    """Return as few rows as can have `matrix` for their cross-products."""
    scale = np.sqrt(matrix.diagonal() + 1e-300)
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(matrix / scale / scale[:, None], tol=1e-15)
    out = np.empty((rank, len(matrix)))
    out[:, order - 1] = np.triu(factor[:rank])
    return out * scale


def increment_covariance(gammas: Array, variance: float) -> Array:
    """Turn the matrix of γ between some cells, in place, into a covariance matrix.

    It is that of the others' increments over the last cell, and then of the last cell itself.
    """
    to_last = gammas[-1].copy()
    np.subtract(to_last, gammas, out=gammas)
    gammas += to_last[:, None]
    gammas[-1] = gammas[:, -1] = -to_last
    gammas[-1, -1] = variance
    return gammas


def factorise(matrix: Any, *, symmetric: bool = True) -> tuple[Any, Any]:
    """Return the sparse LU factors of a matrix, and log |det|.

    A `symmetric` matrix is refused unless it is positive definite.
    """
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}} if symmetric else {}
    try:
        factors = scipy.sparse.linalg.splu(
            scipy.sparse.csc_array(matrix), "MMD_AT_PLUS_A", **options
        )
    except RuntimeError as error:
        raise SingularModelError from error
    pivots = factors.U.diagonal()
    if symmetric and not (pivots.real > 0).all():
        raise SingularModelError
    return factors, np.log(pivots if symmetric else np.abs(pivots)).sum()


def conjugate_gradients(
    operator: Callable[[Array], Array], preconditioner: Callable[[Array], Array], residual: Array
) -> Iterator[tuple[Array, float]]:
    """Solve ``operator(x) = residual`` from x = 0, for arrays of any shape.

    Each step updates `residual` in place, and yields x and the squared norm, under the
    preconditioner, of the residual before it. The caller decides when to stop. It ends by itself
    only if that norm, or the operator along the step, is not positive.
    """
    solution, direction, norm = np.zeros_like(residual), np.zeros_like(residual), math.inf
    while True:
        preconditioned = preconditioner(residual)
        norm, before = float(np.vdot(residual, preconditioned)), norm
        direction *= norm / before
        direction += preconditioned
        image = operator(direction)
        curvature = float(np.vdot(direction, image))
        if not (curvature > 0 and norm > 0):
            return
        solution += norm / curvature * direction
        residual -= norm / curvature * image
        yield solution, norm


def zone_sums(cover: Any, fields: Array, ndim: int) -> Array:
    """Sum fields over zones, from (..., *lattice) to (..., zone).

    `cover` is the sparse (zone, cell) matrix of weights.
    """
    sums = cover @ fields.reshape(math.prod(fields.shape[:-ndim]), cover.shape[1]).T
    return np.asarray(sums.T).reshape(*fields.shape[:-ndim], cover.shape[0])

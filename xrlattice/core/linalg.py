"""Inverses and roots of Gram matrices whose columns may differ widely in size."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from xrlattice.core.exceptions import SingularModelError
from xrlattice.core.types import Array


def scaled_inverse(matrix: Array) -> Array:
    """The pseudo-inverse."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    outer = np.outer(scale, scale)
    if len(matrix) < 2:
        return 1 / outer
    return np.linalg.pinv(matrix / outer, hermitian=True, rcond=1e-14) / outer


def scaled_eigh(matrix: Array, ridge: float = 1e-300) -> tuple[Array, Array, Array]:
    """The sizes of the columns, and the eigenvalues and vectors once those are divided out."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 0) + ridge)
    eigenvalues, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    return scale, np.maximum(eigenvalues, 0), vectors


def square_root(matrix: Array) -> Array:
    """A square S, with SᵀS equal to `matrix`, that changes smoothly with it."""
    scale, eigenvalues, vectors = scaled_eigh(matrix)
    return (vectors * np.sqrt(eigenvalues)) @ vectors.T * scale


def fewest_rows(matrix: Array) -> Array:
    """As few rows as can have `matrix` for their cross-products."""
    scale, eigenvalues, vectors = scaled_eigh(matrix)
    keep = eigenvalues > 1e-15 * eigenvalues[-1]
    return (vectors[:, keep] * np.sqrt(eigenvalues[keep])).T * scale


def factorise(matrix: Any, *, symmetric: bool = True) -> tuple[Any, Any]:
    """The factors and log |det|. A `symmetric` matrix is refused unless it is positive definite."""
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

"""Sparse LU factors, for their log-determinants."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from xrlattice.numerics.status import SingularModelError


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

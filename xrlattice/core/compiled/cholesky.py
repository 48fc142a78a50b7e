"""Cholesky factors of the small matrices of a neighbourhood, in float64 or in lanes."""

from __future__ import annotations

import math

import numpy as np

from xrlattice.core.compiled.jit import inner
from xrlattice.core.types import Array


@inner
def factor(matrix: Array, size: int, rows: int) -> None:
    """Overwrite the leading `size` rows with their factor L, and each later row r with L⁻¹r.

    The diagonal holds 1 / L[j, j]. Rows go four at a time, so `matrix` needs three spare ones.
    If the matrix is not positive definite, the factor is not finite from some column on.
    """
    for i in range(0, rows, 4):
        a, b, c, d = matrix[i], matrix[i + 1], matrix[i + 2], matrix[i + 3]
        # Most of the work goes two columns at a time, which keeps eight sums in registers.
        paired = min(i, size) // 2 * 2
        for j in range(0, paired, 2):
            p, q = matrix[j], matrix[j + 1]
            ap = bp = cp = dp = aq = bq = cq = dq = 0.0
            for k in range(np.uint64(j)):
                ap, aq = ap + a[k] * p[k], aq + a[k] * q[k]
                bp, bq = bp + b[k] * p[k], bq + b[k] * q[k]
                cp, cq = cp + c[k] * p[k], cq + c[k] * q[k]
                dp, dq = dp + d[k] * p[k], dq + d[k] * q[k]
            first, link, second = p[j], q[j], q[j + 1]
            ap, bp = (a[j] - ap) * first, (b[j] - bp) * first
            cp, dp = (c[j] - cp) * first, (d[j] - dp) * first
            a[j], a[j + 1] = ap, (a[j + 1] - aq - ap * link) * second
            b[j], b[j + 1] = bp, (b[j + 1] - bq - bp * link) * second
            c[j], c[j + 1] = cp, (c[j + 1] - cq - cp * link) * second
            d[j], d[j + 1] = dp, (d[j + 1] - dq - dp * link) * second
        for j in range(paired, min(i + 4, size)):
            pivot = matrix[j]
            sa = sb = sc = sd = 0.0
            for k in range(np.uint64(j)):
                sa += a[k] * pivot[k]
                sb += b[k] * pivot[k]
                sc += c[k] * pivot[k]
                sd += d[k] * pivot[k]
            sa, sb, sc, sd = a[j] - sa, b[j] - sb, c[j] - sc, d[j] - sd
            inverse = pivot[j]
            if j >= i:
                square = sa if j == i else sb if j == i + 1 else sc if j == i + 2 else sd
                inverse = 1 / math.sqrt(square)
            a[j], b[j], c[j], d[j] = sa * inverse, sb * inverse, sc * inverse, sd * inverse
            pivot[j] = inverse


@inner
def dot(first: Array, second: Array, size: int) -> float:
    total = 0.0
    for i in range(np.uint64(size)):
        total += first[i] * second[i]
    return total


@inner
def solve_lower(matrix: Array, size: int, vector: Array) -> None:
    """Overwrite `vector` with L⁻¹ vector."""
    for j in range(size):
        vector[j] = (vector[j] - dot(matrix[j], vector, j)) * matrix[j, j]


@inner
def solve_upper(matrix: Array, size: int, vector: Array) -> None:
    """Overwrite `vector` with L⁻ᵀ vector."""
    for j in range(size - 1, -1, -1):
        row = matrix[j]
        value = vector[j] * row[j]
        vector[j] = value
        for k in range(np.uint64(j)):
            vector[k] -= value * row[k]

"""Gaussian CAR and SAR models on regions, with a sparse proximity matrix W.

With relative variances V, a CAR has the precision V⁻¹(I − ρW) / scale, and a SAR has
(I − ρW)ᵀ V⁻¹ (I − ρW) / scale.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy

from xrlattice.core.exceptions import SingularModelError
from xrlattice.core.linalg import factorise
from xrlattice.core.types import Array
from xrlattice.single.fitting.likelihoods.base import Profile

# ARPACK needs more rows than it keeps vectors, and a small dense problem is as quick.
_DENSE_EIGENVALUES = 400
# ρ stays this far inside its range, at whose ends the log-determinant is infinite.
_EDGE = 1e-8


def proximity_matrix(weights: Any, size: int) -> Any:
    """Check the weights between `size` regions, and return a sparse copy of them."""
    weights = getattr(weights, "sparse", weights)  # libpysal's weights
    matrix = weights if scipy.sparse.issparse(weights) else np.asarray(weights, float)
    if matrix.shape != (size, size):
        raise ValueError(
            f"The weights have the shape {matrix.shape}, and there are {size} regions. Pass a "
            f"{size} × {size} matrix."
        )
    matrix = scipy.sparse.csr_array(matrix, dtype=float, copy=True)
    matrix.eliminate_zeros()
    if not matrix.nnz or not np.isfinite(matrix.data).all():
        raise ValueError("The weights must be finite, and not all zero.")
    if matrix.diagonal().any():
        raise ValueError(
            f"Region {np.flatnonzero(matrix.diagonal())[0]} is its own neighbour. Set the diagonal "
            "of the weights to 0."
        )
    return matrix


def _asymmetry(weights: Any, variances: Array) -> tuple[int, int] | None:
    """Return a pair for which w_ij / v_i differs from w_ji / v_j, or None if there is none."""
    scaled = scipy.sparse.diags_array(1 / variances) @ weights
    excess = (abs(scaled - scaled.T) - 1e-6 * (abs(scaled) + abs(scaled.T))).tocoo()
    worst = np.argmax(excess.data)
    return (int(excess.row[worst]), int(excess.col[worst])) if excess.data[worst] > 0 else None


def _balancing_variances(weights: Any) -> Array | None:
    """Return variances v under which w_ij / v_i is symmetric, or None if there are none.

    For binary neighbours whose rows are standardised, they are 1 / degree.
    """
    size = weights.shape[0]
    largest = abs(weights).max(axis=1).toarray().ravel()
    for variances in (np.where(largest > 0, largest, 1), np.ones(size)):
        if _asymmetry(weights, variances) is None:
            return variances
    if ((weights != 0) != (weights.T != 0)).nnz or (weights * weights.T).min() < 0:
        return None
    # v_i / v_j = w_ij / w_ji along a spanning tree of each connected part.
    variances, labels = np.ones(size), scipy.sparse.csgraph.connected_components(weights)[1]
    for root in np.unique(labels, return_index=True)[1]:
        order, parents = scipy.sparse.csgraph.breadth_first_order(weights, root)
        if len(order) > 1:
            children = order[1:]
            ratios = weights[children, parents[children]] / weights[parents[children], children]
            for child, ratio in zip(children, ratios, strict=True):
                variances[child] = variances[parents[child]] * ratio
            variances[order] *= (largest[order] / variances[order]).max()
    return variances if _asymmetry(weights, variances) is None else None


class RegionModel:
    """A CAR or SAR model on given weights, ready to be fitted to any data."""

    def __init__(self, weights: Any, kind: str, variances: Array | None) -> None:
        self.weights, self.kind, size = weights, kind, weights.shape[0]
        sums = weights.sum(axis=1)
        balancing = _balancing_variances(weights)
        if variances is None:
            standardised = kind == "car" and np.allclose(sums[sums != 0], 1, atol=1e-6)
            variances = balancing if standardised and balancing is not None else np.ones(size)
        if kind == "car" and (pair := _asymmetry(weights, variances)):
            i, j = pair
            raise ValueError(
                "These weights give a CAR no joint distribution: w[i, j] / v[i] must be "
                f"symmetric, but it is {weights[i, j] / variances[i]:.4g} for regions {i} and {j}, "
                f"and {weights[j, i] / variances[j]:.4g} the other way. Symmetrise the weights, "
                "pass matching variances=, or use kind='sar'."
            )
        self.variances, self._symmetric = variances, balancing is not None
        self._similar = weights
        if balancing is not None:
            roots = np.sqrt(balancing)
            self._similar = (
                scipy.sparse.diags_array(1 / roots) @ weights @ scipy.sparse.diags_array(roots)
            )

    def profile(self, rho: float, columns: Array) -> Profile:
        """Return the profile at ρ, for the (region, column) array of data and regressors."""
        size = len(columns)
        log_determinant = factorise(
            scipy.sparse.eye_array(size) - rho * self._similar, symmetric=self._symmetric
        )[1]
        filtered = columns - rho * (self.weights @ columns)
        products = (filtered if self.kind == "sar" else columns).T @ (
            filtered / self.variances[:, None]
        )
        times = 2 if self.kind == "sar" else 1
        return Profile.of(
            (products + products.T) / 2,
            np.log(self.variances).sum() - times * log_determinant,
            size,
        )

    def _deviance(self, rho: float, columns: Array) -> float:
        try:
            return self.profile(rho, columns).deviance
        except SingularModelError:
            return 1e30

    def _widest_range(self, safe: float) -> tuple[float, float]:
        """Return the range of ρ, which lies between the reciprocals of W's extreme eigenvalues."""
        matrix, start = self._similar, np.cos(np.arange(self._similar.shape[0]))
        if matrix.shape[0] <= _DENSE_EIGENVALUES:
            values = np.linalg.eigvals(matrix.toarray()).real
        elif self._symmetric:
            values = scipy.sparse.linalg.eigsh(matrix, 2, which="BE", v0=start, tol=1e-7)[0]
        else:
            values = np.array(
                [
                    scipy.sparse.linalg.eigs(matrix, 1, which=end, v0=start, tol=1e-7)[0][0].real
                    for end in ("SR", "LR")
                ]
            )
        return 1 / min(values.min(), -1e-3 / safe), 1 / max(values.max(), 1e-3 / safe)

    def _minimum(self, columns: Array, low: float, high: float) -> float:
        bounds = (low * (1 - _EDGE), high * (1 - _EDGE))
        return float(
            scipy.optimize.minimize_scalar(
                self._deviance, bounds=bounds, args=(columns,), options={"xatol": _EDGE * high}
            ).x
        )

    def fit(self, columns: Array) -> tuple[float, Profile, Array]:
        """Return the best ρ, the profile there, and the standard errors of ρ and of the scale."""
        # Any norm of W bounds its eigenvalues, which are dear, and only needed if ρ gets that far.
        safe = 1 / min(abs(self.weights).sum(axis=axis).max() for axis in (0, 1))
        low, high = -safe, safe
        rho = self._minimum(columns, low, high)
        if abs(rho) > 0.999 * safe:
            low, high = self._widest_range(safe)
            rho = self._minimum(columns, low, high)
        best, step = self.profile(rho, columns), min(1e-3 * safe, (high - rho) / 4, (rho - low) / 4)
        below, above = (self.profile(rho + sign * step, columns) for sign in (-1, 1))
        curvature = (below.deviance - 2 * best.deviance + above.deviance) / step**2
        of_rho = 2 / curvature if curvature > 0 and step > 10 * _EDGE * safe else math.nan
        slope = (above.multiplier - below.multiplier) / (2 * step)
        of_scale = 2 * best.multiplier**2 / len(columns) + slope**2 * np.nan_to_num(of_rho)
        return rho, best, np.sqrt([of_rho, of_scale])

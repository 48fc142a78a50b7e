"""The exact likelihood of a CAR on a finite grid: zero outside it, or reflected at its edges."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from xrlattice.core.linalg import factorise
from xrlattice.core.resources import require_memory
from xrlattice.core.types import Array
from xrlattice.models.families.density import Density
from xrlattice.models.families.lags import both_signs
from xrlattice.models.families.rational_density import RationalDensity
from xrlattice.models.families.stencil import Layout
from xrlattice.single.fitting.likelihoods.base import Derivatives, Kind, Likelihood, Profile

# The step is so small that its square vanishes beside any value.
_COMPLEX_STEP = 1e-30


def _shift(size: int, step: int, boundary: str) -> Any:
    """Return the sparse matrix that reads each cell's neighbour `step` cells on."""
    rows, columns = np.arange(size), np.arange(size) + step
    if boundary == "torus":
        columns %= size
    elif boundary == "neumann":
        columns = np.minimum(columns % (2 * size), 2 * size - 1 - columns % (2 * size))
    inside = (columns >= 0) & (columns < size)
    return scipy.sparse.csr_array(
        (np.ones(inside.sum()), (rows[inside], columns[inside])), (size, size)
    )


def _frequencies(size: int, boundary: str) -> Array:
    """Return the frequencies of the sine, cosine or Fourier transform that suits the boundary."""
    steps = np.arange(size)
    if boundary == "dirichlet":
        return np.pi * (steps + 1) / (size + 1)
    return np.pi * steps / size * (2 if boundary == "torus" else 1)


class _Neighbours:
    """The matrix of neighbours of each group of lags, and what the likelihood needs of it."""

    def __init__(
        self,
        layout: Layout,
        boundary: Sequence[str],
        shape: Sequence[int],
        columns: Array,
        gaps: Array,
    ) -> None:
        self.matrices = []
        for group in layout.groups:
            total = sum(
                functools.reduce(scipy.sparse.kron, map(_shift, shape, lag, boundary))
                for lag in both_signs(group)
            )
            # Reflection keeps a stencil symmetric only if its mirror images share coefficients.
            self.matrices.append(scipy.sparse.csr_array((total + total.T) / 2))
        images = [matrix @ columns for matrix in self.matrices]
        self.products = [columns.T @ image for image in images]
        self.into_gaps = [image[gaps] for image in images]
        self.among_gaps = [matrix[gaps][:, gaps] for matrix in self.matrices]

        axes = [_frequencies(*pair) for pair in zip(shape, boundary, strict=True)]
        waves = [
            2 * math.prod(np.cos(u * axis) for u, axis in zip(lag, np.ix_(*axes), strict=True))
            for lag in layout.lags
        ]
        finite = [k for k, kind in enumerate(boundary) if kind != "torus"]
        mirrored = all(map(_reflects, layout.groups))
        short = all(
            boundary[k] == "neumann" or np.abs(layout.lags[:, k]).max(initial=0) <= 1
            for k in finite
        )
        self.eigenvalues = (
            layout.members.T @ np.reshape(waves, (len(waves), len(columns)))
            if mirrored and short
            else None
        )


def _reflects(group: Sequence[Sequence[int]]) -> bool:
    """Return whether a group holds every mirror image of its lags."""
    shapes = {tuple(np.abs(lag)) for lag in group}
    return len(group) == sum(2 ** (np.count_nonzero(shape) - 1) for shape in shapes)


def _combination(constant: Any, coefficients: Array, terms: Sequence[Any]) -> Any:
    return sum((c * term for c, term in zip(coefficients, terms, strict=True)), constant)


class FiniteGrid(Likelihood):
    """The exact likelihood of a CAR on a finite grid, with gaps integrated out.

    The precision is (I − Σ α W) / scale. Its determinant comes from sine or cosine transforms where
    they diagonalise every W, and from a sparse factorisation otherwise.
    """

    kind = Kind.exact

    def __init__(self, fields: Array, boundary: Sequence[str], *, constant: bool) -> None:
        observed, self._boundary, self._shape = np.isfinite(fields[0]), boundary, fields.shape[1:]
        columns = np.where(observed, np.insert(fields, 1, 1.0, axis=0) if constant else fields, 0)
        self._columns, self._gaps = columns.reshape(len(columns), -1).T, np.flatnonzero(~observed)
        self._squares = self._columns.T @ self._columns
        self.n_used = int(observed.sum())
        self._neighbours = functools.cache(
            lambda layout: _Neighbours(layout, boundary, self._shape, self._columns, self._gaps)
        )

    def _pieces(self, near: _Neighbours, coefficients: Array) -> tuple[Array, Any]:
        """Return the whitened cross-products and the log-determinant at scale 1.

        Both are analytic in the coefficients, so a complex step gives their derivatives.
        """
        size = len(self._columns)
        if near.eigenvalues is None:
            cross_section = size / max(self._shape)
            require_memory(
                size * (3000 + 60 * cross_section**0.75), f"Factoring {size:,} cells", "Use tiles=."
            )
            log_determinant = -factorise(
                _combination(scipy.sparse.eye_array(size), coefficients, near.matrices)
            )[1]
        else:
            log_determinant = -np.log(1 + coefficients @ near.eigenvalues).sum()
        products = _combination(self._squares, coefficients, near.products)
        if len(self._gaps) and len(coefficients):
            factors, of_gaps = factorise(
                _combination(scipy.sparse.eye_array(len(self._gaps)), coefficients, near.among_gaps)
            )
            into = _combination(0, coefficients, near.into_gaps)
            products = products - into.T @ factors.solve(into)
            log_determinant = log_determinant + of_gaps
        return products, log_determinant

    def __call__(self, density: Density) -> tuple[Profile, Derivatives]:
        assert isinstance(density, RationalDensity)
        stencil, scale = density.a, density.scale
        near = self._neighbours(stencil.layout)
        products, log_determinant = self._pieces(near, stencil.coefficients)
        profile = Profile.of(
            products / scale, log_determinant + self.n_used * math.log(scale), self.n_used
        )

        def derivatives() -> tuple[Array, Array]:
            # A step along the imaginary axis gives each derivative exactly, with no differencing.
            steps = [
                self._pieces(near, stencil.coefficients + 1j * _COMPLEX_STEP * d)
                for d in stencil.chart.T
            ]
            mix = profile.standardiser
            gradient = [(mix @ p @ mix / scale + d).imag / _COMPLEX_STEP for p, d in steps]
            axes = [_frequencies(*pair) for pair in zip(self._shape, self._boundary, strict=True)]
            # Both signs along the other dims, which tell the two diagonals apart.
            jacobian = density.log_jacobian(
                [axes[0], *(np.append(a, -a) for a in axes[1:])]
            ).reshape(len(steps) + 1, -1)
            hessian = jacobian @ jacobian.T * (self.n_used / jacobian.shape[1])
            return np.append(gradient, 0.0), hessian

        return profile, derivatives

"""The regressors of the mean: a polynomial trend and covariates."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from xrlattice.core.exceptions import DataError
from xrlattice.core.types import Array

# Squares of larger values, summed over a raster, overflow float64.
_MAX_MAGNITUDE = 1e140


@dataclasses.dataclass(frozen=True)
class MeanModel:
    """The terms of the mean, with their names.

    They are an optional constant, then monomials in the coordinates, then covariates.
    """

    constant: bool
    exponents: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    contrasts: bool = False
    """True if the constant is left out, and only differences between cells are modelled."""

    @property
    def shift_invariant(self) -> bool:
        """True if adding a number to all the data changes nothing else."""
        return self.constant or self.contrasts

    @property
    def regressor_names(self) -> tuple[str, ...]:
        return self.names[self.constant :]

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.regressor_names[len(self.exponents) :]

    def regressors(self, positions: Sequence[Array], covariates: Sequence[Array]) -> list[Array]:
        """Return each regressor but the constant, broadcastable to the grid of `positions`."""
        grid = np.ix_(*positions)
        monomials = [
            math.prod(axis**power for axis, power in zip(grid, powers, strict=True) if power)
            for powers in self.exponents
        ]
        return [*map(np.asarray, monomials), *covariates]


CONSTANT_MEAN = MeanModel(True, (), ("mean",))


def require_moderate(largest: float) -> None:
    if largest > _MAX_MAGNITUDE:
        raise DataError(
            f"The value {largest:.3g} is too large: its square overflows. Declare it as "
            "nodata if it is a sentinel, or rescale the data."
        )


def thinned(array: Array, most: int = 100_000) -> Array:
    """Return an evenly spaced sample of the entries along the last axis."""
    return array[..., :: (array.shape[-1] // most) | 1]


@dataclasses.dataclass(frozen=True)
class Scaling:
    """Shifts and divisors that bring the data (first) and each regressor to order one."""

    centres: Array
    scales: Array
    constant: bool

    @classmethod
    def of(cls, columns: Array, constant: bool, *, centred: bool = False) -> Scaling:
        """Find the scaling of (column, cell) values at observed cells."""
        require_moderate(np.abs(columns).max())
        centres = np.median(columns[:, :: (columns.shape[1] // 1000) | 1], axis=1) * (
            constant or centred
        )
        scales = np.abs(columns - centres[:, None]).mean(axis=1)
        return cls(centres, np.where(scales > 0, scales, 1.0), constant)

    def apply(self, column: int, values: Array, out: Array | None = None) -> Array:
        out = np.subtract(values, self.centres[column], out=out)
        out /= self.scales[column]
        return out

    def restore(self, coefficients: Array, covariance: Array) -> tuple[Array, Array]:
        """Convert the mean's coefficients and their covariance back to the units of the data."""
        slopes = self.scales[0] / self.scales[1:]
        matrix, shift = np.diag(slopes), np.zeros(len(coefficients))
        if self.constant:
            matrix = np.diag(np.append(self.scales[0], slopes))
            matrix[0, 1:] = -slopes * self.centres[1:]
            shift[0] = self.centres[0]
        return matrix @ coefficients + shift, matrix @ covariance @ matrix.T

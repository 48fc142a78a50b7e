"""A spectral density at given parameter values, with what an optimiser needs to move them."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrlattice.core.types import Array, Axes

# Spectra that span more than twelve decades cannot be kriged accurately in float64.
LOG_DYNAMIC_RANGE = math.log(1e12)
# Where nothing has to be kriged, B need only stay clear of rounding.
_LEAST_NUMERATOR = 1e-6


class Peak(NamedTuple):
    """A frequency where a density is large, and its half-width along each dim (0 at a pole)."""

    frequency: Array
    width: Array


@dataclasses.dataclass(frozen=True)
class Limits:
    """The limits on a fit to a raster whose longest side is `extent`.

    They say how close to zero a fitted stencil may come.
    """

    extent: int
    steepness: float = math.inf
    """The greatest steepness that the spectrum may have, as `covariance.steepness` defines it."""
    factors: int = 1
    """The number of densities that multiply together, and so share the dynamic range."""

    def denominator_floor(self, power: float) -> tuple[float, float]:
        """Return the least value of A, and its derivative with respect to the power."""
        # A range of a few times the raster's size cannot be told from an infinite one.
        by_size = max(1 / (8 * self.extent) ** 2, 1e-12)
        by_range = math.exp(-LOG_DYNAMIC_RANGE / (power * self.factors))
        if by_size >= by_range:
            return by_size, 0.0
        return by_range, by_range * LOG_DYNAMIC_RANGE / (self.factors * power**2)

    @property
    def numerator_floor(self) -> float:
        """The least value of B, whose mean is 1.

        On resampled imagery B would all but vanish along the Nyquist lines, and kriging would take
        hundreds of iterations. This floor costs under 1% of a fill's RMSE there.
        """
        return _LEAST_NUMERATOR if self.steepness == math.inf else 0.005

    @property
    def numerator_floor_at_origin(self) -> float:
        """The least value of B(0).

        Removing the mean empties that frequency, which would reward a dip there.
        """
        return min(max((math.pi / self.extent) ** 2, self.numerator_floor), 0.1)


class Constraints(NamedTuple):
    """Linear bounds ``normals @ step >= -slack`` on a step in a density's local coordinates.

    `slack` also keeps one step modest. `reached` marks the rows that stand at a true limit.
    """

    normals: Array
    slack: Array
    reached: Array

    @classmethod
    def box(cls, size: int, index: int, down: float, up: float, most: float) -> Constraints:
        """Return bounds that let one coordinate fall by `down` and rise by `up`.

        It is the one at `index` among `size` coordinates, and changes by at most `most` a step.
        """
        normals = np.zeros((2, size))
        normals[:, index] = 1, -1
        slack = np.array([down, up])
        return cls(normals, np.clip(slack, 0, most), slack < 1e-9)

    def placed(self, start: int, size: int) -> Constraints:
        """Return the same bounds among `size` coordinates, of which ours begin at `start`."""
        normals = np.zeros((len(self.slack), size))
        normals[:, start : start + self.normals.shape[1]] = self.normals
        return self._replace(normals=normals)

    @classmethod
    def join(cls, parts: Sequence[Constraints]) -> Constraints:
        return cls(*(np.concatenate(column) for column in zip(*parts, strict=True)))


class Spectrum(ABC):
    """An even, non-negative function of frequency: all that kriging and simulation need."""

    ndim: int

    @abstractmethod
    def __call__(self, axes: Axes) -> Array:
        """Return f on the tensor grid of `axes`."""

    def peaks(self) -> list[Peak]:
        """Return the peaks, where quadrature must look closely. One of each pair ±λ is enough."""
        return []

    def denominator(self, axes: Axes) -> Array:
        """Return the autoregressive part of 1 / f, which the Yule-Walker equations apply."""
        return np.ones([len(axis) for axis in axes])

    @property
    def intrinsic(self) -> bool:
        """True if f has a pole at the origin, so that only increments have a variance."""
        return False

    @property
    def has_zeros(self) -> bool:
        return False

    @property
    def nugget(self) -> float:
        """The variance of the white-noise terms."""
        return 0.0


class Density(Spectrum):
    """A family's spectrum at given parameter values, with what an optimiser needs to move them.

    Derivatives and steps are in *local coordinates*, which each density picks so that they stay
    well conditioned near its limits. `chart` maps them to the reported parameters.
    """

    @property
    @abstractmethod
    def values(self) -> Array:
        """The reported parameters, in the order of the family's names."""

    @abstractmethod
    def log_jacobian(self, axes: Axes) -> Array:
        """Return the derivatives of log f, stacked along a new first axis."""

    @abstractmethod
    def chart(self) -> Array:
        """Return the derivatives of `values` (rows) in the local coordinates (columns)."""

    @abstractmethod
    def constraints(self, limits: Limits) -> Constraints:
        """Return the bounds of the valid region, linearised at this density."""

    @abstractmethod
    def moved(self, step: Array, limits: Limits) -> Density:
        """Return the density one step away, pulled back into the valid region."""

    @abstractmethod
    def scaled(self, factor: float) -> Density:
        """Return this density times a positive number."""

    @property
    def unpacked(self) -> Density:
        """The density of its family's own class, if an optimiser has put it in another form."""
        return self

    def aliasing(self, cells: int) -> Array:
        """Return how far each parameter is from a twin that so many cells cannot tell apart.

        The curvature at one optimum knows nothing of such a twin. Most densities have none.
        """
        return np.zeros(len(self.values))

    def at_limit(self, limits: Limits) -> bool:
        """Return whether the density stands at the stationarity limit."""
        return False

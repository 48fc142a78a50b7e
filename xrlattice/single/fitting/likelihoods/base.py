"""What all likelihoods share: the mean and the overall scale are solved for, not searched."""

from __future__ import annotations

import dataclasses
import enum
import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from xrlattice.core.exceptions import SingularModelError
from xrlattice.core.linalg import scaled_inverse
from xrlattice.core.types import Array
from xrlattice.models.families.density import Density


class Kind(enum.IntEnum):
    """The likelihoods, as a saved fit records them."""

    none = -1
    exact = 0
    exact_torus = 1
    vecchia = 2


@dataclasses.dataclass(frozen=True)
class Profile:
    """The best mean coefficients and the best multiplier of a density, and the deviance there."""

    deviance: float
    multiplier: float
    coefficients: Array
    coefficient_covariance: Array

    @classmethod
    def of(
        cls, products: Array, log_determinant: float, count: float, solves_for_scale: bool = True
    ) -> Profile:
        """Solve for the profile from cross-products of the whitened data (first) and regressors.

        Unless it `solves_for_scale`, the multiplier is 1.
        """
        if not (np.isfinite(products).all() and math.isfinite(log_determinant)):
            raise SingularModelError
        covariance = scaled_inverse(products[1:, 1:])
        coefficients = covariance @ products[1:, 0]
        multiplier = (products[0, 0] - coefficients @ products[1:, 0]) / count
        if not multiplier > 0:
            raise SingularModelError
        squares, multiplier = (1, multiplier) if solves_for_scale else (multiplier, 1)
        deviance = count * (math.log(2 * math.pi * multiplier) + squares) + log_determinant
        return cls(float(deviance), float(multiplier), coefficients, multiplier * covariance)

    def without_constant(self) -> Profile:
        return Profile(
            self.deviance,
            self.multiplier,
            self.coefficients[1:],
            self.coefficient_covariance[1:, 1:],
        )

    @property
    def standardiser(self) -> Array:
        """The combination of data and regressors that has the density as its spectrum."""
        return np.append(1.0, -self.coefficients) / math.sqrt(self.multiplier)


Derivatives = Callable[[], tuple[Array, Array]]
"""A function that returns the gradient of the deviance and, roughly, its expected Hessian."""


class Likelihood(ABC):
    """A Gaussian likelihood of fixed data, as a function of the spectral density."""

    kind: Kind
    n_used: int
    solves_for_scale = True
    """Whether the density is known only up to a factor. Noise of a known size settles that."""

    @abstractmethod
    def __call__(self, density: Density) -> tuple[Profile, Derivatives]:
        """Return the profile at a density, and a function that gives the deviance's derivatives."""

    def prepared(self, density: Density) -> Density:
        """Return the density in the form that makes steps on this likelihood fastest."""
        return density.unpacked

    def hessian(self, density: Density) -> Array:
        """Return the expected Hessian of the deviance, accurate enough for standard errors."""
        return self(density)[1]()[1]

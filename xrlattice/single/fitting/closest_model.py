"""The member of a family that is closest to a given spectrum."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xrlattice.core.types import Array, Axes
from xrlattice.models.covariance import quadrature
from xrlattice.models.covariance.lag_table import LagTable, on_plane
from xrlattice.models.families.density import Density, Limits, Peak, Spectrum
from xrlattice.models.families.family import Family
from xrlattice.single.fitting.likelihoods.base import Derivatives, Kind, Likelihood, Profile
from xrlattice.single.fitting.likelihoods.whittle import Whittle
from xrlattice.single.fitting.nested_search import NestedSearch, Stage

# The distances are scaled as deviances of this many cells, to suit the optimiser's tolerances.
_CELLS = 10**6
# No raster limits the range here, so it may be very long.
_LIMITS = Limits(10**5)


class _Quotient(Spectrum):
    """The quotient f / g of a target and a density, whose panels close in on the peaks of both."""

    def __init__(self, target: Spectrum, density: Density) -> None:
        self._target, self._density, self.ndim = target, density, target.ndim

    def __call__(self, axes: Axes) -> Array:
        return self._target(axes) / self._density(axes)

    def peaks(self) -> list[Peak]:
        return [
            Peak(at, np.maximum(width, 1e-7))
            for at, width in self._target.peaks() + self._density.peaks()
        ]


class _Divergence(Likelihood):
    """The deviance that endless data from the target would give: the mean of log g + f / g."""

    kind, n_used = Kind.none, _CELLS

    def __init__(self, target: Spectrum) -> None:
        self._target = target

    def __call__(self, density: Density) -> tuple[Profile, Derivatives]:
        ndim = density.ndim
        sampled = quadrature.sample(
            _Quotient(self._target, density), (None,) * ndim, quadrature.working(ndim)
        )
        weights = [quadrature.nodes_and_weights(rule)[1] for rule in sampled.rules]
        weights[0] = _CELLS * weights[0]
        power = self._target(sampled.axes)
        for weight in np.ix_(*weights):
            power *= weight
        return Whittle(sampled.axes, weights, power[None], None)(density)


class _CorrelationDistance(Likelihood):
    """The distance Σ (r_f − r_g)² / |u| between correlations. The variance sets the scale."""

    kind, n_used = Kind.none, _CELLS

    def __init__(self, target: Spectrum, lags: Sequence[Array]) -> None:
        self._table = LagTable(lags)
        gamma, self._variance = self._table(*on_plane(target))
        distance = np.sqrt(sum(axis**2 for axis in np.ix_(*lags))).ravel()
        self._weights = np.where(distance > 0, _CELLS / np.maximum(distance, 1), 0)
        self._target = gamma.ravel() / self._variance

    def __call__(self, density: Density) -> tuple[Profile, Derivatives]:
        sampled = quadrature.sample(
            density, (None,) * density.ndim, quadrature.working(density.ndim)
        )
        gamma, variance = self._table(*sampled)
        relative_gamma = gamma.ravel() / variance
        error = relative_gamma - self._target

        def derivatives() -> tuple[Array, Array]:
            of_gamma, of_variance = self._table(sampled.rules, sampled.jacobian(density))
            slopes = (
                of_gamma.reshape(len(of_gamma), -1) - np.outer(of_variance, relative_gamma)
            ) / variance
            return 2 * slopes @ (self._weights * error), 2 * (slopes * self._weights) @ slopes.T

        profile = Profile(
            float(self._weights @ error**2),
            float(self._variance / variance),
            np.zeros(0),
            np.zeros((0, 0)),
        )
        return profile, derivatives


def closest(target: Spectrum, family: Family, lags: Sequence[Array] | None) -> Density:
    """Return the member of a family that is closest to the `target`.

    It is found by maximum likelihood or, given `lags`, by matching the correlations there.
    """
    divergence = _Divergence(target)
    stages = [Stage(divergence, 10.0, 30), Stage(divergence, 1e-5)]
    if lags is not None:
        stages.append(Stage(_CorrelationDistance(target, lags), 1e-5))
    optimum = NestedSearch(stages, target.ndim, _LIMITS).fit(family)
    return optimum.density.scaled(optimum.profile.multiplier)

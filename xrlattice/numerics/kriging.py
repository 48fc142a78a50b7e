"""The conditional mean given all observed cells, by preconditioned conjugate gradients."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrlattice.families.base import Array, Family, Spectrum
from xrlattice.numerics.alerts import warn
from xrlattice.numerics.estimate import require_cells
from xrlattice.numerics.grid_covariance import GridCovariance
from xrlattice.numerics.likelihood import scaled_inverse
from xrlattice.numerics.mean import MeanModel, Scaling, require_covariates, require_independent
from xrlattice.numerics.panels import Periods
from xrlattice.numerics.whitener import Whitener

NEIGHBOURS = 24
MAX_ITERATIONS = 300
# The largest misfit left at an observed cell, in standard deviations of a cell given the rest.
TOLERANCE = 1e-4


@dataclasses.dataclass(frozen=True)
class Prior:
    """A model of the data. Without `coefficients`, those of the mean are estimated."""

    spectrum: Spectrum
    mean: MeanModel
    coefficients: Array | None = None
    covariance: Array | None = None

    @classmethod
    def from_row(
        cls, family: Family, ndim: int, mean: MeanModel, params: Array, covariance: Array
    ) -> Prior:
        """From the parameters of one fit."""
        count = len(params) - len(mean.names)
        return cls(family._density(ndim, params[:count]), mean, params[count:], covariance)


class Solution(NamedTuple):
    """The prediction at every cell, the weights Σ⁻¹(x − mean), and the free coefficients."""

    prediction: Array
    weights: Array
    coefficients: Array


class Kriging:
    """One slice or window with its model. Each part is computed when first needed."""

    def __init__(
        self,
        values: Array,
        regressors: Sequence[Array],
        prior: Prior,
        periods: Periods,
        tolerance: float = TOLERANCE,
    ) -> None:
        self._tolerance = tolerance
        self.values, self.regressors, self.prior, self.periods = values, regressors, prior, periods
        self.observed = np.isfinite(values)
        self.n_obs = int(np.count_nonzero(self.observed))

    def with_values(self, values: Array) -> Kriging:
        """The same model with other values and gaps."""
        other = Kriging(values, self.regressors, self.prior, self.periods)
        other.covariance = self.covariance
        return other

    def require_covariates(self, wanted: Array) -> None:
        require_covariates(self.regressors, self.prior.mean.regressor_names, wanted | self.observed)

    @functools.cached_property
    def covariance(self) -> GridCovariance:
        return GridCovariance(self.prior.spectrum, self.values.shape, self.periods)

    @functools.cached_property
    def whitener(self) -> Whitener:
        require_cells(self.n_obs, 1)
        return Whitener(self.covariance, self.observed, NEIGHBOURS)

    @functools.cached_property
    def scaling(self) -> Scaling:
        """Of the regressors whose coefficients are estimated. The data keeps its units."""
        mean, shape = self.prior.mean, self.values.shape
        columns = np.stack(
            [np.broadcast_to(r, shape)[self.observed] for r in [0.0, *self.regressors]]
        )
        scaling = Scaling.of(columns, mean.constant or self.prior.spectrum.intrinsic)
        scaled = (columns[1:] - scaling.centres[1:, None]) / scaling.scales[1:, None]
        require_independent(scaled, mean)
        return scaling

    @functools.cached_property
    def design(self) -> Array:
        """The (term, *grid) regressors whose coefficients are uncertain."""
        self.require_covariates(self.observed)
        prior, columns = self.prior, list(self.regressors)
        if prior.coefficients is None:
            require_cells(self.n_obs, max(len(prior.mean.names), 1))
            columns = [self.scaling.apply(k + 1, column) for k, column in enumerate(columns)]
        if prior.mean.constant or (prior.spectrum.intrinsic and prior.coefficients is None):
            columns.insert(0, np.ones(()))
        design = np.empty((len(columns), *self.values.shape))
        for out, column in zip(design, columns, strict=True):
            out[...] = np.nan_to_num(column)
        return design

    @functools.cached_property
    def _free(self) -> tuple[Array, Array, Array]:
        """The flat regressors X that the solver estimates, QX, and the inverse of XᵀQX."""
        free = self.design
        if self.prior.coefficients is not None:
            free = np.ones((int(self.prior.spectrum.intrinsic), *self.values.shape))
        pulled = np.array([self.whitener.precision_times(x * self.observed) for x in free])
        free, pulled = (a.reshape(len(free), self.values.size) for a in (free, pulled))
        return free, pulled, scaled_inverse(free @ pulled.T)

    @property
    def mean_covariance(self) -> Array:
        """Of the coefficients of `design`."""
        return self._free[2] if self.prior.covariance is None else self.prior.covariance

    def mean_leverage(self) -> Array:
        """By how much estimating the mean lowers each diagonal entry of the precision."""
        _, pulled, inverse = self._free
        return np.einsum("ic,ij,jc->c", pulled, inverse, pulled).reshape(self.values.shape)

    @functools.cached_property
    def _offset(self) -> Array | float:
        """The known mean, or a rough level that keeps rounding errors small."""
        if self.prior.coefficients is not None and not self.prior.spectrum.intrinsic:
            return np.tensordot(self.prior.coefficients, self.design, 1)
        known = (
            0.0
            if self.prior.coefficients is None
            else np.tensordot(self.prior.coefficients, self.design, 1)
        )
        level = self.prior.mean.constant or self.prior.spectrum.intrinsic
        return known + (float(np.mean((self.values - known)[self.observed])) if level else 0.0)

    @functools.cached_property
    def solution(self) -> Solution:
        require_cells(self.n_obs, 1)
        solution = self.solve(self.values - self._offset)
        return solution._replace(prediction=solution.prediction + self._offset)

    def estimated_mean(self) -> tuple[Array, Array]:
        """The estimated coefficients of the mean model, and their covariance."""
        coefficients = self.solution.coefficients.copy()
        coefficients[:1] += self._offset if self.scaling.constant else 0
        coefficients, covariance = self.scaling.restore(coefficients, self.mean_covariance)
        own = slice(len(coefficients) - len(self.prior.mean.names), None)
        return coefficients[own], covariance[own, own]

    @functools.cached_property
    def whitened(self) -> Array:
        """The residuals from the mean, decorrelated and of unit variance. NaN in gaps."""
        free, pulled, inverse = self._free
        residual = np.where(self.observed, self.values - self._offset, 0).ravel()
        residual -= inverse @ (pulled @ residual) @ free
        return self.whitener.whiten(residual.reshape(self.values.shape) * self.observed)

    def solve(self, data: Array) -> Solution:
        """Krige any zero-mean values on the observed cells; the free coefficients are estimated.

        The weights stay orthogonal to the free regressors, so one run gives both.
        """
        shape, seen = self.values.shape, self.observed.ravel()
        free, pulled, inverse = self._free
        level_is_free = len(free) and (self.prior.mean.constant or self.prior.spectrum.intrinsic)
        variance = 0.0 if level_is_free else self.covariance.variance
        target = np.where(seen, data.ravel(), 0)
        size = np.abs(target).max() or 1.0
        target /= size
        prediction, weights, direction = np.zeros((3, len(target)))
        coefficients, energy, tolerance = np.zeros(len(free)), math.inf, math.nan
        for iteration in range(MAX_ITERATIONS + 1):
            residual = (target - prediction) * seen
            if len(free):
                change = inverse @ (pulled @ residual)
                coefficients += change
                prediction += change @ free
                residual = (target - prediction) * seen
            misfit = max(residual.max(), -residual.min())
            if misfit <= tolerance or not misfit or iteration == MAX_ITERATIONS:
                break
            preconditioned = self.whitener.precision_times(residual.reshape(shape)).ravel()
            energy, before = residual @ preconditioned, energy
            if not iteration:
                # Data far from the model's scale is held to its own, as far as float64 allows.
                spread = math.sqrt(abs(energy) / self.n_obs)
                tolerance = (
                    self._tolerance
                    * self.whitener.least_deviation
                    * (min(spread, 1 / size) + 1e-4 * spread)
                    + 1e-14
                )
            direction *= energy / before
            direction += preconditioned
            if len(free):
                direction -= inverse @ (free @ direction) @ pulled
            image = (
                variance * direction.sum() - self.covariance.gamma_times(direction.reshape(shape))
            ).ravel()
            curvature = direction @ image
            if not (curvature > 0 and energy > 0):
                break
            weights += energy / curvature * direction
            prediction += energy / curvature * image
        self.iterations = iteration
        if misfit > 10 * tolerance:
            warn(
                f"Kriging did not converge in {iteration} iterations: it misses the observed cells "
                f"by up to {misfit * size:.3g}, so the filled values may be off by as much or more. "
                "Add a small Noise() term to the model, or lower its power.",
                RuntimeWarning,
            )
        return Solution(
            size * prediction.reshape(shape), size * weights.reshape(shape), size * coefficients
        )

"""The conditional mean given all observed cells, by preconditioned conjugate gradients."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import warn
from xrlattice.core.geometry import Periods
from xrlattice.core.linalg import scaled_inverse, square_root
from xrlattice.core.types import Array
from xrlattice.covariance.grid import GridCovariance
from xrlattice.covariance.steepness import log_steepness
from xrlattice.families.density import Spectrum
from xrlattice.families.family import Family
from xrlattice.observations.mean import MeanModel, Scaling
from xrlattice.observations.requirements import (
    require_cells,
    require_covariates,
    require_independent,
)
from xrlattice.vecchia.preconditioner import VecchiaFactor

MAX_ITERATIONS = 500
_MAX_WEIGHTS = 10**8
# The largest misfit left at an observed cell, in standard deviations of a cell given the rest.
TOLERANCE = 1e-4


@dataclasses.dataclass(frozen=True)
class FieldModel:
    """A model of the data. Without `coefficients`, those of the mean are estimated.

    With `relevel`, a constant is estimated on top of the given coefficients.
    """

    spectrum: Spectrum
    mean: MeanModel
    coefficients: Array | None = None
    covariance: Array | None = None
    relevel: bool = False

    @classmethod
    def from_row(
        cls, family: Family, ndim: int, mean: MeanModel, params: Array, covariance: Array
    ) -> FieldModel:
        """From the parameters of one fit."""
        count = len(params) - len(mean.names)
        return cls(family._density(ndim, params[:count]), mean, params[count:], covariance)

    @property
    def free_level(self) -> bool:
        """Whether kriging estimates a constant."""
        unknown = self.coefficients is None and self.mean.constant
        return unknown or self.relevel or self.mean.contrasts or self.spectrum.intrinsic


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
        model: FieldModel,
        periods: Periods,
        tolerance: float = TOLERANCE,
    ) -> None:
        self.values, self.regressors, self.model, self.periods = values, regressors, model, periods
        self._tolerance = tolerance
        self.observed = np.isfinite(values)
        self.n_obs = int(np.count_nonzero(self.observed))

    def with_values(self, values: Array) -> Kriging:
        """The same model with other values and gaps."""
        other = Kriging(values, self.regressors, self.model, self.periods)
        other.covariance = self.covariance
        return other

    def require_covariates(self, wanted: Array) -> None:
        require_covariates(self.regressors, self.model.mean.regressor_names, wanted | self.observed)

    @cached_property
    def covariance(self) -> GridCovariance:
        return GridCovariance(self.model.spectrum, self.values.shape, self.periods)

    @cached_property
    def factor(self) -> VecchiaFactor:
        require_cells(self.n_obs, 1)
        return VecchiaFactor(
            self.covariance, self.observed, _neighbours(self.model.spectrum, self.n_obs)
        )

    def _flat(self, columns: Sequence[Array], constant: bool) -> Array:
        out = np.ones((constant + len(columns), *self.values.shape))
        for row, column in zip(out[int(constant) :], columns, strict=True):
            row[...] = np.nan_to_num(column)
        return out.reshape(len(out), self.values.size)

    @cached_property
    def known(self) -> Array:
        """The (term, cell) regressors whose coefficients the prior gives."""
        given = self.model.coefficients is not None
        return self._flat(self.regressors if given else [], given and self.model.mean.constant)

    @cached_property
    def _scaling(self) -> Scaling:
        """Of the regressors whose coefficients are estimated. The data keeps its units."""
        estimated = self.regressors if self.model.coefficients is None else []
        require_cells(self.n_obs, len(estimated) + 1)
        if not estimated:
            return Scaling(np.zeros(1), np.ones(1), self.model.free_level)
        columns = np.stack(
            [
                np.broadcast_to(r, self.values.shape)[self.observed]
                for r in [np.zeros(()), *estimated]
            ]
        )
        scaling = Scaling.of(columns, self.model.free_level)
        require_independent(
            (columns[1:] - scaling.centres[1:, None]) / scaling.scales[1:, None], self.model.mean
        )
        return scaling

    @cached_property
    def _free(self) -> tuple[Array, Array, Array]:
        """The (term, cell) regressors X that the solver estimates, QX, and the inverse of XᵀQX."""
        scaled = [
            self._scaling.apply(k, self.regressors[k - 1])
            for k in range(1, len(self._scaling.scales))
        ]
        free, shape = self._flat(scaled, self.model.free_level), self.values.shape
        pulled = np.array(
            [self.factor.precision_times(x.reshape(shape) * self.observed) for x in free]
        ).reshape(free.shape)
        return free, pulled, scaled_inverse(free @ pulled.T)

    @cached_property
    def known_uncertainty(self) -> Array:
        """(term, cell) fields whose sum, with unit normal weights, is the known mean's error."""
        model = self.model
        if model.covariance is None:
            return self.known
        own = slice(int(model.mean.constant and model.free_level), None)
        return square_root(model.covariance[own, own]) @ self.known[own]

    @cached_property
    def uncertainty(self) -> Array:
        """As `known_uncertainty`, for the whole mean."""
        free, _, inverse = self._free
        return np.concatenate([square_root(inverse) @ free, self.known_uncertainty])

    def mean_leverage(self) -> Array:
        """By how much estimating the mean lowers each diagonal entry of the precision."""
        _, pulled, inverse = self._free
        return ((inverse @ pulled) * pulled).sum(axis=0).reshape(self.values.shape)

    @cached_property
    def _offset(self) -> Array | float:
        """The known mean, and a rough level that keeps rounding errors small."""
        coefficients = self.model.coefficients
        known = (
            0.0 if coefficients is None else (coefficients @ self.known).reshape(self.values.shape)
        )
        return known + (
            float(np.mean((self.values - known)[self.observed])) if self.model.free_level else 0.0
        )

    @cached_property
    def solution(self) -> Solution:
        require_cells(self.n_obs, 1)
        solution = self.solve(self.values - self._offset)
        return solution._replace(prediction=solution.prediction + self._offset)

    def with_estimated_mean(self) -> FieldModel:
        """The prior with the coefficients of its mean fixed at their estimates."""
        if self.model.coefficients is not None:
            return self.model
        coefficients = self.solution.coefficients.copy()
        coefficients[:1] += self._offset
        coefficients, covariance = self._scaling.restore(coefficients, self._free[2])
        own = slice(len(coefficients) - len(self.model.mean.names), None)
        return dataclasses.replace(
            self.model, coefficients=coefficients[own], covariance=covariance[own, own]
        )

    @cached_property
    def whitened(self) -> Array:
        """The residuals from the mean, decorrelated and of unit variance. NaN in gaps."""
        free, pulled, inverse = self._free
        residual = np.where(self.observed, self.values - self._offset, 0).ravel()
        residual -= inverse @ (pulled @ residual) @ free
        return self.factor.whiten(residual.reshape(self.values.shape) * self.observed)

    def _aim(self, energy: float, size: float) -> float:
        """The misfit to reach. Data far from the model's scale is held to its own."""
        spread = math.sqrt(abs(energy) / self.n_obs)
        return (
            self._tolerance * self.factor.least_deviation * (min(spread, 1 / size) + 1e-4 * spread)
            + 1e-14
        )

    def solve(self, data: Array) -> Solution:
        """Krige any zero-mean values on the observed cells; the free coefficients are estimated.

        The weights stay orthogonal to the free regressors, so one run gives both.
        """
        shape, seen = self.values.shape, self.observed.ravel()
        free, pulled, inverse = self._free
        variance = 0.0 if self.model.free_level else self.covariance.variance
        target = np.where(seen, data.ravel(), 0)
        size = np.abs(target).max() or 1.0
        target /= size
        prediction, weights, direction, residual = np.zeros((4, len(target)))
        coefficients, energy, aim = np.zeros(len(free)), math.inf, 0.0
        for iteration in range(MAX_ITERATIONS + 1):
            if len(free):
                change = inverse @ (pulled @ np.subtract(target, prediction, out=residual))
                coefficients += change
                prediction += change @ free
            np.subtract(target, prediction, out=residual)
            residual *= seen
            misfit = max(residual.max(), -residual.min())
            if misfit <= aim or iteration == MAX_ITERATIONS:
                break
            preconditioned = self.factor.precision_times(residual.reshape(shape)).ravel()
            energy, before = float(residual @ preconditioned), energy
            aim = aim or self._aim(energy, size)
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
        if not misfit <= 10 * aim:
            warn(
                f"Kriging did not converge in {iteration} iterations: it misses the observed cells "
                f"by up to {misfit * size:.3g}, so the filled values may be off by as much or "
                "more. Add a small Noise() term to the model, or lower its power.",
                RuntimeWarning,
            )
        return Solution(
            size * prediction.reshape(shape), size * weights.reshape(shape), size * coefficients
        )


def _neighbours(spectrum: Spectrum, cells: int) -> int:
    """Under a steep spectrum near cells screen far ones less, so the preconditioner needs more."""
    steepness = log_steepness(spectrum) / math.log(10)
    wanted = 24 if steepness < 3 else 48 if steepness < 4 else 72
    return max(min(wanted, _MAX_WEIGHTS // cells), 24)

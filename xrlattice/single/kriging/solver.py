"""The conditional mean given all observed cells, by preconditioned conjugate gradients."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import warn
from xrlattice.core.geometry import Periods
from xrlattice.core.linalg import conjugate_gradients, scaled_inverse, square_root
from xrlattice.core.types import Array
from xrlattice.models.covariance.grid import GridCovariance
from xrlattice.models.families.density import Spectrum
from xrlattice.models.observations.mean import Scaling
from xrlattice.models.observations.requirements import (
    require_cells,
    require_covariates,
    require_independent,
)
from xrlattice.single.kriging.broad_scales import leaning_on
from xrlattice.single.kriging.field_model import FieldModel, KnownMean
from xrlattice.single.kriging.gaps import GapKriging
from xrlattice.single.vecchia.preconditioner import VecchiaFactor, neighbours_for

# An error of 0.05 standard errors adds an eighth of a percent to the RMSE.
DEFAULT_TOLERANCE = 0.05
# Twenty iterations are usual, and resampled rasters take a few hundred.
MAX_ITERATIONS = 500
# This keeps every prediction within 0.001 standard errors.
MISFIT = 1e-4
# Any number of neighbours whitens to unit variance, but the mean from so few is only rough.
_WHITENING_NEIGHBOURS = 12


class Accuracy(NamedTuple):
    """`Accuracy` says how close to the conditional mean a prediction must come.

    `tolerance` is the root mean square error at the `wanted` gaps, in standard errors; with 0 the
    gap solver is not used. `misfit` is the data solver's: the largest residual left at an observed
    cell, in standard deviations of a cell given the rest. `gap_solver` insists on that one, even
    where it is slower or its mean is rough, and raises if it cannot serve. At the window's
    edges the gap solver may err by `leeway` times as much.
    """

    tolerance: float = 0.0
    wanted: Array | bool = True
    misfit: float = MISFIT
    gap_solver: bool = False
    leeway: float = 1.0


EXACT = Accuracy()


class Solution(NamedTuple):
    """The prediction at every cell, the weights Σ⁻¹(x − mean), and the free coefficients."""

    prediction: Array
    weights: Array
    coefficients: Array


class Kriging:
    """The kriging system of one slice or window under its model.

    Each part is computed when it is first needed.
    """

    noise: Array | None = None
    """The variances of the observed values' errors, which only `NoisyKriging` has."""

    def __init__(
        self,
        values: Array,
        regressors: Sequence[Array],
        model: FieldModel,
        periods: Periods,
        accuracy: Accuracy = EXACT,
    ) -> None:
        self.values, self.regressors, self.model, self.periods = values, regressors, model, periods
        self._accuracy = accuracy
        self.observed = np.isfinite(values)
        self.n_obs = int(np.count_nonzero(self.observed))

    def _like(self, values: Array, model: FieldModel, accuracy: Accuracy) -> Kriging:
        return Kriging(values, self.regressors, model, self.periods, accuracy)

    def with_values(self, values: Array, accuracy: Accuracy | None = None) -> Kriging:
        """Return a system with the same model but other values and gaps.

        It keeps this one's accuracy, unless another is given.
        """
        system = self._like(values, self.model, accuracy or self._accuracy)
        system.covariance = self.covariance
        return system

    def leaning_on(self, broad: Spectrum) -> Kriging:
        """Return a system whose spectrum has the long waves of `broad`, if the data allows."""
        residuals = self.values - self._offset if self.n_obs else self.values
        model = self.model._replace(spectrum=leaning_on(broad, self.model.spectrum, residuals))
        return self._like(self.values, model, self._accuracy)

    def require_covariates(self, wanted: Array) -> None:
        require_covariates(self.regressors, self.model.mean.regressor_names, wanted | self.observed)

    @cached_property
    def covariance(self) -> GridCovariance:
        return GridCovariance(self.model.spectrum, self.values.shape, self.periods)

    @cached_property
    def of_values(self) -> GridCovariance:
        """The covariance of the observed values, which includes their usual noise."""
        return self.covariance

    @cached_property
    def gaps(self) -> GapKriging | None:
        """The gap solver, or None if it does not suit this window."""
        tolerance, wanted, _, insists, leeway = self._accuracy
        wanted = wanted & ~self.observed
        gap_kriging = GapKriging.if_suited(
            self.covariance, self.observed, wanted, tolerance, insists, leeway
        )
        if insists and gap_kriging is None:
            raise ValueError("The gap solver cannot serve this model, window or tolerance.")
        return gap_kriging

    @cached_property
    def factor(self) -> VecchiaFactor:
        """The sparse factor that whitens the observed cells and preconditions the data solver."""
        if self.gaps is not None:
            return VecchiaFactor(self.covariance, self.observed, _WHITENING_NEIGHBOURS)
        require_cells(self.n_obs, 1)
        _ = self.covariance.gamma  # the data solver needs every lag, so its factor looks them up
        neighbours = neighbours_for(self.model.spectrum, self.n_obs)
        return VecchiaFactor(self.covariance, self.observed, neighbours)

    def _flat(self, columns: Sequence[Array], constant: bool) -> Array:
        out = np.ones((constant + len(columns), *self.values.shape))
        for row, column in zip(out[int(constant) :], columns, strict=True):
            row[...] = np.nan_to_num(column)
        return out.reshape(len(out), self.values.size)

    @cached_property
    def known(self) -> Array:
        """The (term, cell) regressors whose coefficients are known."""
        given = self.model.known is not None
        return self._flat(self.regressors if given else [], given and self.model.mean.constant)

    @cached_property
    def _scaling(self) -> Scaling:
        """The scaling of the regressors whose coefficients are estimated.

        The data keeps its units.
        """
        estimated = self.regressors if self.model.known is None else []
        require_cells(self.n_obs, len(estimated) + 1)
        if not estimated:
            return Scaling(np.zeros(1), np.ones(1), self.model.free_constant)
        columns = np.stack(
            [
                np.broadcast_to(r, self.values.shape)[self.observed]
                for r in [np.zeros(()), *estimated]
            ]
        )
        scaling = Scaling.of(columns, self.model.free_constant)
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
        free, shape = self._flat(scaled, self.model.free_constant), self.values.shape
        pulled = np.array(
            [self.factor.precision_times(x.reshape(shape) * self.observed) for x in free]
        ).reshape(free.shape)
        return free, pulled, scaled_inverse(free @ pulled.T)

    @cached_property
    def known_uncertainty(self) -> Array:
        """The error of the known mean, as (term, cell) fields.

        The error is their sum with independent unit normal weights.
        """
        model = self.model
        if model.known is None:
            return self.known
        known_terms = slice(int(model.mean.constant and model.free_constant), None)
        return (
            square_root(model.known.covariance[known_terms, known_terms]) @ self.known[known_terms]
        )

    @cached_property
    def uncertainty(self) -> Array:
        """The error of the whole mean, estimated and known, in the form of `known_uncertainty`."""
        free, _, inverse = self._free
        return np.concatenate([square_root(inverse) @ free, self.known_uncertainty])

    def mean_leverage(self) -> Array:
        """Return by how much estimating the mean lowers each diagonal entry of the precision."""
        _, pulled, inverse = self._free
        return ((inverse @ pulled) * pulled).sum(axis=0).reshape(self.values.shape)

    @cached_property
    def _offset(self) -> Array | float:
        """The known mean, plus a rough value of any free constant to keep rounding errors small."""
        given = self.model.known
        known = (given.coefficients @ self.known).reshape(self.values.shape) if given else 0.0
        return known + (
            float(np.mean((self.values - known)[self.observed]))
            if self.model.free_constant
            else 0.0
        )

    @cached_property
    def solution(self) -> Solution:
        require_cells(self.n_obs, 1)
        solution = self.solve(self.values - self._offset)
        return solution._replace(prediction=solution.prediction + self._offset)

    @cached_property
    def _exact(self) -> Kriging:
        return self.with_values(self.values, EXACT)

    @cached_property
    def _rough_mean_serves(self) -> bool:
        """True if the rough mean from `factor` keeps the gaps within the tolerance.

        The gap solver takes its mean from there, and deep in a gap the fill is that mean.
        """
        free, _, inverse = self._free
        return self.gaps is not None and self.gaps.tolerates(square_root(inverse) @ free)

    def predict(self, data: Array) -> Array:
        """Return the same prediction as `solve`, but by the gap solver where that suits."""
        if self.gaps is None:
            return self.solve(data).prediction
        mean: Array | float = 0.0
        if self.model.free_constant or self.model.known is None:
            if not (self._accuracy.gap_solver or self._rough_mean_serves):
                return self._exact.solve(data).prediction
            free, pulled, inverse = self._free
            coefficients = inverse @ (pulled @ np.where(self.observed, data, 0).ravel())
            mean = (coefficients @ free).reshape(data.shape)
        prediction, converged = self.gaps.predict(data - mean)
        if converged:
            return prediction + mean
        solution, trouble = self._exact._iterate(data)
        if trouble is None:
            return solution.prediction
        warn(
            "Kriging did not converge: the model's spectrum comes too close to zero. The filled "
            "values may be off by a few tenths of their standard error. Fit the raster again, or "
            "add a small Noise() term to the model.",
            RuntimeWarning,
        )
        return prediction + mean

    @cached_property
    def prediction(self) -> Array:
        if self.gaps is None:
            return self.solution.prediction
        return self.predict(self.values - self._offset) + self._offset

    def estimated_mean(self) -> KnownMean:
        """Return the estimated coefficients of a mean that is not known, with their covariance."""
        coefficients = self.solution.coefficients.copy()
        coefficients[:1] += self._offset
        coefficients, covariance = self._scaling.restore(coefficients, self._free[2])
        named_terms = slice(len(coefficients) - len(self.model.mean.names), None)
        return KnownMean(coefficients[named_terms], covariance[named_terms, named_terms])

    @cached_property
    def whitened(self) -> Array:
        """The residuals from the mean, decorrelated and of unit variance, with NaN in gaps."""
        free, pulled, inverse = self._free
        residual = np.where(self.observed, self.values - self._offset, 0).ravel()
        residual -= inverse @ (pulled @ residual) @ free
        return self.factor.whiten(residual.reshape(self.values.shape) * self.observed)

    def _allowed_misfit(self, norm: float, size: float) -> float:
        """Return the largest residual that the data solver may leave at an observed cell.

        Data that is far from the model's scale is held to its own scale.
        """
        spread = math.sqrt(norm / self.n_obs)
        deviation = self.factor.least_deviation * (min(spread, 1 / size) + 1e-4 * spread)
        return self._accuracy.misfit * deviation + 1e-14

    def solve(self, data: Array) -> Solution:
        """Krige any zero-mean values on the observed cells; the free coefficients are estimated.

        The weights stay orthogonal to the free regressors, so one run gives both. The residual
        covers the gaps too, where it is minus the prediction.
        """
        solution, trouble = self._iterate(data)
        if trouble:
            warn(trouble, RuntimeWarning)
        return solution

    def _iterate(self, data: Array) -> tuple[Solution, str | None]:
        shape, seen = self.values.shape, self.observed.ravel()
        free, pulled, inverse = self._free
        variance = 0.0 if self.model.free_constant else self.covariance.variance
        target = np.where(seen, data.ravel(), 0)
        size = np.abs(target).max() or 1.0
        target /= size
        residual, weights, coefficients = target.copy(), np.zeros(len(target)), np.zeros(len(free))

        def times_covariance(w: Array) -> Array:
            of_field = (variance * w.sum() - self.covariance.gamma_times(w.reshape(shape))).ravel()
            return of_field if self.noise is None else of_field + self.noise.ravel() * w

        def precondition(r: Array) -> Array:
            w = self.factor.precision_times((r * seen).reshape(shape)).ravel()
            return w - inverse @ (free @ w) @ pulled if len(free) else w

        steps, allowed = conjugate_gradients(times_covariance, precondition, residual), 0.0
        for iteration in range(MAX_ITERATIONS + 1):
            if len(free):
                change = inverse @ (pulled @ residual)
                coefficients += change
                residual -= change @ free
            misfit = np.abs(residual * seen).max()
            if misfit <= allowed or iteration == MAX_ITERATIONS or not (step := next(steps, None)):
                break
            weights, allowed = step[0], allowed or self._allowed_misfit(step[1], size)
        trouble = None
        if not misfit <= 10 * allowed + 1e-13:
            trouble = (
                f"Kriging did not converge in {iteration} iterations: it misses the observed cells "
                f"by up to {misfit * size:.3g}, so the filled values may be off by as much or "
                "more. Add a small Noise() term to the model, or lower its power."
            )
        prediction = (target - residual).reshape(shape)
        if self.noise is not None:
            prediction -= self.noise * weights.reshape(shape)
        return Solution(
            size * prediction, size * weights.reshape(shape), size * coefficients
        ), trouble

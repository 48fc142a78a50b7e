"""Kriging of a field whose observed cells each have noise of their own known variance."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.geometry import Periods
from xrlattice.core.linalg import conjugate_gradients, scaled_inverse, square_root
from xrlattice.core.types import Array, Axes
from xrlattice.models.covariance import quadrature
from xrlattice.models.covariance.grid import GridCovariance
from xrlattice.models.covariance.summaries import interpolation_variance
from xrlattice.models.families.density import Peak, Spectrum
from xrlattice.models.observations.requirements import require_cells
from xrlattice.single.kriging.field_model import FieldModel
from xrlattice.single.kriging.solver import EXACT, Accuracy, Kriging
from xrlattice.single.vecchia.preconditioner import VecchiaFactor, neighbours_for

# Without its noise, a spectrum keeps this share of that, so that rounding cannot make it negative.
_KEPT_NUGGET = 1e-7
# So many iterations give the error of the mean to two digits.
_MEAN_ITERATIONS = 30


@dataclasses.dataclass(frozen=True, eq=False)
class _WithNugget(Spectrum):
    """The `parent` spectrum plus white noise of a `variance`, which may be negative."""

    parent: Spectrum
    variance: float

    @property
    def ndim(self) -> int:  # type: ignore[override]
        return self.parent.ndim

    def __call__(self, axes: Axes) -> Array:
        return self.parent(axes) + self.variance

    def peaks(self) -> list[Peak]:
        return self.parent.peaks()

    @property
    def intrinsic(self) -> bool:
        return self.parent.intrinsic

    @property
    def nugget(self) -> float:
        return self.parent.nugget + self.variance


class _ScaledFactor(VecchiaFactor):
    """The factor for a usual noise, in which each cell is scaled by its own."""

    def __init__(self, covariance: GridCovariance, observed: Array, scales: Array) -> None:
        super().__init__(covariance, observed, neighbours_for(covariance.spectrum, observed.size))
        self._scales = scales

    def precision_times(self, field: Array) -> Array:
        # What scaling takes from a cell's pull on its neighbours, it keeps as its own.
        kept = np.minimum(self._scales, 1)
        own = (1 - kept) * self._scales**2 / self.least_deviation**2
        return np.asarray(
            self._scales * kept * super().precision_times(self._scales * kept * field) + own * field
        )

    def whiten(self, field: Array) -> Array:
        return super().whiten(field * np.minimum(self._scales, 1))


class NoisyKriging(Kriging):
    """The kriging of the field itself, also at the observed cells, which have this `noise`."""

    noise: Array

    def __init__(
        self,
        values: Array,
        regressors: Sequence[Array],
        model: FieldModel,
        periods: Periods,
        accuracy: Accuracy,
        noise: Array,
    ) -> None:
        super().__init__(values, regressors, model, periods, EXACT._replace(misfit=accuracy.misfit))
        self.noise = noise

    def _like(self, values: Array, model: FieldModel, accuracy: Accuracy) -> Kriging:
        return NoisyKriging(values, self.regressors, model, self.periods, accuracy, self.noise)

    @cached_property
    def _roughness(self) -> float:
        """The variance of a cell of the field, given all the others."""
        spectrum = self.model.spectrum
        return interpolation_variance(spectrum, quadrature.rough(spectrum.ndim))

    @cached_property
    def of_values(self) -> GridCovariance:
        totals = np.log(self.noise[self.observed] + self._roughness)
        usual = max(float(np.exp(np.median(totals))) - self._roughness, 0) if totals.size else 0
        spectrum = _WithNugget(self.model.spectrum, usual)
        return GridCovariance(spectrum, self.values.shape, self.periods)

    @cached_property
    def factor(self) -> VecchiaFactor:
        require_cells(self.n_obs, 1)
        usual = self.of_values.spectrum.nugget - self.model.spectrum.nugget
        # A cell's neighbours are noisy too, so more than its roughness is left of it.
        left = self._roughness + usual / 2
        scales = np.sqrt((left + usual) / (left + self.noise))
        return _ScaledFactor(self.of_values, self.observed, scales)

    @cached_property
    def uncertainty(self) -> Array:
        free, shape, seen = self._free[0], self.values.shape, self.observed
        if self.model.spectrum.intrinsic or not len(free):
            return super().uncertainty

        def times_covariance(w: Array) -> Array:
            of_field = self.covariance.variance * w.sum() - self.covariance.gamma_times(w)
            return np.asarray((of_field + self.noise * w) * seen)

        def solved(column: Array) -> Array:
            steps = conjugate_gradients(
                times_covariance, self.factor.precision_times, column.reshape(shape) * seen
            )
            *_, (weights, _) = itertools.islice(steps, _MEAN_ITERATIONS)
            return weights.ravel()

        products = free @ np.transpose([solved(column) for column in free])
        inverse = scaled_inverse((products + products.T) / 2)
        return np.concatenate([square_root(inverse) @ free, self.known_uncertainty])


def kriging_of(
    values: Array,
    regressors: Sequence[Array],
    model: FieldModel,
    periods: Periods,
    accuracy: Accuracy,
    noise: Array | None,
    *,
    denoises: bool = False,
) -> Kriging:
    """Return the system of values with any known `noise`.

    If it `denoises`, the model's own white noise is no part of the field either.
    """
    variances = np.zeros(values.shape) if noise is None else noise.reshape(values.shape)
    if denoises and (nugget := model.spectrum.nugget * (1 - _KEPT_NUGGET)):
        model = model._replace(spectrum=_WithNugget(model.spectrum, -nugget))
        variances = variances + nugget
    elif noise is None:
        return Kriging(values, regressors, model, periods, accuracy)
    return NoisyKriging(values, regressors, model, periods, accuracy, variances)

"""Smooth all the series of one scale, under a model that is adapted to each place.

Fields change faster than forests, and haze lies on only a part of a scene. So a first pass finds
how far each cell and its neighbours depart from the scale's model, and a second pass allows for it.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from xrlattice.core.types import Array
from xrlattice.joint.ground.dates import Dates
from xrlattice.joint.ground.scale_model import ScaleModel
from xrlattice.joint.ground.scales import Scales
from xrlattice.joint.ground.terms import Series, StateSpace

# The weights of the scale's own model, in degrees of freedom, against a neighbourhood's evidence on
# the size of its changes, on one date's effect, and on its speed into one date.
_SIZE_PRIOR, _EFFECT_PRIOR, _SPEED_PRIOR = 10.0, 4.0, 0.2
# A quiet interval may hide a change and its undoing, so it gains this share of the mean speed.
_MEAN_SPEED_SHARE = 0.25
# The variances of a single series are too small by this share, as its model was fitted to it.
_FITTED_SHARE = 0.7


class Times(NamedTuple):
    """All the increasing `times` of a result, and the `places` of the observed dates in them."""

    times: Array
    places: Array
    space: StateSpace

    @classmethod
    def of(cls, times: Array, dates: Dates) -> Times:
        return cls(times, np.searchsorted(times, dates.times), dates.terms.at(times))


def _mean_speed(model: ScaleModel, dates: Dates) -> float:
    return float(np.average(model.speeds, weights=dates.lags + 1e-9))


@dataclasses.dataclass(frozen=True)
class ScaleSmoother:
    """The model of a scale in one window, whose (date, *cells) had these `shares` seen.

    The `sizes` of the cells, and the `effects` and `speeds` of each cell on each date, multiply
    those of the `model`.
    """

    model: ScaleModel
    dates: Dates
    shares: Array
    scales: Scales
    sizes: Array
    effects: Array
    speeds: Array
    noise: Array | None
    """The known variances of the values' errors, over (date, band, *cells)."""

    @classmethod
    def of(
        cls,
        model: ScaleModel,
        dates: Dates,
        shares: Array,
        scales: Scales,
        noise: Array | None = None,
    ) -> ScaleSmoother:
        """Return the smoother of a model as it stands, before it is adapted to each place."""
        speeds = model.speeds + _MEAN_SPEED_SHARE * _mean_speed(model, dates)
        effects, speeds = scales.along(model.date_effects), scales.along(speeds)
        return cls(
            model, dates, shares, scales, np.ones(shares.shape[1:], "f4"), effects, speeds, noise
        )

    def _own_effects(self, band: int) -> Array:
        # Ground that changes much has larger effects too, as shadows and shifts follow contrast.
        return np.asarray(
            self.effects * (np.sqrt(self.sizes) * np.float32(self.model.effects[band]))
        )

    def _series(self, band: int, values: Array | float, times: Times | None = None) -> Series:
        dates, misfits = self.dates, self.sizes * np.float32(self.model.misfits[band])
        times = times or Times(dates.times, np.arange(len(dates.times)), dates.space)
        given = np.zeros((3, len(times.times), *self.sizes.shape), np.float32)
        noises = self._own_effects(band) + misfits * self.model.hidden_variances(self.shares, dates)
        noises = noises if self.noise is None else noises + self.noise[:, band]
        given[0, times.places], given[1, times.places] = values, self.shares.any(axis=0) / noises
        lags = self.scales.along(np.diff(times.times, prepend=times.times[0]) / dates.terms.step)
        given[2] = self.speeds[dates.intervals(times.times)]
        given[2, : times.places[0] + 1] = given[2, times.places[-1] + 1 :] = _mean_speed(
            self.model, dates
        )
        given[2] *= lags * misfits
        return Series(given, self.sizes)

    def adapted(self, values: Array) -> tuple[ScaleSmoother, Array]:
        """Return the smoother adapted to the (date, band, *cells) values, and its left-out errors.

        Those are over (2, date, band, *cells). They have how far each of the clearer dates is from
        its prediction by the others, and the variance of that for a usual clear date.
        """
        nearby, bands, clearer = self.scales.nearby_sums, values.shape[1], self.dates.clearer
        of_effects, of_speeds = np.zeros((2, 2, *self.shares.shape), np.float32)
        squares, weights = np.zeros_like(self.sizes), self.shares**2
        left_out = np.empty((2, clearer.sum(), *values.shape[1:]), np.float32)
        for band in range(bands):
            series = self._series(band, values[:, band])
            smoothed = self.dates.space.smoothed(self.model.terms[band], series)
            effects, walk = weights * self._own_effects(band), series.given[2]
            of_effects[0] += effects * smoothed.spike_scores**2
            of_effects[1] += effects * smoothed.spike_information
            of_speeds[0] += walk * smoothed.step_scores**2
            of_speeds[1] += walk * smoothed.step_information
            scores = smoothed.step_scores**2 / (smoothed.step_information + np.float32(1e-20))
            squares += (weights * scores).sum(axis=0)
            information, variances = (
                smoothed.spike_information[clearer],
                smoothed.variances[clearer],
            )
            left_out[0, :, band] = smoothed.spike_scores[clearer] / (
                information + np.float32(1e-20)
            )
            rest = 1 - variances * series.given[1, clearer]
            left_out[1, :, band] = variances / np.maximum(rest, np.float32(1e-6))
        sizes = (nearby(squares) / bands + _SIZE_PRIOR) / (
            nearby(weights.sum(axis=0)) + _SIZE_PRIOR
        )
        (of_effects, of_speeds) = (nearby(sums) / bands for sums in (of_effects, of_speeds))
        effects = (of_effects[0] / np.sqrt(sizes) + _EFFECT_PRIOR) / (of_effects[1] + _EFFECT_PRIOR)
        speeds = (of_speeds[0] / sizes + _SPEED_PRIOR) / (of_speeds[1] + _SPEED_PRIOR)
        adapted = dataclasses.replace(
            self, sizes=sizes, effects=self.effects * effects, speeds=self.speeds * speeds
        )
        left_out[1] = left_out[1] * sizes + adapted.clear_effects
        return adapted, left_out

    @property
    def clear_effects(self) -> Array:
        """The variance of a clear date's own effect, over (band, *cells)."""
        return np.asarray(self.scales.along(self.model.clear_effects(self.dates)) * self.sizes**0.5)

    @property
    def _widening(self) -> float:
        """The factor on the variances for the error of the model, which few cells leave large."""
        return float(1 + _FITTED_SHARE / self.sizes.size**0.5)

    def posterior(self, values: Array | None, times: Times) -> Array:
        """Return the ground's means and variances, over (2, time, band, *cells).

        The variances do not depend on the values, which may then be left out.
        """
        values = (
            np.zeros((1, len(self.model.terms), *[1] * self.sizes.ndim))
            if values is None
            else values
        )
        of_bands = [
            times.space.posterior(terms, self._series(band, values[:, band], times))
            for band, terms in enumerate(self.model.terms)
        ]
        out = np.stack(of_bands, 2)
        out[1] *= self._widening
        return out

    def errors(self, noise: Array, times: Times) -> Array:
        """Turn noise over (draw, time, band, *cells) into draws of the ground's errors."""
        of_bands = [
            times.space.errors(terms, self._series(band, 0.0, times), noise[:, :, band])
            for band, terms in enumerate(self.model.terms)
        ]
        return np.asarray(np.stack(of_bands, 2) * self._widening**0.5)

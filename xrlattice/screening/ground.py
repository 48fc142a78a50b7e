"""What one variable's other dates say of the ground at each cell, and how far the data is from it.

Arrays are over (date, *lattice).
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.core.types import Array
from xrlattice.joint.estimate import LEAST_CELLS
from xrlattice.joint.pixel import PixelModel, learn_pixel_model, spread_pixels

# A pixel's cost grows as the square of the dates that are modelled together, and more add little.
_MOST_DATES = 48
# A prediction need only be rough, so a small sample and few rounds of EM serve.
_PIXELS, _ROUNDS = 2000, 5
# A share of each date's variance that no other explains, so that none leans on another's haze.
_RIDGE = 0.05
# Cells are tested against a model of the other squares of a checkerboard with this side.
_SQUARE = 16
# The median absolute value of a unit normal variable.
NORMAL_MEDIAN = 0.6745
# A date may be this much noisier than the median of so many around it. Any more is taken for haze.
_NOISIER, _NEARBY_DATES = 1.5, 9
# In standard deviations of the variable. It keeps scores finite where most cells are exact.
_LEAST_NOISE = 0.03
# The mean of log(1 + z²) for a unit normal z. A pixel's own mean has this prior of so many dates.
_NORMAL_MISFIT, _PRIOR_DATES = 0.533, 4
# A spike lies so many usual steps beyond the dates on both sides of it.
_SPIKE = 4.0
# A residual is confirmed if under this share of it is left against the date before or after.
_UNCONFIRMED_SHARE = 0.4
# The score that a confirmed residual keeps: that of ordinary ground.
_CONFIRMED_SCORE = 1.5


class Comparison(NamedTuple):
    """The data less its prediction, in standard deviations of the variable and as a score."""

    residuals: Array
    scores: Array


def _earlier(values: Array) -> Array:
    """At each date, the latest observed value before it."""
    out = np.full(values.shape, np.nan, np.float32)
    for date in range(1, len(values)):
        out[date] = np.where(np.isnan(values[date - 1]), out[date - 1], values[date - 1])
    return out


def along_dates(numbers: Array, like: Array) -> Array:
    return numbers.reshape(-1, *[1] * (like.ndim - 1)).astype(np.float32)


def medians(values: Array, cells: Array) -> Array:
    """For each date, over its `cells`; NaN if it has none."""
    each = (own[chosen] for own, chosen in zip(values, cells, strict=True))
    return np.array([np.median(own) if len(own) else np.nan for own in each], float)


def _neighbours(values: Array, inner: Array) -> tuple[Array, Array]:
    """Each cell less the nearest inner one before it in time, and less that after it."""
    known = np.where(inner, values, np.nan)
    return values - _earlier(known), values - _earlier(known[::-1])[::-1]


def _spikes(changes: tuple[Array, Array], step: float) -> Array:
    return (np.fmin(*changes) > _SPIKE * step) | (np.fmax(*changes) < -_SPIKE * step)


def _learn(values: Array, periods: Sequence[Array]) -> list[PixelModel]:
    models = [learn_pixel_model(spread_pixels(values[own], _PIXELS), _ROUNDS) for own in periods]
    return [m._replace(covariance=m.covariance * (1 + _RIDGE * np.eye(len(m[0])))) for m in models]


def _predicted(known: Array, periods: Sequence[Array], models: Sequence[PixelModel]) -> Array:
    """The mean of each cell, and its error over that with all other dates known."""
    out = np.full((2, *known.shape), np.nan, np.float32)
    for dates, model in zip(periods, models, strict=True):
        out[0, dates], variances = model.conditional(known[dates])
        variances *= along_dates(np.diag(np.linalg.inv(model.covariance)), variances)
        out[1, dates] = np.sqrt(variances, out=variances)
    return out


def _cross_predicted(known: Array, periods: Sequence[Array]) -> Array:
    """As `_predicted`, for each half of the pixels by a model of the other.

    A model fits the cells that taught it better than the rims, which did not. On smooth data that
    alone would look like haze.
    """
    flat, shape = known.reshape(len(known), -1), known.shape[1:]
    black = (np.indices(shape) // min(_SQUARE, max(shape) // 2)).sum(axis=0).ravel() % 2 > 0
    out = np.empty((2, *flat.shape), np.float32)
    for half in (black, ~black):
        models = _learn(flat.compress(~half, 1), periods)
        out[:, :, half] = _predicted(flat.compress(half, 1), periods, models)
    return out.reshape(2, *known.shape)


def _scores(residuals: Array, errors: Array, inner: Array, changes: tuple[Array, Array]) -> Array:
    """About unit normal on clean ground, also where that has changed for good."""
    scores = residuals / errors
    inner = inner & ~np.isnan(scores)
    # A field that the other dates always predict badly, or a town at night, is held to that.
    misfits = np.where(inner, np.log1p(scores**2), 0)
    others = misfits.sum(axis=0) + _PRIOR_DATES * _NORMAL_MISFIT - misfits
    others /= inner.sum(axis=0, dtype=np.float32) + _PRIOR_DATES - inner
    scores *= np.sqrt(math.expm1(_NORMAL_MISFIT) / np.expm1(others))
    left = np.where(residuals > 0, np.fmin(*changes), -np.fmax(*changes))
    confirmed = left < _UNCONFIRMED_SHARE * np.abs(residuals)
    return np.clip(scores, -_CONFIRMED_SCORE, _CONFIRMED_SCORE, out=scores, where=confirmed)


@dataclasses.dataclass(frozen=True)
class Ground:
    """Only `inner` cells, which lie clear of the gaps, predict others, unless they are spikes.

    Apart from `centre` and `scale`, all is in standard deviations of the variable. A `step` is the
    usual change between dates. Each date has its `levels`, the `noises` of its residuals, and their
    `roughness` beside the dates around it. A date that is in no period has no scores.
    """

    centre: float
    scale: float
    step: float
    periods: Sequence[Array]
    models: Sequence[PixelModel]
    levels: Array
    noises: Array
    roughness: Array

    @classmethod
    def learn(cls, values: Array, inner: Array) -> tuple[Ground, Array] | None:
        """With the sample's own scores; None if it is too small, or does not vary."""
        inner = inner & ~np.isnan(values)
        dates = np.flatnonzero(inner.reshape(len(inner), -1).sum(axis=1) >= LEAST_CELLS)
        if len(dates) < 2:
            return None
        centres = medians(values, inner)
        scale = float(np.median([values[date][inner[date]].std() for date in dates]))
        if not 0 < scale < np.inf:
            return None
        centre = float(np.nanmedian(centres))
        scaled, levels = ((values - centre) / scale).astype("f4"), (centres - centre) / scale
        changes = _neighbours(scaled - along_dates(levels, scaled), inner)
        steps = np.abs(changes[0][inner & ~np.isnan(changes[0])])
        step = max(float(np.median(steps)) / NORMAL_MEDIAN if len(steps) else 1, _LEAST_NOISE)
        known = np.where(inner & ~_spikes(changes, step), scaled, np.nan)
        periods = np.array_split(dates, -(-len(dates) // _MOST_DATES))
        models = _learn(known.reshape(len(known), -1), periods)
        for own, model in zip(periods, models, strict=True):
            levels[own] = model.centres

        means, errors = _cross_predicted(known, periods)
        noises = medians(np.abs(scaled - means) / errors, inner) / NORMAL_MEDIAN
        noises, usual = np.maximum(noises, _LEAST_NOISE), np.full(len(noises), np.nan)
        usual[dates] = scipy.ndimage.median_filter(noises[dates], _NEARBY_DATES, mode="mirror")
        capped = np.minimum(noises, _NOISIER * usual)
        ground = cls(centre, scale, step, periods, models, levels, capped, noises / usual)
        return ground, _scores(scaled - means, errors * along_dates(capped, errors), inner, changes)

    def anomalies(self, values: Array) -> Array:
        """The scaled values less the level of their date."""
        return ((values - self.centre) / self.scale).astype("f4") - along_dates(self.levels, values)

    def compared(self, values: Array, inner: Array) -> Comparison:
        scaled = ((values - self.centre) / self.scale).astype("f4")
        changes = _neighbours(scaled - along_dates(self.levels, scaled), inner)
        known = np.where(inner & ~_spikes(changes, self.step), scaled, np.nan)
        means, errors = _predicted(known, self.periods, self.models)
        scaled -= means
        errors *= along_dates(self.noises, errors)
        return Comparison(scaled, _scores(scaled, errors, inner, changes))

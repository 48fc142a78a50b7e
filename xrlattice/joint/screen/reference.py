"""What one variable's other dates predict at each cell, and how far the data is from that.

Arrays are over (date, *lattice).
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.core import compiled
from xrlattice.core.robust import NORMAL_MEDIAN
from xrlattice.core.types import Array
from xrlattice.joint.layers.pixel import PixelModel, learn_pixel_model, spread_pixels
from xrlattice.joint.layers.stack import LEAST_CELLS
from xrlattice.joint.screen.slopes import RimSlopes

# A pixel's cost grows as the square of the dates that are modelled together, and more add little.
_MOST_DATES = 48
# A prediction need only be rough, so a small sample and few rounds of EM serve.
_PIXELS, _ROUNDS = 2000, 5
# A share of each date's variance that no other explains, so that none leans on another's haze.
_RIDGE = 0.05
# Cells are tested against a model of the other squares of a checkerboard with this side.
_SQUARE = 16
# A date may be this much noisier than the median of so many around it. Any more is taken for haze.
_NOISIER, _NEARBY_DATES = 1.5, 9
# This share of the variable's standard deviation keeps scores finite where most cells are exact.
_LEAST_NOISE = 0.03
# The mean of √|z| for a unit normal z. A pixel's own mean has this prior of so many dates.
_NORMAL_ROOT, _PRIOR_DATES = 0.822, 4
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


def along_dates(numbers: Array, like: Array) -> Array:
    return numbers.reshape(-1, *[1] * (like.ndim - 1)).astype(np.float32)


def quantiles(values: Array, cells: Array, level: float = 0.5) -> Array:
    """Return a quantile of each date's values over its `cells`, or NaN if it has none."""
    out = np.full(len(values), np.nan)
    for date, (of_date, chosen) in enumerate(zip(values, cells, strict=True)):
        out[date] = quantile(of_date[chosen], level)
    return out


def quantile(values: Array, level: float = 0.5) -> float:
    """Return what `np.quantile` would, by a sort, which is four times as fast.

    The result is NaN if there are no values.
    """
    if not len(values):
        return math.nan
    position = level * (len(values) - 1)
    low, high = np.sort(values)[[math.floor(position), math.ceil(position)]].tolist()
    return float(low + position % 1 * (high - low) if high > low else low)


def _flat(values: Array) -> Array:
    return np.ascontiguousarray(values).reshape(len(values), -1)


def _changes(scaled: Array, levels: Array, inner: Array) -> Array:
    out = np.empty((2, *_flat(scaled).shape), np.float32)
    compiled.time_series.changes(_flat(scaled), levels.astype(np.float32), _flat(inner), out)
    return out.reshape(2, *scaled.shape)


def _known(scaled: Array, inner: Array, changes: Array, step: float) -> Array:
    """Return the values that predict others: those of inner cells that are not spikes.

    The other cells are NaN.
    """
    known = scaled.copy()
    known[~inner | (changes[0] > _SPIKE * step) | (changes[1] < -_SPIKE * step)] = np.nan
    return known


def _learn(values: Array, periods: Sequence[Array]) -> list[PixelModel]:
    models = [
        learn_pixel_model(spread_pixels(values[dates], _PIXELS), _ROUNDS, shared=True)
        for dates in periods
    ]
    return [m._replace(covariance=m.covariance * (1 + _RIDGE * np.eye(len(m[0])))) for m in models]


def _predicted(known: Array, periods: Sequence[Array], models: Sequence[PixelModel]) -> Array:
    """Predict each cell from the other dates of its period, and return the means and the errors.

    An error is the ratio of the standard error to what it would be with all other dates known. Both
    are NaN on a date that is in no period.
    """
    predictions = []
    for dates, model in zip(periods, models, strict=True):
        prediction = model.conditional(known if len(dates) == len(known) else known[dates])
        prediction[1] *= along_dates(np.diag(np.linalg.inv(model.covariance)), known)
        np.sqrt(prediction[1], out=prediction[1])
        predictions.append(prediction)
    if len(periods[0]) == len(known):
        return predictions[0]
    out = np.full((2, *known.shape), np.nan, np.float32)
    for dates, prediction in zip(periods, predictions, strict=True):
        out[:, dates] = prediction
    return out


def _cross_predicted(known: Array, periods: Sequence[Array]) -> Array:
    """Predict each half of the pixels, as `_predicted` does, by a model of the other half.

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


def _scores(residuals: Array, errors: Array, inner: Array, changes: Array) -> Array:
    """Turn residuals into scores that are about unit normal on clean ground.

    That holds also where the ground has changed for good. A pixel that the other dates always
    predict badly, such as a field or a town at night, is judged by its own usual residual.
    """
    rules = np.array([_NORMAL_ROOT, _PRIOR_DATES, _UNCONFIRMED_SHARE, _CONFIRMED_SCORE], np.float32)
    out, bounds = np.empty(residuals.shape, np.float32), changes.reshape(2, len(residuals), -1)
    compiled.time_series.score(*map(_flat, (residuals, errors, inner)), bounds, rules, _flat(out))
    return out


@dataclasses.dataclass(frozen=True)
class Reference:
    """The model that predicts each cell of one variable from the other dates of its pixel.

    Only inner cells, which lie clear of the gaps, predict others, and only if they are not spikes.

    Apart from `centre` and `scale`, all is in standard deviations of the variable. A `step` is the
    usual change between dates. Each date has its `levels`, the `noises` of its residuals, and their
    `roughness` beside the dates around it. Its predictions gain contrast, about the `medians` of
    its inner cells, by the share in `gains`. A date that is in no period has no scores.
    """

    centre: float
    scale: float
    step: float
    periods: Sequence[Array]
    models: Sequence[PixelModel]
    levels: Array
    noises: Array
    roughness: Array
    gains: Array
    medians: Array

    @classmethod
    def learn(
        cls, values: Array, inner: Array, slopes: RimSlopes
    ) -> tuple[Reference, Array, Array] | None:
        """Learn the reference from a sample, and return it with two sets of the sample's scores.

        The first are the usual scores. The second are plain ones, which no other date can excuse.
        The result is None if the sample is too small, or does not vary.
        """
        inner = inner & ~np.isnan(values)
        dates = np.flatnonzero(inner.reshape(len(inner), -1).sum(axis=1) >= LEAST_CELLS)
        if len(dates) < 2:
            return None
        centres = quantiles(values, inner)
        scale = float(np.median([values[date][inner[date]].std() for date in dates]))
        if not 0 < scale < np.inf:
            return None
        centre = float(np.nanmedian(centres))
        scaled, medians = ((values - centre) / scale).astype("f4"), (centres - centre) / scale
        changes, levels = _changes(scaled, medians, inner), medians.copy()
        steps = np.abs(changes[:, inner & ~np.isnan(changes[0])][:, ::7])
        step = max(quantile(steps.ravel()) / NORMAL_MEDIAN if steps.size else 1, _LEAST_NOISE)
        known = _known(scaled, inner, changes, step)
        periods = np.array_split(dates, -(-len(dates) // _MOST_DATES))
        models = _learn(known.reshape(len(known), -1), periods)
        for period, model in zip(periods, models, strict=True):
            levels[period] = model.centres

        means, errors = _cross_predicted(known, periods)
        noises = quantiles(np.abs(scaled - means) / errors, inner) / NORMAL_MEDIAN
        noises, usual = np.maximum(noises, _LEAST_NOISE), np.full(len(noises), np.nan)
        usual[dates] = scipy.ndimage.median_filter(noises[dates], _NEARBY_DATES, mode="mirror")
        # A date's inner cells may all lie on quiet ground. The rest is taken to be as usual.
        shares = _flat(inner).sum(axis=1) / np.count_nonzero(inner.any(axis=0))
        capped = np.maximum(noises**shares * usual ** (1 - shares), noises)
        capped = np.minimum(capped, _NOISIER * usual)
        residuals, errors = scaled - means, errors * along_dates(capped, errors)
        gains = slopes.gains(residuals / errors, (means - along_dates(medians, means)) / errors)
        reference = cls(
            centre, scale, step, periods, models, levels, capped, noises / usual, gains, medians
        )
        reference._allow_for_gains(residuals, means)
        return reference, _scores(residuals, errors, inner, changes), residuals / errors

    def _allow_for_gains(self, residuals: Array, means: Array) -> None:
        for date in np.flatnonzero(self.gains):
            residuals[date] -= np.float32(self.gains[date]) * (means[date] - self.medians[date])

    def compared(self, values: Array, inner: Array) -> Comparison:
        scaled = np.subtract(values, self.centre, out=np.empty(values.shape, np.float32))
        scaled /= np.float32(self.scale)
        changes = _changes(scaled, self.levels, inner)
        known = _known(scaled, inner, changes, self.step)
        means, errors = _predicted(known, self.periods, self.models)
        scaled -= means
        self._allow_for_gains(scaled, means)
        errors *= along_dates(self.noises, errors)
        return Comparison(scaled, _scores(scaled, errors, inner, changes))

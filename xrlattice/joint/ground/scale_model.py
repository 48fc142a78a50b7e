"""The model of one scale, and how it is learnt.

A cell's value is the ground, plus its date's own effect, plus the error of what was completed. The
ground is a sum of the terms in time, and of a random walk whose speed differs between the dates.
Values are over (date, band, *cells), and their bands are independent.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.core.robust import ramp
from xrlattice.core.types import Array
from xrlattice.joint.ground.dates import Dates
from xrlattice.joint.ground.terms import CONSTANT, Series
from xrlattice.joint.layers.pixel import spread_places

# So many series settle a scale's variances. Four times as many gain nothing.
_SERIES = 128
# The rounds of learning at the finest scale, and at each of those that start from the one before.
_FIRST_ROUNDS, _ROUNDS = 6, 2
# Before those, so many have one speed for all dates. Otherwise the walk would take up the season.
_EVEN_ROUNDS = 2
# A cell that is all hidden counts as if it showed this share of what its whole date shows.
_DATE_WEIGHT = 0.1
# A date that is all cloud has so many times the usual effect more: at the start, and the choices.
_FIRST_CLOUD_EFFECT, _CLOUD_EFFECTS = 3.0, np.geomspace(0.7, 30, 16)
# A date tells of that fully if it shows this share of the scene.
_TELLING_SHARE = 0.1
# Haze is broad, so that effect is expected to grow by this factor from each scale to the next.
_CLOUD_GROWTH = 1.5
# No date is trusted more than this share of the usual effect says.
_LEAST_EFFECT = 0.7
# A date that is clear to the eye has at most so many times the usual effect.
_MOST_CLEAR_EFFECT = 4.0
# The variance of the uneven walk in a usual step, as a share of a date's misfit, at the start.
_FIRST_SPEED = 0.2
# The weights of the priors, in degrees of freedom: on the size of all terms or of all effects
# together, on one term, on one date's effect at the finest scale and at others, and on one speed.
_SIZE_PRIOR, _TERM_PRIOR, _EFFECT_PRIORS, _SPEED_PRIOR = 0.3, 1.0, (1.0, 6.0), 0.3
# Haze has heavy tails, so that prior counts half for an effect of this many times its variance.
_SURPRISE = 10.0
# A date with less freedom than this was hardly seen, and cannot surprise.
_LEAST_FREEDOM = 0.1
# Each term starts a scale with this share of the power more, so that one which died out may return.
_REVIVAL = 0.3
# A quiet series is scaled up as if it had this share of the mean power more.
_QUIET_POWER = 0.1
# This share of the data's variance keeps the model of a scale with no detail finite.
_LEAST_POWER = 1e-10
# Roughness is at least this share of the power, as most dates may be alike, say without snow.
_LEAST_ROUGHNESS = 1e-3
# At the start, each date is compared with the median of so many around it.
_MEDIAN_DATES = 5


def _expected_effects(shares: Array, cloud_effect: Array) -> Array:
    return np.asarray(1 + np.multiply.outer(cloud_effect, 1 - shares / shares.max()))


def _cloud_effect(date_effects: Array, shares: Array) -> Array:
    """Return how much larger the effects of cloudy dates are, from a fit to their logarithms."""
    weights = ramp(shares, 0, _TELLING_SHARE)
    misfits = np.log(date_effects / _expected_effects(shares, _CLOUD_EFFECTS))
    misfits -= np.average(misfits, 1, weights)[:, None]
    chances = scipy.special.softmax(-(misfits**2) @ weights)
    return np.asarray(np.exp(chances @ np.log(_CLOUD_EFFECTS)) * _CLOUD_GROWTH)


@dataclasses.dataclass(frozen=True)
class ScaleModel:
    """The variances of one scale.

    Each band has the variances of its `terms`, the `effects` of a usual clear date, and the
    `misfits` of one date against all the others. Each date multiplies the effects by its entry in
    `date_effects`, which cloud is expected to raise by up to the `cloud_effect`. The walk into a
    date has its entry in `speeds`, in misfits for a usual step. The values vary in time with this
    `power`, and a usual date departs from its two neighbours with this `roughness`. They were first
    regressed on other variables, with (band, variable) `slopes`.
    """

    power: Array
    roughness: Array
    terms: Array
    effects: Array
    misfits: Array
    date_effects: Array
    cloud_effect: Array
    speeds: Array
    slopes: Array

    def on_dates(self, learnt_on: Dates, other: Dates) -> ScaleModel:
        """Carry the model from the dates that it was `learnt_on` to `other` dates.

        A date that it lacks gets the effect that its cloud suggests.
        """
        places = learnt_on.places(other.times)
        return dataclasses.replace(
            self,
            date_effects=np.where(
                places < 0,
                _expected_effects(other.shares, self.cloud_effect),
                self.date_effects[places],
            ),
            speeds=self.speeds[learnt_on.intervals(other.times)],
        )

    def hidden_variances(self, shares: Array, dates: Dates) -> Array:
        """Return the error of completed cells, in misfits, from the (date, *cells) `shares` seen.

        It is small until most of a cell is hidden, and larger where cloud spoils what it leaves.
        """
        of_dates = dates.shares.reshape(-1, *[1] * (shares.ndim - 1)).astype(np.float32)
        factor = np.float32(self.cloud_effect)
        return np.asarray(factor * (1 - shares) ** 4 / (shares + _DATE_WEIGHT * of_dates) ** 2)

    def clear_effects(self, dates: Dates) -> Array:
        """Return each band's variance for the effect of a clear date that has not been seen."""
        return (
            self.effects * np.minimum(self.date_effects, _MOST_CLEAR_EFFECT)[dates.clearer].mean()
        )


class _Sample(NamedTuple):
    """Series over (date, band, series) of about equal `power`, with the `shares` that were seen.

    `spikes` are the factors by which dates stand out far from those around them, and 1 for most.
    """

    values: Array
    shares: Array
    spikes: Array
    power: Array
    roughness: Array
    constants: Array
    noise: Array

    @classmethod
    def of(cls, values: Array, shares: Array, times: Array, noise: Array | None) -> _Sample:
        shares = shares.reshape(len(shares), -1)
        shares = shares if shares.any() else shares + 1  # a window that saw nothing has no detail
        counts = shares.sum(axis=0)
        places = spread_places(counts >= 0.5 * np.median(counts[counts > 0]), _SERIES)
        values, shares = values.reshape(*values.shape[:2], -1)[..., places], shares[:, places]
        weights = shares[:, None].astype(float) ** 2 + 1e-12

        def mean_squares(fields: Array, weights: Array, axis: int) -> Array:
            return np.asarray((weights * fields**2).sum(axis) / weights.sum(axis))

        # Noise shows in how a series bends. Scaled so, that is the mean square of its differences.
        along = (np.diff(times)[:-1] / (times[2:] - times[:-2]))[:, None, None]
        bends = values[1:-1] - (1 - along) * values[:-2] - along * values[2:]
        changes = mean_squares(bends, weights[2:] * weights[1:-1] * weights[:-2], 2) * 4 / 3
        roughness = np.median(changes, axis=0) if len(changes) else 0
        roughness += _LEAST_ROUGHNESS * values.var(axis=0).mean(axis=1) + _LEAST_POWER
        medians = scipy.ndimage.median_filter(values, (_MEDIAN_DATES, 1, 1), mode="nearest")
        spikes = (mean_squares(values - medians, weights, 2) / roughness).mean(axis=1)
        spikes = 1 + spikes * spikes**2 / (spikes**2 + _SURPRISE**2)
        weights /= spikes[:, None, None]
        means = (weights * values).sum(axis=0) / weights.sum(axis=0)
        powers = mean_squares(values - means, weights, 0) + _LEAST_POWER
        power = powers.mean(axis=1)
        sizes = ((powers / power[:, None]).mean(axis=0) + _QUIET_POWER) / (1 + _QUIET_POWER)
        constants = (means**2 / sizes).mean(axis=1) + power
        known = 0 * values if noise is None else noise.reshape(*noise.shape[:2], -1)[..., places]
        return cls(
            values / np.sqrt(sizes), shares, spikes, power, roughness, constants, known / sizes
        )


def _start(sample: _Sample, dates: Dates, finer: ScaleModel | None, slopes: Array) -> ScaleModel:
    cloud = (
        np.array(_FIRST_CLOUD_EFFECT)
        if finer is None
        else _cloud_effect(finer.date_effects, dates.shares)
    )
    expected, power = _expected_effects(dates.shares, cloud), sample.power
    if finer is None:
        terms = np.outer(power / dates.terms.count, np.ones(dates.terms.count))
        speeds = np.full(len(expected), _FIRST_SPEED)
        model = ScaleModel(
            power, sample.roughness, terms, power / 8, power / 4, expected, cloud, speeds, slopes
        )
    else:
        ratios, rough = power / finer.power, sample.roughness / finer.roughness
        terms = finer.terms + _REVIVAL * finer.power[:, None]
        model = ScaleModel(
            power, sample.roughness, terms * ratios[:, None], finer.effects * rough,
            finer.misfits * rough, np.sqrt(finer.date_effects * expected), cloud, finer.speeds,
            slopes,
        )  # fmt: skip
    model.terms[:, CONSTANT] = sample.constants
    return model


def _updated(
    model: ScaleModel, prior: ScaleModel, sample: _Sample, dates: Dates, effect_prior: float
) -> ScaleModel:
    """Take one of MacKay's steps: each variance becomes its sum of squares over its freedom."""
    terms, effects, misfits = model.terms.copy(), model.effects.copy(), model.misfits.copy()
    hidden, weights = model.hidden_variances(sample.shares, dates), sample.shares**2
    given, free = np.empty((3, *weights.shape), np.float32), np.arange(terms.shape[1]) != CONSTANT
    series, bands = Series(given, np.ones(weights.shape[1])), len(terms)
    of_effects, of_speeds = np.zeros((2, 2, len(weights)))
    for band in range(bands):
        own_effects = (effects[band] * model.date_effects)[:, None]
        walk = (misfits[band] * model.speeds * dates.lags)[:, None]
        given[0], given[2] = sample.values[:, band], walk
        given[1] = 1 / (own_effects + model.misfits[band] * hidden + sample.noise[:, band])
        smoothed, squares, freedom = dates.space.with_evidence(terms[band], series)

        size = (squares[free].sum() + _SIZE_PRIOR) / (freedom[free].sum() + _SIZE_PRIOR)
        usual = prior.terms[band] * size * terms[band, free].sum() / prior.terms[band, free].sum()
        moved = (terms[band] * squares + _TERM_PRIOR * usual) / (freedom + _TERM_PRIOR)
        terms[band, free] = np.maximum(moved, _LEAST_POWER / 100)[free]

        spikes = np.array([smoothed.spike_scores**2, smoothed.spike_information])
        sums = (weights * own_effects * spikes).sum(axis=2)
        size = (sums[0].sum() + _SIZE_PRIOR) / (sums[1].sum() + _SIZE_PRIOR)
        effects[band] = max(effects[band] * size, _LEAST_POWER / 100)
        of_effects += sums / [[size], [1]] / bands
        # A cloudy date's misfit must not count its own hidden part, or the two would run away.
        left_out = 1 / smoothed.spike_information - model.misfits[band] * hidden
        misfits[band] = weights.sum() / (weights / np.maximum(left_out, own_effects)).sum()
        steps = np.array([smoothed.step_scores**2, smoothed.step_information])
        of_speeds += (walk * steps).sum(axis=2) / bands

    squares, freedom = model.date_effects * of_effects[0], of_effects[1]
    surprise = squares / (freedom + _LEAST_FREEDOM) / prior.date_effects
    weight = effect_prior / (1 + (surprise / _SURPRISE) ** 2)
    date_effects = (squares + weight * prior.date_effects) / (freedom + weight)
    usual = np.median(date_effects[dates.clearer])
    speeds = model.speeds * of_speeds[0] + _SPEED_PRIOR * prior.speeds
    return dataclasses.replace(
        model,
        terms=terms,
        effects=effects * usual,
        misfits=misfits,
        date_effects=np.maximum(date_effects / usual, _LEAST_EFFECT),
        speeds=speeds / (of_speeds[1] + _SPEED_PRIOR),
    )


def learn_scale(
    values: Array,
    shares: Array,
    dates: Dates,
    finer: ScaleModel | None,
    slopes: Array,
    noise: Array | None = None,
) -> ScaleModel:
    """Learn a scale's model. A broad scale has few cells, so it leans on the next `finer` one."""
    sample = _Sample.of(values, shares, dates.times, noise)
    weight = _EFFECT_PRIORS[finer is not None]
    prior = _start(sample, dates, finer, slopes)
    # A spike that the first round did not expect would be taken for ground, and stay so.
    model = dataclasses.replace(prior, date_effects=np.maximum(prior.date_effects, sample.spikes))
    even = np.full(len(prior.speeds), np.median(prior.speeds))
    for _ in range(_EVEN_ROUNDS):
        model = _updated(dataclasses.replace(model, speeds=even), prior, sample, dates, weight)
        model = dataclasses.replace(model, speeds=prior.speeds)
    for _ in range(_FIRST_ROUNDS if finer is None else _ROUNDS):
        model = _updated(model, prior, sample, dates, weight)
    return model


def learn_new_dates(
    model: ScaleModel, values: Array, shares: Array, dates: Dates, new: Array, noise: Array | None
) -> ScaleModel:
    """Learn the effects and the speeds of the `new` dates, and keep all else."""
    sample = _Sample.of(values, shares, dates.times, noise)
    speeds = np.where(new, np.average(model.speeds, weights=dates.lags + 1e-9), model.speeds)
    prior = dataclasses.replace(model, speeds=speeds)
    learnt = dataclasses.replace(prior, date_effects=np.maximum(prior.date_effects, sample.spikes))
    for count in range(_ROUNDS + 1):
        learnt = _updated(model, prior, sample, dates, _EFFECT_PRIORS[0]) if count else learnt
        model = dataclasses.replace(
            prior,
            date_effects=np.where(new, learnt.date_effects, prior.date_effects),
            speeds=np.where(new, learnt.speeds, prior.speeds),
        )
    return model

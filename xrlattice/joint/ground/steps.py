"""Find the sudden changes that last, such as a harvest, which a Gaussian model would smear.

At each observation of a pixel, a filter of its past is compared with a filter of its future. A step
is a difference that is large for that date, and that holds without either of the two observations
next to it. Each test is a weight that rises smoothly, so no new date can flip a result. Values are
over (date, band, *lattice), with NaN in gaps.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from xrlattice.core.robust import deviations_about_median, medians, ramp
from xrlattice.core.types import Array
from xrlattice.joint.ground.dates import Dates
from xrlattice.joint.ground.scales import Scales
from xrlattice.joint.layers.pixel import spread_places

# The ground gains this variance in a usual step between dates, in units of a usual date's noise.
_WALK = 1.5
# No date counts as less noisy than this share of the usual one.
_LEAST_NOISE = 0.5
# This share of the data's deviation keeps scores finite where most cells never change.
_LEAST_DEVIATION = 0.01
# The weight of a step rises between these scores, and between these shares of it that are left
# without one observation. The largest of successive differences is the step.
_SCORES, _CONFIRMED_SHARES, _PEAK_SHARES = (2.0, 3.5), (0.25, 0.45), (0.49, 0.51)
# Nothing confirms a change at the end of a series. It has this weight on a date whose clear share
# passes the second of these, as a missed cloud is then unlikely.
_UNCONFIRMED_WEIGHT, _CLEAR_SHARES = 0.8, (0.7, 0.95)
# Such a change adds this share of its square to the variance, fully from the second score on.
_UNCONFIRMED_VARIANCE, _DOUBTFUL_SCORES = 0.2, (1.0, 2.5)
# The medians of so many pixels are good to a few percent.
_PIXELS = 2000


@dataclasses.dataclass(frozen=True)
class StepModel:
    """What is ordinary on each date. It is learnt once, so that all windows find the same steps.

    `usual` has each band's deviation between successive dates. In its units, `noises` are the
    dates' variances, and `levels` and `spreads`, over (date, band), are the middle and the
    deviation of their differences from the past.
    """

    usual: Array
    noises: Array
    levels: Array
    spreads: Array

    @classmethod
    def learn(
        cls, values: Array, lags: Array, shares: Array, like: StepModel | None = None
    ) -> StepModel:
        """Learn from values whose dates lie `lags` usual steps apart, and show these `shares`.

        The units are those of a model that it is to be `like`, if there is one.
        """
        flat = values.reshape(*values.shape[:2], -1)
        flat = flat.take(spread_places(np.asarray(~np.isnan(flat[:, 0]).all(axis=0)), _PIXELS), 2)
        least = np.full(flat.shape[:2], np.nan)
        for lag in (1, 2):  # a clear date between hazy ones is judged by its best neighbour
            spread = deviations_about_median(flat[lag:] - flat[:-lag])
            least[lag:], least[:-lag] = np.fmin(least[lag:], spread), np.fmin(least[:-lag], spread)
        usual = np.fmax(like.usual if like else medians(least.T), _LEAST_DEVIATION).astype(
            np.float32
        )
        noises = np.fmax(((least / usual) ** 2).mean(axis=1), _LEAST_NOISE) / shares
        flat, levels = flat / usual[:, None], np.zeros(flat.shape[:2], np.float32)
        before = _filtered(flat, noises, lags, levels).before
        after = _filtered((flat - levels[..., None])[::-1], noises[::-1], _reversed(lags)).after
        spreads = deviations_about_median(after[::-1] - before + 0 * flat)
        fields = usual, noises, levels, np.fmax(spreads, _LEAST_NOISE)
        return cls(*(field.astype(float) for field in fields))

    def continued(self, later: StepModel, places: Array, new: Array) -> StepModel:
        """Append the `new` dates of a `later` model, whose other dates have these `places` here."""
        shared = np.flatnonzero(places >= 0)[-1:]
        shift = (self.levels[places[shared]] - later.levels[shared]).sum(axis=0)
        more = later.noises, later.levels + shift, later.spreads
        pairs = zip((self.noises, self.levels, self.spreads), more, strict=True)
        return StepModel(self.usual, *(np.concatenate([own, added[new]]) for own, added in pairs))

    def that_finds_none(self) -> StepModel:
        return dataclasses.replace(self, spreads=np.full_like(self.spreads, np.inf))

    def of_dates(self, places: Array) -> StepModel:
        """Return the model of the dates at these places."""
        return StepModel(self.usual, self.noises[places], self.levels[places], self.spreads[places])


class _Filtered(NamedTuple):
    """The state `before` each date, `after` it, and `earlier`: before the previous observation."""

    before: Array
    after: Array
    earlier: Array


def _reversed(lags: Array) -> Array:
    return np.roll(lags[::-1], 1)


def _filtered(values: Array, noises: Array, lags: Array, levels: Array | None = None) -> _Filtered:
    """Follow each pixel as a random walk. Any `levels` are set to each date's median change."""
    states = np.full((len(values) + 1, *values.shape[1:]), np.nan, np.float32)
    earlier, variance = states.copy(), np.full(values.shape[2:], 1e6, np.float32)
    for date, of_date in enumerate(values):
        state, seen = states[date], ~np.isnan(of_date[0])
        if levels is not None:
            changes, previous = medians(of_date - state), levels[max(date - 1, 0)]
            levels[date] = np.where(np.isnan(changes), previous, changes)
            of_date = of_date - levels[date, :, None]
        variance += np.float32(_WALK * lags[date])
        gain = seen * variance / (variance + np.float32(noises[date]))
        variance -= gain * variance
        moved = np.where(np.isnan(state), of_date, state + gain * (of_date - state))
        states[date + 1] = np.where(seen, moved, state)
        earlier[date + 1] = np.where(seen, state, earlier[date])
    return _Filtered(states[:-1], states[1:], earlier[:-1])


def _previous(values: Array, seen: Array, first: float) -> Array:
    """Return the value at each pixel's previous observation, or `first` if it had none."""
    out = np.empty(np.broadcast_shapes(values.shape, seen.shape), values.dtype)
    out[0] = first
    for date in range(1, len(out)):
        out[date] = np.where(seen[date - 1], values[date - 1], out[date - 1])
    return out


@dataclasses.dataclass(frozen=True)
class Steps:
    """The steps of a window, each at one of the `dates` and one of the flat `pixels`.

    A step happened between the time at which it `starts` and that of its date. `sizes` are over
    (step, band), and so are the `doubts`, the variances that remain from that date on.
    """

    shape: tuple[int, ...]
    times: Array
    dates: Array
    pixels: Array
    starts: Array
    sizes: Array
    doubts: Array

    @classmethod
    def find(cls, values: Array, model: StepModel, dates: Dates, scales: Scales) -> Steps:
        """Find the steps in the standardised values of these dates."""
        seen, times, lags = np.asarray(~np.isnan(values).any(axis=1)), dates.times, dates.lags
        levelled = values / scales.along(model.usual) - scales.along(model.levels)
        np.copyto(levelled, np.float32(np.nan), where=~seen[:, None])
        past = _filtered(levelled, model.noises, lags)
        later, after, _ = _filtered(levelled[::-1], model.noises[::-1], _reversed(lags))
        later, after = later[::-1], after[::-1]

        def local_mean(differences: Array) -> Array:
            known = (seen & ~np.isnan(differences[:, 0]))[:, None]
            total = scales.nearby_sums(np.where(known, differences, np.float32(0)))
            return np.asarray(known * total / np.maximum(scales.nearby_sums(known.astype("f4")), 1))

        changes = after - past.before
        means = local_mean(changes)
        squares = (means**2).sum(axis=1)
        scores = np.sqrt(((means / scales.along(model.spreads)) ** 2).mean(axis=1))
        rivals = np.maximum(
            _previous(squares, seen, 0), _previous(squares[::-1], seen[::-1], 0)[::-1]
        )
        peaks = np.nonzero(
            (scores > _DOUBTFUL_SCORES[0]) & (squares > _PEAK_SHARES[0] * (squares + rivals))
        )
        places = peaks[0]
        in_bands: Any = (places, slice(None), *peaks[1:])
        squares, scores, means = squares[peaks], scores[peaks], means[in_bands]
        weights = ramp(squares / (squares + rivals[peaks]), *_PEAK_SHARES)
        previous = _previous(np.arange(len(times)).reshape(-1, *[1] * scales.ndim), seen, 0)[peaks]
        is_last, sizes = np.isnan(later[in_bands][:, 0]), changes[in_bands] * model.usual
        doubts = _UNCONFIRMED_VARIANCE * is_last * weights * ramp(scores, *_DOUBTFUL_SCORES)
        for rest, alone in (later - past.before, places), (after - past.earlier, previous):
            confirmed = (local_mean(rest)[in_bands] * means).sum(axis=1) / squares
            weights *= np.where(
                np.isnan(rest[in_bands][:, 0]),
                _UNCONFIRMED_WEIGHT * ramp(dates.shares[alone], *_CLEAR_SHARES),
                ramp(confirmed, *_CONFIRMED_SHARES),
            )
        weights *= ramp(scores, *_SCORES)
        kept, pixels = weights + doubts > 0, np.ravel_multi_index(peaks[1:], scales.shape)
        parts = (
            places,
            pixels,
            times[previous],
            weights[:, None] * sizes,
            doubts[:, None] * sizes**2,
        )
        return cls(values.shape[1:], times, *(part[kept] for part in parts))

    def at(self, times: Array) -> tuple[Array, Array]:
        """Return the sum of the steps so far at these increasing times, and its variance.

        A step is as likely at any time between the two observations that show it.
        """
        out = np.zeros((2, len(times) + 1, self.shape[0], int(np.prod(self.shape[1:]))), np.float32)
        ends = self.times[self.dates]
        first, done = np.searchsorted(times, self.starts, "right"), np.searchsorted(times, ends)
        ended: Any = done, slice(None), self.pixels
        for total, increments in zip(out, (self.sizes, self.doubts), strict=True):
            np.add.at(total, ended, increments)
            for date in range(1, len(times)):
                total[date] += total[date - 1]
        counts = np.maximum(done - first, 0)
        steps = np.repeat(np.arange(len(counts)), counts)
        dates = first[steps] + np.arange(len(steps)) - (np.cumsum(counts) - counts)[steps]
        chances = ((times[dates] - self.starts[steps]) / (ends - self.starts)[steps])[:, None]
        cells = dates, slice(None), self.pixels[steps]
        out[0][cells] += chances * self.sizes[steps]
        out[1][cells] += chances * (1 - chances) * self.sizes[steps] ** 2
        means, variances = out[:, :-1].reshape(2, len(times), *self.shape)
        return means, variances

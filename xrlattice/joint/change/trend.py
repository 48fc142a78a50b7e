"""The slopes of many series in time, with errors that allow for their correlation.

A series is a line, a yearly cycle and an error. The error is white in part, and the rest fades
exponentially. One short series cannot tell how, so each of a few `Correlation`s gets a probability
from the restricted likelihood of many series. The doubt that remains costs degrees of freedom.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.core import compiled
from xrlattice.core.caching import cached_property
from xrlattice.core.types import Array

# So many ranges are tried, from this share of the usual step to this share of the whole span.
_RANGES, _LEAST_RANGE, _MOST_RANGE = 12, 0.35, 0.3
# These shares of the error may be white, and they have these prior weights.
_NUGGETS, _NUGGET_PRIORS = (0.0, 0.5, 0.85), (1.0, 0.3, 0.2)
# No correlation at all has this prior probability.
_WHITE_PRIOR = 0.25
# The evidence counts as at most so many dates, so that the result lies between two ranges too.
_MOST_FREEDOM = 600
# A yearly cycle gets one more harmonic from each of these numbers of dates a year on.
_DATES_FOR_HARMONICS = (2.5, 5.5, 11.0)
# The series' own variance is found beside a known noise in so many rounds.
_NOISE_ROUNDS = 4
# A zone's errors are those that its pixels share, which with this probability are unlike theirs.
_UNLIKE_PIXELS = 0.05
# Otherwise it has their range, and with this probability their nugget too.
_SAME_NUGGET = 0.7
# A date that shows half of a zone has this share more of the variance.
_HIDDEN_VARIANCE = 0.1
LEAST_FREEDOM = 1
"""A series has a slope if it has so many dates more than its model has terms."""


class Correlation(NamedTuple):
    """An error that is white for the share `nugget`, and otherwise fades over the `range`."""

    range: float
    nugget: float


class Regression(NamedTuple):
    """The fit of some series. The `precisions` are those of their slopes, for a variance of 1."""

    squares: Array
    freedom: Array
    log_determinants: Array
    precisions: Array
    coefficients: Array

    @property
    def is_determined(self) -> Array:
        return np.asarray((self.freedom >= LEAST_FREEDOM) & (self.precisions > 0))

    @property
    def log_likelihoods(self) -> Array:
        return np.asarray(
            -(self.freedom * np.log(self.squares + 1e-300) + self.log_determinants) / 2
        )

    @property
    def variances(self) -> Array:
        """The variances of the slopes, which are NaN where those are not determined."""
        return self.squares / np.where(self.is_determined, self.freedom * self.precisions, np.nan)


class Slopes(NamedTuple):
    """The `slopes` of some series for a unit of time, their `errors`, and their `p_values`."""

    slopes: Array
    errors: Array
    p_values: Array


@dataclasses.dataclass(frozen=True)
class TrendModel:
    """The model of series at increasing `times`. Those are in years if it has `harmonics`."""

    times: Array
    harmonics: int

    @classmethod
    def of(cls, times: Array, seasonal: bool | None) -> TrendModel:
        """Choose the harmonics, from the dates that a year with data usually has."""
        distinct = np.unique(np.round(times * 365))
        in_years = np.unique((distinct - distinct[0] + 30) // 365, return_counts=True)[1]
        harmonics = int(np.searchsorted(_DATES_FOR_HARMONICS, np.median(in_years), "right"))
        return cls(times, harmonics if seasonal is None else max(harmonics, 1) * seasonal)

    @cached_property
    def design(self) -> Array:
        """The terms over (date, term). The last is the time, as a share of the span."""
        angles = 2 * np.pi * np.outer(self.times, np.arange(1, self.harmonics + 1))
        line = (self.times - self.times.mean()) / np.ptp(self.times)
        return np.column_stack([1 + 0 * line, np.cos(angles), np.sin(angles), line])

    @cached_property
    def correlations(self) -> list[Correlation]:
        least = _LEAST_RANGE * np.median(np.diff(np.unique(self.times)))
        ranges = np.geomspace(least, max(_MOST_RANGE * np.ptp(self.times), 4 * least), _RANGES)
        return [Correlation(1.0, 1.0), *(Correlation(r, n) for n in _NUGGETS for r in ranges)]

    @property
    def prior(self) -> Array:
        others = np.repeat(_NUGGET_PRIORS, _RANGES)
        return np.append(_WHITE_PRIOR, (1 - _WHITE_PRIOR) * others / others.sum())

    def _regressed(
        self, values: Array, correlation: Correlation, noise: Array | None
    ) -> Regression:
        decays = np.exp(-np.diff(self.times, prepend=-np.inf) / correlation.range)
        out = np.empty((len(values), 4 + self.design.shape[1]))
        compiled.trend_filter.regress(
            np.ascontiguousarray(self.design), np.ascontiguousarray(values, float),
            np.zeros((0, 0)) if noise is None else np.ascontiguousarray(noise, float), decays,
            max(correlation.nugget, 1e-3 * (np.diff(self.times) == 0).any()), out,
        )  # fmt: skip
        return Regression(*out[:, :4].T, out[:, 4:])  # type: ignore[call-arg]

    def regression(self, series: Series, correlation: Correlation) -> Regression:
        """Fit the series, of which any known noise is only a part of the error."""
        if series.noise is None:
            return self._regressed(series.values, correlation, series.extra)
        seen = ~np.isnan(series.values)
        noise = np.where(seen, series.noise, 0)
        counts = np.maximum(seen.sum(axis=1), 1)
        own = np.nansum(series.values**2, axis=1) / counts + 1e-6 * noise.max(axis=1) + 1e-300
        for _ in range(_NOISE_ROUNDS):
            ratios = noise / own[:, None] + (0 if series.extra is None else series.extra)
            fit = self._regressed(series.values, correlation, ratios)
            scales, used = fit.squares / np.maximum(fit.freedom, 1), own
            # The share of a usual date's variance that is the series' own.
            shares = (seen / (1 + noise / own[:, None])).sum(axis=1) / counts + 1e-12
            own = np.maximum(own + (scales - own) / shares, 1e-3 * own)
        # What is known to be noise cannot be less, however well the line happens to fit.
        return fit._replace(squares=np.maximum(fit.squares, fit.freedom * used * (1 - shares)))

    def compared(self, series: Series) -> tuple[Array, Array]:
        """Return the log likelihoods and slopes' log variances, over (correlation, series)."""
        fits = [self.regression(series, correlation) for correlation in self.correlations]
        known = np.all([fit.is_determined & (fit.squares > 0) for fit in fits], axis=0)
        fields = [(fit.log_likelihoods, np.log(fit.variances + 1e-300)) for fit in fits]
        likelihoods, variances = np.where(known, np.swapaxes(fields, 0, 1), 0)
        return likelihoods, variances

    def residuals(self, series: Series, fit: Regression) -> Array:
        return np.asarray(series.values - fit.coefficients @ self.design.T)

    def shared_probabilities(self, sample: Series) -> tuple[Array, Array]:
        """Return the probability of each correlation, and its mean log variance of a slope.

        Neighbours share their weather, so they count as fewer series than they are.
        """
        likelihoods, variances = self.compared(sample)
        if not (known := likelihoods.any(axis=0)).any():
            return self.prior, np.zeros(len(self.prior))
        fit = self.regression(sample, self.correlations[0])
        misses = np.nan_to_num(self.residuals(sample, fit))[known]
        misses /= np.linalg.norm(misses, axis=1, keepdims=True) + 1e-300
        seen = (misses != 0) / np.sqrt(np.maximum(np.count_nonzero(misses, axis=1), 1))[:, None]
        count, by_chance = len(misses), (seen @ seen.T) / fit.freedom[known].mean()
        alike = (misses @ misses.T) ** 2 - by_chance
        likeness = max((alike.sum() - alike.trace()) / max(count * (count - 1), 1), 0)
        worth = max(1 + (count - 1) * likeness, fit.freedom[known].sum() / _MOST_FREEDOM)
        evidence = likelihoods.sum(axis=1) / worth
        return scipy.special.softmax(np.log(self.prior) + evidence), variances[:, known].mean(
            axis=1
        )

    def slopes(
        self, series: Series, probabilities: Array, log_variances: Array
    ) -> tuple[Slopes, Regression]:
        """Test the series under the likeliest correlation, with the mean error of all of them."""
        best, middle = int(probabilities.argmax()), probabilities @ log_variances
        fit = self.regression(series, self.correlations[best])
        errors = np.sqrt(fit.variances * np.exp(middle - log_variances[best]))
        doubt = probabilities @ (log_variances - middle) ** 2
        freedom = 1 / (1 / np.maximum(fit.freedom, 1) + doubt / 2)  # Satterthwaite's
        slopes, span = fit.coefficients[:, -1] + 0 * errors, np.ptp(self.times)
        p_values = 2 * scipy.special.stdtr(freedom, -np.abs(slopes) / (errors + 1e-150))
        return Slopes(slopes / span, errors / span, p_values), fit

    def of_zones(self, means: Array, shares: Array, noise: Array, of_pixels: Array) -> Slopes:
        """Test the (zone, date) `means`, whose dates showed these `shares` of their zones.

        `of_pixels` has the probabilities of the correlations among each zone's pixels. A mean has
        less of their white noise, so it may have any smaller nugget.
        """
        extra = _HIDDEN_VARIANCE * (1 / np.where(shares > 0, shares, 1) - 1)
        series = Series.of(means, noise)._replace(extra=extra)
        moved = np.tril(np.ones((len(_NUGGETS),) * 2)) / np.arange(1, len(_NUGGETS) + 1)[:, None]
        moved = _SAME_NUGGET * np.eye(len(moved)) + (1 - _SAME_NUGGET) * moved
        borrowed = of_pixels @ scipy.linalg.block_diag(1, np.kron(moved, np.eye(_RANGES)))
        priors = (1 - _UNLIKE_PIXELS) * borrowed + _UNLIKE_PIXELS * self.prior
        likelihoods, variances = self.compared(series)
        chances = scipy.special.softmax(np.log(priors) + likelihoods.T, axis=1)
        found = [
            self.slopes(series.at([zone]), own, variances[:, zone])[0]
            for zone, own in enumerate(chances)
        ]
        return Slopes(*np.concatenate(found, axis=1))


class Series(NamedTuple):
    """Centred `values` over (series, date), with NaN in gaps, and any variances of known `noise`.

    `extra` has further variances, as shares of each series' own.
    """

    values: Array
    noise: Array | None = None
    extra: Array | None = None

    @classmethod
    def of(cls, values: Array, noise: Array | None = None) -> Series:
        """Centre the values on the first of each series, which leaves a constant one at 0."""
        firsts = np.take_along_axis(values, np.isnan(values).argmin(axis=1)[:, None], 1)
        return cls(np.subtract(values, firsts, dtype=float, order="C"), noise)

    def at(self, rows: Array | list[int]) -> Series:
        return Series(*(None if field is None else field[rows] for field in self))  # type: ignore[arg-type]

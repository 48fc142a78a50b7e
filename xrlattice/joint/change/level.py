"""Foretell the level of a whole scene from its earlier dates, by the ground's model in time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xrlattice.core.types import Array
from xrlattice.joint.ground.dates import Dates
from xrlattice.joint.ground.posterior import Estimate
from xrlattice.joint.ground.scale_model import ScaleModel, learn_scale
from xrlattice.joint.ground.scale_smoother import ScaleSmoother, Times
from xrlattice.joint.ground.scales import Scales
from xrlattice.joint.ground.terms import Terms

# A level that is so many errors off is left out of the forecasts, but only so many times in a row.
_MOST_SCORE, _MOST_LEFT_OUT = 2.5, 4
# With fewer dates, nothing is foretold.
_LEAST_DATES = 3


class Level:
    """The levels of a window's bands on its dates so far, which may show some of the `cycles`.

    Their model is learnt when the first forecast is asked for.
    """

    def __init__(self, cycles: Sequence[float]) -> None:
        self._cycles, self._left_out = cycles, 0
        self._dates: list[tuple[float, float, Array]] = []
        self._learnt: tuple[ScaleModel, Dates] | None = None

    def add(self, time: float, share: float, levels: Array, forecast: Estimate | None) -> None:
        """Take in the levels of a date that shows this `share` of the window."""
        scores = 0 if forecast is None else (levels - forecast.means) ** 2 / forecast.variances
        self._left_out = (self._left_out + 1) * bool(np.mean(scores) > _MOST_SCORE**2)
        is_new = not self._dates or time > self._dates[-1][0]
        if is_new and not 0 < self._left_out <= _MOST_LEFT_OUT:
            self._dates.append((time, share, levels))

    def forecast(self, time: float) -> Estimate | None:
        """Return what a clear date would show at this time, over (band, 1)."""
        if len(self._dates) < _LEAST_DATES:
            return None
        times, shares, levels = map(np.array, zip(*self._dates, strict=True))
        cells = shares[:, None].astype(np.float32)
        if self._learnt is None:
            dates = Dates(times, shares, Terms.of(times, self._cycles))
            slopes = np.zeros((levels.shape[1], 0))
            self._learnt = learn_scale(levels, cells, dates, None, slopes), dates
        model, learnt_on = self._learnt
        dates = Dates(times, shares, learnt_on.terms)
        model = model.on_dates(learnt_on, dates)
        smoother = ScaleSmoother.of(model, dates, cells, Scales((1,), [False]))
        wanted = Times.of(np.union1d(times, time), dates)
        means, variances = smoother.posterior(levels, wanted)[:, -1]
        return Estimate(means, variances + smoother.clear_effects)

"""Go through the dates of a window in order, and judge each from the earlier ones alone."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrlattice.core.robust import ramp
from xrlattice.core.types import Array
from xrlattice.joint.change.expectation import expected_changes
from xrlattice.joint.change.level import Level
from xrlattice.joint.change.past import Past
from xrlattice.joint.change.runs import Runs
from xrlattice.joint.change.spread import Errors, Spread
from xrlattice.joint.layers.pixel import spread_places

LEAST_PIXELS = 40
"""A date must show so many pixels of a window, as it is judged against them."""
LEAST_DATES = 4
"""A pixel has a score once so many earlier dates have seen it."""
# So many pixels teach a date's model. More gain under 1%.
_PIXELS = 1500
# Between these shares of the limit, the past takes less and less of a pixel's miss.
_KEPT_SHARES = (0.6, 1.0)


class Findings(NamedTuple):
    """The `expected` values and their `errors` on the dates that are watched, and the changes.

    The first two are over (date, band, pixel), and the rest are those of `Runs`. `unjudged` counts
    the observed cells that have no score.
    """

    expected: Array
    errors: Array
    changed_on: Array
    change: Array
    unjudged: int


@dataclasses.dataclass(frozen=True)
class Monitor:
    """A watch of the dates from the `first` on, among increasing `times` that have `moments`.

    What the whole scene does is expected if it is `local`. `level` and `confirm` are for `Runs`.
    """

    times: Array
    moments: Array
    cycles: Sequence[float]
    first: int
    local: bool
    level: float
    confirm: int

    def findings(self, stack: Array) -> Findings:
        """Judge a (date, band, *lattice) stack."""
        shape, stack = stack.shape[2:], stack.reshape(*stack.shape[:2], -1)
        bands, level = stack.shape[1], Level(self.cycles)
        past, spread = Past(bands, shape), Spread(bands, shape)
        runs, of_scene = (
            Runs(stack.shape[1:], self.level, self.confirm, self.first) for _ in range(2)
        )
        out = np.full((2, len(stack) - self.first, *stack.shape[1:]), np.nan, stack.dtype)
        centres, deviations = _units(stack[: self.first])
        for date, given in enumerate(stack):
            values = ((given - centres) / deviations).astype(np.float32)
            present = np.isfinite(values).any(axis=1)
            seen = np.isfinite(values[present]).all(axis=0) & present.any()
            if np.count_nonzero(seen) < LEAST_PIXELS:
                continue
            is_known = past.counts >= LEAST_DATES
            places = _teachers(seen, is_known & ~runs.undecided, past.counts > 0)
            changes = np.where(present[:, None] & seen, values - past.pattern, np.float32(0))
            moves = expected_changes(past, changes, 1 / spread.usual[:, places], seen, places)
            expected, misses = past.pattern + moves, (changes - moves) * seen
            errors = spread.of_date(misses, past.pattern, moves, seen, places, present)
            event = date, self.moments[date]
            lengths = runs.add(*event, misses, errors, seen & is_known)
            kept = np.where(is_known & ~runs.confirmed, 1 - ramp(lengths, *_KEPT_SHARES), 1) * seen
            kept, share = kept.astype(np.float32), seen.sum() / (seen | (past.counts > 0)).sum()
            if past.counts.any():
                spread.add(seen & (past.counts > 0), kept, runs.undecided, present)
            past.add(expected + kept * misses, seen, min(errors.noise**-2, 1) * share**0.5)
            if not self.local:
                levels = expected[:, past.counts > 0].mean(axis=1, keepdims=True)
                forecast = level.forecast(self.times[date]) if date >= self.first else None
                if present.all():
                    level.add(self.times[date], share, levels, forecast)
                if forecast is not None:
                    surprise = (levels - forecast.means) * present[:, None]
                    expected, misses = expected - surprise, misses + surprise
                    wider = np.sqrt(errors.errors**2 + forecast.variances)
                    errors = Errors(wider, errors.noise, errors.whitening)
                of_scene.add(*event, misses, errors, seen & is_known)
            if date >= self.first:
                fields = centres + deviations * expected, deviations * errors.errors
                out[:, date - self.first] = np.where(present[:, None] & is_known, fields, np.nan)
        # A change of the whole scene counts beside the local ones, and the earlier one is told.
        is_local = (runs.changed_on >= 0) & (runs.changed_on <= of_scene.changed_on)
        is_local |= of_scene.changed_on < 0
        changed_on = np.where(is_local, runs.changed_on, of_scene.changed_on)
        change = deviations * np.where(is_local, runs.change, of_scene.change)
        unjudged = np.count_nonzero(np.isnan(out[0]) & ~np.isnan(stack[self.first :]))
        return Findings(out[0], out[1], changed_on, change, int(unjudged))


def _units(history: Array) -> tuple[Array, Array]:
    """Return each band's centre and deviation over (band, 1), from the dates before the watch."""
    units = np.full((2, history.shape[1], 1), np.nan)
    for band, values in enumerate(history.swapaxes(0, 1)):
        if (known := values[~np.isnan(values)]).size:
            units[:, band, 0] = known.mean(dtype=float), known.std(dtype=float) or 1
    return units[0], units[1]


def _teachers(seen: Array, *preferred: Array) -> Array:
    """Return the places of some seen pixels, of the first `preferred` kind that has enough."""
    enough = max(LEAST_PIXELS, min(int(seen.sum()) // 4, _PIXELS))
    kinds = (seen & kind for kind in preferred)
    return spread_places(next((k for k in kinds if np.count_nonzero(k) >= enough), seen), _PIXELS)

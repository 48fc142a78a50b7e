"""Mark the cells of a window that are not to be trusted, by what was learnt of the whole scene.

Each decision depends only on the cells within `REACH`, so overlapping windows agree.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from xrlattice.core.geometry import wrapped
from xrlattice.core.types import Array
from xrlattice.joint.screen.nearby import SHORE, box_mean, distances_from_clouds, observed_cells
from xrlattice.joint.screen.reference import Reference, along_dates
from xrlattice.joint.screen.slopes import FADING
from xrlattice.models.observations.distances import FAR, within

# Haze is measured on the rim within so many cells of a gap.
RIM = 2.5
# The boxes that average along a rim, and the share of a box that its whole date counts for.
_RIM_BOXES, _DATE_WEIGHT = (5, 5), 0.1
# Haze is followed until it adds this share to the squared scores, and for so many cells at most.
_HARMLESS, MOST_WIDTH = 0.5, 10.0
# The box in which a patch of cloud is looked for, its least score, and its margin at that score.
_PATCH_BOX, PATCH_SCORE, _PATCH_MARGIN = 3, 4.0, 2.5
# Cells are left over if under this share of the observed ones in such a box are trusted.
_LEFT_OVER_BOX, _LEFT_OVER_SHARE = 15, 0.25
REACH = math.ceil(RIM) + sum(_RIM_BOXES) // 2 - 1 + int(MOST_WIDTH) + _LEFT_OVER_BOX // 2 + SHORE


def mean_square(scores: Array) -> Array:
    """Return the mean square over the first dim of the scores that are not NaN."""
    if len(scores) == 1:
        return scores[0] ** 2
    counts = (~np.isnan(scores)).sum(axis=0, dtype=np.float32)
    return np.fmax(scores**2, 0).sum(axis=0) / np.where(counts > 0, counts, np.float32(np.nan))


def patch_scores(scores: Array) -> Array:
    """Return the size of the local mean of one date's (variable, *lattice) scores.

    The size is the root mean square over the variables.
    """
    means = [box_mean(band, ~np.isnan(band), (_PATCH_BOX,)) + 0 * band for band in scores]
    return np.sqrt(mean_square(np.array(means)))


def rim_misfits(squares: Array, rims: Array, of_date: float) -> Array:
    """Return one date's mean misfit along the rims near each cell.

    It is drawn toward `of_date`, the mean misfit of all that date's rims.
    """
    return box_mean(np.log1p(squares), rims & ~np.isnan(squares), _RIM_BOXES, of_date, _DATE_WEIGHT)


@dataclasses.dataclass(frozen=True)
class SensorScreen:
    """The screen of some `variables` that share their gaps, as the bands of one sensor do.

    The other arrays are over dates. Cells are inner beyond the `depths`. The misfit of a cell is
    defined as log(1 + its mean squared score). It is `usual` on open ground and `of_rims` beside
    gaps. A rim is distrusted where that passes the `rim_limits`, and a patch where its score passes
    the `patch_limits`.

    On the `cloudless` dates, a patch far from any gap stays if no later date saw it, as it may be a
    lasting change. On `doubtful` dates, the few cells that are left over among distrusted ones go
    too. The `doubt` rises from 0 to 1 with the evidence that the scene's rims are spoilt.
    """

    variables: Array
    references: Sequence[Reference]
    depths: Array
    usual: float
    of_rims: Array
    rim_limits: Array
    patch_limits: Array
    cloudless: Array
    doubtful: Array
    doubt: float

    @property
    def spoilt(self) -> bool:
        return self.doubt > 0.5

    def inner(self, distances: Array) -> Array:
        return np.asarray(distances > along_dates(self.depths, distances))

    def _around_haze(self, date: int, scores: Array, rims: Array, kept: Array) -> Array | bool:
        """Mark the cells of a date near a spoilt rim, or near a patch that is not `kept`.

        The result is a mask, or False if there are no such cells.
        """
        squares, widths = mean_square(scores), np.full(rims.shape, -FAR)
        if rims.any():
            misfits = rim_misfits(squares, rims, self.of_rims[date])
            spoilt = rims & (misfits > self.rim_limits[date])
            added = np.expm1(misfits[spoilt]) / math.expm1(self.usual) - 1
            widths[spoilt] = FADING / 2 * np.log(added / _HARMLESS)
        if (np.abs(scores) > self.patch_limits[date]).any():
            patches = patch_scores(scores)
            spoilt = (patches > self.patch_limits[date]) & ~kept
            margins = _PATCH_MARGIN + FADING * np.log(patches[spoilt] / PATCH_SCORE)
            widths[spoilt] = np.maximum(widths[spoilt], margins)
        return bool(widths.max() >= 0) and within(np.minimum(widths, MOST_WIDTH)[None])[0]

    def residuals(self, values: Array, distances: Array) -> Array:
        """Return the values less what the other dates predict, or NaN on a date with no model."""
        pairs, inner = (
            zip(self.references, values.swapaxes(0, 1), strict=True),
            self.inner(distances),
        )
        return np.stack([r.scale * r.compared(band, inner).residuals for r, band in pairs], 1)

    def distrusted(self, values: Array) -> Array:
        distances, observed = distances_from_clouds(values), observed_cells(values)
        inner = self.inner(distances)
        pairs = zip(self.references, values.swapaxes(0, 1), strict=True)
        scores = [reference.compared(band, inner).scores for reference, band in pairs]
        flagged, rims = np.zeros(observed.shape, bool), observed & (distances <= RIM)
        unseen_since = np.ones(observed.shape[1:], bool)
        for date, date_scores in reversed(list(enumerate(zip(*scores, strict=True)))):
            kept = unseen_since & self.cloudless[date] & (distances[date] > MOST_WIDTH)
            flagged[date] = self._around_haze(date, np.array(date_scores), rims[date], kept)
            unseen_since &= ~inner[date] | ~observed[date]
        for date in np.flatnonzero(self.doubtful).tolist():
            trusted = box_mean(~flagged[date], observed[date], (_LEFT_OVER_BOX,))
            flagged[date] |= trusted < _LEFT_OVER_SHARE
        return np.asarray(flagged & observed)


@dataclasses.dataclass(frozen=True)
class Screen:
    """The screen of a stack whose layers are so many `dates` of each variable.

    It has one screen for each of its `sensors`. If there are none, it distrusts nothing.

    Layers beyond those dates have a `later` screen. That sees the layers from the first of its two
    numbers on, and rules from the second.
    """

    dates: int
    sensors: Sequence[SensorScreen]
    later: tuple[Screen, int, int] | None = None

    @property
    def doubt(self) -> float:
        return max((sensor.doubt for sensor in self.sensors), default=0.0)

    def by_date(self, values: Array) -> Array:
        return values.reshape(self.dates, -1, *values.shape[1:])

    def distrusted(self, values: Array, wraps: Sequence[bool]) -> Array:
        """Return a mask of the observed cells not to trust, for values over (layer, *lattice)."""
        if self.later is not None:
            screen, start, first = self.later
            own = (len(values) - start) // screen.dates * self.dates
            earlier = Screen(self.dates, self.sensors).distrusted(values[:own], wraps)
            later = screen.distrusted(values[start:], wraps)
            return np.concatenate([earlier[:first], later[first - start :]])
        padded, interior = wrapped(values, [False, *wraps], REACH)
        padded = self.by_date(padded)
        flagged = np.zeros(padded.shape, bool)
        for sensor in self.sensors:
            sensor_values = (
                padded if len(sensor.variables) == padded.shape[1] else padded[:, sensor.variables]
            )
            flagged[:, sensor.variables] = sensor.distrusted(sensor_values)[:, None]
        return np.asarray(flagged.reshape(-1, *flagged.shape[2:])[interior] & ~np.isnan(values))

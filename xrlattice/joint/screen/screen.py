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

# In cells from a gap: the rim on which haze is measured.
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
    """Over the first dim, of those that are not NaN."""
    if len(scores) == 1:
        return scores[0] ** 2
    counts = (~np.isnan(scores)).sum(axis=0, dtype=np.float32)
    return np.fmax(scores**2, 0).sum(axis=0) / np.where(counts > 0, counts, np.float32(np.nan))


def patch_scores(scores: Array) -> Array:
    """From one date's (variable, *lattice) scores, the size of their local mean."""
    means = [box_mean(own, ~np.isnan(own), (_PATCH_BOX,)) + 0 * own for own in scores]
    return np.sqrt(mean_square(np.array(means)))


def rim_misfits(squares: Array, rims: Array, of_date: float) -> Array:
    """One date's mean along the rims nearby, drawn toward that of all its rims."""
    return box_mean(np.log1p(squares), rims & ~np.isnan(squares), _RIM_BOXES, of_date, _DATE_WEIGHT)


@dataclasses.dataclass(frozen=True)
class SensorScreen:
    """For the `variables` that share their gaps, as the bands of one sensor do.

    Arrays are over dates. Cells are inner beyond the `depths`. A cell's misfit is log(1 + its mean
    squared score), which is `usual` on open ground and `of_rims` beside gaps. A rim is distrusted
    where that passes the `rim_limits`, and a patch where its score passes the `patch_limits`.
    On the `cloudless` dates, a patch far from any gap stays if no later date saw it, as it may
    be a lasting change.
    On `doubtful` dates, the few cells that are left over among distrusted ones go too.
    The `doubt` rises from 0 to 1 with the evidence that the scene's rims are spoilt.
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
        """The cells of a date that lie near a spoilt rim, or near a patch that is not `kept`."""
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
        """The values less what the other dates predict. They are NaN on a date with no model."""
        each, inner = (
            zip(self.references, values.swapaxes(0, 1), strict=True),
            self.inner(distances),
        )
        return np.stack([r.scale * r.compared(own, inner).residuals for r, own in each], 1)

    def distrusted(self, values: Array) -> Array:
        distances, observed = distances_from_clouds(values), observed_cells(values)
        inner = self.inner(distances)
        each = zip(self.references, values.swapaxes(0, 1), strict=True)
        scores = [reference.compared(own, inner).scores for reference, own in each]
        found, rims = np.zeros(observed.shape, bool), observed & (distances <= RIM)
        unseen_since = np.ones(observed.shape[1:], bool)
        for date, own in reversed(list(enumerate(zip(*scores, strict=True)))):
            kept = unseen_since & self.cloudless[date] & (distances[date] > MOST_WIDTH)
            found[date] = self._around_haze(date, np.array(own), rims[date], kept)
            unseen_since &= ~inner[date] | ~observed[date]
        for date in np.flatnonzero(self.doubtful).tolist():
            trusted = box_mean(~found[date], observed[date], (_LEFT_OVER_BOX,))
            found[date] |= trusted < _LEFT_OVER_SHARE
        return np.asarray(found & observed)


@dataclasses.dataclass(frozen=True)
class Screen:
    """Of a stack whose layers are so many `dates` of each variable. It may have no `sensors`."""

    dates: int
    sensors: Sequence[SensorScreen]

    @property
    def doubt(self) -> float:
        return max((sensor.doubt for sensor in self.sensors), default=0.0)

    def by_date(self, values: Array) -> Array:
        return values.reshape(self.dates, -1, *values.shape[1:])

    def distrusted(self, values: Array, wraps: Sequence[bool]) -> Array:
        """For values over (layer, *lattice)."""
        padded, own = wrapped(values, [False, *wraps], REACH)
        padded = self.by_date(padded)
        found = np.zeros(padded.shape, bool)
        for sensor in self.sensors:
            own_values = (
                padded if len(sensor.variables) == padded.shape[1] else padded[:, sensor.variables]
            )
            found[:, sensor.variables] = sensor.distrusted(own_values)[:, None]
        return np.asarray(found.reshape(-1, *found.shape[2:])[own] & ~np.isnan(values))

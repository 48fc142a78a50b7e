"""The ground of one window, for bands that are seen together.

The steps are taken out, and the dates are completed and split into scales. Each scale is smoothed
in time, and then all is added up again. Arrays are over (time, band, *lattice).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.types import Array
from xrlattice.ground.completion import completed
from xrlattice.ground.dates import Dates
from xrlattice.ground.model import GroundModel, date_shares, rotation_of
from xrlattice.ground.regression import slopes_on
from xrlattice.ground.scale_model import ScaleModel, learn_scale
from xrlattice.ground.scale_smoother import ScaleSmoother, Times
from xrlattice.ground.scales import Scales
from xrlattice.ground.steps import Steps
from xrlattice.scoring.predictive import DEFAULT_LEVEL, normal_point

# The errors of whole dates are calibrated as if so many further dates had fitted the model.
_CALIBRATION_PRIOR = 3.0
# The steps of one field err together, so their draws are alike over the cells of this scale.
_FIELD_SCALE = 4


class Estimate(NamedTuple):
    """Means and variances."""

    means: Array
    variances: Array


class Regressors(NamedTuple):
    """Other variables at all times, standardised: as they were or would be `seen`, and as they
    enter the `result`.
    """

    seen: Array
    result: Estimate


class BroadScales(NamedTuple):
    """What the overview of a large scene found on the cells of one `scale` of a window.

    It had the `values` less their steps, and found the `ground`, to which a clear date adds
    `effects` of this variance. All are in the data's units. `models` has those of its scales,
    which were learnt on its `dates`.
    """

    scale: int
    values: Array
    ground: Estimate
    effects: Array
    dates: Dates
    models: Sequence[ScaleModel]


def mixed(matrix: Array, fields: Array, ndim: int) -> Array:
    """Multiply the vector of bands at each cell by a matrix."""
    flat = fields.reshape(*fields.shape[:-ndim], -1)
    found = flat * np.float32(matrix[0, 0]) if matrix.size == 1 else matrix.astype("f4") @ flat
    return np.asarray(found).reshape(*found.shape[:-1], *fields.shape[-ndim:])


def steps_of(values: Array, model: GroundModel, times: Array, scales: Scales) -> Steps:
    """Find the steps of standardised values at these times."""
    places = model.dates.places(times)
    own, known = places[places >= 0], values[places >= 0]
    dates = Dates(model.dates.times[own], model.dates.shares[own], model.dates.terms)
    return Steps.find(known, model.steps.of_dates(own), dates, scales)


class Posterior:
    """The ground under `values` at increasing `times`. Each part is computed when first needed.

    What the `model` lacks is learnt from the window. If a cell is the mean of a block, the
    `weights` say how much of that was seen.
    """

    def __init__(
        self,
        values: Array,
        times: Array,
        model: GroundModel,
        scales: Scales,
        regressors: Regressors | None = None,
        broad: BroadScales | None = None,
        weights: Array | None = None,
    ) -> None:
        self._given, self.scales, self._regressors, self._broad = model, scales, regressors, broad
        self._values = model.standardised(values)
        cells = ~np.isnan(values) if weights is None else weights * ~np.isnan(values)
        shares = date_shares(cells)
        # A window that saw nothing still needs a date, which then has no weight.
        seen = shares > 0 if shares.any() else np.arange(len(times)) == 0
        self.dates = Dates(times[seen], np.maximum(shares[seen], 1e-9), model.dates.terms)
        self._times, self._cells = Times.of(times, self.dates), cells[seen].mean(axis=1, dtype="f4")
        self._deviations = scales.along(model.deviations), model.deviations.reshape(-1, *[1] * scales.ndim)

    @cached_property
    def _steps(self) -> Estimate:
        steps = steps_of(self._values, self._given, self._times.times, self.scales)
        return Estimate(*steps.at(self._times.times))

    @cached_property
    def _shares(self) -> list[Array]:
        """For each scale, the share that each date saw of the ground that any date saw."""
        sums = self.scales.sums(self._cells), self.scales.sums(self._cells.max(axis=0))
        return [own / np.maximum(ground, np.float32(1e-9)) for own, ground in zip(*sums, strict=True)]

    @cached_property
    def _split(self) -> tuple[Array, list[Array]]:
        """The rotation, and the scales of the completed and rotated dates."""
        scales, places = self.scales, self._times.places
        values = self._values[places] - self._steps.means[places]
        complete = np.stack([completed(band, scales) for band in values.swapaxes(0, 1)], 1)
        rotation = self._given.rotation
        if rotation is None:
            rotation = rotation_of(complete, self._shares[0], scales)
        count = self._broad and self._broad.scale + 1
        return rotation, scales.split(mixed(rotation.T, complete, scales.ndim), count)

    @cached_property
    def _learnt(self) -> tuple[list[ScaleModel], list[Array]]:
        """The model of each scale of the window, and its values less their regression."""
        parts, ndim = self._split[1][: self._broad and self._broad.scale], self.scales.ndim
        given = self._given.details[: len(self.scales.shapes) - 1]
        models = [own.on_dates(self._given.dates, self.dates) for own in given[: len(parts)]]
        others = [own[:, :0] for own in parts]
        if self._regressors is not None:
            others = self.scales.split(self._regressors.seen[self._times.places])
        for scale, (part, other) in enumerate(zip(parts, others, strict=False)):
            shares, is_given = self._shares[scale], scale < len(models)
            slopes = models[scale].slopes if is_given else slopes_on(other, part, shares)
            if slopes.any():
                parts[scale] = part = part - mixed(slopes, other, ndim)
            if not is_given:
                finer = models[-1] if models else None
                models.append(learn_scale(part, shares, self.dates, finer, slopes))
        return models, parts

    @property
    def scale_models(self) -> list[ScaleModel]:
        return self._learnt[0]

    @property
    def model(self) -> GroundModel:
        """The model with all that the window has taught, but for the scale of its mean."""
        details = self.scale_models[:-1]
        return dataclasses.replace(self._given, rotation=self._split[0], details=details)

    @cached_property
    def _adapted(self) -> tuple[list[ScaleSmoother], list[Array]]:
        """Each scale's smoother, and the errors of its clearer dates when they are left out."""
        each = zip(*self._learnt, self._shares, strict=False)
        found = [
            ScaleSmoother.of(model, self.dates, shares, self.scales).adapted(values)
            for model, values, shares in each
        ]
        return [own[0] for own in found], [own[1] for own in found]

    def _in_bands(self, fields: Array, power: int = 1) -> Array:
        return mixed(self._split[0] ** power, fields, self.scales.ndim)

    def _from_overview(self, broad: BroadScales) -> Estimate:
        """The overview's means are of the observed cells alone, and ours of the completed ones."""
        model, weights = self._given, self._shares[broad.scale][:, None] ** 2
        theirs = model.standardised(broad.values[self._times.places])
        offsets = self._in_bands(self._split[1][broad.scale]) - theirs
        weights = weights * ~np.isnan(offsets)
        offset = np.nansum(weights * offsets, axis=0) / (weights.sum(axis=0) + np.float32(1e-9))
        return Estimate(
            model.standardised(broad.ground.means) + offset, self._scaled(broad.ground.variances)
        )

    def _scaled(self, variances: Array) -> Array:
        return np.asarray(variances / np.maximum(self._deviations[1] ** 2, 1e-300), np.float32)

    @cached_property
    def _smoothed(self) -> tuple[Array, list[Array]]:
        """The standardised ground, and the variances of its scales."""
        means, variances, ndim = [], [], self.scales.ndim
        others = self._regressors and self.scales.split(self._regressors.result.means)
        for scale, (smoother, part) in enumerate(zip(self._adapted[0], self._learnt[1], strict=True)):
            mean, variance = smoother.posterior(part, self._times)
            if others and smoother.model.slopes.any():
                mean += mixed(smoother.model.slopes, others[scale], ndim)
            means.append(self._in_bands(mean))
            variances.append(self._in_bands(variance, 2))
        if self._broad is not None:
            broad = self._from_overview(self._broad)
            means, variances = [*means, broad.means], [*variances, broad.variances]
        return self.scales.joined(means) + self._steps.means, variances

    @cached_property
    def _other_variances(self) -> Array:
        """Those of the steps, and of the regressors."""
        if self._regressors is None:
            return self._steps.variances
        squares = np.mean([(self._split[0] @ own.slopes) ** 2 for own in self.scale_models], axis=0)
        others = mixed(squares, self._regressors.result.variances, self.scales.ndim)
        return np.asarray(self._steps.variances + others)

    def _in_units(self, means: Array, variances: Array) -> Estimate:
        deviations = self._deviations[1]
        centres = self._given.centres.reshape(deviations.shape)
        return Estimate(centres + deviations * means, deviations**2 * variances)

    @cached_property
    def ground(self) -> Estimate:
        """What changes steadily or lasts, in the data's units."""
        means, variances = self._smoothed
        return self._in_units(means, self.scales.joined(variances) + self._other_variances)

    @cached_property
    def _calibration(self) -> Array:
        """For each band, the factor on the variances that lets intervals hold on left-out dates."""
        parts, clearer = self._adapted[1], self.dates.clearer
        errors, variances = (
            self._in_bands(self.scales.joined([own[k] for own in parts]), k + 1) for k in range(2)
        )
        seen = self._shares[0][clearer] > 0.5
        if not seen.any():
            return np.ones(errors.shape[1])
        scores = np.moveaxis(errors**2 / variances, 1, 0)[:, seen]
        factors = np.quantile(scores, DEFAULT_LEVEL, axis=1) / normal_point(DEFAULT_LEVEL) ** 2
        return np.asarray((clearer.sum() * factors + _CALIBRATION_PRIOR) / (clearer.sum() + _CALIBRATION_PRIOR))

    @cached_property
    def _seen_variances(self) -> list[Array]:
        """For each scale, those of what a sensor would have seen on a clear date."""
        factors, variances = self.scales.along(self._calibration), self._smoothed[1]
        effects = [self._in_bands(own.clear_effects, 2) for own in self._adapted[0]]
        found = [factors * (own + effect) for own, effect in zip(variances, effects, strict=False)]
        return found + ([variances[-1] + self._scaled(self._broad.effects)] if self._broad else [])

    @cached_property
    def clear(self) -> Estimate:
        """What each time would have shown had it been clear, if its own cells are not trusted."""
        variances = self.scales.joined(self._seen_variances) + self._other_variances
        return self._in_units(self._smoothed[0], variances)

    @cached_property
    def seen(self) -> Estimate:
        """The same with each date's own effect, as far as its observed cells tell it."""
        means, places = self._smoothed[0].copy(), self._times.places
        variances = self.scales.joined(self._seen_variances)
        effects, variances[places] = self.scales.kriged(
            (self._values - means)[places], [own[places] for own in self._seen_variances]
        )
        means[places] += effects
        return self._in_units(means, variances + self._other_variances * np.isnan(self._values))

    @cached_property
    def _broad_smoothers(self) -> list[ScaleSmoother]:
        """The overview's models on the window's own broad scales, which serve only for draws."""
        if (broad := self._broad) is None:
            return []
        models = [own.on_dates(broad.dates, self.dates) for own in broad.models]
        return [
            ScaleSmoother.of(models[min(k, len(models) - 1)], self.dates, shares, self.scales)
            for k, shares in enumerate(self._shares[broad.scale :])
        ]

    def errors(self, count: int, random: np.random.Generator, *, with_effects: bool) -> Array:
        """Draw so many errors of the ground, or of the `clear` dates, in their own deviations."""
        scales, lead = self.scales, (count, *self._values.shape[:2])
        parts, variances = [], []
        for scale, smoother in enumerate([*self._adapted[0], *self._broad_smoothers]):
            parts.append(smoother.errors(scales.noise(scale, lead, random), self._times))
            if with_effects:
                parts[-1] += np.sqrt(smoother.clear_effects) * scales.noise(scale, lead, random)
        return parts, variances

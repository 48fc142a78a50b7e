"""The ground of one window, for bands that are seen together.

The steps are taken out, and the dates are completed and split into scales. Each scale is smoothed
in time, and then all is added up again. Arrays are over (time, band, *lattice).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.types import Array
from xrlattice.joint.ground.completion import completed
from xrlattice.joint.ground.dates import Dates
from xrlattice.joint.ground.model import GroundModel, date_shares, rotation_of
from xrlattice.joint.ground.regression import slopes_on
from xrlattice.joint.ground.scale_model import ScaleModel, learn_new_dates, learn_scale
from xrlattice.joint.ground.scale_smoother import ScaleSmoother, Times
from xrlattice.joint.ground.scales import Scales
from xrlattice.joint.ground.steps import Steps
from xrlattice.scoring.predictive import DEFAULT_LEVEL, normal_point

# The errors of whole dates are calibrated as if so many further dates had fitted the model.
_CALIBRATION_PRIOR = 30.0
# They are calibrated on the dates that show this share of the clearest, but on at least so many.
_CLEAR_SHARE, _LEAST_CLEAR_DATES = 0.95, 10
# A date that is left out has still taught the model how fast the ground moved around it. One that
# was never seen has not, so its ground has this many times the variance.
_UNSEEN_FACTOR = 1.4
# So few cells of a date are as likely a slip of its mask as a sight of the ground.
_STRAY_CELLS = 3
# A scale holds about this share of the white noise of its cells, and broader ones the rest.
_DETAIL_SHARE = np.float32(0.85)


class Estimate(NamedTuple):
    """The means and the variances of some fields."""

    means: Array
    variances: Array


class Regressors(NamedTuple):
    """The other variables on which a group is regressed, standardised and at all times.

    `seen` has them as they were or would have been seen, and `result` as they enter the result.
    """

    seen: Array
    result: Estimate

    @classmethod
    def of(cls, others: Sequence[Posterior], *, denoises: bool) -> Regressors | None:
        if not others:
            return None
        seen = [posterior.seen for posterior in others]
        result = [posterior.ground for posterior in others] if denoises else seen
        joined = (np.concatenate(fields, 1) for fields in zip(*result, strict=True))
        return cls(np.concatenate([estimate.means for estimate in seen], 1), Estimate(*joined))


class BroadScales(NamedTuple):
    """What the overview of a large scene found on the cells of one `scale` of a window.

    It had the `values` less their steps, and found the `ground`, and the variances of a `clear`
    date. Those are in the data's units. `shared` has the share of each of the two variances that is
    broader than a window. The overview learnt the `models` of its scales on its `dates`. `top` is
    the smoother of its mean, with the rotation of its bands.
    """

    scale: int
    values: Array
    ground: Estimate
    clear: Array
    shared: Array
    dates: Dates
    models: Sequence[ScaleModel]
    top: tuple[ScaleSmoother, Array]

    def at(self, blocks: Sequence[Array]) -> BroadScales:
        """Return the part with these blocks along each dim."""
        part: Any = (..., *np.ix_(*blocks))
        return self._replace(
            values=self.values[part],
            ground=Estimate(*(field[part] for field in self.ground)),
            clear=self.clear[part],
            shared=self.shared[part],
        )


def mixed(matrix: Array, fields: Array, ndim: int) -> Array:
    """Multiply the vector of bands at each cell by a matrix."""
    flat = fields.reshape(*fields.shape[:-ndim], -1)
    product = flat * np.float32(matrix[0, 0]) if matrix.size == 1 else matrix.astype("f4") @ flat
    return np.asarray(product).reshape(*product.shape[:-1], *fields.shape[-ndim:])


def steps_of(values: Array, model: GroundModel, times: Array, scales: Scales) -> Steps:
    """Find the steps of standardised values at these times."""
    places = model.dates.places(times)
    matched, known = places[places >= 0], values[places >= 0]
    dates = Dates(model.dates.times[matched], model.dates.shares[matched], model.dates.terms)
    return Steps.find(known, model.steps.of_dates(matched), dates, scales)


class Posterior:
    """The ground under `values` at increasing `times`. Each part is computed when first needed.

    What the `model` lacks is learnt from the window. If a cell is the mean of a block, the
    `weights` say how much of that was seen. The cells may have known variances of `noise`. Results
    are standardised as the model says.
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
        noise: Array | None = None,
    ) -> None:
        self._given, self.scales, self._regressors, self.broad = model, scales, regressors, broad
        self.variables, self.values = model.variables, model.standardised(values)
        cells = ~np.isnan(values) if weights is None else weights * ~np.isnan(values)
        shares = date_shares(cells)
        # A window that saw nothing still needs a date, which then has no weight.
        seen = shares > 0 if shares.any() else np.arange(len(times)) == 0
        self.dates = Dates(times[seen], np.maximum(shares[seen], 1e-9), model.dates.terms)
        self.times, self._cells = Times.of(times, self.dates), cells[seen].mean(axis=1, dtype="f4")
        self._deviations = model.deviations.reshape(-1, *[1] * scales.ndim)
        self._noise = None if noise is None else np.nan_to_num(noise[seen] + 0 * values[seen])

    @cached_property
    def _known_noise(self) -> list[Array | None]:
        """For each scale, the variances that the cells' known noise gives its rotated bands."""
        scales = self.scales
        if self._noise is None:
            return [None] * len(scales.shapes)
        rotated = mixed(self._split[0].T ** 2, self._scaled(self._noise), scales.ndim)
        sums = zip(scales.sums(rotated), scales.sums(np.ones(scales.shape)), strict=True)
        return [_DETAIL_SHARE * total / count**2 for total, count in sums]

    @cached_property
    def _steps(self) -> Estimate:
        steps = steps_of(self.values, self._given, self.times.times, self.scales)
        means, variances = steps.at(self.times.times)
        unseen = ~self._cells.any(axis=0)
        if unseen.any() and means.any():  # such pixels must follow their neighbours' steps too
            means = self.scales.spread(np.where(unseen, np.float32(np.nan), means))
        return Estimate(means, variances)

    @cached_property
    def shares(self) -> list[Array]:
        """For each scale, the share that each date saw of the ground that any date saw."""
        sums = self.scales.sums(self._cells), self.scales.sums(self._cells.max(axis=0))
        return [
            seen / np.maximum(ground, np.float32(1e-9)) for seen, ground in zip(*sums, strict=True)
        ]

    @cached_property
    def _split(self) -> tuple[Array, list[Array]]:
        """The rotation, and the scales of the completed and rotated dates."""
        scales, places = self.scales, self.times.places
        values = self.values[places] - self._steps.means[places]
        complete = np.stack(
            [completed(band, self.dates.times, scales) for band in values.swapaxes(0, 1)], 1
        )
        rotation = self._given.rotation
        if rotation is None:
            rotation = rotation_of(complete, self.shares[0], scales)
        count = self.broad and self.broad.scale + 1
        return rotation, scales.split(mixed(rotation.T, complete, scales.ndim), count)

    @cached_property
    def _learnt(self) -> tuple[list[ScaleModel], list[Array]]:
        """The model of each scale of the window, and its values less their regression."""
        parts, ndim = self._split[1][: self.broad and self.broad.scale], self.scales.ndim
        given = self._given.details[: len(self.scales.shapes) - 1]
        models = [model.on_dates(self._given.dates, self.dates) for model in given[: len(parts)]]
        others = [of_scale[:, :0] for of_scale in parts]
        if self._regressors is not None:
            others = self.scales.split(self._regressors.seen[self.times.places])
        for scale, (part, other) in enumerate(zip(parts, others, strict=False)):
            shares, is_given = self.shares[scale], scale < len(models)
            slopes = models[scale].slopes if is_given else slopes_on(other, part, shares)
            if slopes.any():
                parts[scale] = part = part - mixed(slopes, other, ndim)
            new = self.dates.places(self._given.dates.times[::-1][: self._given.new_dates])
            if is_given and (new >= 0).any():
                is_new = np.isin(np.arange(len(part)), new)
                models[scale] = learn_new_dates(
                    models[scale], part, shares, self.dates, is_new, self._known_noise[scale]
                )
            if not is_given:
                finer = models[-1] if models else None
                models.append(
                    learn_scale(part, shares, self.dates, finer, slopes, self._known_noise[scale])
                )
        return models, parts

    @property
    def scale_models(self) -> list[ScaleModel]:
        return self._learnt[0]

    @property
    def model(self) -> GroundModel:
        """The model with all that the window has taught, but for the scale of its mean."""
        given, details = self._given, self.scale_models[:-1]
        details = [model.on_dates(self.dates, given.dates) for model in details]
        return dataclasses.replace(given, rotation=self._split[0], details=details, new_dates=0)

    @cached_property
    def _adapted(self) -> tuple[list[ScaleSmoother], list[Array]]:
        """Each scale's smoother, and the errors of its clearer dates when they are left out."""
        of_scales = zip(*self._learnt, self.shares, self._known_noise, strict=False)
        pairs = [
            ScaleSmoother.of(model, self.dates, shares, self.scales, noise).adapted(values)
            for model, values, shares, noise in of_scales
        ]
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]

    @property
    def smoothers(self) -> list[ScaleSmoother]:
        return self._adapted[0]

    @property
    def top(self) -> tuple[ScaleSmoother, Array]:
        """The smoother of the window's mean, and the rotation of its bands."""
        return self.smoothers[-1], self._split[0]

    def in_bands(self, fields: Array, power: int = 1) -> Array:
        """Undo the rotation of values, or with a `power` of 2 that of variances."""
        return mixed(self._split[0] ** power, fields, self.scales.ndim)

    def _from_overview(self, broad: BroadScales) -> Estimate:
        """Return the overview's ground, standardised and shifted to the level of this window.

        The overview's block means are of the observed cells alone, while the window's are of the
        completed ones.
        """
        model, weights = self._given, self.shares[broad.scale][:, None] ** 2
        block_means = model.standardised(broad.values[self.times.places])
        offsets = self.in_bands(self._split[1][broad.scale]) - block_means
        weights = weights * ~np.isnan(offsets)
        offset = np.nansum(weights * offsets, axis=0) / (weights.sum(axis=0) + np.float32(1e-9))
        return Estimate(
            model.standardised(broad.ground.means) + offset, self._scaled(broad.ground.variances)
        )

    def _scaled(self, variances: Array) -> Array:
        return np.asarray(variances / np.maximum(self._deviations**2, 1e-300), np.float32)

    @cached_property
    def _smoothed(self) -> tuple[Array, list[Array]]:
        """The standardised ground, and the variances of its scales."""
        means, variances, ndim = [], [], self.scales.ndim
        others = self._regressors and self.scales.split(self._regressors.result.means)
        for scale, (smoother, part) in enumerate(zip(self.smoothers, self._learnt[1], strict=True)):
            mean, variance = smoother.posterior(part, self.times)
            if others and smoother.model.slopes.any():
                mean += mixed(smoother.model.slopes, others[scale], ndim)
            means.append(self.in_bands(mean))
            variances.append(self.in_bands(variance, 2))
        if self.broad is not None:
            broad = self._from_overview(self.broad)
            means, variances = [*means, broad.means], [*variances, broad.variances]
        return self.scales.joined(means) + self._steps.means, variances

    @cached_property
    def other_variances(self) -> Array:
        """The variances that the steps and the regressors add to those of the scales."""
        if self._regressors is None:
            return self._steps.variances
        squares = np.mean(
            [(self._split[0] @ model.slopes) ** 2 for model in self.scale_models], axis=0
        )
        others = mixed(squares, self._regressors.result.variances, self.scales.ndim)
        return np.asarray(self._steps.variances + others)

    @property
    def means(self) -> Array:
        """The standardised means of the ground."""
        return self._smoothed[0]

    @property
    def variances(self) -> list[Array]:
        """The variances of the ground, on the cells of each scale."""
        return self._smoothed[1]

    @property
    def ground(self) -> Estimate:
        """The estimate of what changes steadily or lasts."""
        return Estimate(self.means, self.scales.joined(self.variances) + self.other_variances)

    @cached_property
    def calibration(self) -> Array:
        """For each band, the factor on the variances that lets intervals hold on left-out dates."""
        parts, clearer = self._adapted[1], self.dates.clearer
        errors, variances = (
            self.in_bands(self.scales.joined([part[k] for part in parts]), k + 1) for k in range(2)
        )
        shares = self.dates.shares[clearer]
        least = min(_CLEAR_SHARE * shares.max(), np.sort(shares)[-_LEAST_CLEAR_DATES:][0])
        seen = (self.shares[0][clearer] > 0.5) & (self.scales.along(shares >= least) > 0)
        if not seen.any():
            return self.scales.along(np.ones(errors.shape[1]))
        scores = np.moveaxis(errors**2 / variances, 1, 0)[:, seen]
        factors = np.quantile(scores, DEFAULT_LEVEL, axis=1) / normal_point(DEFAULT_LEVEL) ** 2
        return self.scales.along(
            (clearer.sum() * factors + _CALIBRATION_PRIOR) / (clearer.sum() + _CALIBRATION_PRIOR)
        )

    @cached_property
    def clear_variances(self) -> list[Array]:
        """For each scale, the variances of what a sensor would have seen on a clear date."""
        effects = [self.in_bands(smoother.clear_effects, 2) for smoother in self.smoothers]
        pairs = zip(self.variances, effects, strict=False)
        variances = [
            self.calibration * (_UNSEEN_FACTOR * ground + effect) for ground, effect in pairs
        ]
        return variances + ([self._scaled(self.broad.clear)] if self.broad else [])

    @property
    def clear(self) -> Estimate:
        """The estimate of what each time would have shown had it been clear.

        It is for a date whose own cells are not trusted.
        """
        variances = self.scales.joined(self.clear_variances) + self.other_variances
        return Estimate(self.means, variances)

    @property
    def seen(self) -> Estimate:
        """The `clear` estimate plus each date's own effect, as far as its observed cells show."""
        means, places = self._smoothed[0].copy(), self.times.places
        variances = self.scales.joined(self.clear_variances)
        effects, variances[places] = self.scales.kriged(
            (self.values - means)[places], [variance[places] for variance in self.clear_variances]
        )
        counts = (~np.isnan(self.values[places])).sum(self.scales.axes)
        means[places] += effects * self.scales.along(counts / (counts + _STRAY_CELLS))
        variances += self.other_variances * np.isnan(self.values)
        return Estimate(means, variances)

    def broad_scales(self, values: Array, scale: int, window_scales: int) -> BroadScales:
        """Return what windows need of an overview of these `values`, whose cells are of a `scale`.

        A window holds so many of the overview's scales.
        """
        scales, first = self.scales, min(window_scales, len(self.variances) - 1)
        shared = [
            scales.on_finest(scales.joined(variances[first:], first), first)
            / (scales.joined(variances) + 1e-30)
            for variances in (self.variances, self.clear_variances)
        ]
        deviations, ground = self._deviations, self.ground
        means = self._given.centres.reshape(deviations.shape) + deviations * ground.means
        return BroadScales(
            scale, values, Estimate(means, deviations**2 * ground.variances),
            deviations**2 * self.clear.variances, np.minimum(shared, 1), self.dates,
            self.scale_models, self.top,
        )  # fmt: skip

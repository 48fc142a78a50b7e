"""The predictor of one window of a stack from its ground."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.robust import ramp
from xrlattice.core.threads import spans
from xrlattice.core.types import Array, Index
from xrlattice.joint.ground.errors import Errors
from xrlattice.joint.ground.fusion import fused
from xrlattice.joint.ground.posterior import Estimate, Posterior
from xrlattice.joint.ground.scales import Scales
from xrlattice.joint.ground.stack import StackGround
from xrlattice.joint.layers.moments import MOMENT_DAYS
from xrlattice.models.observations.distances import distances_to
from xrlattice.pipeline.fill.predictor import Predictor, ZoneErrors
from xrlattice.pipeline.fill.tasks import Cells
from xrlattice.pipeline.fill.zone_draws import ZONE_DRAWS, in_total, zone_variances

# Draws are made together up to about this many cells, as they share the filter's work.
_BATCH_CELLS = 4_000_000
# The shared errors are a single series, so that so many draws cost nothing.
_SHARED_DRAWS = 512
# Granules of one overpass differ by this share of a date's variance, and after an hour by all.
_GRANULE_SHARE = 0.01
# Haze fades, so between these depths in cells the fill passes from kept hazy data to the ground.
_JOINING_DEPTHS = (2.5, 10.0)


def beside_joint_fill(
    ground: StackGround, joint: Array, weights: Array, haze: Array, kept: Array
) -> Estimate:
    """Return the ground's part in a mixture with a `joint` fill, which has these `weights`.

    As far as a date is `haze`, its own cells count for nothing, but the fill still joins on to
    those that are `kept` in the result. Where the parts disagree, that goes into the variance.
    """
    means, variances = ground.estimate(lambda posterior: posterior.seen)
    moments, lags = ground.moments, np.zeros(len(ground.moments.times) + 1)
    since = np.nan_to_num(ground.stack.layout.times - moments.times[moments.of_layers])
    np.maximum.at(lags, moments.of_layers, since / MOMENT_DAYS)
    clear, (centres, deviations) = ground.estimate(lambda posterior: posterior.clear), ground.units
    for layer, (mean, variance, weight) in enumerate(zip(means, variances, weights, strict=True)):
        least = clear.variances[layer] * (_GRANULE_SHARE + lags[moments.of_layers[layer]])
        np.maximum(variance, least * ~ground.stack.observed[layer], out=variance)
        if haze[layer].any():
            hazy = np.minimum(haze[layer] / np.maximum(1 - weight, 1e-9), 1)
            change = clear.means[layer] - mean
            moved = hazy * ramp(distances_to(kept[layer][None])[0], *_JOINING_DEPTHS)
            mean += moved * change
            variance += hazy * (clear.variances[layer] - variance)
            variance += (hazy * (1 - hazy) + (hazy - moved) ** 2) * change**2
        if deviations[layer] and (weight * (1 - weight)).any():
            apart = (joint[layer] - centres[layer]) / deviations[layer] - mean
            variance += weight * np.nan_to_num(apart) ** 2
    return Estimate(means, variances)


def with_sensors(ground: StackGround, estimate: Estimate, cells: Cells) -> Estimate:
    """Return the estimate as each of the window's sensors in turn improves it."""
    centres, deviations = ground.units
    scales = Scales(cells.values.shape[1:], ground.stack.wraps)
    for sensor in cells.sensors:
        filled = (ground.stack.values - centres) / np.where(deviations > 0, deviations, np.nan)
        observed = cells.observed & ~np.isnan(filled)
        estimate = fused(estimate, observed, filled, ground.stack.layout, sensor, scales)
    return estimate


@dataclasses.dataclass(frozen=True)
class GroundPredictor(Predictor):
    """A predictor of all the layers of a window, from a standardised `estimate` of them.

    Its errors are correlated as those of the `ground` are. It has these `weights` in a mixture with
    the joint fill. The zones of layers with the same number among the `totals` will be added up.
    """

    ground: StackGround
    estimate: Estimate
    weights: Array
    key: Index
    totals: Array

    @cached_property
    def prediction(self) -> Array:
        centres, deviations = self.ground.units
        return np.asarray(centres + deviations * self.estimate.means)

    @cached_property
    def _deviations(self) -> Array:
        return np.asarray(self.ground.units[1] * np.sqrt(self.estimate.variances))

    def std_errors(self, wanted: Array) -> Array:
        return self._deviations

    @cached_property
    def _errors(self) -> dict[Posterior, Errors]:
        return {
            posterior: Errors(posterior, not self.ground.denoises)
            for posterior in self.ground.of_data
        }

    @cached_property
    def _shared_shares(self) -> Array:
        return self.ground.in_layers(lambda posterior: self._errors[posterior].shared_deviations)

    @property
    def _shared_deviations(self) -> Array:
        """The standard deviations of the errors that all windows share, over √`weights`.

        They are to be multiplied by a share that includes the weights, and those must count only
        once in the variance.
        """
        return np.asarray(self._deviations * self._shared_shares / np.sqrt(self.weights + 1e-30))

    def _shared(self, count: int, random: np.random.Generator) -> Array:
        return self.ground.in_layers(
            lambda posterior: self._errors[posterior].shared(count, random), 1
        )

    def _local(self, count: int, random: np.random.Generator) -> Iterator[Array]:
        def drawn(size: int, posterior: Posterior) -> Array:
            return self._errors[posterior].local(size, random)

        for start, stop in spans(count, max(_BATCH_CELLS // self.prediction.size, 1)):
            for draw in self.ground.in_layers(functools.partial(drawn, stop - start), 1):
                yield draw * self._deviations

    def errors(self, count: int, entropy: Sequence[int], share: Array) -> Array:
        separate = self.key[: -self.ground.scales.ndim]
        local_random, shared_random = (
            np.random.default_rng(np.random.SeedSequence([*entropy, k], spawn_key=key))
            for k, key in enumerate((self.key, separate), 1)
        )
        errors = self.ground.scales.along(self._shared(count, shared_random)) * (
            share * self._shared_deviations
        )
        for out, draw in zip(errors, self._local(count, local_random), strict=True):
            out += np.sqrt(share) * draw
        return np.asarray(errors)

    def zone_errors(
        self, cover: Any, wanted: Array, weights: Array, share: Array, block: Sequence[int] | None
    ) -> ZoneErrors:
        scales, random = self.ground.scales, np.random.default_rng(0)
        known = self._deviations**2 * np.maximum(1 - self._shared_shares**2, 0)
        draws = self._local(ZONE_DRAWS, random)
        variances = zone_variances(draws, known, cover, weights, share, self.totals, scales.ndim)
        # Shared errors are added up plainly, so they are scaled down as far as they cancel in time.
        shared, course = self._shared_deviations * wanted, self._shared(_SHARED_DRAWS, random).T
        sizes = (shared * share).sum(scales.axes)[:, None]
        together = in_total(sizes * course, self.totals).std(axis=1)
        apart = in_total(sizes[:, 0] * course.std(axis=1), self.totals)
        return ZoneErrors(variances, (shared * scales.along(together / (apart + 1e-300)))[None])

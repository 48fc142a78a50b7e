"""Draws of the errors of the ground, or of what a clear date would have shown.

The errors of the broadest scales are shared by all the windows of a scene, and are drawn apart
from the local ones. Draws are over (draw, time, band, *lattice).
"""

from __future__ import annotations

import dataclasses

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.types import Array
from xrlattice.joint.ground.posterior import Posterior
from xrlattice.joint.ground.scale_smoother import ScaleSmoother

# The steps of one field err together, so their draws are alike over the cells of this scale.
_FIELD_SCALE = 4
_TINY = np.float32(1e-30)


@dataclasses.dataclass(frozen=True)
class Errors:
    """The errors of a `posterior`, `with_effects` of each date's own or without them.

    All are in standard errors of the cell, so the local and the shared variances add up to 1.
    """

    posterior: Posterior
    with_effects: bool

    @cached_property
    def _variances(self) -> list[Array]:
        return self.posterior.clear_variances if self.with_effects else self.posterior.variances

    @cached_property
    def _deviations(self) -> Array:
        total = self.posterior.scales.joined(self._variances) + self.posterior.other_variances
        return np.sqrt(total + _TINY)

    @cached_property
    def _shared_shares(self) -> Array | float:
        """The share of the last scale's variance that goes on beyond the window."""
        broad = self.posterior.broad
        return 1.0 if broad is None else broad.shared[int(self.with_effects)]

    @cached_property
    def shared_deviations(self) -> Array:
        """The size of the errors that all windows share."""
        shared = self._variances[-1] * self._shared_shares
        enlarged = self.posterior.scales.on_finest(shared, len(self._variances) - 1)
        return np.asarray(np.sqrt(enlarged) / self._deviations)

    def _variance_of(self, smoother: ScaleSmoother) -> Array:
        variances = smoother.posterior(None, self.posterior.times)[1]
        return np.asarray(variances + self.with_effects * smoother.clear_effects + _TINY)

    def _drawn(self, smoother: ScaleSmoother, noises: Array) -> Array:
        errors = smoother.errors(noises[0], self.posterior.times)
        return errors + np.sqrt(smoother.clear_effects) * noises[1] if self.with_effects else errors

    def shared(self, count: int, random: np.random.Generator) -> Array:
        """Draw the course in time of the shared errors, with unit variance and no lattice."""
        posterior = self.posterior
        top, rotation = (posterior.broad or posterior).top
        shape = (2, count, len(posterior.times.times), len(rotation), *top.sizes.shape)
        draws = self._drawn(top, random.standard_normal(shape, np.float32))
        variances = self._variance_of(top).reshape(shape[2:4]) @ (rotation**2).T
        return np.asarray(draws.reshape(shape[1:4]) @ rotation.T / np.sqrt(variances))

    @cached_property
    def _broad_smoothers(self) -> tuple[list[ScaleSmoother], Array]:
        """The overview's models on the window's own broad scales, and a factor for their draws."""
        posterior, broad = self.posterior, self.posterior.broad
        assert broad is not None
        smoothers = []
        for k, shares in enumerate(posterior.shares[broad.scale :]):
            model = broad.models[min(k, len(broad.models) - 1)].on_dates(
                broad.dates, posterior.dates
            )
            smoothers.append(ScaleSmoother.of(model, posterior.dates, shares, posterior.scales))
        drawn = posterior.scales.joined(list(map(self._variance_of, smoothers)), broad.scale)
        wanted = self._variances[-1] * (1 - self._shared_shares)
        return smoothers, np.sqrt(wanted / posterior.in_bands(drawn, 2))

    def local(self, count: int, random: np.random.Generator) -> Array:
        """Draw the errors that are the window's own."""
        posterior, scales, last = self.posterior, self.posterior.scales, len(self._variances) - 1
        lead = (count, *self._deviations.shape[:2])

        def drawn(smoother: ScaleSmoother, scale: int) -> Array:
            noises = scales.noise(scale, (1 + self.with_effects, *lead), random)
            return posterior.in_bands(self._drawn(smoother, noises))

        factors = np.sqrt(posterior.calibration) if self.with_effects else np.float32(1)
        parts = [
            factors * drawn(smoother, k) for k, smoother in enumerate(posterior.smoothers[:last])
        ]
        parts.append(np.zeros((*lead, *scales.shapes[last]), np.float32))
        if posterior.broad is not None:
            smoothers, factors = self._broad_smoothers
            broad = [drawn(smoother, k) for k, smoother in enumerate(smoothers, last)]
            parts[-1] = factors * scales.joined(broad, last)
        scale = min(_FIELD_SCALE, len(scales.shapes) - 1)
        others = scales.on_finest(scales.noise(scale, (count, 1, 1), random), scale)
        total = scales.joined(parts) + np.sqrt(posterior.other_variances) * others
        return np.asarray(total / self._deviations)

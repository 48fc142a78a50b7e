"""The predictor of one window of one period of a stack."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.smoothing import local_mean
from xrlattice.core.types import Array, Index
from xrlattice.joint.learn.stack import Stack
from xrlattice.joint.scene.refinement import Refinement
from xrlattice.joint.screen.outliers import suspect_p_values
from xrlattice.joint.solve.prediction import StackKriging
from xrlattice.joint.solve.variance import Variances, draw_seeds
from xrlattice.models.covariance.simulate import child_seeds
from xrlattice.pipeline.fill.predictor import CellResiduals, Predictor, ZoneErrors
from xrlattice.pipeline.fill.zone_draws import ZONE_DRAWS, in_total, zone_variances

# Haze is smooth. So where all the cells within these scales are distrusted, the variance grows by
# this multiple of its smooth part. Intervals then hold under real clouds moved on to clear dates.
_HAZE_SCALES, _HAZE_VARIANCE = (24.0, 6.0), 1.5


@dataclasses.dataclass(frozen=True)
class JointPredictor(Predictor):
    """Of one period. `drawn` has the errors of each layer that an earlier period has drawn.

    The zones of layers with the same number among the `totals` will be added up.
    """

    system: StackKriging
    stack: Stack
    key: Index
    adaptive: bool
    drawn: dict[int, Array]
    distrusted: Array
    totals: Array

    @property
    def prediction(self) -> Array:
        return self.system.prediction

    @cached_property
    def _drawable(self) -> StackKriging:
        """The window by itself. One with no data at all is tied down at a corner of its halo."""
        values = self.system.values
        if not self.system.seen.any():
            values = values.copy()
            values.reshape(len(values), -1)[:, 0] = self.system.model.means
        return self.system.with_values(values)

    @cached_property
    def _variances(self) -> Variances:
        return Variances(self._drawable)

    @cached_property
    def _drawn_errors(self) -> Array:
        return np.sqrt(self._variances.of_gaps) * self.system.scales

    def std_errors(self, wanted: Array) -> Array:
        return self._calibrated_errors if self.adaptive else self._drawn_errors

    @cached_property
    def _calibrated_errors(self) -> Array:
        """Hidden gaps have clean rims, while some haze is left where the screen has stopped."""
        system, distrusted = self.system, self.distrusted
        if system.model.is_outdated:
            return self._drawn_errors * self._variances.factors_of_format_2()
        errors, own = system.std_errors, np.flatnonzero([layer.any() for layer in distrusted])
        if len(own):
            known = distrusted[own] | system.observed[own]
            shares = local_mean(distrusted[own], known, _HAZE_SCALES, system.torus.wraps)
            errors, shares = errors.copy(), shares * system.share_broader_than(2)[own]
            errors[own] *= np.sqrt(1 + _HAZE_VARIANCE * shares)
        return errors

    @cached_property
    def factors(self) -> Array:
        if not self.adaptive:
            return np.ones(())
        return self._calibrated_errors / np.where(self._drawable.observed, 1, self._drawn_errors)

    def errors(self, count: int, entropy: Sequence[int], share: Array) -> Array:
        system, layers = self._drawable, self.system.model.layers
        seed = np.random.SeedSequence(entropy, spawn_key=(*self.key, int(layers[0])))
        # Layers that an earlier period has drawn count as observed, so draws run on across periods.
        linked, given = np.isin(layers, list(self.drawn)) & system.seen, None
        if linked.any():
            given = np.zeros((count, *system.values.shape))
            given[:, linked] = np.stack([self.drawn[layer] for layer in layers[linked]], 1)
        system = system.with_values(np.where(system.torus.spread(linked), 0, system.values))
        system.draw_tolerance = min(system.tolerance, system.draw_tolerance)
        errors = np.array(list(system.errors(child_seeds(seed, count), given)))
        owned = system.model.owned
        self.drawn.update(zip(layers[owned], errors[:, owned].swapaxes(0, 1), strict=True))
        # Windows draw independently, so square roots of their shares keep the variance.
        return np.sqrt(share) * errors

    def zone_errors(
        self, cover: Any, wanted: Array, weights: Array, share: Array, block: Sequence[int] | None
    ) -> ZoneErrors:
        system = self._drawable
        shared = system.shared_errors
        if self.adaptive and isinstance(self.system, Refinement) and not system.model.is_outdated:
            # What goes on beyond the window is taken out of the draws.
            shared, whole = self.system.shared_errors, self.system.std_errors
            weights = weights * np.sqrt(np.maximum(1 - (shared / (whole + 1e-300)) ** 2, 0))
            shared = shared / (self.factors + 1e-300)
        draws = system.errors(draw_seeds(system, ZONE_DRAWS), of_means=False)
        means = system.torus.spread(system.mean_variances) * system.scales**2
        known, ndim = np.maximum(self._drawn_errors**2 - means, 0), system.torus.ndim
        variances = zone_variances(draws, known, cover, weights, share, self.totals, ndim)
        return ZoneErrors(variances, self._adding_up(shared * wanted)[None])

    def _adding_up(self, errors: Array) -> Array:
        """Shared errors, scaled so that their plain sum over layers has the right size."""
        together, model = np.equal.outer(self.totals, self.totals), self.system.model
        if together.sum() == len(together) or not errors.any():
            return errors
        deviations = np.sqrt(np.where(model.dated, np.diag(model.mean_covariance), np.inf))
        correlations = together * model.mean_covariance / deviations / deviations[:, None]
        np.fill_diagonal(correlations, 1)
        variances = in_total(errors * np.tensordot(correlations, errors, 1), self.totals)
        return errors * np.sqrt(np.maximum(variances, 0)) / (in_total(errors, self.totals) + 1e-300)

    def residuals(self, wanted: Array) -> CellResiduals:
        system, variances = self.system, Variances(self.system, ZONE_DRAWS)
        eta, standardized, whitened = np.full((3, *system.values.shape), np.nan)
        eta[system.seen] = system.scales[system.seen] * variances.weights / variances.precisions
        standardized[system.seen] = variances.weights / np.sqrt(variances.precisions)
        # Only a draw of the gaps, and not their mean, leaves the cells beside them unit variance.
        drawn = system.completed + system.seen_errors(draw_seeds(system, 1)[:1])[0]
        whitened[system.seen] = system.torus.cropped(system.solver.spectrum.whitened(drawn))
        return CellResiduals(eta, standardized, whitened)

    def p_values(self, level: float) -> Array:
        system, stack = self.system, self.stack
        layout = stack.layout.of_layers(system.model.layers)

        def without(values: Array) -> StackKriging:
            """A model learnt from the faults too would take them for ordinary."""
            if stack.given is not None:
                return system.with_values(values)
            return system.with_values(
                values, Stack(values, layout, stack.wraps).refitted(system.model)
            )

        return suspect_p_values(system, layout.dates, level, without)

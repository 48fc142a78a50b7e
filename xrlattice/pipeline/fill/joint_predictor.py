"""The predictor of one window of one period of a stack."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.types import Array, Index
from xrlattice.joint.errors.drawn_variances import DrawnVariances, draw_seeds
from xrlattice.joint.errors.draws import ErrorDraws
from xrlattice.joint.errors.format_2 import factors_of_format_2
from xrlattice.joint.errors.model import ErrorModel
from xrlattice.joint.screen.outliers import suspect_p_values
from xrlattice.joint.solve.prediction import StackKriging
from xrlattice.models.covariance.simulate import child_seeds
from xrlattice.pipeline.fill.predictor import CellResiduals, Predictor, ZoneErrors
from xrlattice.pipeline.fill.zone_draws import ZONE_DRAWS, in_total, zone_variances


@dataclasses.dataclass(frozen=True)
class JointPredictor(Predictor):
    """A predictor of the layers of one period.

    `drawn` has the errors of each layer that an earlier period has drawn. The zones of layers with
    the same number among the `totals` will be added up.
    """

    system: StackKriging
    is_learnt_here: bool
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
        """The system of the window taken by itself, from which errors are drawn.

        A window with no data at all is tied down at a corner of its halo.
        """
        values = self.system.values
        if not self.system.seen.any():
            values = values.copy()
            values.reshape(len(values), -1)[:, 0] = self.system.model.means
        return self.system.with_values(values)

    @cached_property
    def _variances(self) -> DrawnVariances:
        return DrawnVariances(self._drawable)

    @cached_property
    def _drawn_errors(self) -> Array:
        return np.sqrt(self._variances.of_gaps) * self.system.scales

    def std_errors(self, wanted: Array) -> Array:
        return self._calibrated_errors if self.adaptive else self._drawn_errors

    @cached_property
    def _calibrated_errors(self) -> Array:
        if self.system.model.is_outdated:
            return self._drawn_errors * factors_of_format_2(self._drawable, self._variances)
        return self._error_model.std_errors

    @cached_property
    def _error_model(self) -> ErrorModel:
        return ErrorModel(self.system, self.distrusted)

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
        draws = ErrorDraws(system, rough=False).of_all(child_seeds(seed, count), given)
        errors = np.array(list(draws))
        owned = system.model.owned
        self.drawn.update(zip(layers[owned], errors[:, owned].swapaxes(0, 1), strict=True))
        # Windows draw independently, so square roots of their shares keep the variance.
        return np.sqrt(share) * errors

    def zone_errors(
        self, cover: Any, wanted: Array, weights: Array, share: Array, block: Sequence[int] | None
    ) -> ZoneErrors:
        system = self._drawable
        shared = system.scales * system.torus.spread(np.sqrt(system.mean_variances))
        if self.adaptive and self.system.surroundings and not system.model.is_outdated:
            # What goes on beyond the window is taken out of the draws.
            shared, whole = self._error_model.shared_errors, self._calibrated_errors
            weights = weights * np.sqrt(np.maximum(1 - (shared / (whole + 1e-300)) ** 2, 0))
            shared = shared / (self.factors + 1e-300)
        draws = ErrorDraws(system).of_all(draw_seeds(system, ZONE_DRAWS), of_means=False)
        means = system.torus.spread(system.mean_variances) * system.scales**2
        known, ndim = np.maximum(self._drawn_errors**2 - means, 0), system.torus.ndim
        variances = zone_variances(draws, known, cover, weights, share, self.totals, ndim)
        return ZoneErrors(variances, self._adding_up(shared * wanted)[None])

    def _adding_up(self, errors: Array) -> Array:
        """Scale shared errors so that their plain sum over layers has the right size."""
        together, model = np.equal.outer(self.totals, self.totals), self.system.model
        if together.sum() == len(together) or not errors.any():
            return errors
        deviations = np.sqrt(np.where(model.dated, np.diag(model.mean_covariance), np.inf))
        correlations = together * model.mean_covariance / deviations / deviations[:, None]
        np.fill_diagonal(correlations, 1)
        variances = in_total(errors * np.tensordot(correlations, errors, 1), self.totals)
        return errors * np.sqrt(np.maximum(variances, 0)) / (in_total(errors, self.totals) + 1e-300)

    def residuals(self, wanted: Array) -> CellResiduals:
        system, variances = self.system, DrawnVariances(self.system, ZONE_DRAWS)
        eta, standardized, whitened = np.full((3, *system.values.shape), np.nan)
        eta[system.seen] = system.scales[system.seen] * variances.weights / variances.precisions
        standardized[system.seen] = variances.weights / np.sqrt(variances.precisions)
        # Only a draw of the gaps, and not their mean, leaves the cells beside them unit variance.
        drawn = system.completed + ErrorDraws(system).of_seen(draw_seeds(system, 1)[:1])[0]
        whitened[system.seen] = system.torus.cropped(system.solver.spectrum.whitened(drawn))
        return CellResiduals(eta, standardized, whitened)

    def p_values(self, level: float) -> Array:
        return suspect_p_values(self.system, level, relearns=self.is_learnt_here)

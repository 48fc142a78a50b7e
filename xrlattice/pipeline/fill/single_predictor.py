"""The predictor of one window of one slice."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.threads import thread_map
from xrlattice.core.types import Array, Index
from xrlattice.models.covariance.simulate import Simulator, child_seeds
from xrlattice.pipeline.fill.predictor import CellResiduals, Predictor, R, ZoneErrors
from xrlattice.scoring.calibration import Calibration
from xrlattice.single.kriging.adaptive import error_factors
from xrlattice.single.kriging.outliers import suspect_p_values
from xrlattice.single.kriging.solver import Kriging
from xrlattice.single.kriging.variance import kriging_variance, leave_one_out_precision
from xrlattice.single.kriging.zone_variance import aligned_blocks, zone_variances


class Anchors(NamedTuple):
    """What a coarse solution of the whole raster knows of a gap that runs out of the window.

    `solved` is that solution, at a few anchor cells on the window's rim and NaN elsewhere.
    `variance` bounds the error variance from above.
    """

    solved: Mapping[str, Array]
    variance: Array | float


@dataclasses.dataclass(frozen=True)
class SinglePredictor(Predictor):
    """A predictor that kriges one window of one slice.

    The `key` seeds its draws, and `positions` has the stored indices of its cells along each dim.
    Its errors are adaptive if it has a function that returns their `calibration`.
    """

    system: Kriging
    key: Index
    positions: Sequence[Array]
    anchors: Anchors | None = None
    calibration: Callable[[], Calibration] | None = None
    left_out: Array | None = None
    """The gaps that `where=` leaves out, along whose edge the errors may be larger."""

    @cached_property
    def _anchored(self) -> Kriging:
        """The system with the coarse prediction as further data at the anchors.

        Conditioning on a prediction changes no conditional mean.
        """
        system, anchors = self.system, self.anchors
        if anchors is None:
            return system
        values = np.where(system.observed, system.values, anchors.solved["prediction"])
        return system.with_values(values)

    @property
    def prediction(self) -> Array:
        return self._anchored.prediction

    def std_errors(self, wanted: Array) -> Array:
        return np.sqrt(self.beside_factors(lambda: self._solved_variance(wanted))) * self.factors

    def _solved_variance(self, wanted: Array) -> Array:
        _ = self.prediction  # also beside the factors
        return self._variance(wanted)

    def _variance(self, wanted: Array) -> Array:
        system = self.system
        local = kriging_variance(system, wanted) if system.n_obs else np.where(wanted, np.inf, 0)
        return local if self.anchors is None else np.minimum(local, self.anchors.variance)

    @cached_property
    def factors(self) -> Array:
        if self.calibration is None:
            return np.ones(())
        return error_factors(self.system, self.calibration(), self.left_out)

    def beside_factors(self, work: Callable[[], R]) -> R:
        """Return the result of `work`, and compute the `factors` meanwhile if that pays.

        It does with the gap solver, whose sweeps leave a core free.
        """
        if self.calibration is None or self.system.gaps is None or "factors" in vars(self):
            return work()
        steps: list[Any] = [work, lambda: self.factors]
        return thread_map(lambda step: step(), steps)[0]

    def errors(self, count: int, entropy: Sequence[int], share: Array) -> Array:
        system, shape = self._anchored, self.system.values.shape
        simulator = Simulator(system.model.spectrum, shape, system.periods)
        seeds = child_seeds(np.random.SeedSequence(entropy, spawn_key=self.key), count)
        drawn = np.empty((count, *shape))
        for k, seed in enumerate(seeds):
            draw = simulator.draw(seed)
            if self.anchors is None:
                normals = np.random.default_rng(seed).standard_normal(len(system.known_uncertainty))
                draw = draw + (normals @ system.known_uncertainty).reshape(shape)
            # Windows draw independently, so square roots of their shares keep the variance.
            seen = draw
            if system.noise is not None:
                normals = np.random.default_rng([*seed.generate_state(4), 1]).standard_normal(shape)
                seen = draw + np.sqrt(system.noise) * normals
            drawn[k] = np.sqrt(share) * (draw - system.predict(seen))
            if self.anchors is not None:
                drawn[k] += share * system.predict(np.nan_to_num(self.anchors.solved["errors"][k]))
        return drawn

    def zone_errors(
        self, cover: Any, wanted: Array, weights: Array, share: Array, block: Sequence[int] | None
    ) -> ZoneErrors:
        system = self._anchored
        wanted = wanted & ~(system.observed & (~self.system.observed | (system.noise is None)))
        numbers = aligned_blocks(self.positions, block) if block else None
        variances, shared = zone_variances(system, wanted, cover, share * weights, weights, numbers)
        if self.anchors is not None:  # their own error moves the whole gap together
            in_support = wanted & (share > 0)
            beyond = np.maximum(
                self._variance(in_support) - kriging_variance(system, in_support), 0
            )
            last = np.zeros((len(system.model.mean.names) + 2 - len(shared), *in_support.shape))
            last[-1] = np.sqrt(beyond)
            shared = np.concatenate([shared, last])
        return ZoneErrors(variances, shared)

    def residuals(self, wanted: Array) -> CellResiduals:
        precision = leave_one_out_precision(self.system, wanted)
        weights = self.system.solution.weights
        return CellResiduals(
            weights / precision, weights / np.sqrt(precision), self.system.whitened
        )

    def p_values(self, level: float) -> Array:
        return suspect_p_values(self.system, level)

    def denoised(self, wanted: Array) -> tuple[Array, Array]:
        if self.system.noise is not None:
            return super().denoised(wanted)
        # Without known noise, blocks of the same layout can share their work.
        system, solution = self.system, self._anchored.solution
        seen, nugget = system.observed, system.model.spectrum.nugget
        precision = leave_one_out_precision(system, wanted & seen, signal=True)
        in_gaps = self._variance(wanted & ~seen) - nugget
        return (
            np.where(seen, system.values - nugget * solution.weights, solution.prediction),
            self.factors * np.sqrt(np.where(seen, nugget - nugget**2 * precision, in_gaps).clip(0)),
        )

"""What the grid functions compute on one slice or window.

A task returns layers that can be blended between overlapping windows. Where a layer was not
computed it is NaN.
"""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy

from xrlattice.families.base import Array
from xrlattice.numerics import errors, outliers
from xrlattice.numerics.kriging import Kriging
from xrlattice.numerics.simulate import Simulator, children


class Task(ABC):
    @property
    @abstractmethod
    def layers(self) -> int:
        """How many layers it returns."""

    def targets(self, observed: Array, fillable: Array) -> Array:
        """The cells at which it has work to do."""
        return observed

    @abstractmethod
    def __call__(self, system: Kriging, targets: Array, key: tuple[int, ...]) -> Sequence[Array]:
        """The layers, valid at the `targets`. `key` tells windows apart, for random numbers."""


@dataclasses.dataclass(frozen=True)
class Fill(Task):
    """The prediction and, with `variance`, its error variance."""

    variance: bool = False
    adaptive: bool = False
    denoise: bool = False

    @property
    def layers(self) -> int:
        return 1 + self.variance

    def targets(self, observed: Array, fillable: Array) -> Array:
        return fillable | observed if self.denoise else fillable

    def __call__(self, system: Kriging, targets: Array, key: tuple[int, ...]) -> Sequence[Array]:
        prediction, weights, _ = system.solution
        if not self.variance:
            return [prediction]
        seen = system.observed
        variance = errors.kriging_variance(system, targets & ~seen)
        if self.denoise:
            nugget = system.prior.spectrum.nugget
            precision = errors.leave_one_out_precision(system, targets & seen, signal=True)
            prediction = np.where(seen, system.values - nugget * weights, prediction)
            variance = np.maximum(
                np.where(seen, nugget - nugget**2 * precision, variance - nugget), 0
            )
        return [prediction, variance * errors.roughness(system) if self.adaptive else variance]


@dataclasses.dataclass(frozen=True)
class Residuals(Task):
    """η, η over its standard deviation, and the whitened residuals."""

    layers = 3

    def __call__(self, system: Kriging, targets: Array, key: tuple[int, ...]) -> Sequence[Array]:
        precision, weights = (
            errors.leave_one_out_precision(system, targets),
            system.solution.weights,
        )
        return [weights / precision, weights / np.sqrt(precision), system.whitened]


@dataclasses.dataclass(frozen=True)
class Suspects(Task):
    """The p-values of possible outliers."""

    level: float
    layers = 1

    def __call__(self, system: Kriging, targets: Array, key: tuple[int, ...]) -> Sequence[Array]:
        return [outliers.suspect_p_values(system, self.level)]


@dataclasses.dataclass(frozen=True)
class Draws(Task):
    """The prediction, then `count` draws of its error."""

    count: int
    entropy: tuple[int, ...]

    @property
    def layers(self) -> int:
        return 1 + self.count

    def targets(self, observed: Array, fillable: Array) -> Array:
        return fillable

    def __call__(self, system: Kriging, targets: Array, key: tuple[int, ...]) -> Sequence[Array]:
        prior, layers = system.prior, [system.solution.prediction]
        simulator = Simulator(prior.spectrum, system.values.shape, system.periods)
        for seed in children(np.random.SeedSequence(self.entropy, spawn_key=key), self.count):
            draw = simulator.draw(seed)
            if prior.covariance is not None and len(prior.covariance):
                scale = np.sqrt(np.diag(prior.covariance)) + 1e-300
                shift = np.random.default_rng(seed).multivariate_normal(
                    np.zeros(len(scale)),
                    prior.covariance / scale / scale[:, None],
                    check_valid="ignore",
                )
                draw = draw + np.tensordot(shift * scale, system.design, 1)
            layers.append(draw - system.solve(draw).prediction)
        return layers


def distance_to_data(observed: Array, wraps: Sequence[bool], reach: float = math.inf) -> Array:
    """In cells, from each cell to the nearest observed one. It is exact up to `reach`."""
    if not observed.any():
        return np.full(observed.shape, math.inf)
    margins = [
        int(min(reach, n // 2)) + 1 if wrap else 0
        for n, wrap in zip(observed.shape, wraps, strict=True)
    ]
    distances = scipy.ndimage.distance_transform_edt(
        ~np.pad(observed, [(m, m) for m in margins], mode="wrap")
    )
    return distances[*(slice(m, m + n) for m, n in zip(margins, observed.shape, strict=True))]

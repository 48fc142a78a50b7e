"""What the grid functions compute on one slice or window.

A task returns layers, already weighted by the window's share, so that those of overlapping
windows add up.
"""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrlattice.families.base import Array
from xrlattice.numerics import errors, outliers, totals
from xrlattice.numerics.kriging import Kriging
from xrlattice.numerics.roughness import roughness
from xrlattice.numerics.simulate import Simulator, child_seeds


class Far(NamedTuple):
    """What a coarse solution of the whole raster knows of a gap that runs out of the window.

    `layers` are that solution's, at a few anchor cells on the window's rim and NaN elsewhere.
    `variance` bounds the error variance from above.
    """

    layers: Array
    variance: Array


class Job(NamedTuple):
    """The cells of a window to work on, and its place in the raster."""

    targets: Array
    share: Array
    key: tuple[int, ...]
    positions: Sequence[Array]
    zones: Array | None = None
    far: Far | None = None


class Cells(NamedTuple):
    """The data under a window's layers. Of overlapping windows, just one owns each cell."""

    values: Array
    fillable: Array
    own: Array

    @property
    def observed(self) -> Array:
        return ~np.isnan(self.values)

    def or_observed(self, layer: Array) -> Array:
        """The layer in gaps, and the data elsewhere. Adding −0 changes no bit of it."""
        return np.where(self.observed, np.where(self.own, self.values, -0.0), layer)


class Task(ABC):
    fills = True
    """Whether it works on gaps, rather than on observed cells."""
    random = False
    """Whether neighbouring windows differ by chance, and so must be blended."""
    summed = False
    """Whether its outputs are summed over blocks or zones, and so need no particular chunks."""

    @property
    @abstractmethod
    def layers(self) -> int:
        """How many layers it returns."""

    @property
    def has_variance(self) -> bool:
        """Whether it gives error variances in gaps."""
        return False

    @property
    def coarse(self) -> Task:
        """What to compute on the coarse solution."""
        return Fill(self.has_variance)

    def targets(self, observed: Array, fillable: Array) -> Array:
        """The cells at which it has work to do."""
        return fillable if self.fills else observed

    @abstractmethod
    def __call__(self, system: Kriging, job: Job) -> Sequence[Array]:
        """The layers, valid at the job's targets."""

    @property
    def outputs(self) -> int:
        """How many arrays `finish` returns."""
        return self.layers

    def finish(self, layers: Array, cells: Cells) -> Sequence[Array]:
        """The outputs at every cell, from layers that are NaN where there was no work."""
        return list(layers)


def _anchored(system: Kriging, far: Far | None) -> Kriging:
    """With the coarse prediction as data at the anchors, which changes no conditional mean."""
    return (
        system
        if far is None
        else system.with_values(np.where(system.observed, system.values, far.layers[0]))
    )


def _gap_variance(system: Kriging, wanted: Array, far: Far | None) -> Array:
    local = (
        errors.kriging_variance(system, wanted) if system.n_obs else np.full(wanted.shape, np.inf)
    )
    return local if far is None else np.minimum(local, far.variance)


def _roughness(system: Kriging, adaptive: bool) -> Array:
    return roughness(system) if adaptive and system.n_obs > 1 else np.ones(())


@dataclasses.dataclass(frozen=True)
class Fill(Task):
    """The prediction and, with `variance`, its error variance."""

    variance: bool = False
    adaptive: bool = False
    denoise: bool = False

    @property
    def layers(self) -> int:
        return 1 + self.variance

    @property
    def has_variance(self) -> bool:
        return self.variance

    def targets(self, observed: Array, fillable: Array) -> Array:
        return fillable | observed if self.denoise else fillable

    def __call__(self, system: Kriging, job: Job) -> Sequence[Array]:
        prediction, weights, _ = _anchored(system, job.far).solution
        if not self.variance:
            return [job.share * prediction]
        seen, wanted = system.observed, job.targets & (job.share > 0)
        variance = _gap_variance(system, wanted & ~seen, job.far)
        if self.denoise:
            nugget = system.prior.spectrum.nugget
            precision = errors.leave_one_out_precision(system, wanted & seen, signal=True)
            prediction = np.where(seen, system.values - nugget * weights, prediction)
            variance = np.maximum(
                np.where(seen, nugget - nugget**2 * precision, variance - nugget), 0
            )
        return [
            job.share * prediction,
            job.share * np.where(wanted, variance, 0) * _roughness(system, self.adaptive),
        ]

    @property
    def outputs(self) -> int:
        return 3 if self.variance else 1

    def finish(self, layers: Array, cells: Cells) -> Sequence[Array]:
        """With `variance`, a third output is 1 at the cells that were filled."""
        prediction = cells.or_observed(layers[0])
        if not self.variance:
            return [prediction]
        filled = cells.own & cells.fillable & ~np.isnan(layers[0])
        if self.denoise:
            return [np.where(np.isnan(layers[0]), prediction, layers[0]), layers[1], filled]
        return [prediction, np.where(cells.observed, 0, layers[1]), filled]


@dataclasses.dataclass(frozen=True)
class Totals(Task):
    """Layers whose sums over a zone give its total and the error of that.

    They are the prediction, the zone's error variance spread over its gaps, and `terms` errors
    that are the same throughout, and so are summed before they are squared. The zones are the
    job's, or else blocks.
    """

    terms: int
    block: tuple[int, ...] | None
    adaptive: bool
    summed = has_variance = True

    @property
    def layers(self) -> int:
        return 2 + self.terms

    def _zones(self, job: Job) -> Array:
        if self.block is None:
            assert job.zones is not None
            return job.zones
        numbers = [
            axis // size - axis.min() // size
            for axis, size in zip(job.positions, self.block, strict=True)
        ]
        return np.asarray(
            np.ravel_multi_index(np.ix_(*numbers), [axis.max() + 1 for axis in numbers])
        )

    def __call__(self, system: Kriging, job: Job) -> Sequence[Array]:
        anchored, labels = _anchored(system, job.far), self._zones(job)
        share = np.broadcast_to(job.share, labels.shape)
        wanted = (
            job.targets
            & ~anchored.observed
            & np.isin(labels, np.unique(labels[job.targets & (share > 0)]))
        )
        zones = np.zeros(labels.shape, np.int64)
        zones[wanted] = np.unique(labels[wanted], return_inverse=True)[1]
        deviation = np.broadcast_to(np.sqrt(_roughness(system, self.adaptive)), labels.shape)
        numbers = totals.aligned_blocks(job.positions, self.block) if self.block else None
        variances, shared = totals.zone_variances(
            anchored, wanted, zones, share * deviation, deviation, numbers
        )
        spread = share * (variances / np.bincount(zones[wanted], share[wanted]))[zones]
        layers = np.zeros((self.layers, *labels.shape))
        layers[0] = share * anchored.solution.prediction
        layers[1] = spread
        layers[2 : 2 + len(shared)] = shared * share * deviation
        if job.far is not None:
            # The anchors' own error moves the whole gap together.
            own = wanted & (share > 0)
            beyond = _gap_variance(system, own, job.far) - errors.kriging_variance(anchored, own)
            layers[-1] = share * deviation * np.sqrt(np.where(own, np.maximum(beyond, 0), 0))
        return list(layers)

    @property
    def outputs(self) -> int:
        return 2 + self.layers

    def finish(self, layers: Array, cells: Cells) -> Sequence[Array]:
        """Counts of the observed cells, and of all that have a value, come first."""
        total, *errors = np.where(cells.fillable, layers, 0)
        counted = [cells.own & cells.observed, cells.own & (cells.observed | cells.fillable)]
        return [*counted, cells.or_observed(total), *errors]


@dataclasses.dataclass(frozen=True)
class Residuals(Task):
    """η, the value less η, η over its standard deviation, and the whitened residuals."""

    layers = 4
    fills = False

    def __call__(self, system: Kriging, job: Job) -> Sequence[Array]:
        precision = errors.leave_one_out_precision(system, job.targets & (job.share > 0))
        weights = system.solution.weights
        return [
            weights / precision,
            system.values - weights / precision,
            weights / np.sqrt(precision),
            system.whitened,
        ]


@dataclasses.dataclass(frozen=True)
class Suspects(Task):
    """The p-values of possible outliers."""

    level: float
    layers = 1
    fills = False

    def __call__(self, system: Kriging, job: Job) -> Sequence[Array]:
        return [outliers.suspect_p_values(system, self.level)]


@dataclasses.dataclass(frozen=True)
class Draws(Task):
    """The prediction, then `count` draws of its error."""

    count: int
    entropy: tuple[int, ...]
    random = True

    @property
    def layers(self) -> int:
        return 1 + self.count

    @property
    def coarse(self) -> Task:
        return self

    def __call__(self, system: Kriging, job: Job) -> Sequence[Array]:
        system, shape = _anchored(system, job.far), system.values.shape
        layers = [job.share * system.solution.prediction]
        simulator = Simulator(system.prior.spectrum, shape, system.periods)
        for k, seed in enumerate(
            child_seeds(np.random.SeedSequence(self.entropy, spawn_key=job.key), self.count), 1
        ):
            draw = simulator.draw(seed)
            if job.far is None:
                normals = np.random.default_rng(seed).standard_normal(len(system.known_uncertainty))
                draw = draw + (normals @ system.known_uncertainty).reshape(shape)
            # Windows draw independently, so square roots of their shares keep the variance.
            error = np.sqrt(job.share) * (draw - system.solve(draw).prediction)
            if job.far is not None:
                error += job.share * system.solve(np.nan_to_num(job.far.layers[k])).prediction
            layers.append(error)
        return layers

    @property
    def outputs(self) -> int:
        return self.count

    def finish(self, layers: Array, cells: Cells) -> Sequence[Array]:
        return list(cells.or_observed(layers[0] + layers[1:]))

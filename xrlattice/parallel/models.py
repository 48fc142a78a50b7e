"""The models of one slice, tile by tile, and the coarse solution that sees across wide gaps."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import scipy

from xrlattice.families.base import Array, Family
from xrlattice.families.derived import DerivedDensity
from xrlattice.numerics.distances import distance_to_data
from xrlattice.numerics.estimate import MIN_CELLS
from xrlattice.numerics.kriging import Kriging, Prior
from xrlattice.numerics.mean import MeanModel
from xrlattice.numerics.status import Status
from xrlattice.numerics.tasks import Far, Job, Task
from xrlattice.parallel.frame import Frame
from xrlattice.parallel.graphs import Index

OVERVIEW_CELLS = 2**20
# Anchors lie within this many coarse cells of a window's rim, and as far from any data.
_RIM, _DEPTH = 3, 2.0


@dataclasses.dataclass(frozen=True)
class Models:
    """Parameters over (*tiles, parameter). Without `covariance` they leave the mean open.

    `donors` gives for each tile the index of the nearest that has a fit.
    """

    family: Family
    mean: MeanModel
    params: Array
    origins: Array
    covariance: Array | None = None
    donors: Array | None = None
    typical: Index = ()

    @classmethod
    def fitted(
        cls,
        family: Family,
        mean: MeanModel,
        params: Array,
        origins: Array,
        status: Array,
        roughness: Array,
        covariance: Array | None,
    ) -> Models | None:
        """From the columns of a `Fit`; None if no tile has a model."""
        lacking = status > Status.not_converged
        if lacking.all():
            return None
        donors = scipy.ndimage.distance_transform_edt(
            lacking, return_distances=False, return_indices=True
        )
        usable = np.argwhere(~lacking)
        typical = tuple(usable[np.argsort(roughness[~lacking], kind="stable")[len(usable) // 2]])
        covariance = np.zeros((*status.shape, 0, 0)) if covariance is None else covariance
        return cls(family, mean, params, origins, covariance, donors, typical)

    def at(self, tile: Index) -> tuple[Prior, Array]:
        """A tile's model and the origin of its trend. A borrowed model finds its own level."""
        tile = tuple(min(i, n - 1) for i, n in zip(tile, self.params.shape, strict=False))
        ndim = len(tile)
        if self.covariance is None or self.donors is None:
            return Prior(self.family._density(ndim, self.params[tile]), self.mean), self.origins[
                tile
            ]
        donor = tuple(self.donors[:, *tile])
        prior = Prior.from_row(
            self.family, ndim, self.mean, self.params[donor], self.covariance[donor]
        )
        return dataclasses.replace(prior, relevel=donor != tile), self.origins[donor]


def overview_strides(shape: Sequence[int], wraps: Sequence[bool]) -> tuple[int, ...]:
    """Even strides that keep the overview small. They divide a dim that wraps, where one is near."""
    least = 1
    while math.prod(-(-n // least) for n in shape) > OVERVIEW_CELLS:
        least += 1 + least // 16
    divisors = [next((s for s in range(least, 2 * least) if n % s == 0), least) for n in shape]
    return tuple(
        min(d if wrap else least, n) for d, wrap, n in zip(divisors, wraps, shape, strict=True)
    )


@dataclasses.dataclass(frozen=True)
class Context:
    """What all the windows of a slice share. The coarse arrays are in stored order."""

    models: Models | None
    strides: tuple[int, ...] = ()
    distance: Array | None = None
    layers: Array | None = None

    def _nodes(self, cells: Sequence[Array]) -> list[Array]:
        assert self.distance is not None
        return [
            np.minimum(axis / s, n - 1)
            for axis, s, n in zip(cells, self.strides, self.distance.shape, strict=True)
        ]

    def _interpolated(self, coarse: Array, cells: Sequence[Array]) -> Array:
        for axis, position in enumerate(self._nodes(cells)):
            low = position.astype(int)
            share = (position - low).reshape(-1, *[1] * (coarse.ndim - axis - 1))
            coarse = (
                coarse.take(low, axis) * (1 - share)
                + coarse.take(np.ceil(position).astype(int), axis) * share
            )
        return coarse

    def distances(self, cells: Sequence[Array]) -> Array | float:
        """In cells, to the nearest observed coarse cell."""
        return math.inf if self.distance is None else self._interpolated(self.distance, cells)

    def far(
        self, cells: Sequence[Array], rims: Sequence[Array], observed: Array, with_variance: bool
    ) -> Far | None:
        """Anchors for a window, if wide gaps cross its rim. `rims` is each cell's distance from a cut."""
        if self.layers is None or self.distance is None:
            return None
        on_node = [
            np.flatnonzero(axis % s == 0) for axis, s in zip(cells, self.strides, strict=True)
        ]
        nodes = np.ix_(
            *(axis[own] // s for axis, own, s in zip(cells, on_node, self.strides, strict=True))
        )
        outer = (
            sum(
                np.ix_(
                    *(
                        1 * (rim[own] < _RIM * s)
                        for rim, own, s in zip(rims, on_node, self.strides, strict=True)
                    )
                )
            )
            > 0
        )
        chosen = outer & np.isfinite(self.layers[0][nodes]) & ~observed[np.ix_(*on_node)]
        if not chosen.any():
            return None
        layers = np.full((len(self.layers), *observed.shape), np.nan)
        layers[:, *np.ix_(*on_node)] = np.where(chosen, self.layers[:, *nodes], np.nan)
        variance = (
            self._interpolated(self.layers[1], cells) if with_variance else np.full((), np.nan)
        )
        return Far(layers, np.nan_to_num(variance, nan=np.inf))


def coarse_context(
    frame: Frame, task: Task, halo: int, index: Index, models: Models | None, *arrays: Array
) -> Context:
    """Solve every few cells of the whole slice: for the mean, and for gaps wider than the `halo`."""
    wraps = [kind == "torus" for kind in frame.setting.boundary]
    strides = overview_strides(frame.shape, wraps)
    wraps = [wrap and n % s == 0 for wrap, n, s in zip(wraps, frame.shape, strides, strict=True)]
    values, *covariates = (
        np.ascontiguousarray(frame.flip(decode(a)))
        for decode, a in zip(frame.decoders, arrays, strict=False)
    )
    observed = np.isfinite(values)
    if models is None or np.count_nonzero(observed) < MIN_CELLS:
        return Context(models)
    distance = distance_to_data(observed, wraps, sampling=strides)
    wide, tiled = task.fills and distance.max() > halo / 4, models.params[..., 0].size > 1
    context = Context(models, strides, frame.flip(distance))
    if not wide and models.covariance is not None:
        return context
    prior, origin = models.at(models.typical or (0,) * len(strides))
    prior = dataclasses.replace(
        prior, spectrum=DerivedDensity(prior.spectrum, None, strides), relevel=tiled
    )  # type: ignore[arg-type]
    cells = frame.oriented([np.arange(0, n, s) for n, s in zip(frame.shape, strides, strict=True)])
    periods = tuple(n if wrap else None for n, wrap in zip(values.shape, wraps, strict=True))
    regressors = frame.regressors(cells, origin, covariates)
    if tiled:  # no one tile's trend holds across the raster
        prior, regressors = Prior(prior.spectrum, MeanModel(True, (), ("mean",))), []
    system = Kriging(values, regressors, prior, periods)
    system.require_covariates(observed)
    if models.covariance is None:
        found, shape = system.with_estimated_mean(), models.params.shape[:-1]
        assert found.coefficients is not None
        assert found.covariance is not None
        params = np.append(models.params, found.coefficients).reshape(*shape, -1)
        blank = np.zeros(shape)
        fixed = Models.fitted(
            models.family,
            models.mean,
            params,
            models.origins,
            blank,
            blank,
            found.covariance[*[None] * len(shape)],
        )
        context = dataclasses.replace(context, models=fixed)
    if not wide:
        return context
    deep = distance >= _DEPTH * max(strides)
    for covariate in covariates:
        deep &= np.isfinite(covariate)
    layers = np.where(deep, task.coarse(system, Job(deep, np.ones(()), index, cells)), np.nan)
    return dataclasses.replace(context, layers=frame.flip(layers))

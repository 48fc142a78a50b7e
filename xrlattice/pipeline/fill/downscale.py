"""The job of `downscale`: area-to-point kriging of each window of the fine grid."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from xrlattice.core.blas import one_blas_thread
from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import DataError, Status
from xrlattice.core.linalg import scaled_inverse, square_root
from xrlattice.core.smoothing import local_mean
from xrlattice.core.types import Array, Index
from xrlattice.models.families.density import Density
from xrlattice.models.families.derived import block_means_of
from xrlattice.models.families.family import Family
from xrlattice.models.observations.footprints import GridMap
from xrlattice.models.observations.frame import VALUES, Frame
from xrlattice.models.observations.requirements import require_cells, require_independent
from xrlattice.models.observations.windows import Windows
from xrlattice.scoring.predictive import moments
from xrlattice.single.fitting.from_coarse import fine_density
from xrlattice.single.kriging.area_to_point import MISFIT, AreaToPoint, block_of
from xrlattice.single.kriging.field_model import FieldModel, KnownMean
from xrlattice.single.kriging.noisy import kriging_of
from xrlattice.single.kriging.solver import EXACT
from xrlattice.tiling import spans
from xrlattice.tiling.run import Layers, WindowJob
from xrlattice.tiling.subsample import window_shape
from xrlattice.tiling.tiles import Extent, Tile, Tiling

REGION_CELLS = 2**20
"""A fine grid with more cells is cut into regions."""
# A window sees so many coarse cells beyond its region. Farther ones have no weight to speak of.
_HALO = 6
# The regressors of the fit come from up to so many fine cells, and so many along a coarse one.
_SAMPLE_CELLS, _SAMPLE_SIDE = 2**22, 4
# A fit sees so many coarse cells beyond the fine grid, unless it needs covariates there.
_FIT_MARGIN = 32
# The roughness of the coarse cells is smoothed over so many of them.
_ROUGHNESS_SCALES = (6.0, 1.5)
# A fitted model is carried beyond the scales that it saw, so each octave widens its errors so.
_WIDENING = 1.05
# A slope between coarse cells may differ by this share from that within them.
_SLOPE_DOUBT = 0.25
# Under a transform, so many rounds at most make the means hold, and the first are smooth ones.
_MOST_ROUNDS, _SMOOTH_ROUNDS = 100, 2


class Coarse(NamedTuple):
    """One slice's coarse `values`, their `noise` variances, and the `density` of the fine field.

    The `slopes` on the regressors are known if there are several regions. A slice that has an
    `error` has no density.
    """

    values: Array
    noise: Array | None
    density: Density | None = None
    slopes: KnownMean | None = None
    error: DataError | None = None


@dataclasses.dataclass(frozen=True)
class Downscale(WindowJob):
    """A job whose layers are the fine covariates. The coarse values are `sums`, or else means."""

    frame: Frame
    grid_map: GridMap
    model: Density | Family | None
    sums: bool
    region_cells: int
    title = "downscale"
    outcome = "which are left NaN"

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return dict.fromkeys(["prediction", "std_error"], ())

    @property
    def _halos(self) -> list[int]:
        return [math.ceil(_HALO * self.grid_map.ratios.max())] * 2

    @cached_property
    def tiling(self) -> Tiling:  # type: ignore[override]
        shape = self.frame.shape
        sides = window_shape(shape, self.region_cells)
        extents = [
            [
                Extent(spans.widened(c, halo, n, False), c, c)
                for c in spans.spans_of(spans.edges(n, side))
            ]
            for n, side, halo in zip(shape, sides, self._halos, strict=True)
        ]
        return Tiling(extents, sides, (None, None), (None, None), self.region_cells)

    @property
    def sample(self) -> list[Array]:
        """The stored cells at which the covariates are read for the fit."""
        shape, ratios = self.frame.shape, self.grid_map.ratios
        stride = math.ceil(math.sqrt(math.prod(shape) / _SAMPLE_CELLS))
        stride = min(stride, max(int(ratios.min() / _SAMPLE_SIDE), 1))
        sides = window_shape(shape, _SAMPLE_CELLS * stride**2)
        middles = (spans.middle((0, n), side) for n, side in zip(shape, sides, strict=True))
        return [np.arange(*span, stride) for span in middles]

    def _oriented(self, cells: Sequence[Array]) -> list[Array]:
        """Return the places of stored cells in the oriented grid, in increasing order."""
        axes = zip(cells, self.frame.shape, self.frame.steps, strict=True)
        return [size - 1 - own[::-1] if step < 0 else own for own, size, step in axes]

    def _regressors(self, places: Sequence[Array], covariates: Sequence[Array]) -> Array:
        """Return the mean's terms but the constant, over (term, *cells)."""
        axes = zip(places, self.frame.shape, strict=True)
        terms = self.frame.spec.mean.regressors([own / n - 0.5 for own, n in axes], covariates)
        shape = tuple(map(len, places))
        return np.array([np.broadcast_to(term, shape) for term in terms]).reshape(-1, *shape)

    def _to_fit(self, coarse: Coarse, covariates: Sequence[Array]) -> Windows:
        """Return the coarse cells on and around the fine grid, with the means of the regressors."""
        places, shape = self._oriented(self.sample), self.grid_map.shape
        regressors = self._regressors(places, [self.frame.flip(layer) for layer in covariates])
        if not len(regressors):
            places = [np.linspace(0, size - 1, 200) for size in self.frame.shape]
        labels = self.grid_map.labels(places[0][:, None] + 0.5, places[1] + 0.5)
        used = labels >= 0
        if len(regressors):
            used &= np.isfinite(regressors).all(axis=0)
        require_cells(int(used.sum()), 1)
        margin = _FIT_MARGIN * (not len(regressors))
        box = tuple(
            slice(max(axis.min() - margin, 0), axis.max() + 1 + margin)
            for axis in np.divmod(labels[used], shape[1])
        )
        counts = np.bincount(labels[used], None, math.prod(shape)).reshape(shape)[box]
        means = [
            np.bincount(labels[used], term[used], math.prod(shape)).reshape(shape)[box]
            / np.maximum(counts, 1)
            for term in regressors
        ]
        values = coarse.values[box] / (self.grid_map.ratios.prod() if self.sums else 1)
        values = np.where((counts >= counts.max() / 2) | (not means), values, np.nan)
        noise = None if coarse.noise is None else coarse.noise[box][None]
        return Windows(
            self.frame.spec.transform.forward(values)[None], means, (False,) * 2, noise=noise
        )

    def context(self, values: Array, noise: Array | None, *covariates: Array) -> Coarse:
        """Return what a slice's windows share, given the `sample` of its covariates."""
        coarse, spec, ratios = Coarse(values, noise), self.frame.spec, self.grid_map.ratios
        density = self.model if isinstance(self.model, Density) else None
        needs_slopes = self.tiling.count > 1 and spec.mean.regressor_names
        if density is not None and not needs_slopes:
            return coarse._replace(density=density)
        try:
            with one_blas_thread():
                part = self._to_fit(coarse, covariates)
                if not isinstance(self.model, Density):
                    density = fine_density(part, spec, self.model, ratios)
                assert density is not None
                if not needs_slopes:
                    return coarse._replace(density=density)
                model = FieldModel.of(block_means_of(density, block_of(ratios)), spec.mean)
                system = kriging_of(
                    part.values[0], part.regressors, model, (None, None), EXACT, part.noise
                )
                mean, own = system.estimated_mean(), slice(-len(part.regressors), None)
        except DataError as error:
            return coarse._replace(error=error)
        slopes = KnownMean(mean.coefficients[own], mean.covariance[own, own])
        return coarse._replace(density=density, slopes=slopes)

    def unsolved(self, tile: Tile, layers: Layers, context: Any, error: DataError) -> Layers:
        return dict.fromkeys(self.outputs, np.full(spans.lengths(tile.core), np.nan))

    def solve(self, index: Index, tile: Tile, layers: Layers, coarse: Coarse) -> Layers:
        frame, halos = self.frame, self._halos
        # The window goes on beyond the fine grid, so that it holds the coarse cells on its edge.
        window = [(a - halo, b + halo) for (a, b), halo in zip(tile.core, halos, strict=True)]
        widths = [
            (a - low, high - b) for (a, b), (low, high) in zip(tile.window, window, strict=True)
        ]
        places = self._oriented(spans.cells_of(window))
        covariates = [
            frame.flip(np.pad(layers[k], widths, "edge")) for k in frame.spec.mean.covariates
        ]
        regressors = self._regressors(places, covariates)
        valid = np.isfinite(regressors).all(axis=0)
        box, shares, whole = self.grid_map.footprints(places)
        inside = (shares.sum(axis=0) > 0).reshape(valid.shape) & valid
        areas, values = shares @ valid.ravel(), coarse.values[box]
        observed = whole & (areas > 0) & ~np.isnan(values).ravel()
        if covariates:  # beyond the fine grid they are only a guess
            real = frame.flip(np.pad(np.ones(layers[VALUES].shape), widths))
            observed &= shares @ (real * valid).ravel() >= areas / 2
        if not observed.any() and self.tiling.count > 1:
            return self.unsolved(tile, layers, coarse, DataError(""))
        require_cells(int(observed.sum()), 1)
        rows = np.flatnonzero(observed)
        means = (scipy.sparse.diags_array(1 / areas[rows]) @ shares[rows]).tocsr()
        means.data *= valid.ravel()[means.indices]
        targets = values.ravel()[rows] / (areas[rows] if self.sums else 1)
        if (
            coarse.error is not None
            and coarse.error.status == Status.constant
            and not np.ptp(targets)
        ):
            centre, scale = (
                np.full(valid.shape, frame.spec.transform.forward(targets)[0]),
                0 * valid,
            )
        elif coarse.error is not None:
            raise coarse.error
        else:
            assert coarse.density is not None
            noise = None if coarse.noise is None else coarse.noise[box]
            ratios, seen = self.grid_map.ratios, observed.reshape(values.shape)
            system = AreaToPoint(coarse.density, valid.shape, means, seen, ratios, noise)
            located = self.grid_map.located(places[0][:, None] + 0.5, places[1] + 0.5)
            located -= np.array([part.start for part in box])[:, None, None]
            centre, scale = self._kriged(
                system, targets, np.nan_to_num(regressors), located, coarse
            )
        core = spans.box(tile.core, window)
        fields = (frame.flip(np.where(inside, field, np.nan))[core] for field in (centre, scale))
        return dict(zip(self.outputs, fields, strict=True))

    def _kriged(
        self, system: AreaToPoint, targets: Array, regressors: Array, places: Array, coarse: Coarse
    ) -> tuple[Array, Array]:
        """Return the mean and the deviation of the fine cells, on the model's scale."""
        transform, is_fitted = self.frame.spec.transform, not isinstance(self.model, Density)
        values = transform.forward(targets)
        design = (system.means @ regressors.reshape(len(regressors), system.means.shape[1]).T).T
        # What kriging makes of the regressors' own means leaves the detail that they add.
        of_terms = [
            system.solve(term, MISFIT if coarse.slopes is None else 1e-2) for term in design
        ]
        slopes = coarse.slopes or KnownMean(np.zeros(0), np.zeros((0, 0)))
        if coarse.slopes is None and of_terms:
            centred = design - design.mean(axis=1, keepdims=True)
            require_independent(
                centred / (centred.std(axis=1)[:, None] + 1e-300), self.frame.spec.mean
            )
            weights = np.array([term.weights for term in of_terms])
            covariance = scaled_inverse((weights @ centred.T + centred @ weights.T) / 2)
            slopes = KnownMean(covariance @ weights @ values, covariance)
        residuals = values - slopes.coefficients @ design
        centre = system.solve(residuals).field + np.tensordot(slopes.coefficients, regressors, 1)
        variances = system.variances(places)
        if is_fitted and len(values) > 1:
            lattice = system.on_lattice(residuals)
            squares = np.nan_to_num(lattice.whitened**2)
            roughness = local_mean(squares, lattice.observed, _ROUGHNESS_SCALES, [False] * 2, 1.0)
            octaves = np.log2(self.grid_map.ratios).mean()
            variances *= _WIDENING ** (2 * octaves) * scipy.ndimage.map_coordinates(
                roughness, places - 0.5, order=1, mode="nearest"
            )
        if of_terms:
            doubt = np.outer(*[_SLOPE_DOUBT * is_fitted * slopes.coefficients] * 2)
            details = regressors - np.array([term.field for term in of_terms])
            variances += (
                np.tensordot(square_root(slopes.covariance + doubt), details, 1) ** 2
            ).sum(0)
        scale = np.sqrt(variances)
        if not transform.is_identity:
            centre = self._holding_means(system, targets, centre, scale, coarse.noise is not None)
        return centre, scale

    def _holding_means(
        self, system: AreaToPoint, targets: Array, centre: Array, scale: Array, has_noise: bool
    ) -> Array:
        """Shift the cells so that their means in the data's units are the coarse values.

        Values that have noise are first smoothed as they were on the model's scale.
        """
        transform, means, scale = self.frame.spec.transform, system.means, scale.ravel() + 1e-12
        targets = transform.backward(means @ centre.ravel()) if has_noise else targets
        members = (scipy.sparse.diags_array(1 / (means.sum(axis=0) + 1e-300)) @ means.T).tocsr()
        for count in range(_MOST_ROUNDS):
            mean, _, linear = moments(transform, centre.ravel(), scale)
            misses = targets - means @ mean
            if np.abs(misses).max() <= MISFIT * targets.std():
                break
            most = 2 * (means @ scale)  # a step of Newton's overshoots beyond a few deviations
            steps = np.clip(misses / (means @ (linear / scale) + 1e-300), -most, most)
            smooth = count < _SMOOTH_ROUNDS and not has_noise
            change = system.solve(steps, 0.1).field if smooth else members @ steps
            centre = centre + change.reshape(centre.shape)
        return centre

"""From the arrays of one slice or tile to a fitted model, in the units of the data."""

from __future__ import annotations

import dataclasses
import functools
import math
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.families.base import Array, Density, Family, Limits
from xrlattice.families.rational import CAR, Noise
from xrlattice.numerics.bounded import FINITE_BOUNDARIES, bounded_stages
from xrlattice.numerics.ladder import Ladder
from xrlattice.numerics.likelihood import scaled_inverse
from xrlattice.numerics.mean import (
    MeanModel,
    Scaling,
    require_covariates,
    require_independent,
    thinned,
    unexplained_shares,
)
from xrlattice.numerics.optimise import Optimum, bounds_of
from xrlattice.numerics.panels import Periods
from xrlattice.numerics.stages import likelihood_stages
from xrlattice.numerics.status import DataError, Status
from xrlattice.numerics.steepness import MAX_STEEPNESS
from xrlattice.numerics.summaries import summarise
from xrlattice.numerics.threads import spans, thread_map
from xrlattice.numerics.vecchia import Piece

MIN_CELLS = 10
CELLS_PER_PARAMETER = 3


@dataclasses.dataclass(frozen=True)
class Setting:
    """All that a fit depends on besides the values and the family."""

    dims: tuple[str, ...]
    boundary: tuple[str, ...]
    mean: MeanModel
    basis: tuple[tuple[float, ...], ...]
    cell_volume: float

    @property
    def finite(self) -> bool:
        """Whether the model ends at the edges of the grid."""
        return any(kind in FINITE_BOUNDARIES for kind in self.boundary)

    def periods(self, shape: Sequence[int]) -> Periods:
        return periods_of(shape, self.boundary)

    def wraps(self, shape: Sequence[int], part: Windows) -> tuple[bool, ...]:
        """Along which dims windows of a raster of `shape` go all the way round a torus."""
        each = zip(self.boundary, part.values.shape[1:], shape, strict=True)
        return tuple(kind == "torus" and size * part.stride == whole for kind, size, whole in each)


def periods_of(shape: Sequence[int], boundary: Sequence[str]) -> Periods:
    return tuple(n if kind == "torus" else None for n, kind in zip(shape, boundary, strict=True))


class Windows(NamedTuple):
    """Values with a first axis of windows, and regressors that broadcast to them.

    `stride` and `below` are those of a `vecchia.Piece`.
    """

    values: Array
    regressors: Sequence[Array]
    stride: int = 1
    below: int | None = None


@dataclasses.dataclass(frozen=True)
class Estimate:
    """One row of a `Fit`. The parameters of the mean follow those of the family."""

    params: Array
    std_errors: Array
    mean_covariance: Array
    status: int
    n_obs: int
    n_used: int = 0
    n_params: int = 0
    likelihood: int = -1
    at_limit: bool = False
    deviance: float = math.nan
    determinism: float = math.nan
    interpolation_variance: float = math.nan
    correlation_length: float = math.nan
    anisotropy_ratio: float = math.nan
    anisotropy_angle: float = math.nan
    checksum: float = math.nan

    @classmethod
    def missing(cls, family: Family, setting: Setting, status: Status, n_obs: int) -> Estimate:
        terms = len(setting.mean.names)
        blank = np.full(len(family._names(setting.dims)) + terms, np.nan)
        return cls(blank, blank, np.full((terms, terms), np.nan), status, n_obs)


def require_room(family: Family, shape: Sequence[int], setting: Setting) -> None:
    """Refuse a family whose lags the grid cannot tell apart."""
    for dim, size, reach, kind in zip(
        setting.dims, shape, family._reach(len(shape)), setting.boundary, strict=True
    ):
        needed = 2 * reach + 1 if kind == "torus" else reach + 1
        if size < needed:
            raise DataError(
                f"The order of {family!r} is too large for the grid: its lag of {reach} along "
                f"{dim!r} needs {needed} cells, and there are {size}. Lower the order, or leave "
                "that dim out with dims=.",
                Status.too_few_cells,
            )


def require_cells(count: int, needed: int = MIN_CELLS) -> None:
    if not count:
        raise DataError(
            "The raster is empty: every cell is missing. Check its nodata value and its extent.",
            Status.too_few_cells,
        )
    if count < needed:
        raise DataError(
            f"Too few cells: only {count} are observed, and at least {needed} are needed. "
            "Use a larger window.",
            Status.too_few_cells,
        )


def observed_columns(values: Array, regressors: Sequence[Array], mean: MeanModel) -> Array:
    """A (column, cell) sample of the data and regressors at observed cells, with its extremes."""
    if values.size > 1e6 and not regressors:
        sample = thinned(values.reshape(-1))
        extremes = [np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)]
        if np.count_nonzero(np.isfinite(sample)) > 1000:
            return np.append(sample[np.isfinite(sample)], extremes)[None]
    observed = np.isfinite(values)
    require_covariates(regressors, mean.regressor_names, observed)
    return np.stack(
        [np.broadcast_to(field, values.shape)[observed] for field in [values, *regressors]]
    )


def require_variation(columns: Array, mean: MeanModel) -> None:
    if columns[0].min() == columns[0].max():
        raise DataError(
            f"The raster is constant: every observed cell is {columns[0, 0]:g}, so there is no "
            "variation to model. Check the band and the window.",
            Status.constant,
        )
    if len(columns) > 1:
        scaling = Scaling.of(columns, mean.levelled)
        scaled = np.stack([scaling.apply(k, column) for k, column in enumerate(columns)])
        require_independent(scaled[1:], mean)
        if unexplained_shares(np.roll(scaled, -1, axis=0), mean.levelled)[-1] < 1e-7:
            raise DataError(
                "The raster is constant once its trend and covariates are removed, so there is "
                "no variation to model. Leave out the term that explains it.",
                Status.constant,
            )


class Problem:
    """Standardised data, ready to be fitted by any number of families."""

    def __init__(
        self, parts: Sequence[Windows], shape: Sequence[int], n_obs: int, setting: Setting
    ) -> None:
        self.shape, self.n_obs, self.setting = tuple(shape), n_obs, setting
        # Without gaps or edges no solver iterates, so any spectrum will do.
        periodic = set(setting.boundary) == {"torus"} and n_obs == math.prod(shape)
        self.limits = Limits(max(shape), math.inf if periodic else MAX_STEEPNESS)
        mean = setting.mean
        try:
            require_cells(n_obs)
            columns = np.hstack([observed_columns(p.values, p.regressors, mean) for p in parts])
            self.scaling = Scaling.of(columns, mean.constant, centred=mean.contrasts)
            require_variation(columns, mean)
        except DataError as error:
            error.n_obs = n_obs
            raise
        self.pieces = [self._piece(part) for part in parts]
        # Every value counts, but on a huge torus, where that would cost as much as the fit.
        self.checksum = zlib.crc32(
            np.ascontiguousarray(thinned(parts[0].values.reshape(-1), 2**22)).data
        )

    def _piece(self, part: Windows) -> Piece:
        fields = np.empty((1 + len(part.regressors), *part.values.shape))

        def fill(span: tuple[int, int]) -> None:
            rows = np.s_[:, slice(*span)]
            for k, field in enumerate([part.values, *part.regressors]):
                self.scaling.apply(
                    k, np.broadcast_to(field, part.values.shape)[rows], fields[k][rows]
                )

        rows = part.values.shape[1]
        thread_map(fill, spans(rows, max(rows * 200_000 // part.values.size, 1)))
        return Piece(fields, self.setting.wraps(self.shape, part), part.stride, part.below)

    @functools.cached_property
    def ladder(self) -> Ladder:
        setting, mean = self.setting, self.setting.mean
        if setting.finite:
            stages = bounded_stages(
                self.pieces[0].fields[:, 0], setting.boundary, constant=mean.constant
            )
        else:
            stages = likelihood_stages(
                self.pieces,
                setting.periods(self.shape),
                constant=mean.constant,
                contrasts=mean.contrasts,
            )
        return Ladder(stages, len(self.shape), self.limits)

    def n_params(self, family: Family) -> int:
        return _free_parameters(family, len(self.shape)) + len(self.setting.mean.names)

    def require_support(self, family: Family) -> None:
        require_room(family, self.shape, self.setting)
        if self.setting.finite and not isinstance(family, CAR | Noise):
            raise DataError(
                f"The boundary {self.setting.boundary} is defined for CAR families only, not for "
                f"{family!r}. Use the plane, or pass a family such as xl.CAR(2)."
            )
        if self.setting.finite and (len(self.pieces) > 1 or "plane" in self.setting.boundary):
            raise DataError(
                f"The boundary {self.setting.boundary} on {self.shape} cells has no exact "
                "likelihood: "
                "it cannot mix with 'plane', and the raster must be small enough to fit whole. "
                "Give every dim 'dirichlet', 'neumann' or 'torus', and use tiles= if it is huge."
            )
        needed = CELLS_PER_PARAMETER * self.n_params(family)
        if self.n_obs < needed:
            raise DataError(
                f"The order of {family!r} is too large for {self.n_obs} observed cells: its "
                f"{self.n_params(family)} parameters need at least {needed}. Lower the order.",
                Status.too_few_cells,
            )

    def describe(self, family: Family, optimum: Optimum, errors: Array | None = None) -> Estimate:
        """An optimum in the units of the data. The `errors` default to the likelihood's."""
        likelihood, unit = self.ladder.likelihood, self.scaling.scales[0]
        density = optimum.density.scaled(optimum.profile.multiplier * unit**2)
        if errors is None:
            errors = standard_errors(density, self.ladder.hessian(optimum.density), self.limits)
        coefficients, covariance = self.scaling.restore(
            optimum.profile.coefficients, optimum.profile.coefficient_covariance
        )
        at_limit = density.at_limit(self.limits)
        basis = np.array(self.setting.basis)
        return Estimate(
            params=np.append(density.values, coefficients),
            std_errors=np.append(errors, np.sqrt(np.diag(covariance))),
            mean_covariance=covariance,
            status=Status.ok if optimum.converged else Status.not_converged,
            n_obs=self.n_obs,
            n_used=likelihood.n_used,
            n_params=self.n_params(family),
            likelihood=likelihood.kind,
            at_limit=at_limit,
            deviance=optimum.deviance + 2 * likelihood.n_used * math.log(unit),
            checksum=self.checksum,
            **summarise(density, basis, self.setting.cell_volume, at_limit=at_limit)._asdict(),
        )


@functools.lru_cache(maxsize=256)
def _free_parameters(family: Family, ndim: int) -> int:
    return family._seed(ndim, 1).chart().shape[1]


def standard_errors(density: Density, hessian: Array, limits: Limits) -> Array:
    """Errors within the limits that the fit has reached; NaN for what those limits pin down."""
    bounds, chart = bounds_of(density, limits), density.chart()
    normals = bounds.normals[bounds.reached]
    free = scipy.linalg.null_space(normals, rcond=1e-6) if len(normals) else np.eye(len(hessian))
    free[np.abs(free) < 1e-12] = 0
    moves = chart @ free
    information = free.T @ hessian @ free
    if not np.isfinite(information).all():
        return np.full(len(chart), np.nan)
    # The ridge gives a direction that the data say nothing about a huge error, not none.
    covariance = 2 * scaled_inverse(information + 1e-12 * np.diag(np.diag(information)))
    sizes = np.abs(chart).max(axis=1, keepdims=True)
    relative = moves / np.where(sizes > 0, sizes, 1)
    variances = np.einsum("ij,jk,ik->i", relative, covariance, relative)
    return np.where(
        np.abs(relative).max(axis=1) > 1e-6, np.sqrt(np.abs(variances)) * sizes[:, 0], np.nan
    )

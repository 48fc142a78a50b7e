"""A fitted model with its errors and summaries, in the units of the data."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import scipy

from xrlattice.core.exceptions import Status
from xrlattice.core.linalg import scaled_inverse
from xrlattice.core.types import Array
from xrlattice.models.covariance.summaries import REACH_95, summarise
from xrlattice.models.families.density import Density, Limits
from xrlattice.models.families.family import Family
from xrlattice.models.observations.spec import ModelSpec
from xrlattice.single.fitting.optimise import Optimum, bounds_of
from xrlattice.single.fitting.problem import Problem


@dataclasses.dataclass(frozen=True)
class Estimate:
    """One row of a `Fit`. The parameters of the mean follow those of the family."""

    params: Array
    std_errors: Array
    mean_covariance: Array
    status: int
    n_obs: int
    n_own: float = 0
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
    correlation_length_error: float = math.nan
    anisotropy_ratio_error: float = math.nan
    anisotropy_angle_error: float = math.nan
    checksum: float = math.nan

    @classmethod
    def missing(cls, family: Family, spec: ModelSpec, status: Status, n_obs: int) -> Estimate:
        terms = len(spec.mean.names)
        blank = np.full(len(family._names(spec.dims)) + terms, np.nan)
        return cls(blank, blank, np.full((terms, terms), np.nan), status, n_obs, n_obs)


def local_covariance(problem: Problem, optimum: Optimum) -> Array:
    """Return the covariance of a fit's local coordinates, within the limits that it has reached."""
    hessian = problem.search.hessian(optimum.point.density)
    bounds = bounds_of(optimum.density, problem.limits)
    normals = bounds.normals[bounds.reached]
    free = scipy.linalg.null_space(normals, rcond=1e-6) if len(normals) else np.eye(len(hessian))
    free[np.abs(free) < 1e-12] = 0
    information = free.T @ hessian @ free
    if not np.isfinite(information).all():
        return np.full(hessian.shape, np.nan)
    # The ridge gives a direction that the data say nothing about a huge error, not none.
    inverse = scaled_inverse(information + 1e-12 * np.diag(np.diag(information)))
    return np.asarray(2 * free @ inverse @ free.T)


def _standard_errors(density: Density, covariance: Array, limits: Limits) -> Array:
    """Return the standard errors of the parameters. One that its limits pin down gets NaN."""
    bounds, chart = bounds_of(density, limits), density.chart()
    sizes = np.abs(chart).max(axis=1)
    relative = chart / np.where(sizes > 0, sizes, 1)[:, None]
    variances = np.einsum("ij,jk,ik->i", relative, covariance, relative)
    if bounds.reached.any():
        relative = relative @ scipy.linalg.null_space(bounds.normals[bounds.reached], rcond=1e-6)
    return np.where(np.abs(relative).max(axis=1) > 1e-6, np.sqrt(np.abs(variances)) * sizes, np.nan)


def describe(
    problem: Problem, family: Family, optimum: Optimum, local: Array | None = None
) -> Estimate:
    """Turn an optimum into an `Estimate` in the units of the data.

    The covariance of its `local` coordinates defaults to the one that the likelihood gives.
    """
    likelihood, unit = problem.search.likelihood, problem.scaling.scales[0]
    density = optimum.density.scaled(optimum.profile.multiplier * unit**2)
    local = local_covariance(problem, optimum) if local is None else local
    errors = _standard_errors(density, local, problem.limits)
    errors += density.aliasing(likelihood.n_used) / REACH_95
    coefficients, covariance = problem.scaling.restore(
        optimum.profile.coefficients, optimum.profile.coefficient_covariance
    )
    at_limit = density.at_limit(problem.limits)
    basis = np.array(problem.spec.basis)
    return Estimate(
        params=np.append(density.values, coefficients),
        std_errors=np.append(errors, np.sqrt(np.diag(covariance))),
        mean_covariance=covariance,
        status=Status.ok if optimum.converged else Status.not_converged,
        n_obs=problem.n_obs,
        n_own=problem.n_obs,
        n_used=likelihood.n_used,
        n_params=problem.n_params(family),
        likelihood=likelihood.kind,
        at_limit=at_limit,
        deviance=optimum.deviance + likelihood.n_used * (2 * math.log(unit) + problem.jacobian),
        checksum=problem.checksum,
        **summarise(density, local, basis, problem.spec.cell_volume, at_limit=at_limit)._asdict(),
    )

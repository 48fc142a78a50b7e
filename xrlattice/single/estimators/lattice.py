"""The estimation methods of `fit`."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from xrlattice.core.exceptions import DataError, Status
from xrlattice.core.linalg import scaled_inverse
from xrlattice.core.types import Array
from xrlattice.models.families.density import Density
from xrlattice.models.families.family import Family
from xrlattice.models.families.rational import CAR
from xrlattice.models.families.rational_density import RationalDensity
from xrlattice.models.families.stencil import Layout, Stencil
from xrlattice.single.estimators.neighbour_sums import neighbour_sums, surrounded
from xrlattice.single.fitting import long_range, pooled
from xrlattice.single.fitting.estimate import Estimate, describe
from xrlattice.single.fitting.likelihoods import dense
from xrlattice.single.fitting.optimise import Optimum, Point
from xrlattice.single.fitting.problem import Problem
from xrlattice.single.spectra.estimate import Smoothing
from xrlattice.single.spectra.prewhitening import spectral_estimate, standardised_residuals

METHODS = ("ml", "pseudo", "spectral")

# A tile's descent may leave so much deviance. At 1, its range stayed near where it had started.
_TILE_SLACK = 0.1
# A step on the exact likelihood costs ten times as much, and starts from that optimum.
_EXACT_TILE_SLACK = 0.3
# With no more cells, a likelihood has several optima, and a search costs little.
_FEW_CELLS = 600


def _pseudo(problem: Problem, layout: Layout) -> tuple[Array, Array]:
    """Regress each cell on its neighbours, and return α and the scale, with their errors."""
    residuals, wraps = standardised_residuals(problem), problem.parts[0].wraps
    complete = surrounded(np.isfinite(residuals), layout.groups, wraps)
    fields = [residuals, *neighbour_sums(residuals, layout.groups, wraps)]
    columns = np.array([field[complete] for field in fields])
    count = columns.shape[1]
    if count < 3 * len(columns):
        raise DataError(
            f"Only {count} cells have all their neighbours observed, too few for a "
            "pseudo-likelihood. Use method='ml', which needs no complete neighbourhoods.",
            Status.too_few_cells,
        )
    moments = columns @ columns.T / count
    inverse = scaled_inverse(moments[1:, 1:])
    alpha = inverse @ moments[1:, 0]
    scale = max(moments[0, 0] - alpha @ moments[1:, 0], 1e-14 * moments[0, 0])
    # The residuals are correlated with one another, so the variance is a sandwich.
    neighbours = 2 * layout.members.sum(axis=0)
    variances = np.append(np.diag(inverse * neighbours @ inverse), 1 + neighbours @ alpha**2)
    return np.append(alpha, scale), scale * np.sqrt(2 * variances / count)


def _spectral(problem: Problem, layout: Layout, smoothing: Smoothing) -> tuple[Array, Array]:
    """Read α and the scale, with their errors, off the estimated inverse covariances."""
    estimate = spectral_estimate([problem], smoothing)
    reach = np.abs(layout.lags).max(axis=0)
    tables = estimate.inverse_correlation([np.arange(-r, r + 1) for r in reach])
    rho, errors = (table[0, 0][*(layout.lags + reach).T] for table in tables)
    if np.isnan(rho).any():
        raise DataError(
            "Some lags of the family have no observed pairs. Lower its order.", Status.too_few_cells
        )
    members = layout.members / layout.members.sum(axis=0)
    scale = estimate.interpolation_covariance.item() / problem.scaling.scales[0] ** 2
    of_scale = scale * math.sqrt(2 * (1 + 2 * rho @ rho) / np.isfinite(estimate.residuals).sum())
    return np.append(-rho @ members, scale), np.append(np.sqrt(errors**2 @ members**2), of_scale)


@dataclasses.dataclass(frozen=True)
class Estimator:
    """A family with the method that fits it. If `hasty`, a pooled descent stops a little short."""

    family: Family
    method: str = "ml"
    smoothing: Smoothing = dataclasses.field(default_factory=Smoothing)
    hasty: bool = False

    def __post_init__(self) -> None:
        if self.method != "ml" and not (isinstance(self.family, CAR) and self.family.p):
            raise ValueError(
                f"method={self.method!r} needs a finite set of neighbours, so it fits only CAR "
                f"families, not {self.family!r}. Pass one such as xl.CAR(2), or use method='ml'."
            )

    def of_tile(self, problem: Problem) -> Estimate:
        """Fit the family to one of many tiles, by a descent from its plain start if it has one."""
        start = self.family._plain_start(len(problem.shape))
        slack = _EXACT_TILE_SLACK if problem.n_obs <= dense.MAX_CELLS else _TILE_SLACK
        return self(problem, start if problem.n_obs > _FEW_CELLS else None, slack)

    def __call__(
        self, problem: Problem, start: Density | None = None, slack: float = 0.0
    ) -> Estimate:
        """Fit the family. A `start` may save the search, and its descent may leave some `slack`."""
        try:
            problem.require_support(self.family)
            return self._estimate(problem, start, slack)
        except DataError as error:
            error.n_obs = problem.n_obs
            raise

    def _estimate(self, problem: Problem, start: Density | None, slack: float) -> Estimate:
        try:
            if self.method != "ml":
                return self._by_moments(problem)
            rest = long_range.without_long_term(self.family, len(problem.shape))
            if rest is None:
                return describe(
                    problem, self.family, self._optimum(problem, self.family, start, slack)
                )
            if not long_range.suits(problem):
                return describe(problem, self.family, problem.search.fit(self.family))
            optimum = self._optimum(problem, rest, start, slack)
            return long_range.describe_sum(problem, self.family, optimum)
        except (ArithmeticError, ValueError) as error:
            if getattr(error, "status", Status.failed) != Status.failed:
                raise
            raise DataError(f"{self.family!r} could not be fitted. {error}") from error

    def _optimum(
        self, problem: Problem, family: Family, start: Density | None, slack: float
    ) -> Optimum:
        if start and pooled.serves(problem):
            slack = pooled.slack(problem, family) if self.hasty else slack
            return problem.search.fit_from(family, start, slack)
        return problem.search.fit(family)

    def _by_moments(self, problem: Problem) -> Estimate:
        seed = self.family._seed(len(problem.shape), 0)
        assert isinstance(seed, RationalDensity)
        layout = seed.a.layout
        values, errors = (
            _pseudo(problem, layout)
            if self.method == "pseudo"
            else _spectral(problem, layout, self.smoothing)
        )
        # Neither method respects stationarity, so an estimate beyond the limit is drawn back to it.
        stencil = Stencil(layout, -values[:-1]).raised(problem.limits.denominator_floor(1)[0])
        density, scale = dataclasses.replace(seed, a=stencil), values[-1]
        likelihood = problem.search.likelihood
        best = likelihood(density)[0]
        excess = best.multiplier / scale
        profile = dataclasses.replace(
            best,
            deviance=best.deviance + likelihood.n_used * (excess - 1 - math.log(excess)),
            multiplier=scale,
            coefficient_covariance=best.coefficient_covariance / excess,
        )
        errors[-1] *= problem.scaling.scales[0] ** 2
        # These methods give no covariances of their parameters, and so no errors of the summaries.
        unknown = np.full((len(errors),) * 2, np.nan)
        optimum = Optimum(Point(density, profile, None), True)
        estimate = describe(problem, self.family, optimum, unknown)
        estimate.std_errors[: len(errors)] = errors
        return estimate

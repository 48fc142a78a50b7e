"""A weak term of long range, which sets the error of every large area.

Vecchia's likelihood conditions each cell on a few near ones, and hardly sees such a term. So the
rest of the model is fitted first, and the term is then learnt from the means of blocks. Few waves
carry it, so its likeliest variance is more often too small than too large. It takes the middle of
its posterior instead, under a prior that is flat in its deviation and in the log of its range.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.core.exceptions import DataError, SingularModelError, UnresolvedSpectrumError
from xrlattice.core.geometry import Periods, periods_of
from xrlattice.core.threads import thread_map
from xrlattice.core.types import Array
from xrlattice.models.covariance import quadrature
from xrlattice.models.covariance.lag_table import mean_value
from xrlattice.models.families.density import Density
from xrlattice.models.families.family import Family, Sum
from xrlattice.models.families.rational import PowerRSD
from xrlattice.models.families.sum_density import SumDensity
from xrlattice.single.fitting import block_means
from xrlattice.single.fitting.block_means import BlockGrid, Patch
from xrlattice.single.fitting.estimate import Estimate, describe, local_covariance
from xrlattice.single.fitting.likelihoods.base import Kind
from xrlattice.single.fitting.optimise import Optimum, Point
from xrlattice.single.fitting.problem import Problem

# In cells. Vecchia's neighbours see any shorter range. The longest that is tried is the raster's
# side, beyond which a range cannot be told from a longer one.
_LEAST_RANGE = 12
# A shorter raster has too few blocks.
_LEAST_SIDE = 64
# By number of dims: so many cells along each side of a block average its noise away.
_CELLS_PER_SIDE = {1: 16, 2: 8, 3: 4}
# So many of a patch's longest waves hold nearly all that it tells of those ranges.
_WAVES = 64
# From one size of block to the next smaller. The waves of a patch span as large a factor.
_SIZE_RATIO = 4
# The variances that are tried, as multiples of that of the block means.
_VARIANCES = np.geomspace(1e-4, 30, 48)
# A term joins the default fit if it gains this much deviance, as chance does one time in forty.
# Wrongly leaving it out halves an error, while wrongly adding it makes one a third too large.
_LEAST_GAIN = 3.84
# It does not if it costs each cell this much deviance, as on very smooth data. That would add a
# quarter of a percent to the RMSE of a fill.
_MOST_LOSS = 0.005


def long_term(ndim: int) -> Family:
    """Return the term's family: the lattice form of an isotropic exponential covariance."""
    return PowerRSD(1, power=(ndim + 1) / 2, symmetry="complete")


def without_long_term(family: Family, ndim: int) -> Family | None:
    """Return the rest of a family that ends in the long term, or None for any other."""
    if isinstance(family, Sum) and family.terms[-1] == long_term(ndim):
        return family._without(len(family.terms) - 1)
    return None


def suits(problem: Problem) -> bool:
    """Return whether the raster is long enough, and lacks an exact likelihood that sees all."""
    is_long = max(problem.shape) >= _LEAST_SIDE
    return is_long and not any(problem.sensor) and problem.search.likelihood.kind == Kind.vecchia


@functools.lru_cache(maxsize=64)
def _unit_term(ndim: int, length: float) -> Density:
    """Return the term with this range, in cells, and a variance of 1."""
    term = long_term(ndim)._seed(ndim, length)
    sampled = quadrature.sample(term, (None,) * ndim, quadrature.working(ndim))
    return term.scaled(1 / mean_value(sampled))


@functools.lru_cache(maxsize=24)  # the slices of a stack all ask for the same
def _unit_semivariograms(grid: BlockGrid, periods: Periods, length: float) -> tuple[Array, Array]:
    return grid.semivariograms(_unit_term(len(periods), length), periods)


def _levels(problem: Problem) -> Iterator[tuple[BlockGrid, list[Patch]]]:
    """Yield block means of ever smaller sizes, from those that cover a whole part in one patch."""
    ndim = len(problem.shape)
    cells, blocks = _CELLS_PER_SIDE[ndim], block_means.BLOCKS_PER_SIDE[ndim]
    for part in problem.parts:
        stride = -(-max(part.values.shape[1:]) // (cells * blocks))
        while stride:
            yield block_means.block_means(part, cells * stride, cells)
            stride = round(stride / _SIZE_RATIO)


class LongTerm(NamedTuple):
    """The term's `density`, the `covariance` of its local coordinates, and the deviance gained."""

    density: Density
    covariance: Array
    gains: float


def _whitened(problem: Problem, rest: Density, ranges: Array) -> tuple[Array, Array, float]:
    """Return independent contrasts of the block means, which have unit variance under `rest`.

    For each range, these are their squares and the variances that a unit term adds to them. The
    last result is the greatest variance of any patch's means.
    """
    periods, found, spread = periods_of(problem.shape, problem.spec.torus), [], 0.0
    for grid, patches in _levels(problem):
        of_rest = grid.semivariograms(rest, periods)
        of_terms = [_unit_semivariograms(grid, tuple(periods), r) for r in ranges.tolist()]
        for patch in patches:
            waves = block_means.longest_waves(grid.counts, _WAVES)[patch.kept]
            contrasts = scipy.linalg.orth(
                patch.contrasts(waves[:, : max(len(waves) // 2, 1)]), 1e-6
            )
            root = np.linalg.cholesky(patch.covariance(contrasts, *of_rest))
            contrasts = scipy.linalg.solve_triangular(root, contrasts.T, lower=True).T
            added, axes = np.linalg.eigh([patch.covariance(contrasts, *term) for term in of_terms])
            found.append([(patch.means @ contrasts @ axes) ** 2, np.maximum(added, 0)])
            spread = max(spread, float(patch.means.var()))
    squares, added = np.concatenate([np.zeros((2, len(ranges), 0)), *found], axis=2)
    return squares, added, spread


def learn_long_term(problem: Problem, rest: Optimum) -> LongTerm:
    """Learn the term that is to be added to a fit, in the problem's standardised units."""
    ndim, side = len(problem.shape), max(problem.shape)
    ranges = np.geomspace(_LEAST_RANGE, side, round(math.log2(side / _LEAST_RANGE)) + 2)
    try:
        squares, added, spread = _whitened(
            problem, rest.density.scaled(rest.profile.multiplier), ranges
        )
    except (np.linalg.LinAlgError, UnresolvedSpectrumError):  # block means then tell nothing
        squares, added, spread = *np.zeros((2, len(ranges), 0)), 0.0
    variances = _VARIANCES * (spread or 1e-12)
    totals = 1 + variances[:, None, None] * added
    gains = (squares - squares / totals - np.log(totals)).sum(axis=2)
    chances = scipy.special.softmax((gains + np.log(variances)[:, None]) / 2)
    logs = np.log(np.meshgrid(ranges, variances)).reshape(2, -1)
    length, variance = np.exp(logs @ chances.ravel()).tolist()
    term = _unit_term(ndim, length)
    # These are the steps in local coordinates that raise the log range and the log variance by 1.
    longer = (_unit_term(ndim, 1.01 * length).values - term.values) / math.log(1.01)
    steps = np.column_stack([np.linalg.solve(term.chart(), longer), [0, 1]])
    covariance = steps @ np.cov(logs, aweights=chances.ravel(), ddof=0) @ steps.T
    return LongTerm(term.scaled(variance), covariance, float(gains.max()))


def _joined(problem: Problem, rest: Optimum, term: LongTerm) -> Optimum:
    """Return the sum of a fit and its long term, with the likelihood of the cells there."""
    density = rest.density.scaled(rest.profile.multiplier)
    parts = density.parts if isinstance(density, SumDensity) else [density]
    point = Point.at(problem.search.likelihood, SumDensity([*parts, term.density]))
    if point is None:
        raise SingularModelError
    return Optimum(point, rest.converged)


def describe_sum(problem: Problem, family: Family, rest: Optimum) -> Estimate:
    """Add the long term to the fit of the `rest` of a family, and return the whole estimate."""
    term = learn_long_term(problem, rest)
    local = scipy.linalg.block_diag(local_covariance(problem, rest), term.covariance)
    return describe(problem, family, _joined(problem, rest, term), local)


def _gain(problem: Problem, family: Family) -> float:
    """Return the deviance that the long term gains on one slice, or 0 if it does harm."""
    if not suits(problem):
        return 0.0
    try:
        problem.require_support(family + long_term(len(problem.shape)))
        rest = problem.search.fit(family, max(problem.search.reached(family), 0))
        term = learn_long_term(problem, rest)
        if term.gains > _LEAST_GAIN:
            loss = _joined(problem, rest, term).deviance - problem.search.fit(family).deviance
            return term.gains * (loss < _MOST_LOSS * problem.search.likelihood.n_used)
    except DataError:  # its own fit meets that again, and reports it
        return 0.0
    return term.gains


def evidence(problems: Sequence[Problem], family: Family) -> float:
    """Return what a long term gains on the mean slice, less what it must gain to join a family."""
    return float(np.mean(thread_map(lambda p: _gain(p, family), problems))) - _LEAST_GAIN

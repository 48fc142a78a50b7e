"""One rough fit to patches of several slices, from which each of them starts.

A search through the nested families costs about seven times the few steps from such a start.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from xrlattice.core.exceptions import DataError
from xrlattice.models.families.density import Density
from xrlattice.models.families.family import Family, Sum
from xrlattice.models.observations.windows import Windows
from xrlattice.single.fitting.problem import Problem

# The pooled fit costs as much as one search, so it pays from a few units on.
MIN_UNITS = 8
# More cells or patches add time, and hardly bring the start nearer to any one unit.
PATCH_CELLS, _PATCHES = 2**14, 4
# Where fewer cells than this carry the variance, the likelihood has several optima far apart, and a
# descent found a worse one than the search in a quarter of the tiles of rain and chlorophyll. In a
# small slice it is this share of them.
_MIN_EFFECTIVE_CELLS, _MIN_EFFECTIVE_SHARE = 600, 0.05
# A descent may leave so much deviance for each parameter, where chance alone gains 1 for each.
# Under so many cells steps are cheap, and it leaves less.
_SLACK, _FEW_CELLS = 0.1, 1000


def slack(problem: Problem, family: Family) -> float:
    return _SLACK * problem.n_params(family) * min(problem.n_obs / _FEW_CELLS, 1)


def serves(problem: Problem) -> bool:
    """Return whether a descent from a pooled start can be trusted to end where a search would."""
    increments = problem.parts[0].values
    for axis in range(1, increments.ndim):
        increments = np.diff(increments, axis=axis)
    squares = increments[np.isfinite(increments)] ** 2
    least = min(_MIN_EFFECTIVE_CELLS, _MIN_EFFECTIVE_SHARE * len(squares))
    return bool(squares.sum() ** 2 > least * (squares @ squares))


def _patch(problem: Problem, sides: Sequence[int]) -> Windows:
    """Cut a patch from the middle of a problem's data.

    The data is standardised, so that units of any mean and scale count alike.
    """
    part = problem.parts[0]
    per_dim = zip(part.values.shape[1:], sides, strict=True)
    middle = (slice(1), *(slice(max(n - side, 0) // 2, (n + side) // 2) for n, side in per_dim))
    values, *regressors = (np.ascontiguousarray(field[middle]) for field in part.fields)
    return Windows(values, regressors, (False,) * len(sides))


def pooled_start(
    problems: Sequence[Problem], family: Family, sides: Sequence[int], shape: Sequence[int]
) -> Density | None:
    """Fit one start to patches of these `sides`, for units of this `shape`.

    Return None if the patches give no fit.
    """
    if not problems or problems[0].spec.finite:
        return None
    patches = [_patch(problem, sides) for problem in problems]
    counts = [int(np.isfinite(patch.values).sum()) for patch in patches]
    best = [k for k in np.argsort(counts, kind="stable")[-_PATCHES:] if counts[k]]
    spec = dataclasses.replace(problems[0].spec, boundary=("plane",) * len(shape))
    try:
        count = sum(counts[k] for k in best)
        pool = Problem([patches[k] for k in best], shape, count, spec, one_of_many=True)
        pool.require_support(family)
        # The crudest stage will do, but the next one tries the other starts of a sum.
        return pool.search.fit(family, min(int(isinstance(family, Sum)), pool.search.last)).density
    except (DataError, ArithmeticError, np.linalg.LinAlgError):  # each unit then searches alone
        return None

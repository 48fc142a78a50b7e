"""The Ising model for a binary raster: pseudo-likelihood and Gibbs draws.

With spins s = ±1, P(s) ∝ exp(Σ h s + Σ J_u s(t) s(t + u)). A cell outside the grid or in a gap
has the spin 0. Arrays may have leading axes before the lattice.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import scipy

from xrlattice.core.exceptions import DataError, Status
from xrlattice.core.types import Array
from xrlattice.models.families.lags import Groups, both_signs
from xrlattice.single.estimators.neighbour_sums import neighbour_sums, surrounded

# Newton's method needs about ten steps, unless the estimate is infinite.
_MAX_STEPS = 60


def fit(
    spins: Array, regressors: Sequence[Array], groups: Groups, wraps: Sequence[bool]
) -> tuple[Array, Array]:
    """Estimate the couplings and then the coefficients of h, with their standard errors.

    Only cells whose neighbours are all observed enter, so edges and gaps bring no bias.
    """
    complete = surrounded(spins != 0, groups, wraps)
    columns = [*neighbour_sums(spins, groups, wraps), *regressors]
    design = np.stack([np.broadcast_to(c, spins.shape)[complete] for c in columns], 1)
    outcome = spins[complete]
    if len(outcome) < 5 * design.shape[1]:
        raise DataError(
            f"Only {len(outcome)} cells have all their neighbours observed, too few to fit. Lower "
            "the order.",
            Status.too_few_cells,
        )
    scales = np.abs(design).max(axis=0) + 1e-300
    design /= scales
    params = np.zeros(design.shape[1])
    for _ in range(_MAX_STEPS):
        expected = np.tanh(design @ params)
        information = (design.T * (1 - expected**2)) @ design
        if np.linalg.cond(information) > 1e12 or np.abs(params).max() > 30 * len(params):
            break
        step = np.linalg.solve(information, design.T @ (outcome - expected))
        params += step / max(np.abs(step).max() / 2, 1)
        if np.abs(step).max() < 1e-9:
            scores = np.zeros((len(params), *spins.shape))
            scores[:, complete] = design.T * (outcome - expected)
            # The scores of two cells are correlated only if they are neighbours.
            spread = (
                scores[:, complete]
                @ (scores + sum(neighbour_sums(scores, groups, wraps)))[:, complete].T
            )
            inverse = np.linalg.inv(information)
            sandwich = np.diag(inverse @ spread @ inverse)
            variances = np.where(sandwich > 0, sandwich, np.diag(inverse))
            return params / scales, np.sqrt(variances) / scales
    raise DataError(
        "The pseudo-likelihood has no maximum: the neighbours predict some cells without error, as "
        "in a mask of smooth blobs, or two terms are collinear. Lower the order, or coarsen the "
        "raster.",
        Status.not_converged,
    )


def probability(
    spins: Array, field: Array, couplings: Array, groups: Groups, wraps: Sequence[bool]
) -> Array:
    """Return the probability that each cell is 1, given its neighbours."""
    sums = neighbour_sums(spins, groups, wraps)
    return scipy.special.expit(
        2 * (field + sum(j * total for j, total in zip(couplings, sums, strict=True)))
    )


def _colours(size: int, reach: int, wrap: bool) -> list[slice]:
    """Split the indices along one dim into sets within which no two are neighbours."""
    whole = size - size % (reach + 1) if wrap else size
    return [
        *(slice(k, whole, reach + 1) for k in range(min(reach + 1, whole))),
        *(slice(k, k + 1) for k in range(whole, size)),
    ]


def gibbs(
    field: Array,
    couplings: Array,
    groups: Groups,
    wraps: Sequence[bool],
    count: int,
    sweeps: int,
    random: np.random.Generator,
) -> Array:
    """Draw `count` binary fields on the grid of `field` by Gibbs sampling.

    The chains are independent, start from random spins, and update a colour at a time.
    """
    shape = field.shape
    reach = np.abs([lag for group in groups for lag in group]).max(axis=0)
    padded = np.zeros((count, *(np.array(shape) + 2 * reach)), np.int8)

    def moved(offset: Array) -> Array:
        return padded[:, *map(slice, reach + offset, reach + offset + shape)]

    spins = moved(0 * reach)
    spins[...] = 2 * random.integers(2, size=spins.shape, dtype=np.int8) - 1
    colours = list(itertools.product(*map(_colours, shape, reach, wraps)))
    for _, colour in itertools.product(range(sweeps), colours):
        for axis, (r, n) in enumerate(zip(reach, shape, strict=True), 1):
            if wraps[axis - 1] and r:
                rows = np.moveaxis(padded, axis, 0)
                rows[:r], rows[r + n :] = rows[n : n + r], rows[r : 2 * r]
        pull = field[colour]
        for coupling, group in zip(couplings, groups, strict=True):
            pull = pull + coupling * sum(moved(u)[:, *colour] for u in both_signs(group))
        spins[:, *colour] = np.where(random.uniform(-1, 1, pull.shape) < np.tanh(pull), 1, -1)
    return spins > 0

"""The Ising model for a binary raster: pseudo-likelihood and Gibbs draws.

With spins s = ±1, P(s) ∝ exp(Σ h s + Σ J_u s(t) s(t + u)). A cell outside the grid or in a gap
has the spin 0. Arrays may have leading axes before the lattice.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import scipy

from xrlattice.families.base import Array
from xrlattice.families.lags import Groups
from xrlattice.numerics.status import DataError, Status

_MAX_STEPS = 60


def _offsets(group: Sequence[Sequence[int]]) -> list[Array]:
    return [sign * np.array(lag) for lag in group for sign in (1, -1)]


def _shifted(field: Array, offset: Array, wraps: Sequence[bool]) -> Array:
    """field(t + offset), with 0 beyond the edges."""
    out = np.roll(field, -offset, range(-len(wraps), 0))
    for axis, (step, wrap) in enumerate(zip(offset, wraps, strict=True), field.ndim - len(wraps)):
        if step and not wrap:
            np.moveaxis(out, axis, 0)[slice(-step, None) if step > 0 else slice(-step)] = 0
    return out


def neighbour_sums(field: Array, groups: Groups, wraps: Sequence[bool]) -> list[Array]:
    return [
        functools.reduce(np.add, (_shifted(field, offset, wraps) for offset in _offsets(group)))
        for group in groups
    ]


def fit(
    spins: Array, regressors: Sequence[Array], groups: Groups, wraps: Sequence[bool]
) -> tuple[Array, Array]:
    """The couplings, then the coefficients of h, with their standard errors.

    Only cells whose neighbours are all observed enter, so edges and gaps bring no bias.
    """
    seen = np.abs(spins)
    complete = (seen > 0) & (sum(neighbour_sums(seen, groups, wraps)) == 2 * sum(map(len, groups)))
    design = np.stack(
        [
            np.broadcast_to(c, spins.shape)[complete]
            for c in [*neighbour_sums(spins, groups, wraps), *regressors]
        ],
        1,
    )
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
    """That each cell is 1, given its neighbours."""
    sums = neighbour_sums(spins, groups, wraps)
    return scipy.special.expit(
        2 * (field + sum(j * total for j, total in zip(couplings, sums, strict=True)))
    )


def _colours(size: int, reach: int, wrap: bool) -> list[slice]:
    """Sets of indices along one dim, of which no two in a set are neighbours."""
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
    """`count` independent chains from random spins, on the grid of `field`, a colour at a time."""
    shape = field.shape
    reach = np.abs([lag for group in groups for lag in group]).max(axis=0)
    inner = tuple(slice(r, r + n) for r, n in zip(reach, shape, strict=True))
    padded = np.zeros((count, *(np.array(shape) + 2 * reach)), np.int8)
    spins = padded[:, *inner]
    spins[...] = 2 * random.integers(2, size=spins.shape, dtype=np.int8) - 1
    colours = list(itertools.product(*map(_colours, shape, reach, wraps)))
    for _, colour in itertools.product(range(sweeps), colours):
        for axis, (r, n) in enumerate(zip(reach, shape, strict=True), 1):
            if wraps[axis - 1] and r:
                rows = np.moveaxis(padded, axis, 0)
                rows[:r], rows[r + n :] = rows[n : n + r], rows[r : 2 * r]
        pull = field[colour]
        for coupling, group in zip(couplings, groups, strict=True):
            views = (
                padded[
                    :,
                    *(
                        slice(r + u, r + u + n)
                        for r, u, n in zip(reach, offset, shape, strict=True)
                    ),
                ]
                for offset in _offsets(group)
            )
            pull = pull + coupling * sum(view[:, *colour] for view in views)
        spins[:, *colour] = np.where(random.uniform(-1, 1, pull.shape) < np.tanh(pull), 1, -1)
    return spins > 0

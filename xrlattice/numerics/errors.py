"""Kriging variances and leave-one-out precisions, from the observed cells around each block."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.families.base import Array
from xrlattice.numerics import kernels
from xrlattice.numerics.grid_covariance import GridCovariance
from xrlattice.numerics.kriging import Kriging
from xrlattice.numerics.likelihood import SingularModelError
from xrlattice.numerics.neighbours import element_strides, nearest_offsets, offset_bounds
from xrlattice.numerics.surroundings import Blocks, Surroundings
from xrlattice.numerics.threads import spans, thread_map

GAP_SIDE = {1: 16, 2: 8, 3: 3}
_OBSERVED_SIDE = {1: 16, 2: 6, 3: 3}
_MAX_NEAREST = {1: 400, 2: 520, 3: 700}
_BLOCKS_PER_TASK = 128
# How much the variance of a cell given its near neighbours may exceed that given all it could see.
_VARIANCE_TOLERANCE = 0.08
_PRECISION_TOLERANCE = 0.004


def _nearest_count(covariance: GridCovariance, side: int, tolerance: float, *, signal: bool) -> int:
    """How many cells around a block screen its corners from the rest of a complete grid."""
    ndim = len(covariance.shape)
    offsets = nearest_offsets(offset_bounds(covariance.shape, covariance.wraps), _MAX_NEAREST[ndim])
    # Of offsets that may point either way, only those within one grid have all their lags.
    halves = np.array(covariance.shape) // 2
    offsets = offsets[
        ((offsets >= -halves) & (offsets < np.subtract(covariance.shape, halves))).all(axis=1)
    ]
    if len(offsets) < 2 * ndim:
        return _MAX_NEAREST[ndim]
    gamma, centre = covariance.gamma.ravel(), covariance.gamma.size // 2
    places = offsets @ element_strides(covariance.gamma.shape)
    to_cell = gamma[centre + places]
    increments = to_cell[:, None] + to_cell - gamma[centre + places[:, None] - places]
    factor, failed = scipy.linalg.lapack.dpotrf(increments, lower=True)
    if failed:
        return _MAX_NEAREST[ndim]
    # The precision of the cell given its k nearest: from the increments, then from its own level.
    ones, level = scipy.linalg.solve_triangular(
        factor, np.stack([np.ones(len(places)), to_cell], 1), lower=True
    ).T
    left = np.maximum(covariance.variance - np.cumsum(level**2), 1e-300)
    variances = 1 / (np.cumsum(ones**2) + (1 - np.cumsum(ones * level)) ** 2 / left)
    floor = variances[-1] - signal * covariance.spectrum.nugget
    enough = int(np.argmax(variances - variances[-1] <= tolerance * max(floor, 0)))
    radius = max(float(np.linalg.norm(offsets[enough])), 1.5) + math.sqrt(ndim) * side / 2 - 0.4
    volume = {1: 2, 2: np.pi, 3: 4 * np.pi / 3}[ndim] * radius**ndim
    small = math.prod(covariance.shape) <= _MAX_NEAREST[ndim]
    return _MAX_NEAREST[ndim] if small else min(round(volume), _MAX_NEAREST[ndim])


class Runs(NamedTuple):
    """Runs of targets whose errors are summed: see `kernels.local.errors`."""

    numbers: Array
    mix: Array
    keep_weights: Array


class BlockErrors(NamedTuple):
    """Per target, per group, and (`cells` and `weights`) per group whose weights are kept."""

    variances: Array
    leverages: Array
    group_variances: Array
    cells: Array
    weights: Array


def block_errors(system: Kriging, blocks: Blocks, groups: Runs | None = None) -> BlockErrors:
    """Krige each block from its surroundings, with the mean as known."""
    covariance, count, ndim = system.covariance, len(blocks.targets), system.values.ndim
    side = max(GAP_SIDE[ndim], math.ceil(np.diff(blocks.starts).max() ** (1 / ndim)))
    nearest = _nearest_count(covariance, side, _VARIANCE_TOLERANCE, signal=True)
    surroundings, design = Surroundings(system.observed, covariance.wraps), system.uncertainty
    gamma, variance = covariance.gamma.ravel(), covariance.variance
    numbers, mix, keep = groups or Runs(np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros(0, bool))
    variances = np.empty(count)
    leverages = np.empty((count, len(design)))
    of_groups = np.zeros(len(keep))
    slots = np.where(keep, np.cumsum(keep) - 1, -1)
    firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
    block_of_slot = np.searchsorted(blocks.starts, firsts[keep], "right") - 1
    width = surroundings.width(nearest)
    weights = np.zeros((len(block_of_slot), 2, width))
    kept_cells = np.empty((len(block_of_slot), width), np.int64)

    def run(span: tuple[int, int]) -> None:
        cells, sizes = surroundings.around(blocks.centres[slice(*span)], nearest)
        starts = blocks.starts[span[0] : span[1] + 1]
        part = slice(starts[0], starts[-1])
        targets = blocks.targets[part]
        kernels.local.errors(
            gamma, variance, cells, covariance.places(cells), sizes, starts - starts[0], targets,
            covariance.places(targets), design, variances[part], leverages[part], numbers[part],
            mix[part], slots, of_groups, weights,
        )  # fmt: skip
        own = slice(*np.searchsorted(block_of_slot, span))
        if own.stop > own.start:
            block = block_of_slot[own] - span[0]
            kept_cells[own] = cells[block]
            weights[own] = _onto_cells(weights[own], sizes[block], totals[own])

    totals = np.add.reduceat(mix, firsts)[keep] if groups else mix
    thread_map(run, spans(len(blocks.centres), _BLOCKS_PER_TASK))
    if not np.isfinite(variances).all():
        raise SingularModelError
    return BlockErrors(np.maximum(variances, 0), leverages, of_groups, kept_cells, weights)


def _onto_cells(weights: Array, sizes: Array, totals: Array) -> Array:
    """Weights that predict an increment from (increments, first cell) as weights on the cells."""
    rows = np.arange(len(sizes))
    level = weights[rows, :, sizes - 1]
    weights[rows, :, sizes - 1] = 0
    weights = np.roll(weights, 1, axis=2)
    weights[:, :, 0] = totals + level - weights.sum(axis=2)
    return weights


def kriging_variance(system: Kriging, wanted: Array) -> Array:
    """At the wanted missing cells, the uncertainty of the mean included; 0 elsewhere."""
    out = np.zeros(wanted.shape)
    if wanted.any():
        blocks = Blocks.of(wanted, GAP_SIDE[wanted.ndim])
        found = block_errors(system, blocks)
        out.flat[blocks.targets] = found.variances + (found.leverages**2).sum(axis=1)
    return out


def leave_one_out_precision(system: Kriging, wanted: Array, *, signal: bool = False) -> Array:
    """1 / the variance of each wanted observed cell given all the others; NaN elsewhere.

    With `signal` it is accurate even once the nugget is taken off that variance.
    """
    out = np.full(wanted.shape, np.nan)
    if not wanted.any():
        return out
    covariance, side = system.covariance, _OBSERVED_SIDE[wanted.ndim]
    tolerance = _VARIANCE_TOLERANCE / 2 if signal else _PRECISION_TOLERANCE
    nearest = _nearest_count(covariance, side, tolerance, signal=signal)
    surroundings, blocks = Surroundings(system.observed, covariance.wraps), Blocks.of(wanted, side)
    gamma, variance = covariance.gamma.ravel(), covariance.variance

    def run(span: tuple[int, int]) -> None:
        cells, sizes = surroundings.around(blocks.centres[slice(*span)], nearest)
        starts = blocks.starts[span[0] : span[1] + 1]
        targets = blocks.targets[starts[0] : starts[-1]]
        starts, counts = starts - starts[0], np.diff(starts)
        places = covariance.places(cells)
        own = covariance.places(targets) - np.repeat(places[:, 0], counts)
        places = np.where(np.arange(places.shape[1]) < sizes[:, None], places - places[:, :1], 0)
        # Away from gaps and edges all blocks look alike, so each layout is solved once.
        layouts: dict[bytes, int] = {}
        twin = [
            layouts.setdefault(places[b].tobytes() + own[starts[b] : starts[b + 1]].tobytes(), b)
            for b in range(len(sizes))
        ]
        distinct = np.equal(twin, np.arange(len(sizes)))
        chosen = np.repeat(distinct, counts)
        found, precision = np.empty(np.count_nonzero(chosen)), np.empty(len(own))
        kernels.local.precisions(
            gamma,
            variance,
            places[distinct],
            sizes[distinct],
            np.append(0, np.cumsum(counts[distinct])),
            own[chosen],
            found,
        )
        precision[chosen] = found
        out.flat[targets] = precision[
            np.arange(len(own)) + np.repeat(starts[twin] - starts[:-1], counts)
        ]

    thread_map(run, spans(len(blocks.centres), 2 * _BLOCKS_PER_TASK))
    if not np.isfinite(out[wanted]).all():
        raise SingularModelError
    # A cell that alone fixes a coefficient cannot be predicted from the others.
    return np.maximum(out - system.mean_leverage(), 1e-12 * out)

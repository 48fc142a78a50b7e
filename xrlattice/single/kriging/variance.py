"""Kriging variances and leave-one-out precisions, from the observed cells around each block."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from xrlattice.core import compiled
from xrlattice.core.exceptions import SingularModelError
from xrlattice.core.threads import spans, thread_map
from xrlattice.core.types import Array
from xrlattice.single.kriging.blocks import Blocks, Surroundings, nearest_count
from xrlattice.single.kriging.solver import Kriging

# The keys are numbers of dims. Wider blocks share a factorisation among more cells, but enlarge it.
GAP_SIDE = {1: 16, 2: 8, 3: 3}
# These are narrower than in gaps, as the block's own cells are among those factored.
_OBSERVED_SIDE = {1: 16, 2: 6, 3: 3}
# So many blocks take tens of milliseconds, and a few megabytes.
_BLOCKS_PER_TASK = 128
# A cell's variance given its near neighbours may exceed that given all it could see by this share.
_VARIANCE_TOLERANCE = 0.08
# This is tighter, because η is promised to 0.05 of its deviation even at 10 deviations out.
_PRECISION_TOLERANCE = 0.004


class Runs(NamedTuple):
    """Runs of targets whose errors are summed: see `compiled.block_variance.RunSums`."""

    numbers: Array
    mix: Array
    keep_weights: Array


class BlockErrors(NamedTuple):
    """The errors that kriging block by block gives.

    `variances` and `leverages` have an entry for each target, and `run_covariances` one for each
    run. `cells` and `weights` have one for each run whose weights are kept.
    """

    variances: Array
    leverages: Array
    run_covariances: Array
    cells: Array
    weights: Array


_NO_RUNS = Runs(np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros(0, bool))


def block_errors(system: Kriging, blocks: Blocks, runs: Runs = _NO_RUNS) -> BlockErrors:
    """Krige each block from its surroundings, with the mean as known."""
    covariance, count, ndim = system.covariance, len(blocks.targets), system.values.ndim
    most = int(np.diff(blocks.starts).max())
    side = max(GAP_SIDE[ndim], math.ceil(most ** (1 / ndim)))
    nearest = nearest_count(system.of_values, side, _VARIANCE_TOLERANCE, signal=True)
    if system.noise is not None and np.ptp(system.noise[system.observed]):
        nearest *= 2  # the noisiest of them tell next to nothing
    surroundings, design = Surroundings(system.observed, covariance.wraps), system.uncertainty
    gamma, variance, width = (
        covariance.gamma.ravel(),
        covariance.variance,
        surroundings.width(nearest),
    )
    variances, leverages = np.empty(count), np.empty((count, len(design)))

    numbers, mix, keep = runs
    firsts = np.flatnonzero(np.diff(numbers, prepend=-1))
    totals, of_runs = np.add.reduceat(mix, firsts)[keep], np.zeros(len(keep))
    slots = np.where(keep, np.cumsum(keep) - 1, -1)
    block_of_slot = np.searchsorted(blocks.starts, firsts[keep], "right") - 1
    weights = np.zeros((len(block_of_slot), 2, width))
    kept_cells = np.empty((len(block_of_slot), width), np.int64)

    def solve(span: tuple[int, int]) -> None:
        cells, sizes = surroundings.around(blocks.centres[slice(*span)], nearest)
        starts = blocks.starts[span[0] : span[1] + 1]
        part, local = slice(starts[0], starts[-1]), compiled.block_variance
        targets = blocks.targets[part]
        sums = local.RunSums(
            numbers[part], mix[part], slots, of_runs, weights, np.zeros((2, width))
        )
        local.errors(
            gamma, variance, cells, covariance.places(cells), sizes, starts - starts[0], targets,
            covariance.places(targets), design, local.workspace(width, len(design) + most),
            variances[part], leverages[part], sums if len(numbers) else None,
            None if system.noise is None else system.noise.ravel(),
        )  # fmt: skip
        kept_slots = slice(*np.searchsorted(block_of_slot, span))
        if kept_slots.stop > kept_slots.start:
            block = block_of_slot[kept_slots] - span[0]
            kept_cells[kept_slots] = cells[block]
            weights[kept_slots] = _onto_cells(weights[kept_slots], sizes[block], totals[kept_slots])

    thread_map(solve, spans(len(blocks.centres), _BLOCKS_PER_TASK))
    if not np.isfinite(variances).all():
        raise SingularModelError
    return BlockErrors(np.maximum(variances, 0), leverages, of_runs, kept_cells, weights)


def _onto_cells(weights: Array, sizes: Array, totals: Array) -> Array:
    """Convert the weights that predict an increment into weights on the cells themselves.

    The given weights apply to the increments of the surrounding cells, and then to the first cell.
    """
    rows = np.arange(len(sizes))
    on_first = weights[rows, :, sizes - 1]
    weights[rows, :, sizes - 1] = 0
    weights = np.roll(weights, 1, axis=2)
    weights[:, :, 0] = totals + on_first - weights.sum(axis=2)
    return weights


def kriging_variance(system: Kriging, wanted: Array) -> Array:
    """Return the kriging variance at the wanted missing cells, and 0 elsewhere.

    It includes the uncertainty of the mean.
    """
    if system.gaps is not None and system.gaps.has_variance:
        return np.where(wanted, system.gaps.variance(system.uncertainty), 0)
    out = np.zeros(wanted.shape)
    if wanted.any():
        blocks = Blocks.of(wanted, GAP_SIDE[wanted.ndim])
        errors = block_errors(system, blocks)
        out.flat[blocks.targets] = errors.variances + (errors.leverages**2).sum(axis=1)
    return out


def leave_one_out_precision(system: Kriging, wanted: Array, *, signal: bool = False) -> Array:
    """Return 1 / the variance of each wanted observed cell given all others, and NaN elsewhere.

    With `signal` it is accurate even once the nugget is taken off that variance.
    """
    out = np.full(wanted.shape, np.nan)
    if not wanted.any():
        return out
    covariance, side = system.covariance, _OBSERVED_SIDE[wanted.ndim]
    tolerance = _VARIANCE_TOLERANCE / 2 if signal else _PRECISION_TOLERANCE
    nearest = nearest_count(covariance, side, tolerance, signal=signal)
    surroundings, blocks = Surroundings(system.observed, covariance.wraps), Blocks.of(wanted, side)
    gamma, variance = covariance.gamma.ravel(), covariance.variance

    def run(span: tuple[int, int]) -> None:
        cells, sizes = surroundings.around(blocks.centres[slice(*span)], nearest)
        starts = blocks.starts[span[0] : span[1] + 1]
        targets = blocks.targets[starts[0] : starts[-1]]
        starts, counts = starts - starts[0], np.diff(starts)
        places = covariance.places(cells)
        target_places = covariance.places(targets) - np.repeat(places[:, 0], counts)
        places = np.where(np.arange(places.shape[1]) < sizes[:, None], places - places[:, :1], 0)
        # Away from gaps and edges all blocks look alike, so each layout is solved once.
        layouts: dict[bytes, int] = {}
        twin = [
            layouts.setdefault(
                places[b].tobytes() + target_places[starts[b] : starts[b + 1]].tobytes(), b
            )
            for b in range(len(sizes))
        ]
        distinct = np.equal(twin, np.arange(len(sizes)))
        chosen = np.repeat(distinct, counts)
        solved, precision = np.empty(np.count_nonzero(chosen)), np.empty(len(target_places))
        compiled.block_variance.precisions(
            gamma,
            variance,
            places[distinct],
            sizes[distinct],
            np.append(0, np.cumsum(counts[distinct])),
            target_places[chosen],
            compiled.block_variance.workspace(places.shape[1], counts.max()),
            solved,
        )
        precision[chosen] = solved
        out.flat[targets] = precision[
            np.arange(len(target_places)) + np.repeat(starts[twin] - starts[:-1], counts)
        ]

    thread_map(run, spans(len(blocks.centres), 2 * _BLOCKS_PER_TASK))
    if not np.isfinite(out[wanted]).all():
        raise SingularModelError
    # A cell that alone fixes a coefficient cannot be predicted from the others.
    return np.maximum(out - system.mean_leverage(), 1e-12 * out)

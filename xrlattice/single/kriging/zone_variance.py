"""The error variance of a sum of kriged cells over each zone, their correlation included.

The gap solver's factor gives it by a sparse sweep for each zone. Without that, zones that overlap
are taken in turns. Each block of cells is then kriged from its surroundings, as for a cell's own
error. A zone within one block has its variance from that. For a larger one, the blocks' weights add
up to one predictor of the zone's sum, whose exact error variance is a quadratic form in the
semivariogram.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from xrlattice.core import compiled
from xrlattice.core.threads import spans, thread_map
from xrlattice.core.types import Array
from xrlattice.models.covariance.grid import GridCovariance
from xrlattice.single.kriging.blocks import Blocks
from xrlattice.single.kriging.solver import Kriging
from xrlattice.single.kriging.variance import GAP_SIDE, Runs, block_errors

# One cell of an FFT product costs about as much as this many direct pairs.
_PAIRS_PER_FFT_CELL = 150
# Zones differ widely in cost, so spans stay short to share them evenly.
_ZONES_PER_TASK = 64


def aligned_blocks(positions: Sequence[Array], block: Sequence[int]) -> list[Array]:
    """Number the kriging block of each cell along each dim.

    Small blocks of the size `block` then nest in the kriging blocks.
    """
    side = GAP_SIDE[len(block)]
    return [
        axis // (size * max(round(side / size), 1) if size <= 1.5 * side else side)
        for axis, size in zip(positions, block, strict=True)
    ]


def _disjoint_sets(cover: Any) -> list[Array]:
    """Group the zones that have cells into sets within which no two share a cell."""
    zones = np.flatnonzero(np.diff(cover.indptr))
    if np.bincount(cover.indices).max(initial=0) < 2:
        return [zones] if len(zones) else []
    sets: list[tuple[list[int], Array]] = []
    for zone in zones.tolist():
        cells = cover.indices[cover.indptr[zone] : cover.indptr[zone + 1]]
        if (free := next((group for group in sets if not group[1][cells].any()), None)) is None:
            sets.append(free := ([], np.zeros(cover.shape[1], bool)))
        free[0].append(zone)
        free[1][cells] = True
    return [np.array(members) for members, _ in sets]


def zone_variances(
    system: Kriging,
    wanted: Array,
    cover: Any,
    first: Array,
    second: Array,
    numbers: Sequence[Array] | None,
) -> tuple[Array, Array]:
    """Return for each zone the covariance of its errors summed by weights `first` and `second`.

    The sums are over the `wanted` cells, by their fractions in the sparse (zone, cell) `cover`. The
    mean counts as known; its effect on each cell is returned as (term, *grid) fields that are
    independent of each other.
    """
    cover = cover.copy()
    cover.data *= wanted.ravel()[cover.indices]
    cover.eliminate_zeros()
    if system.gaps is not None and system.gaps.has_variance:
        return system.gaps.zone_variances(cover, first, second, system.uncertainty)
    variances, leverages = (
        np.zeros(cover.shape[0]),
        np.zeros((len(system.uncertainty), *wanted.shape)),
    )
    for disjoint in _disjoint_sets(cover):
        entries, zones, fractions = (
            cover[disjoint].tocoo(),
            np.zeros(wanted.shape, int),
            np.zeros(wanted.shape),
        )
        zones.flat[entries.col], fractions.flat[entries.col] = entries.row, entries.data
        cells, weights = fractions > 0, (fractions * first, fractions * second)
        variances[disjoint], set_leverages = _by_blocks(system, cells, zones, *weights, numbers)
        leverages[:, cells] = set_leverages[:, cells]
    return variances, leverages


def _by_blocks(
    system: Kriging,
    wanted: Array,
    zones: Array,
    first: Array,
    second: Array,
    numbers: Sequence[Array] | None,
) -> tuple[Array, Array]:
    """Return the same as `zone_variances`, for zones that do not overlap.

    `zones` gives each wanted cell the number of its zone, counted from 0.
    """
    blocks = Blocks.of(wanted, numbers or GAP_SIDE[wanted.ndim], zones)
    zone = zones.ravel()[blocks.targets]
    begins = np.diff(zone, prepend=-1) != 0
    begins[blocks.starts[:-1]] = True
    run_of_target, zone_of_run = np.cumsum(begins) - 1, zone[begins]
    split = np.bincount(zone_of_run)[zone_of_run] > 1
    mix = np.stack([weights.ravel()[blocks.targets] for weights in (first, second)], axis=1)
    errors = block_errors(system, blocks, Runs(run_of_target, mix, split))
    variances = np.bincount(zone_of_run, np.where(split, 0, errors.run_covariances))
    if split.any():
        in_split, used = split[run_of_target], errors.weights.any(axis=1)
        zone_of = np.append(
            zone[in_split], np.broadcast_to(zone_of_run[split, None], used.shape)[used]
        )
        keys, inverse = np.unique(
            zone_of * wanted.size + np.append(blocks.targets[in_split], errors.cells[used]),
            return_inverse=True,
        )
        first_weights, second_weights = [
            np.bincount(inverse, np.append(mix[in_split, k], -errors.weights[:, k][used]))
            for k in range(2)
        ]
        split_zones, starts = np.unique(keys // wanted.size, return_index=True)
        variances[split_zones] = _covariances(
            system.covariance, keys % wanted.size, first_weights, second_weights, starts
        )
        if system.noise is not None:
            of_data = inverse[np.count_nonzero(in_split) :]
            first_of_data, second_of_data = (
                np.bincount(of_data, errors.weights[:, k][used], len(keys)) for k in range(2)
            )
            of_noise = system.noise.flat[keys % wanted.size] * first_of_data * second_of_data
            variances[split_zones] += np.add.reduceat(of_noise, starts)
    leverages = np.zeros((errors.leverages.shape[1], wanted.size))
    leverages[:, blocks.targets] = errors.leverages.T
    return variances, leverages.reshape(-1, *wanted.shape)


def _covariances(
    covariance: GridCovariance, cells: Array, first: Array, second: Array, starts: Array
) -> Array:
    """Return firstᵀ Σ second over each run of cells."""
    stops = np.append(starts[1:], len(cells))
    position = np.stack(np.unravel_index(cells, covariance.shape), 1)
    low = np.minimum.reduceat(position, starts)
    boxes = np.maximum.reduceat(position, starts) - low + 1
    by_fft = (stops - starts) ** 2 / 2 > _PAIRS_PER_FFT_CELL * boxes.prod(axis=1) + 2e5
    places, gamma = covariance.places(cells), covariance.gamma.ravel()
    forms = np.empty(len(starts))

    def run(span: tuple[int, int]) -> None:
        part = slice(*span)
        ends = np.where(by_fft[part], starts[part], stops[part])
        compiled.block_variance.quadratics(
            gamma, places, first, second, starts[part], ends, forms[part]
        )
        for z in span[0] + np.flatnonzero(by_fft[part]):
            entries, fields = slice(starts[z], stops[z]), np.zeros((2, *boxes[z]))
            fields[:, *(position[entries] - low[z]).T] = first[entries], second[entries]
            forms[z] = covariance.quadratic(*fields)

    thread_map(run, spans(len(starts), max(min(_ZONES_PER_TASK, len(starts) // 4), 1)))
    if covariance.spectrum.intrinsic:
        return -forms
    return (
        covariance.variance * np.add.reduceat(first, starts) * np.add.reduceat(second, starts)
        - forms
    )

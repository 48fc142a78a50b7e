"""One fit for each slice of a stack, or for each tile."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from xrlattice.core.blas import one_blas_thread
from xrlattice.core.exceptions import DataError
from xrlattice.core.progress import progress_bar
from xrlattice.core.resources import require_memory
from xrlattice.core.types import Index
from xrlattice.labelled.inputs import options
from xrlattice.labelled.inputs.options import Sizes
from xrlattice.labelled.raster import coarse
from xrlattice.labelled.results.fit import Fit
from xrlattice.labelled.results.table import FitInfo, build_table, columns_of
from xrlattice.models.families.density import Density
from xrlattice.models.families.family import Family
from xrlattice.models.observations.requirements import (
    MIN_CELLS,
    require_boundary,
    require_reach,
    require_support,
)
from xrlattice.pipeline.fit.slices import map_slices
from xrlattice.pipeline.fit.stack import RasterStack
from xrlattice.pipeline.fit.tile_fits import TileFits
from xrlattice.single.estimators.lattice import Estimator
from xrlattice.single.fitting import pooled
from xrlattice.single.fitting.estimate import Estimate
from xrlattice.single.fitting.long_range import evidence, long_term, without_long_term
from xrlattice.single.fitting.problem import Problem
from xrlattice.single.fitting.shortlist import best_family
from xrlattice.tiling.run import map_units, run_job
from xrlattice.tiling.spans import edges
from xrlattice.tiling.subsample import MAX_FIT_CELLS, window_shape
from xrlattice.tiling.tiles import Tiling

# So many slices are looked at, to choose a family and to find a start.
_MAX_SLICES_TO_READ = 32
# Choosing fits every family. The summed BIC of so many cells, and so many slices, is decisive.
_CELLS_TO_CHOOSE, _SLICES_TO_CHOOSE = 20_000, 3


def _prepare(stack: RasterStack, problems: dict[Index, Problem], most: int) -> None:
    """Add the problems of up to `most` slices, spread over the stack."""

    def prepare(index: Index) -> None:
        with contextlib.suppress(DataError):  # it is met again, and reported, when it is fitted
            problems[index] = problems.get(index) or stack.problem(index)

    raster = stack.raster
    some = list(raster.indices())[:: -(-raster.n_slices // most)]
    map_units(prepare, some, window_shape(raster.grid.shape, MAX_FIT_CELLS), "fit", False)


def _typical(problems: dict[Index, Problem]) -> list[Problem]:
    """Return enough slices to choose a family by, spread evenly over the better observed ones."""
    ordered = [problems[index] for index in sorted(problems)]
    if len(ordered) < pooled.MIN_UNITS:
        return ordered
    median = np.median([problem.n_obs for problem in ordered])
    good = [problem for problem in ordered if 2 * problem.n_obs >= median]
    count = min(max(math.ceil(_CELLS_TO_CHOOSE / median), _SLICES_TO_CHOOSE), len(good))
    return [good[(2 * k + 1) * len(good) // (2 * count)] for k in range(count)]


def _pooled_start(
    stack: RasterStack, estimator: Estimator, problems: dict[Index, Problem]
) -> Density | None:
    shape = stack.raster.grid.shape
    if stack.raster.n_slices < pooled.MIN_UNITS or estimator.method != "ml":
        return None
    if not problems:
        _prepare(stack, problems, pooled.MIN_UNITS)
    sides, ordered = (
        window_shape(shape, pooled.PATCH_CELLS),
        [problems[i] for i in sorted(problems)],
    )
    family = without_long_term(estimator.family, len(shape)) or estimator.family
    with one_blas_thread():
        return pooled.pooled_start(ordered, family, sides, shape)


def _chosen(
    stack: RasterStack,
    estimators: Sequence[Estimator],
    problems: dict[Index, Problem],
    progress: bool | None,
) -> Estimator:
    """Return the estimator whose family has the least summed BIC on some of the slices.

    A term of long range is added to it if the means of blocks show one. The fitting problems of the
    slices that were read are kept in `problems`.
    """
    raster, families = stack.raster, [estimator.family for estimator in estimators]
    # If not even the nearest neighbours fit the grid, white noise would win by default.
    first = next((k for k, f in enumerate(families) if any(f._reach(len(raster.grid.dims)))), 0)
    if raster.n_slices == 1:  # what is wrong with its values is the first thing to know
        problems[next(raster.indices())] = stack.problem(next(raster.indices()))
    require_reach(families[first], raster.grid.shape, stack.spec)
    require_boundary(families[first], stack.spec)
    if len(families) == 1:
        return estimators[0]
    _prepare(stack, problems, _MAX_SLICES_TO_READ)
    if not problems:
        return estimators[first]
    with one_blas_thread(), progress_bar(progress, len(families), "choose a family") as advance:
        best = best_family(_typical(problems), families, advance)
        chosen = estimators[families.index(best)]
        if chosen.method == "ml" and evidence(_typical(problems), best) > 0:
            return dataclasses.replace(chosen, family=best + long_term(len(raster.grid.dims)))
    return chosen


def fit_slices(
    stack: RasterStack,
    estimators: Sequence[Estimator],
    progress: bool | None,
    *,
    quiet: bool = False,
) -> Fit:
    """Fit each slice with the best of the estimators.

    If `quiet`, a slice that fails gets a status but no warning.
    """
    stack = stack.for_families([estimator.family for estimator in estimators])
    problems: dict[Index, Problem] = {}
    estimator = _chosen(stack, estimators, problems, progress)
    start = _pooled_start(stack, estimator, problems)
    results = map_slices(
        stack.raster,
        lambda index: estimator(
            problems.pop(index) if index in problems else stack.problem(index), start
        ),
        progress,
        "fit",
        None if quiet else "which have a status and no model",
    )
    estimates = [or_missing(stack, estimator.family, result) for result in results]
    return label_estimates(stack, estimator.family, estimator.method, estimates)


def or_missing(stack: RasterStack, family: Family, result: Estimate | DataError) -> Estimate:
    """Return the estimate, or for an error an empty one whose status says why there is none."""
    if isinstance(result, DataError):
        return Estimate.missing(family, stack.spec, result.status, result.n_obs)
    return result


def label_estimates(
    stack: RasterStack, family: Family, method: str, estimates: list[Estimate]
) -> Fit:
    raster = stack.raster
    columns = columns_of(estimates, raster.stack_shape)
    columns["trend_origin"] = np.broadcast_to(
        stack.origin, (*raster.stack_shape, len(stack.origin))
    )
    columns["tile_centre"] = columns["trend_origin"]
    info = FitInfo(
        method, stack.spec.mean, raster.grid.boundary, raster.grid.cell_size, raster.transform
    )
    return Fit(build_table(raster, family, info, columns))


# The table of so many tiles alone takes several gigabytes.
MAX_TILES = 10_000_000
# Every field is cut from every chunk, so chunks are few, and each holds the tiles of so many cells.
_MAX_RESULT_CHUNKS, _RESULT_CHUNK_CELLS = 64, 2**20


def _result_chunks(tiling: Tiling) -> list[list[int]] | None:
    cells = math.prod([*tiling.sides, *map(len, tiling.extents)])
    count = min(_MAX_RESULT_CHUNKS, -(-cells // _RESULT_CHUNK_CELLS))
    if math.prod(map(len, tiling.groups)) <= count:
        return None
    most = count ** (1 / tiling.ndim)
    sides = [axis[0].core[1] * math.ceil(len(axis) / most) for axis in tiling.groups]
    return [
        np.diff(edges(len(a), side)).tolist() for a, side in zip(tiling.extents, sides, strict=True)
    ]


def fit_tiles(
    stack: RasterStack, estimator: Estimator, tiles: Sizes, overlap: Sizes, progress: bool | None
) -> Fit:
    stack = stack.for_families([estimator.family])
    raster, grid = stack.raster, stack.raster.grid
    tile = tuple(map(min, options.per_dim("tiles", tiles, grid.dims, grid.shape), grid.shape))
    margins = options.per_dim("overlap", overlap, grid.dims, default=0, least=0)
    window = [
        min(size + 2 * margin, n) for size, margin, n in zip(tile, margins, grid.shape, strict=True)
    ]
    if not MIN_CELLS <= math.prod(window) <= MAX_FIT_CELLS:
        raise ValueError(
            f"tiles={tiles!r} with overlap={overlap!r} gives windows of {math.prod(window):,} "
            f"cells, and the limits are {MIN_CELLS} to {MAX_FIT_CELLS:,}. Try tiles=256."
        )
    count = raster.n_slices * math.prod(
        -(-n // size) for n, size in zip(grid.shape, tile, strict=True)
    )
    if count > MAX_TILES:
        raise ValueError(
            f"tiles={tiles!r} gives {count:,} tiles, and the limit is {MAX_TILES:,}. Use larger "
            "ones."
        )
    require_support(estimator.family, window, math.prod(window), stack.spec)
    if not raster.lazy:
        require_memory(raster.source.nbytes, "Loading the raster", "Open it with chunks=.")
        stack.require_covariates()

    fits = TileFits(stack.frame, estimator, Tiling.of_blocks(grid.shape, tile, margins), tile)
    chunks = _result_chunks(fits.tiling)
    columns = dict(
        run_job(
            fits,
            stack.layers | stack.noise_layers,
            lazy=raster.lazy,
            chunks=chunks,
            progress=progress,
        )
    )
    middles = {
        "trend_origin": [
            np.array([(sum(extent.window) - 1) / 2 for extent in axis])
            for axis in fits.tiling.extents
        ],
        "tile_centre": [
            coarse.block_centres(n, size) for n, size in zip(grid.shape, tile, strict=True)
        ],
    }
    for name, cells in middles.items():
        positions = np.stack(np.meshgrid(*fits.frame.positions(cells), indexing="ij"), -1)
        columns[name] = np.broadcast_to(positions, (*raster.stack_shape, *positions.shape))
    info = FitInfo(
        estimator.method,
        stack.spec.mean,
        grid.boundary,
        grid.cell_size,
        raster.transform,
        tile,
        margins,
    )
    table = build_table(
        raster, estimator.family, info, columns, grid.dims, coarse.coarse_coords(raster, tile)
    )
    table = table.transpose(
        "parameter", *(dim for dim in raster.source.dims if dim in table.dims), ...
    )
    return Fit(coarse.georeferenced(table, raster))

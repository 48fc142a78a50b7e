"""`fit(tiles=...)`: maps of models."""

from __future__ import annotations

import math

import numpy as np

from xrlattice.api import options
from xrlattice.api.fit_result import Fit
from xrlattice.api.fit_table import FitInfo, build_table
from xrlattice.api.options import Sizes
from xrlattice.api.study import Study
from xrlattice.numerics.checks import MIN_CELLS, require_support
from xrlattice.numerics.methods import Estimator
from xrlattice.numerics.resources import require_memory
from xrlattice.parallel.run import run_job
from xrlattice.parallel.sampling import MAX_FIT_CELLS
from xrlattice.parallel.tile_fits import TileFits, fit_tiling
from xrlattice.parallel.tiles import edges
from xrlattice.parallel.tiling import Tiling
from xrlattice.raster import coarse

MAX_TILES = 10_000_000
# Every field is cut from every chunk, so few chunks keep the graph small.
_MAX_RESULT_CHUNKS = 64


def _result_chunks(tiling: Tiling) -> list[list[int]] | None:
    if math.prod(map(len, tiling.groups)) <= _MAX_RESULT_CHUNKS:
        return None
    most = _MAX_RESULT_CHUNKS ** (1 / tiling.ndim)
    sides = [axis[0].core[1] * math.ceil(len(axis) / most) for axis in tiling.groups]
    return [
        np.diff(edges(len(a), side)).tolist() for a, side in zip(tiling.extents, sides, strict=True)
    ]


def fit_tiles(
    study: Study, estimator: Estimator, tiles: Sizes, overlap: Sizes, progress: bool | None
) -> Fit:
    study = study.for_families([estimator.family])
    raster, grid = study.raster, study.raster.grid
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
    require_support(estimator.family, window, math.prod(window), study.setting)
    if not raster.lazy:
        require_memory(raster.source.nbytes, "Loading the raster", "Open it with chunks=.")
        study.require_covariates()

    fits = TileFits(study.frame, estimator, fit_tiling(grid.shape, tile, margins))
    chunks = _result_chunks(fits.tiling)
    columns = dict(run_job(fits, study.layers, lazy=raster.lazy, chunks=chunks, progress=progress))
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
    info = FitInfo(estimator.method, study.setting.mean, grid.boundary, grid.cell_size, tile)
    table = build_table(
        raster, estimator.family, info, columns, grid.dims, coarse.coarse_coords(raster, tile)
    )
    table = table.transpose(
        "parameter", *(dim for dim in raster.source.dims if dim in table.dims), ...
    )
    return Fit(coarse.georeferenced(table, raster))

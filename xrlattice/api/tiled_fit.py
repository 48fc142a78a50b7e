"""`fit(tiles=...)`: maps of models."""

from __future__ import annotations

import math

import numpy as np

from xrlattice.api import options
from xrlattice.api.fit_result import Fit
from xrlattice.api.fit_table import FitInfo, build_table
from xrlattice.api.options import Sizes
from xrlattice.api.study import Study
from xrlattice.numerics.alerts import require_memory
from xrlattice.numerics.checks import MIN_CELLS, require_reach
from xrlattice.numerics.methods import Estimator
from xrlattice.parallel.sampling import MAX_FIT_CELLS
from xrlattice.parallel.tile_fits import TileFits
from xrlattice.raster import coarse

MAX_TILES = 10_000_000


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
    require_reach(estimator.family, window, study.setting)
    if not raster.lazy:
        require_memory(raster.source.nbytes, "Loading the raster", "Open it with chunks=.")

    fits = TileFits(study.frame(), estimator, tile, margins)
    arrays = [layer.stored.data for layer in (raster.values, *study.covariates.values())]
    columns = fits.run(arrays, lazy=raster.lazy, progress=progress)
    middles = {
        "trend_origin": [
            np.array([(start + stop - 1) / 2 for start, stop in axis]) for axis in fits.windows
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

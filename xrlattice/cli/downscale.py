"""``xrlattice downscale``."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from xrlattice.api.downscale import downscale as downscale_raster
from xrlattice.cli import options as flags
from xrlattice.cli.source import CHUNK_SIDE, Part, Reading, is_large
from xrlattice.cli.sources import open_source
from xrlattice.cli.targets import Outputs
from xrlattice.cli.wording import say
from xrlattice.labelled.raster.dims import lattice_dims


@click.command()
@click.option("-o", "--output", required=True, type=flags.PATH, help="A .tif, .nc or .zarr.")
@click.option("--like", required=True, type=flags.PATH,
              help="A raster on the fine grid. Its values are not used.")  # fmt: skip
@click.option("--how", type=click.Choice(["mean", "sum"]), default="mean", show_default=True,
              help="What a coarse value is of its fine cells.")  # fmt: skip
@flags.std_error
@flags.overwrite
@flags.reading
@flags.observations
@flags.scale
def downscale(
    inputs: Sequence[Path],
    output: Path,
    like: Path,
    std_error: Path | None,
    overwrite: bool,
    **options: Any,
) -> None:
    """Predict the cells of a finer grid, with errors."""
    outputs = Outputs(inputs, [like], overwrite=overwrite)
    intervals = options["level"] is not None
    outputs.add_rasters("prediction", output, std_error, intervals=intervals, folders=False)
    grid = open_source([like], Reading(mask="none"))
    source = flags.opened(inputs, options, grid=grid)
    coarse, fine = source.only_raster("downscale"), grid.rasters[0]
    cells = [math.prod(a.sizes[dim] for dim in lattice_dims(a, None)) for a in (coarse, fine)]
    if lazy := source.lazy or is_large(coarse.size // cells[0] * cells[1]):
        fine = fine.chunk(dict.fromkeys(lattice_dims(fine, None), CHUNK_SIDE))
    target = dataclasses.replace(source, data=coarse, parts=[Part(output, {})], lazy=lazy)
    with outputs.writing(target) as write:
        for note in source.notes:
            say(note)
        result = downscale_raster(coarse, fine, **options)
        write({key: result[key].rename(coarse.name) for key in outputs.places})

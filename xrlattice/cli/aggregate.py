"""``xrlattice aggregate``."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import xarray as xr

from xrlattice.api.aggregate import aggregate as aggregate_raster
from xrlattice.cli import options as flags
from xrlattice.cli import vectors
from xrlattice.cli.source import Part, Source
from xrlattice.cli.sources import raster_beside
from xrlattice.cli.targets import Outputs, apart_by_key
from xrlattice.cli.wording import say
from xrlattice.labelled.raster.dims import lattice_dims


def _require_one_kind(output: Path, std_error: Path | None, asked: dict[str, Any]) -> None:
    """Refuse options that do not ask for exactly one kind of result, in a file that suits it.

    Zones give a table, and blocks or periods alone a raster.
    """
    zones, table = asked["zones"] is not None, output.suffix.lower() == ".csv"
    rules = {
        "Say what to average over: --zones, --block or --period.": not (
            zones or asked["block"] is not None or asked["period"]
        ),
        "Pass --zones or --block, and not both.": zones and asked["block"] is not None,
        f"Zones give a table, and {output} is none. End its name in .csv.": zones and not table,
        f"{output} is a table, which needs --zones. Blocks go to a .tif, .nc or .zarr.": table
        and not zones,
        "The table has the standard errors too. Leave --std-error out.": table and std_error,
        "--id and --layer say how to read --zones. Pass that too.": not zones
        and (asked["id"] or asked["layer"]),
    }
    if broken := [message for message, holds in rules.items() if holds]:
        raise ValueError(broken[0])


def _block(source: Source, side: int | None, period: str | None) -> Any:
    if period is None:
        return side
    if source.time_dim is None:
        raise ValueError("--period needs dates, and the input has none. Pass a time series.")
    lattice = lattice_dims(source.rasters[0], None) if side is not None else ()
    return {source.time_dim: period, **dict.fromkeys(lattice, side)}


@click.command()
@click.option("-o", "--output", required=True, type=flags.PATH,
              help="A .csv for zones; otherwise a .tif, .nc or .zarr.")  # fmt: skip
@click.option("--zones", type=flags.PATH,
              help="A file of geometries, a CSV of stations, or a raster of labels.")  # fmt: skip
@click.option("--id", metavar="COLUMN", help="The zones' labels. By default their row numbers.")
@click.option("--layer", metavar="NAME", help="The layer of --zones, if it has several.")
@click.option("--block", type=int, metavar="N", help="Or blocks of N by N cells.")
@click.option("--period", metavar="MS", help="Also average the dates of each period, such as MS.")
@flags.times
@flags.denoise
@click.option("--how", type=click.Choice(["mean", "sum"]), default="mean", show_default=True)
@click.option(
    "--weights", type=click.Choice(["area"]), help="Count each cell by its area in square metres."
)
@flags.std_error
@flags.overwrite
@flags.shared
def aggregate(
    inputs: Sequence[Path], output: Path, std_error: Path | None, overwrite: bool, **options: Any
) -> None:
    """Average over zones, blocks or periods, with errors."""
    asked = {name: options.pop(name) for name in ("zones", "id", "layer", "block", "period")}
    _require_one_kind(output, std_error, asked)
    outputs, zones = Outputs(inputs, [options["where"], asked["zones"]], overwrite=overwrite), None
    if asked["zones"] is None:
        intervals = options["level"] is not None
        outputs.add_rasters("value", output, std_error, intervals=intervals, folders=False)
    else:
        outputs.add("table", output)
        if vectors.holds_geometries(asked["zones"]) or asked["id"] or asked["layer"]:
            zones = vectors.read(asked["zones"], asked["id"], asked["layer"])
    source = flags.opened(
        inputs,
        options,
        over_time=bool(asked["period"] or options["times"]),
        zones=zones,
    )
    if asked["zones"] is not None and zones is None:
        zones = raster_beside(source, asked["zones"], "--zones")
    with outputs.writing(dataclasses.replace(source, parts=[Part(output, {})])) as write:
        data, block = source.to_work_on(one=outputs.has_geotiffs), asked["block"]
        for note in source.notes:
            say(note)
        result = aggregate_raster(
            data, _block(source, block, asked["period"]), zones=zones, **options
        )
        if zones is None:
            write(apart_by_key(result, data, list(outputs.places)))
        else:
            bands = data.attrs.get("long_name")  # a GeoTIFF's, by rioxarray
            if isinstance(bands, tuple) and len(bands) == result.sizes.get("band") and all(bands):
                result = result.assign_coords(band=list(bands))
            names = source.names if isinstance(data, xr.Dataset) else ()
            write({"table": vectors.table_of(result, names, lazy=source.lazy)})

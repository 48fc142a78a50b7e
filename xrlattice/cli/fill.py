"""``xrlattice fill``."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import xarray as xr

from xrlattice.api.fill import interpolate, krige
from xrlattice.cli import options as flags
from xrlattice.cli.source import Part, Source
from xrlattice.cli.targets import Outputs, apart_by_key
from xrlattice.cli.wording import say
from xrlattice.labelled.inputs.dates import result_times
from xrlattice.labelled.inputs.joint import read_joint
from xrlattice.labelled.inputs.variables import decoded


def _repaired_share(source: Source, result: Any) -> Any:
    """Return the share of the observed cells that the result changed. It is lazy if they are."""
    changed, seen = 0, 0
    for raster in map(decoded, source.rasters):
        filled = result if isinstance(result, xr.DataArray) else result[raster.name]
        changed += (raster.variable.notnull() & (filled.variable != raster.variable)).sum().data
        seen += raster.variable.notnull().sum().data
    return changed / seen


def _products(data: Any, wanted: Sequence[str], options: Mapping[str, Any]) -> dict[str, Any]:
    """Fill the data, and return each `wanted` result of `krige` under the names of the data."""
    if len(wanted) == 1 and options["adaptive"]:
        plain = {key: value for key, value in options.items() if key not in ("adaptive", "level")}
        return {"prediction": interpolate(data, **plain)}
    return apart_by_key(krige(data, **options), data, wanted)


def _on_new_dates(source: Source, times: Any) -> Source:
    """Return the source with a part for each date of `times`, which is named by that date."""
    if source.time_dim is None:
        raise ValueError("--times needs dates, and the input has none. Pass a time series.")
    stack = read_joint(source.rasters[0], True, None, None)
    dates = list(map(str, result_times(stack, times)))
    days = [date[:10] for date in dates]
    if len(set(days)) < len(days):
        days = [date[:19].replace(" ", "T").replace(":", "") for date in dates]
    parts = [Part(Path(day), {stack.dims[0]: k}) for k, day in enumerate(days)]
    return dataclasses.replace(source, parts=parts)


@click.command()
@click.option("-o", "--output", required=True, type=flags.PATH,
              help="A .tif, .nc or .zarr; for several inputs, also a folder. With --level, the "
              "intervals go beside it, with _lower and _upper in their names.")  # fmt: skip
@flags.std_error
@click.option("--repair", is_flag=True, help="Replace the distrusted cells too.")
@flags.denoise
@flags.times
@flags.overwrite
@flags.shared
@flags.max_gap
@flags.max_distance
def fill(
    inputs: Sequence[Path], output: Path, std_error: Path | None, overwrite: bool, **options: Any
) -> None:
    """Fill the gaps, and write the result."""
    times, intervals = options["times"], options["level"] is not None
    outputs = Outputs(inputs, [options["where"]], overwrite=overwrite)
    outputs.add_rasters("prediction", output, std_error, intervals=intervals)
    source = flags.opened(inputs, options, over_time=times is not None)
    with outputs.writing(source if times is None else _on_new_dates(source, times)) as write:
        data = source.to_work_on(one=outputs.has_geotiffs)
        changes = times or options["denoise"]
        if not (
            source.lazy
            or changes
            or any(decoded(raster).isnull().any() for raster in source.rasters)
        ):
            say("Warning: the input has no gaps. Mark them with --nodata or --mask.")
        for note in source.notes:
            say(note)
        results = _products(data, list(outputs.places), options)
        counts = options["repair"] and not changes
        share = write(results, _repaired_share(source, results["prediction"]) if counts else None)
    if counts:
        say(f"{float(share):.1%} of the observed cells were distrusted, and are repaired.")

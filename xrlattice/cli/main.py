"""The commands, their options, and how they report."""

from __future__ import annotations

import contextlib
import json
import logging
import math
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import xarray as xr

from xrlattice import compiled
from xrlattice.api.fill import interpolate, krige
from xrlattice.api.validate import validate as validate_raster
from xrlattice.cli import targets
from xrlattice.cli.sources import Source, kind_of, open_source
from xrlattice.inputs.variables import decoded, rasters_of
from xrlattice.raster import geotiff
from xrlattice.tiling import dask_graphs

# The shell's codes for a mistake in the call, and for an interrupt.
_MISTAKE, _INTERRUPTED = 2, 130
_PATH = click.Path(path_type=Path, readable=False)


def _say(text: object) -> None:
    click.echo(" ".join(str(text).split()), err=True)


def _bound(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is neither a number nor 'none'.") from None


def _shared_options(command: Callable[..., None]) -> Callable[..., None]:
    option = click.option
    decorators = [
        click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=_PATH),
        option("--variable", multiple=True, help="Take only this variable. It may be repeated."),
        option("--joint", is_flag=False, flag_value="all", metavar="[DIMS]",
               help="Model these dims together, such as time,band; or all, or none. Several "
               "GeoTIFFs are joint by default."),
        option("--bounds", nargs=2, type=_bound, metavar="LOW HIGH",
               help="Keep results within these. Either may be none."),
        option("--transform", type=click.Choice(["sqrt", "log", "logit", "auto"]),
               help="Model skewed data on this scale."),
        option("--max-gap", type=int, help="Leave gaps of more cells than this whole."),
        option("--max-distance", type=float, help="Fill only this many cells from the data."),
        option("--tolerance", type=float, help="The solver's error, in standard errors."),
        option("--adaptive/--no-adaptive", default=True,
               help="Calibrate the errors, and let them follow the roughness."),
        option("--level", type=float, help="The probability of intervals, such as 0.95."),
    ]  # fmt: skip
    for decorator in reversed(decorators):
        command = decorator(command)
    return command


def _opened(inputs: Sequence[Path], options: dict[str, Any]) -> Source:
    """It turns the `options` into those of the library."""
    source, joint = open_source(inputs, options.pop("variable")), options["joint"]
    if joint in (None, "all", "none"):
        options["joint"] = joint == "all" or (joint is None and source.is_stack)
    else:
        options["joint"] = [dim.strip() for dim in joint.split(",")]
    if source.dated_by:
        _say(f"The dates are from {source.dated_by}.")
    compiled.jit.before_compiling(
        lambda: _say("Compiling, which takes about 40 seconds. Later runs skip this.")
    )
    return source


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="xrlattice")
def commands() -> None:
    """Fill the gaps of rasters and time series, with an error for each cell.

    An INPUT is a GeoTIFF, a NetCDF file or a Zarr store. Several GeoTIFFs on one grid are the
    dates of a stack, which come from their tags, their names, or else the order given.
    """


def _one_variable(data: xr.Dataset) -> xr.DataArray:
    names = rasters_of(data, None, ())[0]
    if len(names) > 1:
        raise ValueError(
            f"A GeoTIFF holds one variable, and the input has {names}. Pass --variable."
        )
    return data[names[0]]


def _has_gaps(data: xr.DataArray | xr.Dataset) -> bool:
    rasters = (
        [data]
        if isinstance(data, xr.DataArray)
        else [data[k] for k in rasters_of(data, None, ())[0]]
    )
    return any(decoded(raster).isnull().any() for raster in rasters)


def _products(data: Any, wanted: Sequence[str], options: Mapping[str, Any]) -> dict[str, Any]:
    """Each of the `wanted` results of `krige`, under the names of the data."""
    if len(wanted) == 1 and options["adaptive"]:
        plain = {key: value for key, value in options.items() if key not in ("adaptive", "level")}
        return {"prediction": interpolate(data, **plain)}
    result = krige(data, **options)
    if isinstance(data, xr.DataArray):
        return {key: result[key].rename(data.name) for key in wanted}
    names = [
        name
        for name in data.data_vars
        if f"{name}_filled" in result and f"{name}_filled" not in data
    ]
    found = {"prediction": result[list(data.data_vars)]}
    for key in wanted[1:]:
        found[key] = result[[f"{name}_{key}" for name in names]].rename(
            {f"{n}_{key}": n for n in names}
        )
    return found


@commands.command()
@click.option("-o", "--output", required=True, type=_PATH,
              help="A .tif, .nc or .zarr; or a folder, for several inputs. With --level, the "
              "intervals go beside it, with _lower and _upper in their names.")  # fmt: skip
@click.option("--std-error", type=_PATH, help="Also write the standard errors, to this path.")
@click.option("--overwrite", is_flag=True, help="Replace outputs that exist, but never an input.")
@_shared_options
def fill(
    inputs: Sequence[Path], output: Path, std_error: Path | None, overwrite: bool, **options: Any
) -> None:
    """Fill the gaps, and write the result."""
    for path in inputs:  # a wrong input is the first thing to know
        kind_of(path)
    places = {"prediction": output} | ({"std_error": std_error} if std_error else {})
    for end in ("lower", "upper") if options["level"] is not None else ():
        places[end] = output.resolve().with_stem(f"{output.resolve().stem}_{end}")
    files = {key: targets.files_of(place, inputs) for key, place in places.items()}
    every = [file for own in files.values() for file in own]
    targets.require_free(every, inputs, overwrite=overwrite)
    with targets.written_aside(every, new_folders=len(inputs) > 1) as aside:
        source = _opened(inputs, options)
        data = source.data
        if isinstance(data, xr.Dataset) and any(map(targets.is_geotiff, every)):
            geotiff.writable(data := _one_variable(data))
        if not source.lazy and not _has_gaps(data):
            _say(
                "Warning: the input has no gaps. Cells under cloud must be NaN or its nodata value."
            )
        tasks = [
            task
            for key, result in _products(data, list(files), options).items()
            for task in targets.write(result, [aside[file] for file in files[key]], source)
        ]
        if source.lazy:
            try:
                dask_graphs.compute_with_bar(tasks, "fill")
            except RuntimeError as error:  # that of a damaged chunk, or of a full disk
                raise OSError(f"Cannot read the input or write the output: {error}") from None
        for own in files.values():
            targets.finish([aside[file] for file in own], source)
        targets.require_free(every, inputs, overwrite=overwrite)  # it may have been a long run


def _for_json(table: Any) -> Any:
    if table.index.nlevels > 1:
        return {name: _for_json(table.loc[name]) for name in table.index.unique(0)}
    return {
        fill: {key: None if math.isnan(value) else value for key, value in row.items()}
        for fill, row in table.to_dict("index").items()
    }


@commands.command()
@click.option("--hide", default=0.1, show_default=True, help="The share of the cells to hide.")
@click.option("--seed", default=0, show_default=True, help="For where the hidden cells fall.")
@click.option("--json", "as_json", is_flag=True, help="Print the table as JSON.")
@_shared_options
def validate(inputs: Sequence[Path], as_json: bool, **options: Any) -> None:
    """Hide some cells, fill them, and print the scores beside GDAL's."""
    data = _opened(inputs, options).data
    if isinstance(data, xr.Dataset) and len(names := rasters_of(data, None, ())[0]) == 1:
        data = data[names[0]]
    result = validate_raster(data, **options)
    click.echo(json.dumps(_for_json(result.table), indent=2) if as_json else repr(result))


@contextlib.contextmanager
def _brief_warnings() -> Iterator[None]:
    """Each on one line, and none of those that libraries meant for programmers."""
    logging.getLogger("rasterio").addHandler(logging.NullHandler())
    with warnings.catch_warnings():
        for message in (
            "Consolidated metadata",
            "Transform that is non-rectilinear",
            "(Scale|Offset)s differ",
        ):
            warnings.filterwarnings("ignore", message)
        warnings.simplefilter("ignore", FutureWarning)
        warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
        yield


def main() -> None:
    # Being terminated must clean up as an interrupt does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if len(sys.argv) == 1:
        sys.argv.append("--help")
    try:
        with _brief_warnings():
            commands(prog_name="xrlattice", standalone_mode=False)
    except (click.Abort, KeyboardInterrupt):
        _say("Interrupted. Nothing was written.")
        sys.exit(_INTERRUPTED)
    except click.ClickException as error:
        _say(f"Error: {error.format_message()}")
        sys.exit(_MISTAKE)
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        _say(f"Error: {error.__cause__ or error if isinstance(error, OSError) else error}")
        sys.exit(_MISTAKE)

"""The commands, their options, and how they report."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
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
from xrlattice.cli.source import Reading, Source
from xrlattice.cli.sources import area_to_fill, kind_of, open_source
from xrlattice.cli.wording import in_shell_terms
from xrlattice.inputs.variables import decoded
from xrlattice.raster import geotiff
from xrlattice.tiling import dask_graphs

# The shell's codes for a mistake in the call, and for an interrupt.
_MISTAKE, _INTERRUPTED = 2, 130
_PATH = click.Path(path_type=Path, readable=False)


def _say(text: object) -> None:
    click.echo(in_shell_terms(" ".join(str(text).split())), err=True)


def _bound(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else float(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is neither a number nor 'none'.") from None


def _whole_numbers(text: str) -> list[int]:
    if not all(part.strip().isdecimal() for part in text.split(",")):
        raise click.BadParameter(f"{text!r} is no list of whole numbers, such as 4,5,6.")
    return list(map(int, text.split(",")))


def _screen(text: str) -> float | None:
    try:
        return None if text == "auto" else 0.0 if text == "none" else float(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not auto, none or a number of cells.") from None


def _shared_options(command: Callable[..., None]) -> Callable[..., None]:
    option = click.option
    decorators = [
        click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=_PATH),
        option("--variable", multiple=True, help="Take only this variable. It may be repeated."),
        option("--joint", is_flag=False, flag_value="all", metavar="[DIMS]",
               help="Model these dims together, such as time,band; or all, or none. Several "
               "dates are joint by default."),
        option("--nodata", type=float, help="The stored value of gaps, if the files do not say."),
        option("--mask", metavar="NAME",
               help="The cloud mask: a variable, a band, or the part of the file names that marks "
               "it. SCL, Fmask and QA_PIXEL are found unasked, unless this is none."),
        option("--clear", type=_whole_numbers, metavar="4,5,6",
               help="The mask's values for clear cells. By default 0 is clear."),
        option("--cloud-bits", type=_whole_numbers, metavar="1,2,3",
               help="Or the mask's bits that mark cloud."),
        option("--bands", type=lambda text: text.split(","), metavar="B04,B08",
               help="Take only the files with these in their names, as bands. With none, each "
               "file is a date."),
        option("--dates", metavar="FORMAT", help="How the names hold the dates, such as A%Y%j."),
        option("--where", type=_PATH, help="A raster or polygons: the area to fill."),
        option("--screen", type=_screen, metavar="auto|none|N",
               help="The cells to distrust: those found spoilt, none, or N around each gap."),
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
    given = {field.name: options.pop(field.name) for field in dataclasses.fields(Reading)}
    source = open_source(inputs, Reading(**{k: v for k, v in given.items() if v is not None}))
    joint, first = options["joint"], source.rasters[0]
    if joint in (None, "all", "none"):
        options["joint"] = joint == "all" or (joint is None and source.dated)
    else:  # the dates of one file lie along its bands
        dims = {"time": first.time.dims[0]} if "time" in first.coords and first.time.ndim else {}
        options["joint"] = [dims.get(dim.strip(), dim.strip()) for dim in joint.split(",")]
    options["where"] = area_to_fill(source, options["where"])
    tell = functools.partial(_say, "Compiling, which takes about 40 seconds. Later runs skip this.")
    click.get_current_context().with_resource(compiled.jit.before_compiling(tell))
    return source


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="xrlattice")
def commands() -> None:
    """Fill the gaps of rasters and time series, with an error for each cell.

    An INPUT is a GeoTIFF, a NetCDF file or a Zarr store. Several are a stack, and are sorted into
    dates, bands and cloud masks by their names and tags.
    """


def _to_fill(source: Source, *, one: bool) -> xr.DataArray | xr.Dataset:
    """For a GeoTIFF it must be `one` raster."""
    if not one or isinstance(source.data, xr.DataArray):
        return source.data
    if len(source.names) > 1:
        raise ValueError(
            f"A GeoTIFF holds one variable, and the input has {source.names}. Pass --variable."
        )
    geotiff.writable(data := source.rasters[0])
    return data


def _repaired_share(source: Source, result: Any) -> Any:
    """Of the observed cells. It is lazy if they are."""
    changed, seen = 0, 0
    for raster in map(decoded, source.rasters):
        own = result if isinstance(result, xr.DataArray) else result[raster.name]
        changed += (raster.variable.notnull() & (own.variable != raster.variable)).sum().data
        seen += raster.variable.notnull().sum().data
    return changed / seen


def _products(data: Any, wanted: Sequence[str], options: Mapping[str, Any]) -> dict[str, Any]:
    """Each of the `wanted` results of `krige`, under the names of the data."""
    if len(wanted) == 1 and options["adaptive"]:
        plain = {key: value for key, value in options.items() if key not in ("adaptive", "level")}
        return {"prediction": interpolate(data, **plain)}
    result = krige(data, **options)
    if isinstance(data, xr.DataArray):
        return {key: result[key].rename(data.name) for key in wanted}
    added = [name for name in result.data_vars if name not in data.data_vars]
    names = [name for name in data.data_vars if f"{name}_filled" in added]
    found = {"prediction": result.drop_vars(added)}
    for key in wanted[1:]:
        own = {name: result[f"{name}_{key}"].variable for name in names}
        found[key] = result.drop_vars(list(result.data_vars)).assign(own)
    return found


@commands.command()
@click.option("-o", "--output", required=True, type=_PATH,
              help="A .tif, .nc or .zarr; for several inputs, also a folder. With --level, the "
              "intervals go beside it, with _lower and _upper in their names.")  # fmt: skip
@click.option("--std-error", type=_PATH, help="Also write the standard errors, to this path.")
@click.option("--repair", is_flag=True, help="Replace the distrusted cells too.")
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
        places[end] = targets.beside(output, end, folder=targets.is_folder(output, inputs))
    apart = {key: targets.is_folder(place, inputs) for key, place in places.items()}
    protected = [*inputs, *filter(None, [options["where"]])]
    single = [place for key, place in places.items() if not apart[key]]
    targets.require_free(single, protected, overwrite=overwrite)  # before a long read
    source = _opened(inputs, options)
    files = {k: targets.files_in(p, source) if apart[k] else [p] for k, p in places.items()}
    every = [file for own in files.values() for file in own]
    check = functools.partial(
        targets.require_free, every, [*protected, *source.files], overwrite=overwrite
    )
    check()
    with targets.written_aside(every, new_folders=any(apart.values())) as aside:
        data = _to_fill(source, one=any(map(targets.is_geotiff, every)))
        if not source.lazy and not any(decoded(own).isnull().any() for own in source.rasters):
            _say("Warning: the input has no gaps. Mark them with --nodata or --mask.")
        for note in source.notes:
            _say(note)
        results = _products(data, list(files), options)
        tasks = [_repaired_share(source, results["prediction"]) if options["repair"] else None]
        try:
            for key, result in results.items():
                paths = [aside[file] for file in files[key]]
                tasks += targets.write(result, paths, source, apart=apart[key])
            share = (dask_graphs.compute_with_bar(tasks, "fill") if source.lazy else tasks)[0]
        except RuntimeError as error:  # that of a damaged chunk, or of a full disk
            raise OSError(f"Cannot read the input or write the output: {error}") from None
        for own in files.values():
            targets.finish([aside[file] for file in own], source)
        check()  # it may have been a long run
    if share is not None:
        _say(f"{float(share):.1%} of the observed cells were distrusted, and are repaired.")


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
    source = _opened(inputs, options)
    for note in source.notes:
        _say(note)
    data = source.rasters[0] if len(source.rasters) == 1 else source.data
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


def run(arguments: Sequence[str]) -> int:
    """The exit code."""
    # The value of --joint is optional, so it must not swallow a file.
    given = [
        "--joint=all" if own == "--joint" and (Path(after).suffix or Path(after).is_file()) else own
        for own, after in itertools.pairwise([*arguments, ""])
    ]
    try:
        with _brief_warnings():
            commands(given or ["--help"], prog_name="xrlattice", standalone_mode=False)
    except (click.Abort, KeyboardInterrupt):
        _say("Interrupted. Nothing was written.")
        return _INTERRUPTED
    except click.ClickException as error:
        _say(f"Error: {error.format_message()}")
        return _MISTAKE
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        _say(f"Error: {error.__cause__ or error if isinstance(error, OSError) else error}")
        return _MISTAKE
    return 0


def main() -> None:
    # Being terminated, or losing the terminal, must clean up as an interrupt does.
    for name in {"SIGTERM", "SIGHUP"} & vars(signal).keys():
        if signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:  # as under nohup
            signal.signal(getattr(signal, name), signal.default_int_handler)
    sys.exit(run(sys.argv[1:]))

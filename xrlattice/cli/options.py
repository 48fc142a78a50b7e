"""The options that the commands share, and their way to those of the library."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from xrlattice.cli import vectors
from xrlattice.cli.paths import input_files
from xrlattice.cli.source import Reading, Source
from xrlattice.cli.sources import area_to_fill, open_source
from xrlattice.core import compiled

PATH = click.Path(path_type=Path, readable=False)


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
    with contextlib.suppress(ValueError):
        width = None if text == "auto" else 0.0 if text == "none" else float(text)
        if width is None or 0 <= width < math.inf:
            return width
    raise click.BadParameter(f"{text!r} is not auto, none or a number of cells from 0 up.")


def shared(command: Callable[..., None]) -> Callable[..., None]:
    option = click.option
    decorators = [
        click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=PATH,
                       callback=lambda context, parameter, words: input_files(words)),
        option("--variable", multiple=True, help="Take only this variable. It may be repeated."),
        option("--joint", is_flag=False, flag_value="all", metavar="[DIMS]",
               help="Model these dims together, such as time,band; or all, or none. Several "
               "dates are joint by default."),
        option("--nodata", type=float, help="The stored value of gaps, if the files do not say."),
        option("--mask", metavar="NAME",
               help="The cloud mask: a variable, a band, or the part of the file names that marks "
               "it. Those of known products are found unasked, unless this is none."),
        option("--clear", type=_whole_numbers, metavar="4,5,6",
               help="The mask's values for clear cells. By default 0 is clear."),
        option("--cloud-bits", type=_whole_numbers, metavar="1,2,3",
               help="Or the mask's bits that mark cloud."),
        option("--bands", type=lambda text: text.replace(" ", "").split(","), metavar="B04,B08",
               help="Take only these bands, by their own or their common names, such as red,nir. "
               "With none, each file is a date."),
        option("--physical", is_flag=True,
               help="Give reflectance or kelvin, by the product's scale, and not stored values."),
        option("--boa-offset", type=click.Choice(["auto", "by-date", "all", "none"]),
               default="auto", help="Which Sentinel-2 scenes add 1000, if no metadata says."),
        option("--dates", metavar="FORMAT", help="How the names hold the dates, such as A%Y%j."),
        option("--where", type=PATH, help="A raster or polygons: the area to fill."),
        option("--screen", type=_screen, metavar="auto|none|N",
               help="The cells to distrust: those found spoilt, none, or N around each gap."),
        option("--bounds", nargs=2, type=_bound, metavar="LOW HIGH",
               help="Keep results within these. Either may be none."),
        option("--transform", type=click.Choice(["sqrt", "log", "logit", "auto"]),
               help="Model skewed data on this scale."),
        option("--tolerance", type=float, help="The solver's error, in standard errors."),
        option("--adaptive/--no-adaptive", default=True,
               help="Calibrate the errors, and let them follow the roughness."),
        option("--level", type=float, help="The probability of intervals, such as 0.95."),
    ]  # fmt: skip
    for decorator in reversed(decorators):
        command = decorator(command)
    return command


def _times(text: str) -> str | list[str]:
    return text.split(",") if "," in text else text


max_gap = click.option("--max-gap", type=int, help="Leave gaps of more cells than this whole.")
max_distance = click.option(
    "--max-distance", type=float, help="Fill only this many cells from the data."
)
times = click.option(
    "--times", type=_times, metavar="5D",
    help="The dates of the result: a step such as 5D, or a list such as 2024-05-01,2024-06-01.",
)  # fmt: skip
denoise = click.option(
    "--denoise", is_flag=True,
    help="For a series: give the ground, without haze and whatever else only one date saw.",
)  # fmt: skip
std_error = click.option(
    "--std-error", type=PATH, help="Also write the standard errors, to this path."
)
overwrite = click.option(
    "--overwrite", is_flag=True, help="Replace outputs that exist, but never an input."
)


def opened(
    inputs: Sequence[Path], options: dict[str, Any], *, over_time: bool = False, zones: Any = None
) -> Source:
    """Open the inputs, and turn the `options` in place into those of the library.

    Work `over_time` is joint by default. A catalogue is read only near any `zones`, or else
    near any polygons of ``--where``.
    """
    where = options["where"]
    if zones is None and where is not None and vectors.holds_geometries(where):
        zones = vectors.read(where)
    options["around"] = zones
    given = {field.name: options.pop(field.name) for field in dataclasses.fields(Reading)}
    source = open_source(inputs, Reading(**{k: v for k, v in given.items() if v is not None}))
    joint = options["joint"]
    if joint in (None, "all", "none"):
        options["joint"] = joint == "all" or (joint is None and (source.dated or over_time))
    else:  # the dates of one file lie along its bands
        dims = {"time": source.time_dim} if "time" in source.data.coords else {}
        options["joint"] = [dims.get(dim.strip()) or dim.strip() for dim in joint.split(",")]
    options["where"] = area_to_fill(source, options["where"])
    click.get_current_context().with_resource(compiled.jit.announced())
    return source

"""The options that the commands share, and their way to those of the library."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from xrlattice.cli import vectors
from xrlattice.cli.companions import open_with_noise, read_covariates
from xrlattice.cli.paths import input_files
from xrlattice.cli.source import Reading, Source
from xrlattice.cli.sources import area_to_fill
from xrlattice.core import compiled

_Command = Callable[..., None]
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


def _together(*decorators: Callable[[_Command], _Command]) -> Callable[[_Command], _Command]:
    return lambda command: functools.reduce(lambda done, one: one(done), decorators[::-1], command)


reading = _together(
    click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=PATH,
                   callback=lambda context, parameter, words: input_files(words)),
    click.option("--variable", multiple=True, help="Take only this variable. It may be repeated."),
    click.option("--nodata", type=float, help="The stored value of gaps, if the files do not say."),
    click.option("--mask", metavar="NAME",
                 help="The cloud mask: a variable, a band, or the part of the file names that "
                 "marks it. Those of known products are found unasked, unless this is none."),
    click.option("--clear", type=_whole_numbers, metavar="4,5,6",
                 help="The mask's values for clear cells. By default 0 is clear."),
    click.option("--cloud-bits", type=_whole_numbers, metavar="1,2,3",
                 help="Or the mask's bits that mark cloud."),
    click.option("--bands", type=lambda text: text.replace(" ", "").split(","), metavar="B04,B08",
                 help="Take only these bands, by their own or their common names, such as red,nir. "
                 "With none, each file is a date."),
    click.option("--physical", is_flag=True,
                 help="Give reflectance or kelvin, by the product's scale, and not stored values."),
    click.option("--boa-offset", type=click.Choice(["auto", "by-date", "all", "none"]),
                 default="auto", help="Which Sentinel-2 scenes add 1000, if no metadata says."),
    click.option("--dates", metavar="FORMAT", help="How the names hold the dates, such as A%Y%j."),
)  # fmt: skip
noise = click.option(
    "--noise", metavar="VALUE|NAME",
    help="The standard deviation of the values' errors: a number, or the variable, band or files "
    "that hold it.",
)  # fmt: skip
observations = _together(
    noise,
    click.option("--covariate", "covariates", multiple=True, metavar="NAME=PATTERN",
                 help="Files that explain the data, such as a coarse sensor's. Repeat it at will."),
)  # fmt: skip
scale = _together(
    click.option("--bounds", nargs=2, type=_bound, metavar="LOW HIGH",
                 help="Keep results within these. Either may be none."),
    click.option("--transform", type=click.Choice(["sqrt", "log", "logit", "auto"]),
                 help="Model skewed data on this scale."),
    click.option("--level", type=float, help="The probability of intervals, such as 0.95."),
)  # fmt: skip
shared = _together(
    reading,
    click.option("--joint", is_flag=False, flag_value="all", metavar="[DIMS]",
                 help="Model these dims together, such as time,band; or all, or none. Several "
                 "dates are joint by default."),
    click.option("--where", type=PATH, help="A raster or polygons: the area to fill."),
    click.option("--screen", type=_screen, metavar="auto|none|N",
                 help="The cells to distrust: those found spoilt, none, or N around each gap."),
    observations,
    scale,
    click.option("--tolerance", type=float, help="The solver's error, in standard errors."),
    click.option("--adaptive/--no-adaptive", default=True,
                 help="Calibrate the errors, and let them follow the roughness."),
)  # fmt: skip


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
    help="Give the ground: a series without what only one date saw, or a scene without noise.",
)  # fmt: skip
std_error = click.option(
    "--std-error", type=PATH, help="Also write the standard errors, to this path."
)
overwrite = click.option(
    "--overwrite", is_flag=True, help="Replace outputs that exist, but never an input."
)


def opened(
    inputs: Sequence[Path],
    options: dict[str, Any],
    *,
    over_time: bool = False,
    zones: Any = None,
    grid: Source | None = None,
) -> Source:
    """Open the inputs, and turn the `options` in place into those of the library.

    Work `over_time`, or on the ground of a series, is joint by default. A catalogue is read only
    near any `zones`, or else near any polygons of ``--where``. The covariates are for the
    inputs' grid, or for this `grid`.
    """
    where = options.get("where")
    if zones is None and where is not None and vectors.holds_geometries(where):
        zones = vectors.read(where)
    options["around"] = zones
    given = {field.name: options.pop(field.name) for field in dataclasses.fields(Reading)}
    how = Reading(**{k: v for k, v in given.items() if v is not None})
    source, noise = open_with_noise(inputs, how, options.pop("noise", None))
    covariates, files = read_covariates(options.pop("covariates", ()), grid or source)
    source = dataclasses.replace(source, files=[*source.files, *files])
    options |= {"noise": noise} if noise is not None else {}
    options |= {"covariates": covariates} if covariates else {}
    click.get_current_context().with_resource(compiled.jit.announced())
    if "joint" not in options:
        return source
    joint = options["joint"]
    over_time |= options["denoise"] and source.data.sizes.get(source.time_dim, 1) > 1
    if joint in (None, "all", "none"):
        options["joint"] = joint == "all" or (joint is None and (source.dated or over_time))
    else:  # the dates of one file lie along its bands
        dims = {"time": source.time_dim} if "time" in source.data.coords else {}
        options["joint"] = [dims.get(dim.strip()) or dim.strip() for dim in joint.split(",")]
    options["where"] = area_to_fill(source, options["where"])
    return source

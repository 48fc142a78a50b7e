"""The rasters that go with the input: its `--noise` and each `--covariate`."""

from __future__ import annotations

import contextlib
import dataclasses
import glob
import re
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from xrlattice.cli.names import part_in
from xrlattice.cli.paths import input_files
from xrlattice.cli.rasters import header_of
from xrlattice.cli.source import Reading, Source
from xrlattice.cli.sources import kind_of, open_source
from xrlattice.labelled.inputs.variables import TO_FILL
from xrlattice.labelled.raster.dims import lattice_dims


def _named_like(raster: xr.DataArray, source: Source) -> xr.DataArray:
    """Give a raster the source's names for the lattice, and drop its other dims of length one."""
    own, wanted = (lattice_dims(one, None) for one in (raster, source.rasters[0]))
    single = [dim for dim, size in raster.sizes.items() if size == 1 and dim not in own]
    names = {old: new for old, new in zip(own, wanted, strict=True) if old != new}
    return raster.squeeze(single, drop=True).rename(names)


def _with_noise_apart(inputs: Sequence[Path], reading: Reading, name: str) -> tuple[Source, Source]:
    """Open the data and the noise, which is some files, a variable or a band."""
    plain, path = Reading(dates=reading.dates, mask="none", around=reading.around), Path(name)
    if path.exists() or glob.has_magic(name):
        own = input_files([path])
    else:
        own = [file for file in inputs if part_in(file.stem, re.escape(name))]
    if own and (rest := [file for file in inputs if file not in own]):
        return open_source(rest, reading), open_source(own, plain)
    kind = kind_of(inputs[0])
    if kind in ("netcdf", "zarr"):
        noise = open_source(inputs, dataclasses.replace(plain, variable=[name]))
        source = open_source(inputs, reading)
        if not (names := [own for own in source.names if own not in noise.names]):
            raise ValueError(f"--noise {name} is the only variable to fill. Name another one.")
        for variable in set(source.names) - set(names):
            source.data[variable].variable.encoding[TO_FILL] = False
        return dataclasses.replace(source, names=names), noise
    bands = header_of(inputs[0]).names if kind == "geotiff" else [name]
    if name not in bands:
        raise ValueError(
            f"--noise {name} is no number, file, band or part of the files' names. Check it."
        )
    others = reading.bands or [band for band in bands if band not in (name, reading.mask)]
    return (
        open_source(inputs, dataclasses.replace(reading, bands=others)),
        open_source(inputs, dataclasses.replace(plain, bands=[name])),
    )


def open_with_noise(
    inputs: Sequence[Path], reading: Reading, noise: str | None
) -> tuple[Source, float | xr.DataArray | None]:
    """Open the inputs, and return them with what `--noise` stands for."""
    value = None
    with contextlib.suppress(ValueError):
        value = None if noise is None else float(noise)
    if noise is None or value is not None:
        return open_source(inputs, reading), value
    source, own = _with_noise_apart(inputs, reading, noise)
    if len(own.rasters) > 1:
        raise ValueError(f"--noise needs one raster, and {noise} has {own.names}.")
    source = dataclasses.replace(source, files=[*source.files, *own.files])
    return source, _named_like(own.rasters[0], source)


def read_covariates(
    words: Sequence[str], source: Source
) -> tuple[dict[str, xr.DataArray], list[Path]]:
    """Open each NAME=PATTERN, and return the covariates and their files.

    Bands that are not the source's own count as a covariate each.
    """
    covariates, files = dict[str, xr.DataArray](), list[Path]()
    like = source.rasters[0]
    of_source = like["band"].values.tolist() if "band" in like.dims else []
    for word in words:
        name, _, pattern = word.partition("=")
        if not name or not pattern or name in covariates:
            raise ValueError(
                f"--covariate {word} needs a name of its own and files, as in height=dem.tif."
            )
        own = open_source(input_files([Path(pattern)]), Reading())
        files += own.files
        for raster in [own.data[name]] if name in own.names else own.rasters:
            key = name if name in own.names or len(own.rasters) == 1 else f"{name}_{raster.name}"
            raster = _named_like(raster, source)
            if "time" in raster.coords and raster["time"].dims == ("band",):
                raster = raster.swap_dims(band="time").drop_vars("band", errors="ignore")
            bands = raster["band"].values.tolist() if "band" in raster.dims else []
            if bands in ([], of_source):
                covariates[key] = raster
            else:
                covariates |= {f"{key}_{band}": raster.sel(band=band, drop=True) for band in bands}
    return covariates, files

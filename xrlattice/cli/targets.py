"""Outputs that appear whole or not at all, and never in the place of an input."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from xrlattice.cli.sources import Source, is_zarr, require_engine
from xrlattice.raster import geotiff

_FORMATS = {
    ".tif": "geotiff",
    ".tiff": "geotiff",
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".zarr": "zarr",
}


def _format(path: Path) -> str:
    if (kind := _FORMATS.get(path.suffix.lower())) is None:
        raise ValueError(f"The format of {path} is not known. End its name in .tif, .nc or .zarr.")
    return kind


def files_of(target: Path, inputs: Sequence[Path]) -> list[Path]:
    """Several inputs give a folder with a GeoTIFF of the same name for each."""
    if len(inputs) == 1:
        require_engine(_format(target))
        return [target]
    if target.is_file() or (target.suffix.lower() in _FORMATS and not target.is_dir()):
        raise ValueError(f"Several inputs are filled into a folder, and {target} names a file.")
    return [
        target / (p.name if _FORMATS.get(p.suffix.lower()) == "geotiff" else f"{p.stem}.tif")
        for p in inputs
    ]


def _overlap(first: Path, second: Path) -> bool:
    """Whether they are one file, by any name, or one lies within the other."""
    first, second = first.resolve(), second.resolve()
    same = first.exists() and second.exists() and first.samefile(second)
    return same or first.is_relative_to(second) or second.is_relative_to(first)


def require_free(files: Sequence[Path], inputs: Sequence[Path], *, overwrite: bool) -> None:
    taken: set[Path] = set()
    for file in files:
        if any(_overlap(file, path) for path in inputs):
            raise ValueError(f"The output {file} would overwrite an input. Choose another path.")
        if file.resolve() in taken:
            raise ValueError(f"Two outputs would both be {file}. Give each a name of its own.")
        taken.add(file.resolve())
        if file.is_dir() and not (_format(file) == "zarr" and is_zarr(file)):
            raise ValueError(
                f"The output {file} is a folder but no Zarr store. Choose another path."
            )
        if os.path.lexists(file) and not overwrite:
            raise ValueError(f"The output {file} exists. Pass --overwrite to replace it.")


@contextlib.contextmanager
def written_aside(files: Sequence[Path], *, new_folders: bool) -> Iterator[Mapping[Path, Path]]:
    """Where to write each file. All are moved into place at the end, or none is."""
    with contextlib.ExitStack() as stack:
        aside: dict[Path, Path] = {}
        for folder in dict.fromkeys(file.parent for file in files):
            home = folder.parent if new_folders and not folder.exists() else folder
            try:
                name = stack.enter_context(
                    tempfile.TemporaryDirectory(
                        prefix=".xrlattice-", dir=home, ignore_cleanup_errors=True
                    )
                )
            except OSError as error:
                raise ValueError(
                    f"Cannot write in {home}: {error.strerror}. Choose another path."
                ) from error
            aside |= {file: Path(name, file.name) for file in files if file.parent == folder}
        yield aside
        for file, written in aside.items():
            file.parent.mkdir(exist_ok=True)
            if file.is_dir() and not file.is_symlink():  # a folder cannot be renamed onto another
                file.rename(written.with_name(f"{file.name}.old"))
            written.replace(file)


def _as_dataset(data: xr.DataArray | xr.Dataset) -> xr.Dataset:
    if isinstance(data, xr.Dataset):
        return data
    attrs = {k: list(v) if isinstance(v, tuple) else v for k, v in data.attrs.items()}
    return data.assign_attrs(attrs).to_dataset(name=data.name or "band_data")


def write(data: xr.DataArray | xr.Dataset, paths: Sequence[Path], source: Source) -> list[Any]:
    """Begin to write, and give what is left to compute."""
    if source.is_stack:
        assert isinstance(data, xr.DataArray)
        return [geotiff.write(data.isel(time=k, drop=True), path) for k, path in enumerate(paths)]
    (path,) = paths
    if _format(path) == "geotiff":
        assert isinstance(data, xr.DataArray)
        return [geotiff.write(data, path)]
    dataset = _as_dataset(data).copy()
    for variable in dataset.variables.values():
        for key in ("chunks", "preferred_chunks", "shards"):
            variable.encoding.pop(key, None)
    if _format(path) == "zarr":
        return [dataset.to_zarr(path, compute=False) if source.lazy else dataset.to_zarr(path)]
    for variable in (dataset.variables[name] for name in dataset.data_vars):
        if variable.ndim and variable.dtype.kind == "f":
            variable.encoding |= {"zlib": True, "complevel": 1, "contiguous": False}
    return [dataset.to_netcdf(path, compute=False) if source.lazy else dataset.to_netcdf(path)]


def finish(paths: Sequence[Path], source: Source) -> None:
    if isinstance(source.data, xr.DataArray) and _format(paths[0]) == "geotiff":
        for old, new in zip(source.paths, paths, strict=True):
            geotiff.copy_tags(old, new)


def is_geotiff(path: Path) -> bool:
    return _format(path) == "geotiff"

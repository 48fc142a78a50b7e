"""Outputs that appear whole or not at all, and never in the place of an input."""

from __future__ import annotations

import contextlib
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from xrlattice.cli.dates import relative
from xrlattice.cli.source import Source
from xrlattice.cli.sources import is_zarr
from xrlattice.cli.stores import require_engine
from xrlattice.inputs.variables import TO_FILL
from xrlattice.raster import geotiff

_FORMATS = {
    ".tif": "geotiff",
    ".tiff": "geotiff",
    ".nc": "netcdf",
    ".nc4": "netcdf",
    ".zarr": "zarr",
}
# GDAL keeps in these what a GeoTIFF cannot hold, its overviews and its mask.
_SIDECARS = (".aux.xml", ".ovr", ".msk", ".ovr.aux.xml", ".msk.ovr")
# These say how another file stored a variable, perhaps in another version of Zarr.
_STORAGE = (
    "chunks", "preferred_chunks", "shards", "compressor", "compressors", "filters", "serializer",
    "codecs", "chunksizes", "chunk_key_encoding",
)  # fmt: skip


def _format(path: Path) -> str:
    if (kind := _FORMATS.get(path.suffix.lower())) is None:
        raise ValueError(f"The format of {path} is not known. End its name in .tif, .nc or .zarr.")
    return kind


def is_folder(target: Path, inputs: Sequence[Path]) -> bool:
    """Whether it is to get a file for each input. It refuses what can be no output."""
    if len(inputs) > 1 and (
        target.suffix.lower() not in _FORMATS
        or (target.is_dir() and target.suffix.lower() != ".zarr")
    ):
        if target.is_file():
            raise ValueError(f"{target} is a file. Name a folder, a .nc or a .zarr.")
        return True
    if len(inputs) > 1 and _format(target) == "geotiff":
        raise ValueError(
            f"Several inputs go into a folder, a .nc or a .zarr, and {target} is none."
        )
    require_engine(_format(target))
    return False


def beside(target: Path, ending: str, *, folder: bool) -> Path:
    target = target.resolve()
    return (
        target.with_name(f"{target.name}_{ending}")
        if folder
        else target.with_stem(f"{target.stem}_{ending}")
    )


def files_in(folder: Path, source: Source) -> list[Path]:
    """One with the name of each input. Those of one name keep their folders."""
    paths = [part.path for part in source.parts]
    same = len({path.name for path in paths}) < len(paths)
    names = relative(paths) if same else [Path(path.name) for path in paths]
    kinds, usual = (
        (("geotiff",), ".tif")
        if isinstance(source.data, xr.DataArray)
        else (("netcdf", "zarr"), ".nc")
    )
    return [
        folder / (n if _FORMATS.get(n.suffix.lower()) in kinds else n.with_suffix(usual))
        for n in names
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
            home = next(own for own in [folder, *folder.parents] if own.exists() or not new_folders)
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
            file.parent.mkdir(parents=True, exist_ok=True)
            if file.is_dir() and not file.is_symlink():  # a folder cannot be renamed onto another
                file.rename(written.with_name(f"{file.name}.old"))
            written.replace(file)
            for ending in _SIDECARS * is_geotiff(file):
                new, old = Path(f"{written}{ending}"), Path(f"{file}{ending}")
                new.replace(old) if new.exists() else old.unlink(missing_ok=True)


def _as_dataset(data: xr.DataArray | xr.Dataset) -> xr.Dataset:
    """Bands that have names become variables."""
    if isinstance(data, xr.Dataset):
        return data
    if "band" in data.dims and data.band.dtype.kind in "OU":
        result = data.to_dataset("band")
        for variable in result.values():
            variable.encoding = dict(data.encoding)
        return result
    attrs = {k: list(v) if isinstance(v, tuple) else v for k, v in data.attrs.items()}
    return data.assign_attrs(attrs).to_dataset(name=data.name or "band_data")


def _write(data: xr.DataArray | xr.Dataset, path: Path, *, lazy: bool) -> Any:
    if is_geotiff(path):
        assert isinstance(data, xr.DataArray)
        return geotiff.write(data, path)
    dataset = _as_dataset(data).copy()
    for variable in dataset.variables.values():
        variable.encoding = {
            k: v for k, v in variable.encoding.items() if k not in (*_STORAGE, TO_FILL)
        }
    if _format(path) == "zarr":
        for name, own in list(dataset.items()):  # Zarr needs even chunks
            dataset[name] = (
                own.variable.chunk({d: max(c) for d, c in own.chunksizes.items()})
                if own.chunks
                else own.variable
            )
        return dataset.to_zarr(path, compute=False) if lazy else dataset.to_zarr(path)
    for variable in (dataset.variables[name] for name in dataset.data_vars):
        if variable.ndim and variable.dtype.kind == "f":
            variable.encoding |= {"zlib": True, "complevel": 1, "contiguous": False}
    return dataset.to_netcdf(path, compute=False) if lazy else dataset.to_netcdf(path)


def write(
    data: xr.DataArray | xr.Dataset, paths: Sequence[Path], source: Source, *, apart: bool
) -> list[Any]:
    """Begin to write, whole or each part `apart`, and give what is left to compute."""
    if not apart:
        data = data.sortby("time") if len(source.parts) > 1 else data
        if (
            isinstance(source.data, xr.Dataset)
            and isinstance(data, xr.DataArray)
            and is_geotiff(paths[0])
        ):
            data = geotiff.north_up(data)
        return [_write(data, paths[0], lazy=source.lazy)]
    drop = isinstance(data, xr.DataArray)
    pieces = (data.isel(part.cells, drop=drop) for part in source.parts)
    return [_write(own, path, lazy=source.lazy) for own, path in zip(pieces, paths, strict=True)]


def finish(paths: Sequence[Path], source: Source) -> None:
    if not is_geotiff(paths[0]):
        return
    for part, path in zip(source.parts, paths, strict=False):
        geotiff.require_whole(path)
        if isinstance(source.data, xr.DataArray):
            geotiff.copy_tags(part.path, path, part.bands)
            geotiff.require_whole(path)


def is_geotiff(path: Path) -> bool:
    return _format(path) == "geotiff"

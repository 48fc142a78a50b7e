"""Outputs that appear whole or not at all, and never in the place of an input."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from xrlattice.cli import vectors
from xrlattice.cli.paths import relative
from xrlattice.cli.source import Source
from xrlattice.cli.sources import is_zarr, kind_of
from xrlattice.cli.stores import require_engine
from xrlattice.core import temporary
from xrlattice.labelled.inputs.variables import TO_FILL
from xrlattice.labelled.raster import geotiff
from xrlattice.tiling import dask_graphs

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


def _is_folder(target: Path, *, several: bool) -> bool:
    """Return whether the target is a folder that is to get a file for each of `several` inputs.

    A target that can be no output is refused.
    """
    if several and (
        target.suffix.lower() not in _FORMATS
        or (target.is_dir() and target.suffix.lower() != ".zarr")
    ):
        if target.is_file():
            raise ValueError(f"{target} is a file. Name a folder, a .nc or a .zarr.")
        return True
    require_engine(_format(target))
    return False


def _beside(target: Path, ending: str, *, folder: bool) -> Path:
    target = target.resolve()
    return (
        target.with_name(f"{target.name}_{ending}")
        if folder
        else target.with_stem(f"{target.stem}_{ending}")
    )


def _files_in(folder: Path, source: Source) -> list[Path]:
    """Return a path in the folder for each part of the source, with the name of its input.

    If some inputs have the same name, all keep their folders.
    """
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
    """Return whether two paths are one file, by any name, or one lies within the other."""
    first, second = first.resolve(), second.resolve()
    same = first.exists() and second.exists() and first.samefile(second)
    return same or first.is_relative_to(second) or second.is_relative_to(first)


def _require_free(files: Sequence[Path], inputs: Sequence[Path], *, overwrite: bool) -> None:
    taken: set[Path] = set()
    for file in files:
        if any(_overlap(file, path) for path in inputs):
            raise ValueError(f"The output {file} would overwrite an input. Choose another path.")
        if file.resolve() in taken:
            raise ValueError(f"Two outputs would both be {file}. Give each a name of its own.")
        taken.add(file.resolve())
        if file.is_dir() and not (file.suffix.lower() == ".zarr" and is_zarr(file)):
            raise ValueError(
                f"The output {file} is a folder but no Zarr store. Choose another path."
            )
        if os.path.lexists(file) and not overwrite:
            raise ValueError(f"The output {file} exists. Pass --overwrite to replace it.")


@contextlib.contextmanager
def _written_aside(files: Sequence[Path], *, new_folders: bool) -> Iterator[Mapping[Path, Path]]:
    """Yield a temporary path at which to write each file.

    All are moved into place at the end, or none is.
    """
    with contextlib.ExitStack() as stack:
        aside: dict[Path, Path] = {}
        for folder in dict.fromkeys(file.parent for file in files):
            home = next(
                parent for parent in [folder, *folder.parents] if parent.exists() or not new_folders
            )
            try:
                # On Windows, a private folder would pass its rights on to the outputs.
                name = temporary.make_folder(home, ".xrlattice-", 0o777)
                stack.callback(temporary.remove_folder, name)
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
            for ending in _SIDECARS * _is_geotiff(file):
                new, old = Path(f"{written}{ending}"), Path(f"{file}{ending}")
                new.replace(old) if new.exists() else old.unlink(missing_ok=True)


def _as_dataset(data: xr.DataArray | xr.Dataset) -> xr.Dataset:
    """Return a result as a Dataset. Bands that have names become variables."""
    if isinstance(data, xr.Dataset):
        return data
    if "band" in data.coords and data.band.ndim and data.band.dtype.kind in "OU":
        result = data.to_dataset("band")
        for variable in result.values():
            variable.encoding = dict(data.encoding)
        return result
    attrs = {k: list(v) if isinstance(v, tuple) else v for k, v in data.attrs.items()}
    return data.assign_attrs(attrs).to_dataset(name=data.name or "band_data")


def _write(data: xr.DataArray | xr.Dataset, path: Path, *, lazy: bool) -> Any:
    if _is_geotiff(path):
        assert isinstance(data, xr.DataArray)
        return geotiff.write(data, path)
    dataset = _as_dataset(data).copy()
    for variable in dataset.variables.values():
        variable.encoding = {
            k: v for k, v in variable.encoding.items() if k not in (*_STORAGE, TO_FILL)
        }
    if _format(path) == "zarr":
        for name, array in list(dataset.items()):  # Zarr needs even chunks
            dataset[name] = (
                array.variable.chunk({d: max(c) for d, c in array.chunksizes.items()})
                if array.chunks
                else array.variable
            )
        return dataset.to_zarr(path, compute=False) if lazy else dataset.to_zarr(path)
    for variable in (dataset.variables[name] for name in dataset.data_vars):
        if variable.ndim and variable.dtype.kind == "f":
            variable.encoding |= {"zlib": True, "complevel": 1, "contiguous": False}
    return dataset.to_netcdf(path, compute=False) if lazy else dataset.to_netcdf(path)


def _begin_writing(data: Any, paths: Sequence[Path], source: Source, *, apart: bool) -> list[Any]:
    """Write a result whole, or each part of it `apart`, and return what is left to compute."""
    if not isinstance(data, xr.DataArray | xr.Dataset):
        vectors.write_table(data, paths[0])
        return []
    if apart:
        drop = isinstance(data, xr.DataArray)
        pieces = (data.isel(part.cells, drop=drop) for part in source.parts)
        return [_write(a, path, lazy=source.lazy) for a, path in zip(pieces, paths, strict=True)]
    if _is_geotiff(paths[0]) and len(source.parts) == 1 and source.parts[0].bands:
        data = data.isel(source.parts[0].cells, drop=True)
    if len(source.parts) > 1 and "time" in data.indexes:
        data = data.sortby("time")
    if "band" in data.dims and "band" not in data.coords and "time" in data.coords:
        data = data.swap_dims(band="time")  # the bands of one file, on new dates
    if isinstance(source.data, xr.Dataset) and isinstance(data, xr.DataArray):
        data = geotiff.north_up(data)
    return [_write(data, paths[0], lazy=source.lazy)]


def _finish(paths: Sequence[Path], source: Source) -> None:
    for part, path in zip(source.parts, filter(_is_geotiff, paths), strict=False):
        geotiff.require_whole(path)
        if part.bands and len(paths) == len(source.parts):
            geotiff.copy_tags(part.path, path, part.bands)
            geotiff.require_whole(path)


def _is_geotiff(path: Path) -> bool:
    return _FORMATS.get(path.suffix.lower()) == "geotiff"


def apart_by_key(result: xr.Dataset, data: Any, keys: Sequence[str]) -> dict[str, Any]:
    """Split a result by key, such as "std_error", into parts that have the names of the data.

    The first key is that of the main result.
    """
    if isinstance(data, xr.DataArray):
        return {key: result[key].rename(data.name) for key in keys}
    added = [name for name in result.data_vars if name not in data.data_vars]
    names = [name for name in data.data_vars if f"{name}_std_error" in added]
    by_key = {keys[0]: result.drop_vars(added)}
    for key in keys[1:]:
        variables = {name: result[f"{name}_{key}"].variable for name in names}
        by_key[key] = result.drop_vars(list(result.data_vars)).assign(variables)
    return by_key


class Outputs:
    """`Outputs` holds the `places` of a command's results, by key.

    Each is checked before the input is read.
    """

    def __init__(
        self, inputs: Sequence[Path], others: Sequence[Path | None], *, overwrite: bool
    ) -> None:
        for path in inputs:  # a wrong input is the first thing to know
            kind_of(path)
        self._inputs, self._protected = inputs, [*inputs, *filter(None, others)]
        self._overwrite, self._folders = overwrite, set[str]()
        self.places: dict[str, Path] = {}
        self.has_geotiffs = False

    def add(self, key: str, place: Path) -> None:
        self.places[key] = place
        files = [path for key, path in self.places.items() if key not in self._folders]
        _require_free(files, self._protected, overwrite=self._overwrite)

    def add_rasters(
        self, key: str, main: Path, std_error: Path | None, *, intervals: bool, folders: bool = True
    ) -> None:
        """Add the places of the main raster, any standard errors and the ends of any intervals.

        If `folders` is true, the results of several inputs may go to a folder.
        """
        several = folders and (len(self._inputs) > 1 or kind_of(self._inputs[0]) == "stac")
        places = {key: main} | ({"std_error": std_error} if std_error else {})
        for end in ("lower", "upper") if intervals else ():
            places[end] = _beside(main, end, folder=_is_folder(main, several=several))
        for name, place in places.items():
            self._folders |= {name} if _is_folder(place, several=several) else set()
            self.add(name, place)

    @contextlib.contextmanager
    def writing(self, source: Source) -> Iterator[Callable[..., Any]]:
        """Yield a function that writes the results by key, and move them into place at the end.

        That function also computes any one more value along with the results, and returns it.
        """
        files = {
            key: _files_in(place, source) if key in self._folders else [place]
            for key, place in self.places.items()
        }
        every = [file for key_files in files.values() for file in key_files]
        self.has_geotiffs = any(map(_is_geotiff, every))
        check = functools.partial(
            _require_free, every, [*self._protected, *source.files], overwrite=self._overwrite
        )

        def write(results: Mapping[str, Any], more: Any = None) -> Any:
            tasks, paths = (
                [more],
                {key: [aside[f] for f in key_files] for key, key_files in files.items()},
            )
            for key, result in results.items():
                tasks += _begin_writing(result, paths[key], source, apart=key in self._folders)
            if any(map(dask_graphs.is_lazy, tasks)):
                more = dask_graphs.compute_with_bar(tasks, "computing")[0]
            for key_files in paths.values():
                _finish(key_files, source)
            return more

        in_one = [
            p for key, p in self.places.items() if key not in self._folders and _is_geotiff(p)
        ]
        if in_one and len({part.path for part in source.parts if part.bands}) > 1 and source.dated:
            raise ValueError(
                f"Several dates go into a folder, a .nc or a .zarr, and {in_one[0]} is none."
            )
        check()
        with _written_aside(every, new_folders=bool(self._folders)) as aside:
            try:
                yield write
            except RuntimeError as error:  # that of a damaged chunk, or of a full disk
                raise OSError(f"Cannot read the input or write the output: {error}") from None
            check()  # it may have been a long run

"""GeoTIFFs, and the other rasters that GDAL reads: one, or many as a stack."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrlattice.cli import masks
from xrlattice.cli.collection import Collection, Member, collect
from xrlattice.cli.dates import dates_in
from xrlattice.cli.products import Codes
from xrlattice.cli.source import Part, Reading, Source, is_large, opening
from xrlattice.core.exceptions import warn
from xrlattice.core.types import Array
from xrlattice.labelled.inputs.variables import decoded, stacked
from xrlattice.labelled.raster import geotiff
from xrlattice.labelled.raster.geotiff import Header

# A chunk holds a whole number of a GeoTIFF's tiles, and is about as large as a region.
_CHUNK_SIDE = 1024


class _File(NamedTuple):
    """A `_File` holds the decoded `data` of these `bands` of a file, and any mask band."""

    data: xr.DataArray
    bands: list[int]
    mask_name: Hashable | None
    codes: xr.DataArray | None


def _require_plain_text(path: Path) -> None:
    """Refuse an XYZ file that has a word among its numbers, or a byte-order mark.

    GDAL takes such a word for 0, or refuses the file and gives no reason.
    """
    if path.suffix.lower() != ".xyz":
        return
    with path.open("rb") as file:
        for number, line in enumerate(file, 1):
            word = re.search(rb"[a-df-z][a-z]*", line, re.IGNORECASE) if number > 1 else None
            if line.startswith(b"\xef\xbb\xbf"):
                raise ValueError(f"{path} begins with a byte-order mark. Save it as plain UTF-8.")
            if word and not line.startswith((b"#", b"/")):
                raise ValueError(
                    f"Line {number} of {path} has {word[0].decode()!r}, and an XYZ file holds only "
                    "numbers. Put a number such as -9999 in its place, and pass that as --nodata."
                )


def header_of(path: Path) -> Header:
    _require_plain_text(path)
    with opening(path):
        return geotiff.header_of(path)


def read(path: Path, *, lazy: bool) -> xr.DataArray:
    with opening(path):
        data = geotiff.read(path)
        chunks = dict(zip(data.dims[::-1], (_CHUNK_SIDE, _CHUNK_SIDE, 1), strict=False))
        return data.chunk(chunks) if lazy else data.load()


def _file(path: Path, header: Header, reading: Reading, *, lazy: bool) -> _File:
    """Read one file, and separate the bands to fill from any mask and alpha bands.

    `reading.mask` may be the name or the number of a band.
    """
    data, count = read(path, lazy=lazy), len(header.names)
    numbers = {str(k + 1): k for k in range(count)} | {n: k for k, n in enumerate(header.names)}
    name = masks.mask_among(numbers, reading) if count > 1 or reading.mask else None
    mask = None if name is None else numbers[str(name)]
    bands = [k for k in range(count) if k != mask and k not in header.alpha]
    if not bands:
        raise ValueError(f"{path} holds only a mask. Pass a file with bands to fill.")
    if header.has_palette:
        warn(
            f"{path} has a colour table, so it holds classes, but they are averaged as plain "
            "numbers. Fill the mask of each class instead."
        )
    to_fill = data if len(bands) == count else data[bands]
    if reading.nodata is not None:
        to_fill = to_fill.copy(deep=False)
        to_fill.attrs["missing_value"] = reading.nodata
    to_fill = decoded(to_fill, f"The file {path}")
    if len(bands) < count:
        to_fill.attrs.pop("long_name", None)
    return _File(to_fill, [k + 1 for k in bands], name, None if mask is None else data[mask])


def _masked(file: _File, reading: Reading) -> tuple[xr.DataArray, list[str]]:
    if file.codes is None:
        return file.data, []
    rule = masks.codes_of(file.mask_name, reading)
    note = f"The mask is the band {file.mask_name}, in which {rule}."
    return masks.masked(file.data, rule.is_clear(file.codes)), [note]


def open_one(path: Path, reading: Reading) -> Source:
    header = header_of(path)
    lazy = is_large(header.cells)
    file = _file(path, header, reading, lazy=lazy)
    (data, notes), names = _masked(file, reading), [header.names[k - 1] for k in file.bands]
    dates = dates_in(names, reading.dates) if data.dims[0] == "band" and len(names) > 1 else None
    if dates and len(set(dates)) == len(dates):
        data = data.assign_coords(time=("band", np.array(dates, "M8[ns]")))
        notes.append(f"The {len(dates)} dates are from the names of the bands.")
    dated = "time" in data.coords and data.dims[0] == "band"
    return Source(data, [Part(path, {}, file.bands)], lazy, dated, None, notes, header.files)


def _union(paths: Sequence[Path], rasters: Sequence[xr.DataArray]) -> list[dict[Hashable, slice]]:
    """Return the cells that each raster takes up in the least grid that holds them all."""
    starts = []
    for path, raster in zip(paths, rasters, strict=True):
        if isinstance(offset := geotiff.offset_between(rasters[0], raster), str):
            raise ValueError(
                f"{path} is not on the grid of {paths[0]}: {offset}. Choose files of one grid, as "
                "with --bands, or warp them to one first, as with gdalwarp."
            )
        starts.append(offset)
    corners = np.subtract(starts, np.min(starts, axis=0)).tolist()
    return [
        {
            dim: slice(start, start + placed.sizes[dim])
            for dim, start in zip("yx", corner, strict=True)
        }
        for placed, corner in zip(rasters, corners, strict=True)
    ]


def _padded(
    data: xr.DataArray, cells: dict[Hashable, slice], sizes: dict[str, int]
) -> xr.DataArray:
    widths = {dim: (cells[dim].start, size - cells[dim].stop) for dim, size in sizes.items()}
    if not any(map(any, widths.values())):
        return data
    steps = dict(zip("xy", data.rio.resolution(), strict=True))
    coords = {
        d: (d, data[d].values[0] + steps[d] * (np.arange(n) - cells[d].start), data[d].attrs)
        for d, n in sizes.items()
    }
    padded = data.drop_vars(["x", "y"]).pad(widths).assign_coords(coords)
    padded.encoding = data.encoding
    return padded.chunk(dict.fromkeys(sizes, _CHUNK_SIDE)) if data.chunks else padded


def _on_grid_of(codes: xr.DataArray, data: xr.DataArray, path: Path) -> xr.DataArray:
    """Put the codes of a mask file on the data's grid. They may be coarser, as Sentinel-2's are."""
    if codes.rio.crs != data.rio.crs:
        raise ValueError(
            f"The mask {path} has the CRS {codes.rio.crs}, and its bands {data.rio.crs}."
        )
    if geotiff.offset_between(data, codes) == (0, 0) and codes.shape[1:] == data.shape[1:]:
        return codes[0]
    resampled = codes[0]
    for dim, step in zip("xy", codes.rio.resolution(), strict=True):
        resampled = resampled.reindex(
            {dim: data[dim].values}, method="nearest", tolerance=abs(step) / 2 * 1.001
        )
    return resampled


def _mask_files(collection: Collection, headers: dict[Path, Header]) -> dict[Any, Path]:
    """Return the finest mask file of each date. If there are masks, every date must have one."""
    coarse_to_fine = sorted(collection.masks, key=lambda mask: headers[mask.path].cells)
    paths = {mask.time: mask.path for mask in coarse_to_fine}
    if paths and (bare := [m.path for m in collection.members if m.time not in paths]):
        raise ValueError(
            f"No {collection.mask_name} file has the date of {bare[0]}. Add it, leave that date "
            "out, or pass --mask none."
        )
    return paths


def _stacked(
    members: Sequence[Member], layers: Sequence[xr.DataArray]
) -> tuple[xr.DataArray, list[dict[Hashable, Any]]]:
    """Stack the layers over (time, band, y, x). Return the stack and each member's place in it."""
    bands = list(dict.fromkeys(member.band for member in members))
    if len(bands) == 1:
        if len(counts := {len(layer) for layer in layers}) > 1:
            raise ValueError(
                f"The files have {sorted(counts)} bands. Pass files that have as many."
            )
        return stacked(layers, "time", [m.time for m in members]), [
            {"time": k} for k in range(len(members))
        ]
    if many := [m.path for m, layer in zip(members, layers, strict=True) if len(layer) > 1]:
        raise ValueError(f"{many[0]} is named as one band, but holds several. Pass --bands none.")
    times = sorted({member.time for member in members})
    known = {
        (m.time, m.band): raster[0].drop_vars([raster.dims[0]])
        for m, raster in zip(members, layers, strict=True)
    }
    first = next(iter(known.values()))
    empty = first.copy(data=xr.full_like(first, np.nan).data)
    dates = [stacked([known.get((t, b), empty) for b in bands], "band", bands) for t in times]
    places: list[dict[Hashable, Any]] = [
        {"time": times.index(m.time), "band": [bands.index(m.band)]} for m in members
    ]
    return stacked(dates, "time", times), places


def _notes(collection: Collection, data: xr.DataArray) -> list[str]:
    notes = [f"The {data.sizes['time']} dates are from {collection.dated_by}."]
    if bands := [band for band in dict.fromkeys(m.band for m in collection.members) if band]:
        notes.append(f"The bands are {', '.join(bands)}.")
    if collection.skipped:
        notes.append(
            f"Left out are {len(collection.skipped)} other files, such as {collection.skipped[0]}."
        )
    return notes


class _MaskFiles:
    """`_MaskFiles` applies the mask file of each date.

    Each is read once for all the bands that have one extent.
    """

    def __init__(self, paths: Mapping[Any, Path], rule: Codes, *, lazy: bool) -> None:
        self._paths, self._rule, self._lazy = paths, rule, lazy
        self._clear: dict[Any, xr.DataArray] = {}

    def applied(self, layer: xr.DataArray, time: Any, covered: Array) -> xr.DataArray:
        """Return the layer with gaps where the mask of its date is not clear.

        The cells of the layer that the sensor `covered` are marked in that array, in place.
        """
        key, path = (time, layer.rio.bounds(), layer.shape[1:]), self._paths[time]
        if key not in self._clear:
            codes = _on_grid_of(read(path, lazy=self._lazy), layer, path)
            self._clear[key] = self._rule.is_clear(codes)
            covered |= self._rule.is_covered(codes).values
        return masks.masked(layer, self._clear[key])


def open_many(paths: Sequence[Path], reading: Reading) -> Source:
    headers = {path: header_of(path) for path in paths}
    tags = [headers[path].tags for path in paths]
    collection = collect(paths, tags, reading.mask, reading.bands, reading.dates)
    members, rule = collection.members, masks.codes_of(collection.mask_name, reading)
    lazy = is_large(sum(headers[member.path].cells for member in members))
    mask_files = (
        _MaskFiles(_mask_files(collection, headers), rule, lazy=lazy) if collection.masks else None
    )
    file_reading = dataclasses.replace(reading, mask="none") if collection.mask_name else reading
    files = [_file(m.path, headers[m.path], file_reading, lazy=lazy) for m in members]
    windows = _union([m.path for m in members], [file.data for file in files])
    sizes = {dim: max(window[dim].stop for window in windows) for dim in "yx"}

    layers, notes, covered = [], list[str](), np.zeros(tuple(sizes.values()), bool)
    for member, file, window in zip(members, files, windows, strict=True):
        (layer, notes), cells = _masked(file, file_reading), (window["y"], window["x"])
        if mask_files is None:
            covered[cells] = True
        else:
            layer = mask_files.applied(layer, member.time, covered[cells])
            notes = [f"The masks are the {collection.mask_name} files, in which {rule}."]
        layers.append(_padded(layer, window, sizes))

    data, places = _stacked(members, layers)
    pairs = zip(members, files, strict=True)
    names, *others = {tuple(headers[m.path].names[k - 1] for k in file.bands) for m, file in pairs}
    if not others and all(names) and len(set(names)) == len(names) > 1:
        data = data.assign_coords(band=list(names))
    parts = [
        Part(member.path, place | window, file.bands)
        for member, place, window, file in zip(members, places, windows, files, strict=True)
    ]
    ground = None if covered.all() else xr.DataArray(covered, dims=("y", "x"))
    every = [file for header in headers.values() for file in header.files]
    dated = data.sizes["time"] > 1
    return Source(data, parts, lazy, dated, ground, [*_notes(collection, data), *notes], every)

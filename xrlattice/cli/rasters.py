"""GeoTIFFs, and the other rasters that GDAL reads: one, or many as a stack."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.cli import encodings, masks, products, stacking
from xrlattice.cli.collection import Mask, collect
from xrlattice.cli.dates import dates_in
from xrlattice.cli.members import Member
from xrlattice.cli.names import band_number, part_in
from xrlattice.cli.source import CHUNK_SIDE, Part, Reading, Source, is_large, opening
from xrlattice.cli.stacking import Clouds, Image
from xrlattice.core.exceptions import warn
from xrlattice.labelled.inputs.variables import decoded
from xrlattice.labelled.raster import geotiff
from xrlattice.labelled.raster.geotiff import Header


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
        chunks = dict(zip(data.dims[::-1], (CHUNK_SIDE, CHUNK_SIDE, 1), strict=False))
        return data.chunk(chunks) if lazy else data.load()


def _mask_band(data: xr.DataArray, member: Member, header: Header, reading: Reading) -> Any:
    """Return the index of the band that masks the file's others and its `Clouds`, or two Nones.

    `reading.mask` may be the name or the number of a band.
    """
    count = len(header.names)
    numbers = {str(k + 1): k for k in range(count)} | {n: k for k, n in enumerate(header.names)}
    if member.number is not None or not (count > 1 or reading.mask):
        return None, None
    if found := masks.mask_among(numbers, reading):
        name, rule = str(found[0]), found[1]
        return numbers[name], Clouds(rule.restored(data[numbers[name]]), rule, f"the band {name}")
    suspects = [name for name in header.names if part_in(name, products.OTHER_MASKS)]
    if reading.mask is None and 0 < len(suspects) < count:
        raise masks.unknown(f"The band {suspects[0]} of {member}", suspects[0])
    return None, None


def _image(data: xr.DataArray, member: Member, header: Header, reading: Reading) -> Image:
    """Decode a member from the `data` of its file, apart from any mask and alpha bands."""
    (mask, clouds), count = _mask_band(data, member, header, reading), len(header.names)
    bands = [k for k in range(count) if k != mask and k not in header.alpha]
    bands = bands if member.number is None else [member.number]
    if not bands:
        raise ValueError(f"{member} holds only a mask. Pass a file with bands to fill.")
    if header.has_palette:
        warn(
            f"{member} has a colour table, so it holds classes, but they are averaged as plain "
            "numbers. Fill the mask of each class instead."
        )
    to_fill = (data if len(bands) == count else data[bands]).copy(deep=False)
    encoding = encodings.of_product(member)
    if reading.nodata is not None:
        to_fill.attrs["missing_value"] = reading.nodata
    elif member.known and encoding and not header.has_nodata and header.has_whole_numbers:
        to_fill.attrs["missing_value"] = member.known.product.nodata
    if data.attrs.get("scale_factor", 1) != 1 or data.attrs.get("add_offset", 0) != 0:
        encoding = encodings.PHYSICAL
    to_fill = decoded(to_fill, f"The file {member.path}")
    if len(bands) < count:
        to_fill.attrs.pop("long_name", None)
    return Image(member, to_fill, [k + 1 for k in bands], clouds, encoding)


def _members(path: Path, header: Header, reading: Reading) -> list[Member]:
    """Return the file as one member, or its bands as several if they are to be sorted by name."""
    place = {"footprint": header.bounds, "cell_size": header.cell_size}
    whole, names = Member.of_file(path, path.stem, tags=header.tags, **place), header.names
    if len(names) < 2 or not all(names) or whole.known_mask:
        return [whole]
    dates = dates_in(names, reading.dates, strict=False)
    if dates and 1 < len(set(dates)) < len(dates):
        return [Member.of_file(path, n, number=k, **place) for k, n in enumerate(names)]
    asked = [word for word in reading.bands if word != "none"]
    if not asked or any(part_in(path.stem, re.escape(word)) for word in asked):
        return [whole]
    return [
        Member.of_file(path, f"{path.stem}_{n}", tags=header.tags, number=k, **place)
        for k, n in enumerate(names)
    ]


def _open_one(member: Member, header: Header, reading: Reading) -> Source:
    lazy = is_large(header.cells)
    image = _image(read(member.path, lazy=lazy), member, header, reading)
    names, notes = [header.names[k - 1] for k in image.bands], []
    if image.clouds is not None:
        image.clouds.rule.require_own(image.clouds.codes, image.clouds.title)
        notes.append(f"The mask is {image.clouds.title}, in which {image.clouds.rule}.")
    layers, about = encodings.in_one_encoding(
        {member: stacking.masked(image)}, {member: image.encoding}, reading
    )
    data, notes = layers[member], about * bool(member.known) + notes
    dates = dates_in(names, reading.dates) if data.dims[0] == "band" and len(names) > 1 else None
    if dates and len(set(dates)) == len(dates):
        data = data.assign_coords(time=("band", np.array(dates, "M8[ns]")))
        notes.append(f"The {len(dates)} dates are from the names of the bands.")
    dated = "time" in data.coords and data.dims[0] == "band"
    parts = [Part(member.path, {}, image.bands)]
    return Source(data, parts, lazy, dated, None, notes, header.files)


def _on_grid_of(codes: xr.DataArray, data: xr.DataArray, mask: Member) -> xr.DataArray:
    """Put the codes of a mask file on the data's grid. They may be coarser, as Sentinel-2's are."""
    if codes.rio.crs != data.rio.crs:
        raise ValueError(
            f"The mask {mask} has the CRS {codes.rio.crs}, and its bands {data.rio.crs}."
        )
    if geotiff.offset_between(data, codes) == (0, 0) and codes.shape == data.shape[1:]:
        return codes
    for dim, step in zip("xy", codes.rio.resolution(), strict=True):
        codes = codes.reindex(
            {dim: data[dim].values}, method="nearest", tolerance=abs(step) / 2 * 1.001
        )
    return codes


def _clouds(mask: Mask, file: xr.DataArray, data: xr.DataArray) -> Clouds:
    number = mask.member.number
    codes = mask.codes.of_file(file if number is None else file[[number]])
    title = f"the {mask.name} {'files' if number is None else 'bands'}"
    return Clouds(_on_grid_of(codes, data, mask.member), mask.codes, title)


def _band_names(images: Sequence[Image], headers: Mapping[Path, Header]) -> list[str]:
    """Return the names of the bands of files that hold several, or none if they have no such."""
    names = {i.member: [headers[i.member.path].names[k - 1] for k in i.bands] for i in images}
    common = {
        tuple(map(m.known.common_name, own)): m
        for m, own in names.items()
        if m.known and len(own) > 1 and all(map(band_number, own))
    }
    if len(common) > 1:
        (one, first), (other, second), *_ = common.items()
        raise ValueError(
            f"{first} has the bands {one}, and {second} has {other}. Choose those that both have, "
            "as in --bands red,nir."
        )
    own, *others = set(map(tuple, names.values()))
    return list(own) if not others and all(own) and len(set(own)) == len(own) > 1 else []


def open_rasters(paths: Sequence[Path], reading: Reading) -> Source:
    headers = {path: header_of(path) for path in paths}
    members = [member for path in paths for member in _members(path, headers[path], reading)]
    if len(members) == 1 and list(reading.bands) in ([], ["none"]):
        return _open_one(members[0], headers[paths[0]], reading)
    collection = collect(members, reading)
    lazy = is_large(sum(headers[path].cells for path in {m.path for m in collection.members}))
    used = [*collection.members, *(mask.member for mask in collection.masks.values())]
    files = {path: read(path, lazy=lazy) for path in dict.fromkeys(m.path for m in used)}
    of_files = dataclasses.replace(reading, mask="none") if collection.masks else reading
    images, placed = [], dict[Any, Clouds]()
    for member in collection.members:
        image = _image(files[member.path], member, headers[member.path], of_files)
        if mask := collection.masks.get(member):
            key = mask.member, member.footprint, member.cell_size
            if key not in placed:
                placed[key] = _clouds(mask, files[mask.member.path], image.data)
            image = image._replace(clouds=placed[key])
        images.append(image)
    names, source = _band_names(images, headers), stacking.stack_of(images, reading, lazy=lazy)
    return dataclasses.replace(
        source,
        data=source.data.assign_coords(band=names) if names else source.data,
        notes=[*collection.notes, *source.notes],
        files=[file for header in headers.values() for file in header.files],
    )

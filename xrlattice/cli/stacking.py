"""Mask the images of a collection, join the scenes of each overpass, and stack the dates."""

from __future__ import annotations

import collections
import functools
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrlattice.cli import encodings, masks, products
from xrlattice.cli.codes import Codes
from xrlattice.cli.members import Member
from xrlattice.cli.products import Encoding
from xrlattice.cli.source import CHUNK_SIDE, Part, Reading, Source
from xrlattice.labelled.inputs.variables import stacked
from xrlattice.labelled.raster import geotiff


class Clouds(NamedTuple):
    """`Clouds` holds the `codes` of a mask on its image's grid, their `rule`, and what they are."""

    codes: xr.DataArray
    rule: Codes
    title: str


class Image(NamedTuple):
    """An `Image` holds a member's decoded `data`, which are these `bands` of its file."""

    member: Member
    data: xr.DataArray
    bands: Sequence[int]
    clouds: Clouds | None
    encoding: Encoding | None


def _union(paths: Sequence[Member], rasters: Sequence[xr.DataArray]) -> list[dict[Hashable, slice]]:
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
    return padded.chunk(dict.fromkeys(sizes, CHUNK_SIDE)) if data.chunks else padded


def _mosaic(first: xr.DataArray, second: xr.DataArray) -> xr.DataArray:
    return first.copy(data=first.variable.fillna(second.variable).data)


def _stacked(
    layers: Mapping[Member, xr.DataArray], dates: Mapping[Member, int]
) -> tuple[xr.DataArray, dict[Member, dict[Hashable, Any]]]:
    """Stack the layers over (time, band, y, x). Return the stack and each member's place in it."""
    bands, scenes = list(dict.fromkeys(m.band for m in layers)), collections.defaultdict(list)
    if len(bands) == 1 and len(counts := {len(layer) for layer in layers.values()}) > 1:
        raise ValueError(f"The files have {sorted(counts)} bands. Pass files that have as many.")
    for member, layer in layers.items():
        if len(bands) > 1 and len(layer) > 1:
            raise ValueError(
                f"{member} is named as one band, but holds several. Pass --bands none."
            )
        one = layer if len(bands) == 1 else layer[0].drop_vars([layer.dims[0]])
        scenes[dates[member], member.band].append(one)
    known = {key: functools.reduce(_mosaic, own) for key, own in scenes.items()}
    times = dict(sorted({date: member.time for member, date in dates.items()}.items()))
    first = next(iter(known.values()))
    empty = first.copy(data=xr.full_like(first, np.nan).data)
    images = [[known.get((date, band), empty) for band in bands] for date in times]
    joined = [own[0] if len(bands) == 1 else stacked(own, "band", bands) for own in images]
    places: dict[Member, dict[Hashable, Any]] = {
        m: {"time": dates[m]} | ({"band": [bands.index(m.band)]} if len(bands) > 1 else {})
        for m in layers
    }
    return stacked(joined, "time", list(times.values())), places


def _parts(images: Sequence[Image], places: Mapping[Member, dict[Hashable, Any]]) -> list[Part]:
    """Return a part for each file. One whose bands are members picks them from the stack."""
    of_files: dict[Path, list[Image]] = collections.defaultdict(list)
    for image in images:
        of_files[image.member.path].append(image)
    parts = []
    for path, own in of_files.items():
        cells = places[own[0].member]
        if len(own) > 1:
            cells = (
                {"band": 0}
                | cells
                | {
                    dim: xr.Variable(
                        "layer", np.ravel([places[image.member][dim] for image in own])
                    )
                    for dim in cells.keys() & {"time", "band"}
                }
            )
        parts.append(Part(path, cells, [number for image in own for number in image.bands]))
    return parts


def _ground(
    images: Sequence[Image], windows: Sequence[Mapping[Hashable, slice]], shape: tuple[int, ...]
) -> tuple[xr.DataArray | None, list[str]]:
    """Return where some date has ground, with notes on the masks. Each of those is read once."""
    covered, read = np.zeros(shape, bool), set()
    counts: dict[Any, Any] = collections.defaultdict(lambda: np.zeros(2))
    for image, window in zip(images, windows, strict=True):
        cells = window["y"], window["x"]
        if image.clouds is None:
            covered[cells] = True
        elif id(image.clouds) not in read:
            read.add(id(image.clouds))
            codes, rule = image.clouds.codes.compute(), image.clouds.rule
            rule.require_own(codes, f"of {image.member}")
            covered[cells] |= (seen := rule.is_covered(codes).values)
            counts[image.member.time] += rule.is_clear(codes).sum().item(), seen.sum()
    kinds = dict.fromkeys(f"{c.title}, in which {c.rule}" for i in images if (c := i.clouds))
    notes = [f"The masks are {'; and '.join(kinds)}."] if kinds else []
    if times := sorted(counts):
        shares = [1 - counts[time][0] / max(counts[time][1], 1) for time in times]
        notes.append(masks.masked_shares(times, shares))
    landsat = products.LANDSAT.masks["QA_PIXEL"].fill
    striped = any(
        "7" in image.member.known.sensor
        if image.member.known
        else image.clouds.rule.fill == landsat
        for image in images
        if image.clouds
    )
    ground, about = masks.ground_to_fill(covered, striped=striped)
    return None if ground is None else xr.DataArray(ground, dims=("y", "x")), notes + about


def masked(image: Image) -> xr.DataArray:
    """Return the image with gaps where its mask is not clear."""
    if image.clouds is None:
        return image.data
    return masks.masked(image.data, image.clouds.rule.is_clear(image.clouds.codes))


def stack_of(images: Sequence[Image], reading: Reading, *, lazy: bool) -> Source:
    """Return the images as one stack. Where scenes overlap, the first that is clear counts."""
    members = [image.member for image in images]
    windows = _union(members, [image.data for image in images])
    sizes = {dim: max(window[dim].stop for window in windows) for dim in "yx"}
    ground, about_masks = _ground(images, windows, tuple(sizes.values()))
    layers, notes = encodings.in_one_encoding(
        {i.member: masked(i) for i in images}, {i.member: i.encoding for i in images}, reading
    )
    of_members = dict(zip(members, windows, strict=True))
    times = {time: k for k, time in enumerate(sorted({member.time for member in members}))}
    dates = {member: times[member.time] for member in members}
    if list(reading.bands) == ["none"]:
        dates = {member: k for k, member in enumerate(members)}
    data, places = _stacked({m: _padded(layers[m], of_members[m], sizes) for m in members}, dates)
    if len({(dates[member], member.band) for member in members}) < len(members):
        notes.append("Neighbouring scenes of one overpass are mosaicked.")
    parts = _parts(images, {member: places[member] | of_members[member] for member in members})
    return Source(data, parts, lazy, data.sizes["time"] > 1, ground, notes + about_masks)

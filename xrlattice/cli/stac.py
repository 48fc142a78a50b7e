"""A STAC item collection as the input, read through odc-stac with each item's own encoding."""

from __future__ import annotations

import collections
import dataclasses
import datetime
import importlib.util
import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrlattice.cli import encodings, stacking
from xrlattice.cli.collection import collect
from xrlattice.cli.members import Member
from xrlattice.cli.names import band_number, recognise
from xrlattice.cli.products import SENTINEL_2, Encoding
from xrlattice.cli.source import CHUNK_SIDE, Reading, Source, is_large
from xrlattice.cli.stacking import Clouds, Image
from xrlattice.labelled.raster import geotiff

# So many cells around the zones are read too. Farther ground hardly helps to fill them.
_MARGIN = 96
_NO_BANDS = {"thumbnail", "overview", "visual", "metadata"}


class _Asset(NamedTuple):
    """An `_Asset` is the raster under this `key` of an `item`, with what is said of its `bands`."""

    item: Any
    key: str
    bands: list[dict[str, Any]]
    geobox: Any


def _items(path: Path) -> list[Any]:
    import pystac

    try:
        tree = json.loads(path.read_text("utf-8-sig"))
        features = tree if isinstance(tree, list) else tree.get("features", [tree])
        items = [pystac.Item.from_dict(feature) for feature in features]
    except (ValueError, KeyError, AttributeError, pystac.STACError, pystac.STACTypeError) as error:
        reason = str(error).split("{")[0].strip()[:200]
        raise ValueError(f"{path} is no STAC item or item collection: {reason}") from error
    for asset in (asset for item in items for asset in item.assets.values()):
        if not pystac.utils.is_absolute_href(asset.href):
            beside = path.parent / asset.href
            asset.href = os.path.abspath(beside if beside.exists() else asset.href)
    return items


def _described_bands(fields: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return what STAC 1.0 or 1.1 says of each band of an asset, without the keys' prefixes."""
    lists = [fields.get(key) or [] for key in ("eo:bands", "raster:bands", "bands")]
    merged = [dict(fields) for _ in range(max(1, *map(len, lists)))]
    for described in lists:
        for band, own in zip(merged, described, strict=False):
            band |= own
    return [{key.rpartition(":")[2]: value for key, value in band.items()} for band in merged]


def _geobox(item: Any, key: str) -> Any:
    import odc.stac
    import rasterio
    from odc.geo.geobox import GeoBox

    if stated := getattr(odc.stac.parse_item(item).bands.get((key, 1)), "geobox", None):
        return stated
    with rasterio.open(item.assets[key].href) as file:
        return GeoBox.from_rio(file)


def _assets(item: Any) -> Iterator[tuple[Member, _Asset]]:
    time = item.datetime or item.common_metadata.start_datetime
    time = time.astimezone(datetime.UTC).replace(tzinfo=None) if time.tzinfo else time
    for key, asset in item.assets.items():
        file = Path(asset.href.partition("?")[0])
        is_raster = file.suffix.lower() in (".tif", ".tiff", ".jp2") or "tiff" in str(
            asset.media_type
        )
        if not is_raster or (key.endswith("-jp2") and key[:-4] in item.assets):
            continue
        number = None if band_number(key) else band_number(file.stem)
        name = f"{item.id}_{key}" + (f"_{number[0]}" if number else "")
        known, bands = recognise(name), _described_bands(asset.extra_fields)
        if known is None and (known := recognise(file.stem)):
            known = known._replace(layer=f"{key}_{known.layer}", scene="")
        aliases = [bands[0].get(field) for field in ("name", "common_name")] * (len(bands) == 1)
        labels = (key, *filter(None, aliases))
        path = Path(f"{item.id}_{key}.tif".replace("/", "_"))
        member = Member(path, name, known, item.id, 0, labels=labels, time=time, scene=item.id)
        if member.known_mask or not _NO_BANDS & set(asset.roles or ()):
            geobox = _geobox(item, key)
            size = float(f"{abs(geobox.resolution.x):.4g}")
            yield dataclasses.replace(member, cell_size=size), _Asset(item, key, bands, geobox)


def _grid(geoboxes: Sequence[Any], around: Any) -> Any:
    """Return the finest grid in the commonest CRS that holds the scenes, near any geometries."""
    from odc.geo.geom import BoundingBox, bbox_union

    crs = collections.Counter(box.crs for box in geoboxes).most_common(1)[0][0]
    finest = min((box for box in geoboxes if box.crs == crs), key=lambda b: abs(b.resolution.x))
    extent = bbox_union(box.extent.to_crs(crs).boundingbox for box in set(geoboxes))
    if around is not None:
        moved = around if around.crs is None else around.to_crs(crs.to_wkt())
        west, south, east, north = moved.total_bounds
        near = BoundingBox(west, south, east, north, crs).buffered(
            _MARGIN * abs(finest.resolution.x)
        )
        extent &= near
        if extent.span_x <= 0 or extent.span_y <= 0:
            raise ValueError("No item covers any of the geometries. Check them, and their CRS.")
    return finest.enclosing(extent)


def _loaded(asset: _Asset, grid: Any, *, lazy: bool) -> xr.DataArray:
    """Return an asset's stored values on the grid, over (band, y, x) and with NaN for nodata."""
    import odc.stac

    geotiff.register_rio()
    count = len(asset.bands)
    names = [asset.key] if count == 1 else [f"{asset.key}.{k + 1}" for k in range(count)]
    chunks: Any = dict.fromkeys("xy", CHUNK_SIDE) if lazy else None
    found = odc.stac.load(
        [asset.item], names, geobox=grid, chunks=chunks, dtype="float32", nodata=math.nan
    )
    values = xr.Variable.concat([found[name].variable[0] for name in names], "band").data
    y, x = (axis.values for axis in grid.coordinates.values())
    data = xr.DataArray(values, {"band": np.arange(1, count + 1), "y": y, "x": x})
    return data.rio.write_crs(grid.crs.to_wkt()).rio.write_transform(grid.transform)


def _encoding(member: Member, asset: _Asset) -> Encoding:
    band, properties = asset.bands[0], asset.item.properties
    own = member.known and member.known.encoding(member.name)
    if "scale" in band or "offset" in band:
        own = Encoding(band.get("scale", 1.0), band.get("offset", 0.0))
    if own and member.known and member.known.product is SENTINEL_2 and own.scale == 1e-4:
        # Earth Search states the offset even where it has taken it off, and its flag can be wrong.
        applied = properties.get("earthsearch:boa_offset_applied")
        baseline = properties.get("s2:processing_baseline", properties.get("processing:version"))
        if applied is not None and own.offset:
            return own._replace(offset=0.0 if applied else math.nan)
        if math.isnan(own.offset) and baseline:
            return own._replace(offset=-own.scale * encodings.added_by_baseline(str(baseline)))
    return own or encodings.PHYSICAL


def open_items(paths: Sequence[Path], reading: Reading) -> Source:
    """Open STAC items as a stack of physical values, on one grid."""
    if importlib.util.find_spec("odc") is None or importlib.util.find_spec("odc.stac") is None:
        raise ImportError("STAC items need odc-stac. Run: pip install 'xrlattice[stac]'")
    pairs = [pair for path in paths for item in _items(path) for pair in _assets(item)]
    if not pairs:
        raise ValueError(f"{paths[0]} has no item with a GeoTIFF or JPEG 2000 among its assets.")
    assets = {member.path: asset for member, asset in pairs}
    collection = collect(list({m.path: m for m, _ in pairs}.values()), reading)
    if reading.mask not in (None, "none") and not collection.masks:
        raise ValueError(f"--mask {reading.mask} is no asset of the items.")
    grid = _grid([assets[member.path].geobox for member in collection.members], reading.around)
    lazy = is_large(len(collection.members) * grid.width * grid.height)
    clouds = {
        mask: Clouds(
            mask.codes.of_file(_loaded(assets[mask.member.path], grid, lazy=lazy)),
            mask.codes,
            f"the assets {mask.name}",
        )
        for mask in set(collection.masks.values())
    }
    images = []
    for member in collection.members:
        asset, mask = assets[member.path], collection.masks.get(member)
        data = _loaded(asset, grid, lazy=lazy)
        if reading.nodata is not None:
            data = data.where(data != reading.nodata)
        images.append(Image(member, data, (), mask and clouds[mask], _encoding(member, asset)))
    source = stacking.stack_of(images, dataclasses.replace(reading, physical=True), lazy=lazy)
    files = [Path(asset.item.assets[asset.key].href) for asset in assets.values()]
    notes = [note.replace("other files", "other assets") for note in collection.notes]
    return dataclasses.replace(source, notes=[*notes, *source.notes], files=files)

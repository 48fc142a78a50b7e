"""`zones=`: a raster of labels, a (zone, y, x) array of fractions, or geometries."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from xrlattice.core.exceptions import warn
from xrlattice.core.types import Array
from xrlattice.labelled.inputs import points_and_lines, polygons
from xrlattice.labelled.inputs.geometries import are_geometries, read_geometries
from xrlattice.labelled.raster import label
from xrlattice.labelled.raster.decode import Meaning
from xrlattice.labelled.raster.read import Layer, Raster
from xrlattice.models.observations.frame import ZONES
from xrlattice.tiling import dask_graphs
from xrlattice.tiling.run import Layers
from xrlattice.tiling.spans import Span

# Rounding can leave a fraction this far above 1.
_ROUNDING = 1e-4
_NO_CRS = (
    "The raster has no CRS: open a NetCDF file with decode_coords='all', or call .rio.write_crs()."
)


class Zones(Protocol):
    @property
    def count(self) -> int: ...

    def in_window(self, window: Sequence[Span], layers: Layers) -> tuple[Array, Array, Array]:
        """Return the zone, the cell and the fraction for each pair of a zone and a cell it covers.

        A cell is a flat index into the stored window, which may run past the ends of a dim that
        wraps.
        """


class Zoning(NamedTuple):
    """A `Zoning` holds the zones' `coords`, their `cover` of the cells, and any `layers` it reads.

    `boxes` gives their first and last stored cells, over (zone, dim, 2). Lines cover cells by their
    `lengths`, and not by fractions.
    """

    coords: dict[Hashable, Any]
    boxes: Callable[[], Array]
    cover: Zones
    layers: Mapping[str, Layer] = {}
    lengths: bool = False


def _on_lattice(layer: Layer, raster: Raster) -> Any:
    """Return the decoded values of a layer that is the same in every slice."""
    return layer.decoded(checked=True).data[*[0] * len(raster.stack_dims), ...]


def _boxes(slices: Sequence[Sequence[slice] | None], ndim: int) -> Array:
    ends = [[(part.start, part.stop - 1) for part in box] for box in slices if box is not None]
    return np.reshape(ends, (-1, ndim, 2))


@dataclasses.dataclass(frozen=True)
class _Labels:
    """These zones are the cells that share a value in the layer of zones.

    The `labels` are sorted.
    """

    labels: Array

    @property
    def count(self) -> int:
        return len(self.labels)

    def in_window(self, window: Sequence[Span], layers: Layers) -> tuple[Array, Array, Array]:
        values = layers[ZONES].ravel()
        cells = np.flatnonzero(~np.isnan(values))
        return np.searchsorted(self.labels, values[cells]), cells, np.ones(len(cells))


def _read_labels(raster: Raster, zones: Any) -> Zoning:
    layer = raster.align(zones, "zones=", Meaning.labels)
    if layer.stored.size != raster.n_cells:
        raise ValueError(
            "zones= must be one raster of labels on the lattice dims. Select one slice of it."
        )
    values = _on_lattice(layer, raster)
    lazy, labels = dask_graphs.is_lazy(values), values
    if lazy:
        labels = dask_graphs.over_chunks(values, np.unique, np.concatenate).compute()
    labels = np.unique(labels[np.isfinite(labels)])
    if not len(labels):
        raise ValueError("zones= has no labels: every cell is missing. Check its nodata value.")
    if np.abs(labels).max() >= 2**53:
        raise ValueError(
            f"The zone label {labels.max():.0f} is too large: the limit is 2**53. Renumber the "
            "zones."
        )
    whole = np.array_equal(labels, np.round(labels))
    if not whole and labels.min() >= 0 and labels.max() <= 1 + _ROUNDING:
        raise ValueError(
            f"zones= has {len(labels):,} values between 0 and 1, which look like fractions, but "
            "one raster must hold labels. For one zone's cover, pass zones.expand_dims('zone')."
        )

    def boxes() -> Array:
        if lazy:  # not worth another pass, so any zone may span the raster
            return _boxes([[slice(0, n) for n in values.shape]], values.ndim)
        numbers = np.where(np.isnan(values), 0, np.searchsorted(labels, values) + 1)
        return _boxes(scipy.ndimage.find_objects(numbers), values.ndim)

    coords: dict[Hashable, Any] = {"zone": labels.astype(np.int64 if whole else float)}
    return Zoning(coords, boxes, _Labels(labels), {ZONES: layer})


@dataclasses.dataclass(frozen=True)
class _Fractions:
    """These zones cover cells by fractions, of which only the entries that are not 0 are held.

    Each entry has its zone in `zones`, its position along each dim in `cells`, and its fraction in
    `values`.
    """

    count: int
    shape: tuple[int, ...]
    zones: Array
    cells: Array
    values: Array

    def in_window(self, window: Sequence[Span], layers: Layers) -> tuple[Array, Array, Array]:
        entries, flat = np.arange(len(self.zones)), np.zeros(len(self.zones), int)
        for cells, (start, stop), size in zip(self.cells, window, self.shape, strict=True):
            # A window that wraps may hold a cell twice.
            turns = np.arange(start // size, -(-stop // size))
            places = cells[entries] + size * turns[:, None] - start
            turn, kept = np.nonzero((places >= 0) & (places < stop - start))
            entries, flat = entries[kept], flat[kept] * (stop - start) + places[turn, kept]
        return self.zones[entries], flat, self.values[entries]


def _read_fractions(raster: Raster, zones: xr.DataArray, dim: Hashable) -> Zoning:
    cells, values, boxes, ndim = [], [], [], len(raster.grid.shape)
    for k in range(zones.sizes[dim]):
        layer = raster.align(zones.isel({dim: k}, drop=True), "zones=", Meaning.mask)
        if layer.stored.size != raster.n_cells:
            raise ValueError(
                f"zones= has the dims {zones.dims}, and may have only one besides the lattice's. "
                "Select one slice of it."
            )
        fractions = np.nan_to_num(np.asarray(_on_lattice(layer, raster)))
        if fractions.min() < 0 or fractions.max() > 1 + _ROUNDING:
            raise ValueError(
                f"Zone {k} of zones= runs from {fractions.min():g} to {fractions.max():g}, but a "
                "(zone, y, x) array holds booleans or fractions from 0 to 1. Pass weights as "
                "weights=."
            )
        cells.append(np.array(np.nonzero(fractions), np.int32))
        values.append(fractions[fractions > 0])
        boxes += scipy.ndimage.find_objects((fractions > 0).astype(np.int8))
    numbers = np.repeat(np.arange(len(values), dtype=np.int32), list(map(len, values)))
    cover = _Fractions(len(values), raster.grid.shape, numbers, np.hstack(cells), np.hstack(values))
    kept = label.coords_without(zones, [d for d in zones.dims if d != dim], mapped=False)
    coords = {
        "zone" if name == dim else name: ("zone", coord.values, coord.attrs)
        for name, coord in kept.items()
        if coord.dims == (dim,) and name not in raster.source.coords
    }
    return Zoning({"zone": np.arange(cover.count)} | coords, lambda: _boxes(boxes, ndim), cover)


@dataclasses.dataclass(frozen=True)
class _Mixed:
    """This cover joins those of the points, the lines and the polygons among the same zones."""

    count: int
    kinds: Sequence[Zones]

    def in_window(self, window: Sequence[Span], layers: Layers) -> tuple[Array, Array, Array]:
        covers = (kind.in_window(window, layers) for kind in self.kinds)
        zones, cells, fractions = map(np.concatenate, zip(*covers, strict=True))
        return zones, cells, fractions


def _read_geometries(raster: Raster, zones: Any) -> Zoning:
    points, lines, areas, crs, place = read_geometries(raster, zones)
    entries = [
        points_and_lines.of_points(raster, place, points, crs),
        points_and_lines.of_lines(raster, place, lines, crs),
    ]
    kinds: list[Zones] = [
        _Fractions(len(zones), raster.grid.shape, *of_kind) for of_kind in entries
    ]
    boxes = np.zeros((0, 2, 2))
    if any(areas):
        kinds.append(cover := polygons.cover_of(raster, place, areas, crs))
        boxes = cover.boxes
    if not len(boxes) and not any(len(of_kind.zones) for of_kind in entries):
        placed = place.crs is not None or place.in_degrees
        warn(
            f"None of the {len(zones):,} zones meets the raster, so all are NaN. "
            + ("Check that both have the right CRS." if placed else _NO_CRS)
        )
    coords: dict[Hashable, Any] = {"zone": zones.index.to_numpy()}
    if isinstance(zones.index, pd.MultiIndex):
        coords = dict(xr.Coordinates.from_pandas_multiindex(zones.index, "zone"))
    return Zoning(coords, lambda: boxes, _Mixed(len(zones), kinds), {}, any(lines))


def read_zones(raster: Raster, zones: Any) -> Zoning:
    if "zone" in raster.source.dims:
        raise ValueError("With zones=, the data must have no dim 'zone'. Rename that dim.")
    if isinstance(zones, str | os.PathLike):
        raise TypeError(f"zones={zones!r} is a path. Read it first, as with geopandas.read_file().")
    if are_geometries(zones):
        return _read_geometries(raster, zones)
    if any(hasattr(item, "geom_type") for item in (zones if isinstance(zones, list) else [zones])):
        raise TypeError(
            "zones= has bare shapes. Pass them as geopandas.GeoSeries(shapes, crs=...)."
        )
    lattice = [dim for dim in raster.source.dims if dim in raster.grid.dims]
    if not isinstance(zones, xr.DataArray) and np.ndim(zones) == len(lattice) + 1:
        zones = (
            zones
            if np.shape(zones) == raster.source.shape and len(zones) == 1
            else xr.DataArray(zones, dims=["zone", *lattice])
        )
    if isinstance(zones, xr.DataArray) and set(lattice) <= set(zones.dims):
        for dim, size in zones.sizes.items():
            # A dim of one that is not named as zones are is only the band of a raster of labels.
            if dim not in raster.source.dims and (size != 1 or dim in ("zone", "region")):
                if not size:
                    raise ValueError(f"zones= is empty along {dim!r}. Pass one zone or more.")
                return _read_fractions(raster, zones, dim)
    return _read_labels(raster, zones)

"""The cloud mask of an input, and the area that is to be filled."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.cli import products
from xrlattice.cli.products import Codes
from xrlattice.cli.source import Reading
from xrlattice.labelled.inputs import polygons
from xrlattice.labelled.inputs.geometries import read_geometries
from xrlattice.labelled.raster.decode import Meaning
from xrlattice.labelled.raster.read import read_raster


def mask_among(names: Iterable[Hashable], reading: Reading) -> Hashable | None:
    """Return the name of the variable or band that is the mask, or None if none is."""
    names, known = list(names), {name.lower() for name in products.MASKS}
    if reading.mask == "none":
        return None
    if reading.mask is not None:
        if reading.mask not in names:
            raise ValueError(
                f"--mask {reading.mask} is no variable, band or part of the file names."
            )
        return reading.mask
    candidates = [name for name in names if str(name).lower() in known]
    if len(candidates) > 1:
        raise ValueError(f"The input has the masks {candidates}. Choose one with --mask.")
    if not candidates and (reading.clear or reading.cloud_bits):
        raise ValueError("--clear and --cloud-bits say how to read a mask. Name it with --mask.")
    return candidates[0] if candidates else None


def codes_of(name: Hashable, reading: Reading) -> Codes:
    if reading.clear and reading.cloud_bits:
        raise ValueError("--clear and --cloud-bits are two ways to read the mask. Pass only one.")
    known = {key.lower(): codes for key, codes in products.MASKS.items()}
    codes = known.get(str(name).lower(), Codes())
    if reading.clear or reading.cloud_bits:
        return Codes(tuple(reading.clear), tuple(reading.cloud_bits), codes.fill)
    return codes


def masked(data: xr.DataArray, clear: xr.DataArray) -> xr.DataArray:
    """Return decoded data with gaps wherever it is not `clear`."""
    return data.copy(data=data.variable.where(clear.variable).transpose(*data.dims).data)


def both(area: xr.DataArray, covered: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """Return where two masks on the grid of `like` both hold, however each is flipped."""
    raster = read_raster(like, boundary="plane")
    first, second = (raster.align(mask, "--where", Meaning.mask).stored for mask in (area, covered))
    return xr.DataArray(first & second)


def ever_covered(codes: xr.DataArray, rule: Codes, lattice: Sequence[Hashable]) -> xr.DataArray:
    """Return where some date has ground. The rest is the collar of the scenes, which is no gap."""
    return rule.is_covered(codes).any([dim for dim in codes.dims if dim not in lattice]).compute()


def inside_polygons(zones: Any, like: xr.DataArray) -> xr.DataArray:
    """Return a mask of the cells of `like` whose centres lie inside the polygons."""
    import rasterio.features
    import shapely
    from affine import Affine

    raster = read_raster(like, boundary="plane")
    geometries, inside = read_geometries(raster, zones), np.zeros(raster.grid.shape, np.uint8)
    if wkbs := polygons.cover_of(
        raster, geometries.place, geometries.polygons, geometries.crs
    ).wkbs:
        shapes = shapely.from_wkb(list(wkbs))
        rasterio.features.rasterize(shapes, out=inside, transform=Affine.scale(1, -1))
    if not inside.any():
        raise ValueError(
            "No polygon of --where holds a cell of the input. Check that it has polygons, and that "
            "both have the right CRS."
        )
    return xr.DataArray(inside > 0, dims=raster.grid.dims)

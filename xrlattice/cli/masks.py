"""The cloud mask of an input, and the area that is to be filled."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy
import xarray as xr

from xrlattice.cli import products
from xrlattice.cli.codes import Codes
from xrlattice.cli.names import part_in
from xrlattice.cli.source import Reading
from xrlattice.core.types import Array
from xrlattice.labelled.inputs import polygons
from xrlattice.labelled.inputs.geometries import read_geometries
from xrlattice.labelled.raster.decode import Meaning
from xrlattice.labelled.raster.read import read_raster

T = TypeVar("T")

# More dates than this would fill the screen.
_MOST_LISTED = 80
# The stripes of Landsat 7 are up to 14 cells wide, or 28 in its panchromatic band.
_STRIPE = 31


def kind_of_mask(name: Hashable) -> str | None:
    """Return the pattern of the known mask that a variable or band of this name is."""
    text = str(name)
    found = (p for p in products.MASKS if (m := part_in(text, p)) and m.end() == len(text))
    return next(found, None)


def unknown(what: object, word: str) -> ValueError:
    return ValueError(
        f"{what} looks like a mask, but its codes are not known. Pass --mask {word} if 0 is clear, "
        "with --clear or --cloud-bits if not, or --mask none to do without it."
    )


def of_best_kind(candidates: Mapping[T, Hashable]) -> list[T]:
    """Of candidates with the names of their masks, return those of the kind that a product prefers.

    Masks of several products are refused.
    """
    names = sorted({str(name) for name in candidates.values()})
    if len({name.lower() for name in names}) < 2:
        return list(candidates)
    for product in products.PRODUCTS:
        ranks = {n: k for k, p in enumerate(product.masks) for n in names if part_in(n, p)}
        if len(ranks) == len(names):
            best = min(ranks.values())
            return [key for key, name in candidates.items() if ranks[str(name)] == best]
    raise ValueError(f"The input has the masks {' and '.join(names)}. Choose one with --mask.")


def as_asked(codes: Codes, reading: Reading) -> Codes:
    """Return a mask's codes, or those that the flags put in their place."""
    if reading.clear and reading.cloud_bits:
        raise ValueError("--clear and --cloud-bits are two ways to read the mask. Pass only one.")
    if reading.clear or reading.cloud_bits:
        own = {"clear": tuple(reading.clear), "cloud_bits": tuple(reading.cloud_bits)}
        return codes._replace(rival_classes=(), **own)  # type: ignore[arg-type]
    return codes


def mask_among(
    names: Iterable[Hashable], reading: Reading, of: Hashable = ""
) -> tuple[Hashable, Codes] | None:
    """Return any variable or band that is the mask `of` a raster, with its codes."""
    names = list(names)
    known = {name: products.MASKS[kind] for name in names if (kind := kind_of_mask(name))}
    if reading.mask == "none":
        return None
    if reading.mask is not None:
        if reading.mask not in names:
            raise ValueError(
                f"--mask {reading.mask} is no variable, band or part of the file names."
            )
        return reading.mask, as_asked(known.get(reading.mask, Codes()), reading)
    if not known and (reading.clear or reading.cloud_bits):
        raise ValueError("--clear and --cloud-bits say how to read a mask. Name it with --mask.")
    best = of_best_kind({n: n for n, codes in known.items() if codes.only_for in str(of)})
    return (best[0], as_asked(known[best[0]], reading)) if best else None


def masked_shares(labels: Iterable[Any], shares: Sequence[float]) -> str:
    """Say what share of its ground the mask takes from each date."""
    pairs = [f"{str(label)[:10]} {share:.0%}" for label, share in zip(labels, shares, strict=True)]
    if len(pairs) > _MOST_LISTED:
        return "Masked are {:.0%} to {:.0%} of a date, and {:.0%} at the median.".format(
            *np.quantile(shares, [0, 1, 0.5])
        )
    return f"Masked: {', '.join(pairs)}." if len(pairs) > 1 else f"{shares[0]:.0%} is masked."


def ground_to_fill(covered: Array, *, striped: bool) -> tuple[Array | None, list[str]]:
    """Return the cells that may be filled, or None for all, with a note on the others.

    Those that no date `covered` are the collar of the scenes, unless they lie in the stripes of a
    `striped` sensor.
    """
    if striped and not covered.all():
        wide = scipy.ndimage.maximum_filter(np.pad(covered, _STRIPE), _STRIPE)
        inner = (slice(_STRIPE, -_STRIPE),) * covered.ndim
        covered = scipy.ndimage.minimum_filter(wide, _STRIPE)[*inner]
    if covered.all():
        return None, []
    return covered, [f"No date covers {1 - covered.mean():.1%} of the grid, which stays empty."]


def masked(data: xr.DataArray, clear: xr.DataArray) -> xr.DataArray:
    """Return decoded data with gaps wherever it is not `clear`."""
    return data.copy(data=data.variable.where(clear.variable).transpose(*data.dims).data)


def both(area: xr.DataArray, covered: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """Return where two masks on the grid of `like` both hold, however each is flipped."""
    raster = read_raster(like, boundary="plane")
    first, second = (raster.align(mask, "--where", Meaning.mask).stored for mask in (area, covered))
    return xr.DataArray(first & second)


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

"""What the archives' products mean by their quality codes, and by the names of their bands.

The codes are those of ESA's Sentinel-2 Level-2A Algorithm Theoretical Basis Document (the scene
classification), NASA's HLS Product User Guide, version 2.0 (the Fmask layer), and the USGS's
Landsat 8-9 Collection 2 Level 2 Science Product Guide, LSDS-1619 (QA_PIXEL).
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import xarray as xr


class Codes(NamedTuple):
    """`Codes` say how to read a cloud mask.

    A cell is clear if it has none of the `cloud_bits`, or, if no bits are given, one of the `clear`
    values. The `fill` value marks ground that the sensor did not cover.
    """

    clear: tuple[int, ...] = (0,)
    cloud_bits: tuple[int, ...] = ()
    fill: int | None = None

    def is_covered(self, codes: xr.DataArray) -> xr.DataArray:
        return codes.notnull() & (codes != self.fill if self.fill is not None else True)

    def is_clear(self, codes: xr.DataArray) -> xr.DataArray:
        if not self.cloud_bits:
            return codes.isin(self.clear)
        flags = codes.fillna(0).astype(np.int64) & sum(1 << bit for bit in set(self.cloud_bits))
        return self.is_covered(codes) & (flags == 0)

    def __str__(self) -> str:
        numbers = ", ".join(map(str, self.cloud_bits or self.clear))
        return f"bits {numbers} mark cloud" if self.cloud_bits else f"{numbers} is clear"


MASKS = {
    # The clear classes are vegetation, bare ground, water and unclassified.
    "SCL": Codes(clear=(4, 5, 6, 7), fill=0),
    # The bits mark cloud, cells beside cloud or shadow, and shadow.
    "Fmask": Codes(cloud_bits=(1, 2, 3), fill=255),
    # The bits mark fill, dilated cloud, cirrus, cloud and shadow.
    "QA_PIXEL": Codes(cloud_bits=(0, 1, 2, 3, 4), fill=1),
}
# These name the other files beside a product's bands: angles, aerosols, previews and their like.
AUXILIARY = (
    "SZA|SAA|VZA|VAA|AOT|WVP|TCI|PVI|QA_RADSAT|QA_AEROSOL|CLOUD_QA|ATMOS_OPACITY"
    "|ST_(?:QA|TRAD|URAD|DRAD|ATRAN|EMIS|EMSD|CDIST)"
)
_OLI = ["coastal", "blue", "green", "red", "nir", "swir1", "swir2", "pan", "cirrus", "tir1", "tir2"]
_MSI = ["coastal", "blue", "green", "red", "red_edge1", "red_edge2", "red_edge3", "nir_broad"]
# Sensors in one stack number their bands differently. For HLS, B8A is Landsat's near infrared.
_BANDS = {
    r"HLS\.L30\.|L[CO]0[89]_": dict(zip(map(str, range(1, 12)), _OLI, strict=True)),
    r"HLS\.S30\.": dict(zip("12345678", _MSI, strict=True))
    | {"8A": "nir", "9": "water_vapour", "10": "cirrus", "11": "swir1", "12": "swir2"},
    r"L[TE]0[457]_": dict(zip("1234567", [*_OLI[1:6], "tir1", "swir2"], strict=True)),
}


def part_in(name: str, pattern: str) -> re.Match[str] | None:
    """Find where the pattern is a whole part of the name, between marks such as dots."""
    return re.search(rf"(?<![a-z0-9])(?:{pattern})(?![a-z0-9])", name, re.IGNORECASE)


def band_in(name: str) -> tuple[str, str] | None:
    """Return the band as a file's name numbers it, and as it is called for all the sensors.

    It is None if the name has no band.
    """
    if (match := part_in(name, r"B0?(\d\d?A?)")) is None:
        return None
    common_names = next((bands for start, bands in _BANDS.items() if re.match(start, name)), {})
    return match[0], common_names.get(match[1].upper(), match[0].upper())

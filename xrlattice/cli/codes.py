"""How the codes of a cloud mask say which cells are clear, and which have ground at all."""

from __future__ import annotations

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
    only_for: str = ""
    """The mask is that of the bands with this in their names."""
    fill_band: int | None = None
    """In a mask of several bands, bit 0 of this one marks the fill, and the first has the codes."""
    rival_classes: tuple[int, ...] = ()
    """Masks of other makers have the same name, and these classes that the product never has."""

    def of_file(self, bands: xr.DataArray) -> xr.DataArray:
        """Return the codes over (y, x), from all the bands of a mask's file."""
        codes = self.restored(bands)
        if self.fill_band is None or len(codes) <= self.fill_band:
            return codes[0]
        return codes[0].where(codes[self.fill_band].variable % 2 != 1)

    def restored(self, codes: xr.DataArray) -> xr.DataArray:
        """Put back a code that the file wrongly calls nodata, as many do with 0."""
        nodata = codes.encoding.get("_FillValue")
        if nodata is None or (self.fill_band is None and not self.is_clear(xr.DataArray(nodata))):
            return codes
        return codes.copy(data=codes.fillna(nodata).data)

    def is_covered(self, codes: xr.DataArray) -> xr.DataArray:
        return codes.notnull() & (codes != self.fill if self.fill is not None else True)

    def is_clear(self, codes: xr.DataArray) -> xr.DataArray:
        if not self.cloud_bits:
            return codes.isin(self.clear)
        flags = codes.fillna(0).astype(np.int64) & sum(1 << bit for bit in set(self.cloud_bits))
        return self.is_covered(codes) & (flags == 0)

    def require_own(self, codes: xr.DataArray, name: object) -> None:
        """Refuse a mask that has the classes of another maker's mask of the same name."""
        if not self.rival_classes:
            return
        codes = codes.where(self.is_covered(codes))
        if codes.isin(self.rival_classes).any() and codes.max() <= max(self.rival_classes):
            raise ValueError(
                f"The mask {name} has classes and not HLS's bits, and its product is not known. "
                "Name its clear classes, as in --clear 1,5 for Digital Earth Australia's or "
                "--clear 0,1 for CFMask's."
            )

    def __str__(self) -> str:
        numbers = ", ".join(map(str, self.cloud_bits or self.clear))
        return f"bits {numbers} mark cloud" if self.cloud_bits else f"{numbers} is clear"

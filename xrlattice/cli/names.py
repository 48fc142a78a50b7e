"""What the name of a file says by the table of products: its scene, its time and its layer."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

from xrlattice.cli import products
from xrlattice.cli.dates import dates_in
from xrlattice.cli.products import Encoding, Product


def part_in(name: str, pattern: str) -> re.Match[str] | None:
    """Find where the pattern is a whole part of the name, between marks such as dots."""
    return re.search(rf"(?<![a-z0-9])(?:{pattern})(?![a-z0-9])", name, re.IGNORECASE)


def band_number(name: str) -> tuple[str, str] | None:
    """Return the band in a name as it is written there, and its bare number, such as 4 or 8A."""
    match = part_in(name, r"B(?:and)?0?(\d\d?A?)")
    return match and (match[0], match[1].upper())


class Recognised(NamedTuple):
    """A name of a known `product`. The `layer` is what it has beside the name of the `scene`."""

    product: Product
    sensor: str
    time: datetime.datetime | None
    scene: str
    layer: str
    is_unchanged: bool
    """Whether the name begins as the archive's does."""

    @property
    def numbering(self) -> dict[str, str]:
        """The common name of each of the sensor's bands."""
        tables = self.product.bands.items()
        return next((dict(v) for key, v in tables if re.search(key, self.sensor, re.I)), {})

    def common_name(self, text: str) -> str | None:
        """Return what the band in a text is called for all sensors, or None if it has no band."""
        if named := part_in(text, self.product.layers):
            return named[0].replace(" ", "_")
        number = band_number(text)
        return number and self.numbering.get(number[1])

    def encoding(self, name: str) -> Encoding | None:
        found = (v for key, v in self.product.encodings.items() if re.search(key, name, re.I))
        return next(found, None)


def _time(groups: dict[str, str]) -> datetime.datetime | None:
    day, form = (groups["day"], "%Y%m%d") if "day" in groups else (groups.get("doy", ""), "%Y%j")
    text = f"{day.replace('-', '')} {groups.get('clock', '000000')}"
    return datetime.datetime.strptime(text, f"{form} %H%M%S") if day else None


def _in_text(text: str) -> Recognised | None:
    for product in products.PRODUCTS:
        for pattern in product.scenes:
            if (match := part_in(text, pattern)) is None:
                continue
            groups = {key: value for key, value in match.groupdict().items() if value}
            try:
                time = _time(groups)
            except ValueError:  # it only looked like a date
                continue
            # What follows the scene comes first, so that a prefix cannot pose as the band.
            layer = f"{groups.pop('layer', '')}_{text[match.end() :]}_{text[: match.start()]}"
            sensor, scene = groups.get("sensor", "").upper(), "_".join(groups.values()).upper()
            return Recognised(product, sensor, time, scene, layer.strip("_."), not match.start())
    return None


def recognise(name: str, folders: Sequence[str] = ()) -> Recognised | None:
    """Look up a file's name, or else those of its `folders`, the nearest first."""
    known = _in_text(name)
    above = next((one for one in map(_in_text, folders) if one and one.time), None)
    if above is None:
        return known
    if known is None or known.time is None:
        has_own_date = dates_in([name], strict=False) is not None
        return known if has_own_date else above._replace(layer=name, is_unchanged=False)
    # Two products of one tile and time have the same file names, and differ only in their folders.
    is_own = above.product is known.product and above.time == known.time
    return known._replace(scene=f"{known.scene}_{above.scene}") if is_own else known

"""The rasters among a command's inputs, as far as their names and headers tell."""

from __future__ import annotations

import dataclasses
import os
import re
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

from xrlattice.cli import products
from xrlattice.cli.codes import Codes
from xrlattice.cli.names import Recognised, part_in, recognise

# Earth Engine cuts a large export into tiles, and adds the first row and column of each.
_EXPORT_TILE = re.compile(r"-?\d{10}-\d{10}")
# The images of a SAFE folder lie so deep in it.
_FOLDERS_READ = 5
_AUXILIARY = (
    "|".join(one.auxiliary for one in (products.HLS, products.LANDSAT)) + "|AOT|WVP|TCI|PVI"
)


@dataclasses.dataclass(frozen=True, eq=False)
class Member:
    """A `Member` is a file, one band of a file, or an asset of a STAC item.

    Members with the same `footprint` cover the same ground. The `time`, `scene` and `band` are
    found when the members are sorted into a collection.
    """

    path: Path
    name: str
    known: Recognised | None
    footprint: Hashable
    cell_size: float
    tags: Mapping[str, str] = dataclasses.field(default_factory=dict)
    number: int | None = None
    """The index of its band in the file, if it is not all of the file."""
    labels: tuple[str, ...] = ()
    """The names that a catalogue gives its band, the first of which it keeps."""
    time: Any = None
    scene: Hashable = ""
    band: str = ""

    @classmethod
    def of_file(cls, path: Path, name: str, **fields: Any) -> Member:
        folders = Path(os.path.abspath(path)).parent.parts[::-1][:_FOLDERS_READ]
        tile, name = "".join(_EXPORT_TILE.findall(path.stem)), _EXPORT_TILE.sub("", name)
        return cls(path, name, recognise(name, folders), scene=tile, **fields)

    def __str__(self) -> str:
        return str(self.path) if self.number is None else f"the band {self.name} of {self.path}"

    @property
    def layer(self) -> str:
        """The part of the name that can say which band or mask this is."""
        return self.known.layer if self.known else self.name

    @property
    def is_auxiliary(self) -> bool:
        return bool(part_in(self.layer, self.known.product.auxiliary if self.known else _AUXILIARY))

    @property
    def known_mask(self) -> tuple[str, Codes] | None:
        """The name and the codes of the mask that this is, if it is a known one."""
        own = self.known.product.masks if self.known else {}
        for pattern, codes in [*own.items(), *products.MASKS.items()]:
            if match := part_in(self.layer, pattern):
                return match[0], codes
        return None

    @property
    def mask_word(self) -> str:
        """The part of the name that suggests a mask, or "" if none does."""
        match = part_in(self.layer, products.OTHER_MASKS)
        return match[0] if match else ""

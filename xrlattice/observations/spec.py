"""What a fit is given besides its family: the grid, the mean, and windows of the data."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from xrlattice.core.geometry import wraps_of
from xrlattice.core.types import Array
from xrlattice.observations.mean import MeanModel

FINITE_BOUNDARIES = ("dirichlet", "neumann")


@dataclasses.dataclass(frozen=True)
class ModelSpec:
    """All that a fit depends on besides the values and the family."""

    dims: tuple[str, ...]
    boundary: tuple[str, ...]
    mean: MeanModel
    basis: tuple[tuple[float, ...], ...]
    cell_volume: float

    @property
    def finite(self) -> bool:
        """Whether the model ends at the edges of the grid."""
        return any(kind in FINITE_BOUNDARIES for kind in self.boundary)

    @property
    def torus(self) -> tuple[bool, ...]:
        return wraps_of(self.boundary)

    def wraps(self, shape: Sequence[int], part: Windows) -> tuple[bool, ...]:
        """Along which dims windows of a raster of `shape` go all the way round a torus."""
        each = zip(self.torus, part.values.shape[1:], shape, strict=True)
        return tuple(wrap and size * part.stride == whole for wrap, size, whole in each)


class Windows(NamedTuple):
    """Values with a first axis of windows, and regressors that broadcast to them.

    `stride` and `below` are those of a `vecchia.Piece`.
    """

    values: Array
    regressors: Sequence[Array]
    stride: int = 1
    below: int | None = None

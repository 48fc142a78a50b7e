"""What a fit is given besides its family and its values: the grid and the mean."""

from __future__ import annotations

import dataclasses

from xrlattice.core.geometry import wraps_of
from xrlattice.models.observations.mean import MeanModel
from xrlattice.models.observations.transform import IDENTITY, Transform

FINITE_BOUNDARIES = ("dirichlet", "neumann")


@dataclasses.dataclass(frozen=True)
class ModelSpec:
    """All that a fit depends on besides the values and the family."""

    dims: tuple[str, ...]
    boundary: tuple[str, ...]
    mean: MeanModel
    basis: tuple[tuple[float, ...], ...]
    cell_volume: float
    transform: Transform = IDENTITY
    """The transform that has been applied to the values."""

    @property
    def finite(self) -> bool:
        """True if the model ends at the edges of the grid."""
        return any(kind in FINITE_BOUNDARIES for kind in self.boundary)

    @property
    def torus(self) -> tuple[bool, ...]:
        return wraps_of(self.boundary)

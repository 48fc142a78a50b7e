"""From stored windows of a raster to the oriented values and regressors that models take."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from xrlattice.core.types import Array
from xrlattice.models.observations.spec import ModelSpec
from xrlattice.models.observations.windows import Windows

# The names of the layers. Each covariate has that of its coefficient, such as "covariate.height".
VALUES, WHERE, ZONES, WEIGHTS = "values", "where", "zones", "weights"
# The data, where the values leave out cells that are distrusted.
UNSCREENED = "unscreened"


def fillable(layers: Mapping[str, Array], gaps: Array | None = None) -> Array:
    """Of the `gaps`, by default those of the values, the ones that `where=` and `zones=` allow."""
    gaps = np.isnan(layers[VALUES]) if gaps is None else gaps
    if WHERE in layers:
        gaps = gaps & (np.nan_to_num(layers[WHERE]) != 0)
    return gaps & ~np.isnan(layers[ZONES]) if ZONES in layers else gaps


@dataclasses.dataclass(frozen=True)
class Frame:
    """Stored cell i along a dim lies at ``starts + i * steps``; a negative step flips the dim."""

    shape: tuple[int, ...]
    starts: tuple[float, ...]
    steps: tuple[float, ...]
    cyclic: tuple[bool, ...]
    spec: ModelSpec

    def flip(self, array: Array) -> Array:
        """From stored to oriented order along the trailing dims, or back."""
        return np.flip(array, tuple(k for k in range(-len(self.steps), 0) if self.steps[k] < 0))

    def oriented(self, cells: Sequence[Array]) -> list[Array]:
        return [
            axis[:: -1 if step < 0 else 1] for axis, step in zip(cells, self.steps, strict=True)
        ]

    def positions(self, cells: Sequence[Array]) -> list[Array]:
        return [
            start + step * axis
            for axis, start, step in zip(cells, self.starts, self.steps, strict=True)
        ]

    def window(self, layers: Mapping[str, Array], cells: Sequence[Array], origin: Array) -> Windows:
        """One window, from decoded layers at the stored `cells`. The trend is zero at `origin`."""
        mean = self.spec.mean
        values, *covariates = (
            np.ascontiguousarray(self.flip(layers[name])) for name in (VALUES, *mean.covariates)
        )
        positions = self.positions(self.oriented(cells))
        centred = [axis - centre for axis, centre in zip(positions, origin, strict=True)]
        return Windows(values[None], mean.regressors(centred, covariates))

"""From stored windows of a raster to the oriented values and regressors that models take."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from xrlattice.core.types import Array
from xrlattice.models.observations.spec import ModelSpec
from xrlattice.models.observations.windows import Windows

# These name the layers. Each covariate has the name of its coefficient, such as "covariate.height".
NOISE = "noise"
VALUES, WHERE, ZONES, WEIGHTS = "values", "where", "zones", "weights"
# This layer holds all the data, if the values leave out cells that are distrusted.
UNSCREENED = "unscreened"


def fillable(layers: Mapping[str, Array], gaps: Array | None = None) -> Array:
    """Return which of the `gaps` may be filled under `where=` and `zones=`.

    By default the gaps are those of the values.
    """
    gaps = np.isnan(layers[VALUES]) if gaps is None else gaps
    if WHERE in layers:
        gaps = gaps & (np.nan_to_num(layers[WHERE]) != 0)
    return gaps & ~np.isnan(layers[ZONES]) if ZONES in layers else gaps


@dataclasses.dataclass(frozen=True)
class Frame:
    """The layout of a raster's stored cells, with the `spec` of its model.

    Stored cell i along a dim lies at ``starts + i * steps``. A negative step flips the dim.
    """

    shape: tuple[int, ...]
    starts: tuple[float, ...]
    steps: tuple[float, ...]
    cyclic: tuple[bool, ...]
    spec: ModelSpec

    def flip(self, array: Array) -> Array:
        """Flip an array's trailing dims from stored to oriented order, or back."""
        return np.flip(array, tuple(k for k in range(-len(self.steps), 0) if self.steps[k] < 0))

    def left_out(self, layers: Mapping[str, Array]) -> Array | None:
        """Return the oriented gaps that `where=` leaves out, or None if it was not given."""
        if WHERE not in layers:
            return None
        return self.flip(np.isnan(layers[VALUES]) & (np.nan_to_num(layers[WHERE]) == 0))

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
        """Build one oriented window from decoded layers at the stored `cells`.

        The trend is zero at `origin`.
        """
        mean = self.spec.mean
        values, *covariates = (
            np.ascontiguousarray(self.flip(layers[name])) for name in (VALUES, *mean.covariates)
        )
        positions = self.positions(self.oriented(cells))
        centred = [axis - centre for axis, centre in zip(positions, origin, strict=True)]
        noise = np.ascontiguousarray(self.flip(layers[NOISE]))[None] if NOISE in layers else None
        return Windows(values[None], mean.regressors(centred, covariates), noise=noise)

"""How many small problems a loop solves side by side, and the view in which it does that.

These come from `simd`. If numba lacks the internals that it needs, there is just one lane.
"""

from __future__ import annotations

from xrlattice.core.compiled.jit import inlined
from xrlattice.core.types import Array

__all__ = ["LANES", "as_lanes"]


@inlined
def _only_lane(array: Array) -> Array:
    return array.reshape(array.shape[:-1])


try:
    from xrlattice.core.compiled.simd import LANES, as_lanes
except (ImportError, AttributeError):
    LANES, as_lanes = 1, _only_lane

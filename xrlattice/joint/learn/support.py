"""Where the model of a period has something to go on.

It learns how two layers go together from the pixels that they share. So it cannot fill a pixel that
only other periods saw, or only the dates of another orbit. Nor can it know that two granules of
one overpass are the same picture. And the scraps of an overcast date show too few kinds of ground
to tell how the others went.
"""

from __future__ import annotations

import numpy as np

from xrlattice.core.robust import ramp
from xrlattice.core.types import Array
from xrlattice.joint.layers.moments import Moments
from xrlattice.joint.layers.stack import LEAST_CELLS, Stack
from xrlattice.joint.solve.model import PeriodModel
from xrlattice.models.observations.distances import distances_to

# Granules overlap by under the first of these shares of the smaller. From the second on, two layers
# of one moment are rather two sensors, whose difference the model learns.
_GRANULE_OVERLAPS = (0.15, 0.35)
# A layer's weight rises between these shares of the fullest layer, to which each so many of its
# own cells add 1. On real series the ground is the better fill below a share of about a fifth.
_TELLING_SHARES, _TELLING_CELLS = (0.05, 0.5), 10_000
# These are in cells. Beside its own data even such a layer is filled best from that, and a halo
# holds this depth.
_NEAR_DEPTHS = (2.0, 12.0)


def support_of(model: PeriodModel, stack: Stack) -> Array:
    """Return a weight from 0 to 1 for each cell of the model's layers, as a broadcastable array."""
    layout, observed, layers = stack.layout, stack.observed, model.layers
    if model.overlaps is None:
        return np.ones((len(layers), *[1] * (observed.ndim - 1)), np.float32)
    data, never = layout.is_data[layers], ~observed[layout.is_data].any(axis=0)
    links = ramp(model.overlaps[:, data], 0, LEAST_CELLS).astype(np.float32)
    weights = np.minimum(np.tensordot(links, observed[layers[data]].astype("f4"), 1) + never, 1)
    counts = np.diag(model.overlaps)
    telling = ramp(counts / counts[data].max() + counts / _TELLING_CELLS, *_TELLING_SHARES)
    for member in np.flatnonzero(telling < 1):
        far = ramp(distances_to(observed[layers[[member]]])[0], *_NEAR_DEPTHS)
        weights[member] *= 1 - far * (1 - telling[member])
    kinds = Moments.of(layout).of_layers * len(observed) + layout.variables
    for member, other in np.argwhere((kinds[layers, None] == kinds) & data[:, None]):
        cells, of_other = observed[layers[member]], observed[other]
        if other != layers[member] and of_other.any():
            overlap = (cells & of_other).sum() / max(min(cells.sum(), of_other.sum()), 1)
            weights[member, of_other & ~cells] *= ramp(overlap, *_GRANULE_OVERLAPS)
    return np.asarray(weights)

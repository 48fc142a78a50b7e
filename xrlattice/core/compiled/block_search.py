"""Find the observed cells around a block: the nearest, and a few beyond in every direction."""

from __future__ import annotations

import numpy as np

from xrlattice.core.compiled.jit import compiled_loop
from xrlattice.core.types import Array

# The hits lie at growing distances, so that each side of a gap gives its value and its slope.
HITS_PER_SECTOR = 4


@compiled_loop
def find(
    centres: Array,
    pyramid: Array,
    layout: Array,
    wraps: Array,
    offsets: Array,
    distances: Array,
    sectors: Array,
    outer: int,
    nearest: int,
    out: Array,
    sizes: Array,
) -> None:
    """Find the `nearest` observed cells to each 3-D centre, and a few beyond in each open sector.

    The cells go to the centre's row of `out`, and their number to `sizes`. A sector of directions
    is open until it has `HITS_PER_SECTOR` hits.

    Tier ℓ of the `pyramid` names one observed cell, or −1, per block of 2**ℓ; `layout[ℓ]` is its
    start and shape. Coarser tiers take over the search from offset number `outer` on.
    """
    n_sectors = 0
    for sector in sectors:  # compiles far sooner than max()
        n_sectors = max(n_sectors, sector + 1)
    hits, due = np.zeros(n_sectors, np.int64), np.zeros(n_sectors)
    for b in range(len(centres)):
        for s in range(n_sectors):
            hits[s], due[s] = 0, 0.0
        n_found, open_sectors, row = 0, n_sectors, out[b]
        for tier in range(len(layout)):
            start = layout[tier, 0]
            n0 = layout[tier, 1]
            n1 = layout[tier, 2]
            n2 = layout[tier, 3]
            for k in range(outer if tier else 0, len(offsets)):
                if n_found >= len(row) or (n_found >= nearest and not open_sectors):
                    break
                sector, distance = sectors[k], distances[k] * (1 << tier)
                is_due = distance >= due[sector]
                if n_found >= nearest and not is_due:
                    continue
                i = (centres[b, 0] >> tier) + offsets[k, 0]
                j = (centres[b, 1] >> tier) + offsets[k, 1]
                m = (centres[b, 2] >> tier) + offsets[k, 2]
                i = i % n0 if wraps[0] else i
                j = j % n1 if wraps[1] else j
                m = m % n2 if wraps[2] else m
                if not (0 <= i < n0 and 0 <= j < n1 and 0 <= m < n2):
                    continue
                cell = pyramid[start + (i * n1 + j) * n2 + m]
                if cell >= 0 and tier:
                    for earlier in range(n_found):
                        if row[earlier] == cell:
                            cell = -1
                if cell < 0:
                    continue
                row[n_found] = cell
                n_found += 1
                if is_due:
                    hits[sector] += 1
                    due[sector] = distance + (0.9 + 0.03 * distance) * hits[sector] ** 2
                    if hits[sector] == HITS_PER_SECTOR:
                        due[sector] = np.inf
                        open_sectors -= 1
        sizes[b] = n_found

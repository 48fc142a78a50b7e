"""Judge by the values whether the packing and the valid range still describe an array.

The verdict is on the whole array, so that it does not depend on chunks or windows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrlattice.core.exceptions import warn
from xrlattice.core.types import Array
from xrlattice.labelled.raster.attributes import Declared, Origin

# Products mark cloud, water, night and the like with a dozen codes at most.
_MAX_CODES = 16
# A range that cuts more than this share off continuous values is not about stray cells.
_STRAY_SHARE = 0.05
# Means of packed values span more steps than this, and ratios such as NDVI span fewer.
_PACKED_SPREAD = 16
# What 16-bit integers of either sign can hold, as nearly all packed files do.
_PACKED_LIMITS = np.array([-(2**15), 2**16])


class Outside(NamedTuple):
    """An `Outside` describes the values that lie outside a range.

    It holds their `count`, a few distinct ones as `codes`, and the extent of the values inside.
    """

    count: int  # type: ignore[assignment]
    codes: Array
    low: float
    high: float


class Evidence(NamedTuple):
    """`Evidence` sums up the values that are not nodata.

    It holds their number, their extent, whether all are whole numbers, and one `Outside` for each
    of the declared ranges.
    """

    cells: int
    low: float
    high: float
    whole: bool
    outside: Sequence[Outside]


class Verdict(NamedTuple):
    packed: bool = False
    valid_range: tuple[float, float] | None = None


def _extent(values: Array) -> tuple[float, float]:
    return (float(values.min()), float(values.max())) if values.size else (math.inf, -math.inf)


def gather(declared: Declared, stored: Array) -> Evidence:
    """Collect the evidence from one part of the array."""
    values, missing = declared.masked(stored)
    values, outside = values[~missing], []
    for low, high in declared.ranges:
        beyond = (values < np.float64(low)) | (values > np.float64(high))
        codes = np.unique(values[beyond])[: _MAX_CODES + 1].astype(float)
        outside.append(Outside(int(beyond.sum()), codes, *_extent(values[~beyond])))
    whole = values.dtype.kind != "f" or bool((values == np.rint(values)).all())
    return Evidence(values.size, *_extent(values), whole, outside)


def _merged(parts: Sequence[Evidence]) -> Evidence:
    cells, lows, highs, whole, outsides = zip(*parts, strict=True)
    outside = [
        Outside(sum(counts), np.unique(np.concatenate(codes)), min(low), max(high))
        for counts, codes, low, high in (zip(*o, strict=True) for o in zip(*outsides, strict=True))
    ]
    return Evidence(sum(cells), min(lows), max(highs), all(whole), outside)


def _can_be_packed(declared: Declared, evidence: Evidence) -> bool:
    keys = " and ".join(declared.packing)
    remedy = (
        "To settle it, open the file with mask_and_scale=True before you work on it, or delete "
        "the attributes if they no longer apply."
    )
    if evidence.whole or not declared.whole:
        if declared.origin in (Origin.computed, Origin.joined):
            what = "joined from several files" if declared.trusted else "changed since it was read"
            warn(
                f"{declared.name} has been {what}, so its {keys} may no longer apply. The values "
                f"could be packed ones, and are unpacked. {remedy}"
            )
        return True
    lowest, highest = np.sort(_PACKED_LIMITS * declared.scale + declared.offset)
    if (
        evidence.high - evidence.low > _PACKED_SPREAD
        and not lowest <= evidence.low <= evidence.high <= highest
    ):
        warn(
            f"{declared.name} declares {keys}, but its values are not whole numbers, so they are "
            f"taken as they are. At {evidence.low:.6g} to {evidence.high:.6g} they may still be in "
            f"packed units, as after averaging or resampling. {remedy}"
        )
    return False


def _are_codes(declared: Declared, outside: Outside) -> bool:
    """Return whether the values outside a range are marks, and not the tail of the others."""
    codes = outside.codes
    apart = np.maximum(outside.low - codes, codes - outside.high) > 1
    return len(codes) <= _MAX_CODES and (declared.trusted or bool(apart.all()))


def _valid_range(declared: Declared, evidence: Evidence) -> tuple[float, float] | None:
    text = f"{declared.name} has {{:,}} of {evidence.cells:,} values outside its valid_range, "
    text += "valid_min or valid_max, which may be stale or in other units. They are taken as {}. "
    text += "To settle it, mask them with .where() or not, and delete the attribute."
    holding = [
        (bounds, outside)
        for bounds, outside in zip(declared.ranges, evidence.outside, strict=True)
        if outside.count < evidence.cells
    ]
    for bounds, outside in holding:
        if outside.count <= _STRAY_SHARE * evidence.cells or _are_codes(declared, outside):
            if outside.count and declared.origin == Origin.computed:
                warn(text.format(outside.count, "missing"))
            return bounds if outside.count else None
    if not holding:  # plainly in other units, unless the whole array is marks
        if declared.trusted and len(evidence.outside[0].codes) <= _MAX_CODES:
            warn(text.format(evidence.cells, "data"))
        return None
    bounds, outside = holding[0]
    applies = declared.trusted and 2 * outside.count < evidence.cells
    warn(text.format(outside.count, "missing" if applies else "data"))
    return bounds if applies else None


def presumed(declared: Declared) -> Verdict | None:
    """Return the verdict if no values could change it, or None if they must be read."""
    settled = not declared.packing or (
        declared.origin == Origin.file and (declared.dtype.kind != "f" or not declared.whole)
    )
    return Verdict(bool(declared.packing)) if settled and not declared.ranges else None


def judge(declared: Declared, parts: Sequence[Evidence]) -> Verdict:
    """Reach the verdict from the evidence of all the parts, and warn where it is in doubt."""
    evidence = _merged(parts)
    is_mask = evidence.whole and evidence.low >= 0 and evidence.high <= 1 and not declared.trusted
    if not evidence.cells or is_mask:
        return Verdict()
    if declared.packing and not _can_be_packed(declared, evidence):
        return Verdict()  # a range in packed units is stale too
    return Verdict(
        bool(declared.packing), _valid_range(declared, evidence) if declared.ranges else None
    )

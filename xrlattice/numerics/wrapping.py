"""Which dims wrap around, in the forms that different routines need."""

from __future__ import annotations

from collections.abc import Sequence

Periods = tuple[int | None, ...]
"""For each dim the number of cells after which it wraps, or None on the plane."""


def wraps_of(boundary: Sequence[str]) -> tuple[bool, ...]:
    return tuple(kind == "torus" for kind in boundary)


def periods_of(shape: Sequence[int], wraps: Sequence[bool]) -> Periods:
    return tuple(n if wrap else None for n, wrap in zip(shape, wraps, strict=True))


def filter_modes(wraps: Sequence[bool]) -> list[str]:
    """The `mode` of a `scipy.ndimage` filter that sees zeros beyond an edge."""
    return ["wrap" if wrap else "constant" for wrap in wraps]

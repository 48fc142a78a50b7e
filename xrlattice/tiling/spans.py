"""Intervals along one dim: tiles, the groups of them that make a task, and their overlaps."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from xrlattice.core.geometry import Periods
from xrlattice.core.types import Array

Span = tuple[int, int]


def edges(size: int, step: int) -> tuple[int, ...]:
    """Return the edges of tiles of `step` cells from the first on. The last tile may be partial."""
    return (*range(0, size, step), size)


def widened(span: Span, margin: int, size: int, wrap: bool) -> Span:
    """Add a margin to a span. It runs past the ends of a dim only if that wraps."""
    start, stop = span[0] - margin, span[1] + margin
    return (start, stop) if wrap else (max(start, 0), min(stop, size))


def ramp(cells: Array, span: Span, blend: int, size: int, wrap: bool) -> Array:
    """Return a tile's share of each cell.

    The share rises smoothly across ±`blend` cells, and those of all the tiles sum to one.
    """

    def risen(edge: int) -> Array:
        if not blend or (not wrap and edge in (0, size)):
            return (cells >= edge).astype(float)
        return np.sin(np.pi / 2 * np.clip((cells + 0.5 - edge + blend) / (2 * blend), 0, 1)) ** 2

    return np.maximum(risen(span[0]) - risen(span[1]), 0)


class Overlap(NamedTuple):
    """Part of a source interval that falls in a target, as slices of each."""

    source: int
    within_source: slice
    within_target: slice


def overlaps(
    sources: Sequence[Span], targets: Sequence[Span], period: int | None
) -> list[list[Overlap]]:
    """Return for each target interval the parts of the sources that cover it."""
    starts, stops = np.array(sources).T
    by_target: list[list[Overlap]] = []
    for low, high in targets:
        by_target.append([])
        earliest, latest = low - stops.max(), high - starts.min()
        for shift in range(earliest // period * period, latest + 1, period) if period else [0]:
            first, last = np.maximum(starts + shift, low), np.minimum(stops + shift, high)
            for k in np.flatnonzero(first < last).tolist():
                a, b, origin = int(first[k]), int(last[k]), int(starts[k] + shift)
                by_target[-1].append(
                    Overlap(k, slice(a - origin, b - origin), slice(a - low, b - low))
                )
    return by_target


def spans_of(edges: Iterable[int]) -> list[Span]:
    return list(itertools.pairwise(map(int, edges)))


def lengths(spans: Sequence[Span]) -> tuple[int, ...]:
    return tuple(stop - start for start, stop in spans)


def cells_of(spans: Sequence[Span]) -> list[Array]:
    return [np.arange(*span) for span in spans]


def box(spans: Sequence[Span], within: Sequence[Span]) -> tuple[slice, ...]:
    """Return the slices that take `spans` from an array that covers `within`."""
    return tuple(
        slice(a - first, b - first) for (a, b), (first, _) in zip(spans, within, strict=True)
    )


def pieces_of(
    window: Sequence[Span], shape: Sequence[int], periods: Periods
) -> list[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """Split a window that may run round the ends into pieces that do not.

    Each piece is a pair: its slices of the grid, and its slices of the window.
    """
    axes = zip(window, shape, periods, strict=True)
    return [
        (tuple(o.within_source for o in part), tuple(o.within_target for o in part))
        for part in itertools.product(*(overlaps([(0, n)], [s], p)[0] for s, n, p in axes))
    ]


def middle(span: Span, length: int) -> Span:
    """Return the central part of a span, of at most this length."""
    start = span[0] + max(span[1] - span[0] - length, 0) // 2
    return start, min(start + length, span[1])


def holding_middle(window: Sequence[Span], edges: Sequence[Sequence[int]]) -> tuple[int, ...]:
    """Return the place of the tile that holds the middle of a window."""
    return tuple(
        int(np.searchsorted(axis_edges, (start + stop) // 2, "right")) - 1
        for axis_edges, (start, stop) in zip(edges, window, strict=True)
    )

"""Intervals along one dim: tiles, the groups of them that make a task, and their overlaps."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from xrlattice.families.base import Array

Span = tuple[int, int]
Index = tuple[int, ...]
"""The position of a slice in its stack, or of a tile among the tiles."""

_CELLS_PER_TASK = 2**20
_MIN_TASKS = 8


def edges(size: int, step: int) -> tuple[int, ...]:
    """The bounds of tiles of `step` cells from the first on; the last may be partial."""
    return (*range(0, size, step), size)


def group_sizes(counts: Sequence[int], tile: Sequence[float]) -> list[int]:
    """How many tiles along each dim make one task: many, but so that small rasters still split."""
    sizes = [1] * len(counts)
    while True:
        k = min(
            range(len(sizes)),
            key=lambda k: sizes[k] * tile[k] if sizes[k] < counts[k] else math.inf,
        )
        grown = [2 * size if i == k else size for i, size in enumerate(sizes)]
        tasks = math.prod(-(-count // size) for count, size in zip(counts, grown, strict=True))
        if (
            sizes[k] >= counts[k]
            or tasks < _MIN_TASKS
            or math.prod(grown) * math.prod(tile) > _CELLS_PER_TASK
        ):
            return sizes
        sizes = grown


def widened(span: Span, margin: int, size: int, wrap: bool) -> Span:
    """The span with a margin, which runs past the ends of a dim only if that wraps."""
    start, stop = span[0] - margin, span[1] + margin
    return (start, stop) if wrap else (max(start, 0), min(stop, size))


def ramp(cells: Array, span: Span, blend: int, size: int, wrap: bool) -> Array:
    """A tile's share of each cell. It rises smoothly across ±`blend` cells; shares sum to one."""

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
    sources: Sequence[Span], targets: Sequence[Span], size: int, wrap: bool
) -> list[list[Overlap]]:
    """For each target interval, the parts of sources that cover it."""
    starts, stops = np.array(sources).T
    found: list[list[Overlap]] = []
    for low, high in targets:
        found.append([])
        turns = (
            range((low - stops.max()) // size, (high - starts.min()) // size + 1) if wrap else [0]
        )
        for shift in (turn * size for turn in turns):
            first, last = np.maximum(starts + shift, low), np.minimum(stops + shift, high)
            for k in np.flatnonzero(first < last).tolist():
                a, b, origin = int(first[k]), int(last[k]), int(starts[k] + shift)
                found[-1].append(Overlap(k, slice(a - origin, b - origin), slice(a - low, b - low)))
    return found


def spans_of(bounds: Iterable[int]) -> list[Span]:
    return list(itertools.pairwise(map(int, bounds)))

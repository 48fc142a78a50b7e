"""Dask graphs with one task per window, whatever the chunks of the input."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from xrlattice.core.allocator import release_freed_memory, reused_memory
from xrlattice.core.threads import serial
from xrlattice.core.types import Array, Index
from xrlattice.tiling import cluster
from xrlattice.tiling.dask_graphs import chunk_spans, is_lazy, require_room_for
from xrlattice.tiling.spans import Overlap, Span, lengths, overlaps, spans_of
from xrlattice.tiling.spill import spilled
from xrlattice.tiling.tiles import Tiling

Spans = Sequence[Sequence[Span]]

# Windows differ in cost, so the threads must be able to run well past a slow one.
_WINDOWS_PER_THREAD = 8
# Blocks wait on disk if those that one window needs take so much, and so many times the window.
_SPILL_BYTES, _SPILL_RATIO = 2**28, 4


def _as_dask(array: Any, ndim: int, sides: Sequence[int]) -> Any:
    """Return an array over (*stack, *lattice) as a dask array.

    One that is in memory is cut into chunks of these `sides`.
    """
    import dask.array

    if is_lazy(array):
        return array
    chunks = (*[1] * (array.ndim - ndim), *sides)
    return dask.array.from_array(array, chunks, asarray=False)


@dataclasses.dataclass(frozen=True)
class _Reader:
    """Puts each window together from the blocks of an array over (*stack, *lattice).

    If it can `blend` them, the blocks may overlap, and the first dim after the stack is of rows.
    """

    name: str
    pieces: list[list[list[Overlap]]]
    stack: list[list[tuple[int, int]]]
    blend: Callable[[Array, Array, slice], None] | None

    @classmethod
    def of(
        cls,
        name: str,
        stack_chunks: Sequence[Sequence[int]],
        stack_shape: Sequence[int],
        pieces: list[list[list[Overlap]]],
        blend: Callable[[Array, Array, slice], None] | None = None,
    ) -> _Reader:
        places = [[(b, i) for b, n in enumerate(sizes) for i in range(n)] for sizes in stack_chunks]
        stack = [p * n if len(p) == 1 else p for p, n in zip(places, stack_shape, strict=True)]
        return cls(name, pieces, stack, blend)

    def should_spill(self, sources: Spans, cell_bytes: int, most: int) -> bool:
        """Tell whether a window needs many blocks but little of each, and they take much memory.

        That means over `most` bytes in all.
        """
        blocks = held = read = 1
        for windows, spans in zip(self.pieces, sources, strict=True):
            blocks *= max(map(len, windows))
            held *= max(sum(lengths([spans[o.source] for o in parts])) for parts in windows)
            read *= max(parts[-1].within_target.stop for parts in windows if parts)
        return blocks > 1 and held > _SPILL_RATIO * read and held * cell_bytes > most

    def block_of(self, index: Index) -> list[int]:
        return [axis[i][0] for axis, i in zip(self.stack, index, strict=True)]

    def keys(self, index: Index, window: Index) -> list[tuple[Any, ...]]:
        lead = self.block_of(index)
        return [(self.name, *lead, *(o.source for o in part)) for part in self._parts(window)]

    def _parts(self, window: Index) -> Iterator[tuple[Overlap, ...]]:
        return itertools.product(*(axis[w] for axis, w in zip(self.pieces, window, strict=True)))

    def read(self, blocks: Sequence[Array], index: Index, window: Index) -> Array:
        inner = tuple(axis[i][1] for axis, i in zip(self.stack, index, strict=True))
        shape = [
            max((o.within_target.stop for o in axis[w]), default=0)
            for axis, w in zip(self.pieces, window, strict=True)
        ]
        zeros = np.ma.zeros if any(np.ma.isMaskedArray(block) for block in blocks) else np.zeros
        out = zeros(shape, blocks[0].dtype)
        if self.blend is not None:
            out[...] = -0.0
        for block, part in zip(blocks, self._parts(window), strict=True):
            source: Any = (*inner, *(o.within_source for o in part))
            target = tuple(o.within_target for o in part)
            if self.blend is None:
                out[target] = block[source]
            else:
                self.blend(out[target], block[source], part[0].within_source)
        return out


@dataclasses.dataclass(frozen=True)
class _Runner:
    """A `streaming.Step` that calls a function on one window of one slice.

    Its `contexts` are dask keys.
    """

    name: str
    function: Callable[..., Array]
    readers: list[_Reader]
    stack_shape: tuple[int, ...]
    grid: tuple[int, ...]
    contexts: Sequence[Any] = ()
    spills: bool = False
    frees: bool = False
    """Whether its arrays are too large to reuse the memory that earlier tasks have freed."""

    def __call__(self, number: int, *arguments: Any) -> Array:
        position = tuple(map(int, np.unravel_index(number, self.stack_shape + self.grid)))
        index, window = position[: len(self.stack_shape)], position[len(self.stack_shape) :]
        if self.frees:
            release_freed_memory()
        sources = zip(self.readers, arguments, strict=False)
        windows = [reader.read(blocks, index, window) for reader, blocks in sources]
        with serial(), reused_memory():
            result = self.function(index, window, windows, *arguments[len(windows) :])
        result = result[*[None] * len(index), ...]
        return spilled(result) if self.spills else result

    def units(self) -> dict[Any, Any]:
        """Return a unit for each slice and window, with those that read one chunk together."""
        from xrlattice.tiling.streaming import Unit

        windows = list(np.ndindex(*self.grid))
        all_rows = [0] * (self.readers[0].blend is None)
        units = []
        for count, index in enumerate(np.ndindex(*self.stack_shape)):
            context = self.contexts[count] if self.contexts else None
            block = self.readers[0].block_of(index)
            for number, window in enumerate(windows, count * len(windows)):
                unit = Unit(
                    number, [reader.keys(index, window) for reader in self.readers], context
                )
                units.append((block, window, (self.name, *index, *all_rows, *window), unit))
        return {key: unit for *_, key, unit in sorted(units)}


def _chunks_for(windows: Spans, chunks: Iterable[Sequence[int]], cell_bytes: int) -> Any:
    """Return chunks of dask's usual size.

    Along a dim where the windows are longer than `chunks`, they are as long as the longest window.
    """
    from dask.array.core import normalize_chunks

    axes = [(max(lengths(spans)), sizes) for spans, sizes in zip(windows, chunks, strict=True)]
    sides = tuple(side if side > max(sizes) else "auto" for side, sizes in axes)
    shape = tuple(sum(sizes) for _, sizes in axes)
    return normalize_chunks(sides, shape, dtype=np.dtype(f"V{cell_bytes}"))


def _shuffled_for(windows: Spans, array: Any) -> Any:
    stack, lattice = array.chunks[: -len(windows)], array.chunks[-len(windows) :]
    cell_bytes = array.itemsize * math.prod(map(max, stack))
    return array.rechunk((*stack, *_chunks_for(windows, lattice, cell_bytes)), method="p2p")


def _first(index: Index, window: Index, arrays: Sequence[Array]) -> Array:
    return arrays[0]


def _blending(
    solve: _Runner, supports: Spans, wanted: Spans, tiling: Tiling, most: int, shuffles: bool
) -> tuple[_Runner, _Runner | None, Spans, Spans]:
    """Add a step that blends the outputs of `solve` into the `wanted` chunks, if one is needed.

    Return both steps, then the blocks that they give and those of the result, as spans over (row,
    *lattice).
    """
    function: Any = solve.function
    rows, itemsize = [(0, function.rows)], np.dtype(function.dtype).itemsize
    parts, blocks = [rows, *supports], [rows, *wanted]
    if blocks == parts:
        return solve, None, blocks, blocks

    def reader_of(targets: Spans) -> _Reader:
        pieces = list(map(overlaps, parts, targets, (None, *tiling.output_periods)))
        singly = [(1,) * n for n in solve.stack_shape]
        return _Reader.of(solve.name, singly, solve.stack_shape, pieces, function.blend)

    final = blocks
    if reader_of(blocks).should_spill(parts, itemsize, most):
        # Dask may store one variable after the other. Rows that shared a block would wait.
        final = [spans_of(range(function.rows + 1)), *wanted]
        if shuffles:
            sizes = _chunks_for(supports, map(lengths, wanted), function.rows * itemsize)
            blocks = [rows, *chunk_spans(sizes)]
        else:
            solve, blocks = dataclasses.replace(solve, spills=True), final
    name, grid = f"blend-{solve.name}", tuple(map(len, blocks))
    blend = _Runner(name, _first, [reader_of(blocks)], solve.stack_shape, grid, frees=solve.spills)
    return solve, blend, blocks, final


def map_windows(
    title: str,
    function: Any,
    arrays: Sequence[Any],
    tiling: Tiling,
    contexts: Sequence[Any],
    chunks: Sequence[Sequence[int]] | None,
    lead: int | None,
    spill_bytes: int | None,
) -> Any:
    """Call ``function(slice index, group index, arrays[, the slice's context])`` on each group.

    It returns `function.rows` rows of `function.dtype` over the group's support. `function.blend`
    joins those into a dask array over (*stack, row, *lattice), whose lattice has `chunks`.
    """
    import dask.array
    from dask.base import tokenize
    from dask.highlevelgraph import HighLevelGraph

    from xrlattice.tiling.streaming import Streamed

    windows, supports, cores = (
        [list(spans) for spans in part]
        for part in zip(*(zip(*axis, strict=True) for axis in tiling.groups), strict=True)
    )
    ndim, lead = tiling.ndim, lead or _WINDOWS_PER_THREAD * cluster.threads()
    arrays = [_as_dask(array, ndim, [max(lengths(axis)) for axis in windows]) for array in arrays]
    stack_shape = arrays[0].shape[:-ndim]
    require_room_for(max(math.prod([*stack_shape, *map(len, windows)]), arrays[0].npartitions))

    def reader_of(array: Any) -> _Reader:
        pieces = map(overlaps, chunk_spans(array.chunks[-ndim:]), windows, tiling.periods)
        return _Reader.of(array.name, array.chunks[:-ndim], stack_shape, list(pieces))

    readers = list(map(reader_of, arrays))
    most = _SPILL_BYTES if spill_bytes is None else spill_bytes
    waiting = {
        array.name
        for array, reader in zip(arrays, readers, strict=True)
        if reader.should_spill(chunk_spans(array.chunks[-ndim:]), array.itemsize, most)
    }
    # Machines share no temporary files. Between them, dask's own shuffle goes by way of the disk.
    if shuffles := not cluster.is_on_one_machine():
        arrays = [_shuffled_for(windows, a) if a.name in waiting else a for a in arrays]
        readers, waiting = list(map(reader_of, arrays)), set()
    keys = [task.key for task in contexts]
    name = f"{title}-{tokenize(function, *arrays, keys, chunks, lead, spill_bytes, shuffles)}"
    solve = _Runner(name, function, readers, stack_shape, tuple(map(len, windows)), keys)
    wanted = chunk_spans(chunks) if chunks else cores
    solve, blend, blocks, final = _blending(solve, supports, wanted, tiling, most, shuffles)
    source = HighLevelGraph.merge(*(array.dask for array in arrays))
    name, singly = (blend or solve).name, [(1,) * n for n in stack_shape]
    graph = HighLevelGraph.from_collections(
        name, Streamed(source, lead, solve, blend, waiting), contexts
    )
    meta = np.empty((0,) * (len(singly) + len(blocks)), function.dtype)
    result = dask.array.Array(graph, name, (*singly, *map(lengths, blocks)), meta=meta)
    if blocks == final:
        return result
    return result.rechunk((*singly, *map(lengths, final)), method="p2p")

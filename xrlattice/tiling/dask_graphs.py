"""Dask graphs with one task per window, whatever the chunks of the input."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from xrlattice.core.allocator import release_freed_memory, reused_memory
from xrlattice.core.geometry import wrapped
from xrlattice.core.resources import cores, require_memory
from xrlattice.core.threads import serial
from xrlattice.core.types import Array, Index
from xrlattice.tiling import cluster
from xrlattice.tiling.spans import Overlap, Span, lengths, overlaps, spans_of
from xrlattice.tiling.spill import empty_gdal_cache, spilled
from xrlattice.tiling.tiles import Tiling

# A task with those that read its input and label its output, once dask has ordered them.
_BYTES_PER_TASK = 20_000
# Windows differ in cost, so the threads must be able to run well past a slow one.
_WINDOWS_PER_THREAD = 8
# Blocks wait on disk if those that one window needs take so much, and so many times the window.
_SPILL_BYTES, _SPILL_RATIO = 2**28, 4


def is_lazy(array: Any) -> bool:
    return hasattr(array, "dask")


def as_dask(array: Any, ndim: int, sides: Sequence[int]) -> Any:
    """An array over (*stack, *lattice) as a dask array; one in memory is cut into `sides`."""
    import dask.array

    if is_lazy(array):
        return array
    chunks = (*[1] * (array.ndim - ndim), *sides)
    return dask.array.from_array(array, chunks, asarray=False)


@dataclasses.dataclass(frozen=True)
class _Reader:
    """Puts each window together from the blocks of an array over (*stack, *rows, *lattice).

    If it can `blend` them, the blocks may overlap, and `pieces` begins with those of the rows.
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

    def should_spill(self, sources: Sequence[Sequence[Span]], cell_bytes: int, most: int) -> bool:
        """Whether a window needs many blocks, of over `most` bytes in all, and little of each."""
        blocks = held = read = 1
        for windows, spans in zip(self.pieces, sources, strict=True):
            blocks *= max(map(len, windows))
            held *= max(sum(lengths([spans[o.source] for o in own])) for own in windows)
            read *= max(own[-1].within_target.stop for own in windows if own)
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
        out = zeros((*blocks[0].shape[len(inner) : -len(shape)], *shape), blocks[0].dtype)
        if self.blend is not None:
            out[...] = -0.0
        for block, part in zip(blocks, self._parts(window), strict=True):
            source: Any = (*inner, ..., *(o.within_source for o in part))
            target: Any = (..., *(o.within_target for o in part))
            if self.blend is None:
                out[target] = block[source]
            else:
                self.blend(out[target], block[source], part[0].within_source)
        return out


@dataclasses.dataclass(frozen=True)
class _Runner:
    """Calls a function on one window of one slice: a `streaming.Step`. `contexts` are keys."""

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
        each = zip(self.readers, arguments, strict=False)
        windows = [reader.read(blocks, index, window) for reader, blocks in each]
        with serial(), reused_memory():
            result = self.function(index, window, windows, *arguments[len(windows) :])
        result = result[*[None] * len(index), ...]
        return spilled(result) if self.spills else result

    def units(self) -> dict[Any, Any]:
        """One unit for each slice and window. Those that read the same chunk follow each other."""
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


def require_room_for(tasks: int) -> None:
    require_memory(
        _BYTES_PER_TASK * tasks,
        f"A dask graph of {tasks:,} tasks",
        "Use larger chunks, or work on the raster in parts.",
    )


def _chunk_spans(chunks: Sequence[Sequence[int]]) -> list[list[Span]]:
    return [spans_of(itertools.accumulate(sizes, initial=0)) for sizes in chunks]


def _first(index: Index, window: Index, arrays: Sequence[Array]) -> Array:
    return arrays[0]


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
    arrays = [as_dask(array, ndim, [max(lengths(axis)) for axis in windows]) for array in arrays]
    stack_shape = arrays[0].shape[:-ndim]
    require_room_for(max(math.prod([*stack_shape, *map(len, windows)]), arrays[0].npartitions))
    most = _SPILL_BYTES if spill_bytes is None else spill_bytes
    # Machines share no temporary files. Between them, dask's own shuffle goes by way of the disk.
    shuffles, singly = not cluster.is_on_one_machine(), [(1,) * n for n in stack_shape]

    def reader_of(array: Any) -> _Reader:
        pieces = map(overlaps, _chunk_spans(array.chunks[-ndim:]), windows, tiling.periods)
        return _Reader.of(array.name, array.chunks[:-ndim], stack_shape, list(pieces))

    waiting = {
        array.name
        for array in arrays
        if reader_of(array).should_spill(_chunk_spans(array.chunks[-ndim:]), array.itemsize, most)
    }
    if shuffles:
        arrays = [_shuffled_for(windows, a) if a.name in waiting else a for a in arrays]
        waiting = set()
    keys = [task.key for task in contexts]
    name = f"{title}-{tokenize(function, *arrays, keys, chunks, lead, spill_bytes, shuffles)}"
    readers = list(map(reader_of, arrays))
    solve = _Runner(name, function, readers, stack_shape, tuple(map(len, windows)), keys)

    blend, rows, itemsize = None, (function.rows,), np.dtype(function.dtype).itemsize
    parts = [[(0, function.rows)], *supports]
    wanted = targets = [parts[0], *(_chunk_spans(chunks) if chunks else cores)]

    def blender_of(targets: Sequence[Sequence[Span]]) -> _Reader:
        pieces = list(map(overlaps, parts, targets, (None, *tiling.output_periods)))
        return _Reader.of(solve.name, singly, stack_shape, pieces, function.blend)

    if targets != parts:
        if blender_of(targets).should_spill(parts, itemsize, most):
            # Dask may store one variable after the other. Rows that shared a block would wait.
            wanted = [spans_of(range(function.rows + 1)), *targets[1:]]
            if shuffles:
                sizes = _chunks_for(supports, map(lengths, targets[1:]), function.rows * itemsize)
                targets = _chunk_spans([rows, *sizes])
            else:
                solve, targets = dataclasses.replace(solve, spills=True), wanted
        reader, grid = blender_of(targets), tuple(map(len, targets))
        blend = _Runner(f"blend-{name}", _first, [reader], stack_shape, grid, frees=solve.spills)
    source = HighLevelGraph.merge(*(array.dask for array in arrays))
    name, own = (blend or solve).name, (*singly, *map(lengths, targets))
    graph = HighLevelGraph.from_collections(
        name, Streamed(source, lead, solve, blend, waiting), contexts
    )
    result = dask.array.Array(graph, name, own, meta=np.empty((0,) * len(own), function.dtype))
    return result.rechunk((*singly, *map(lengths, wanted)), method="p2p")


def _chunks_for(
    windows: Sequence[Sequence[Span]], chunks: Iterable[Sequence[int]], cell_bytes: int
) -> Any:
    """Chunks of dask's usual size. Where the windows are longer than `chunks`, so are they."""
    from dask.array.core import normalize_chunks

    each = [(max(lengths(own)), sizes) for own, sizes in zip(windows, chunks, strict=True)]
    sides = tuple(side if side > max(sizes) else "auto" for side, sizes in each)
    shape = tuple(sum(sizes) for _, sizes in each)
    return normalize_chunks(sides, shape, dtype=np.dtype(f"V{cell_bytes}"))


def _shuffled_for(windows: Sequence[Sequence[Span]], array: Any) -> Any:
    stack, lattice = array.chunks[: -len(windows)], array.chunks[-len(windows) :]
    cell_bytes = array.itemsize * math.prod(map(max, stack))
    return array.rechunk((*stack, *_chunks_for(windows, lattice, cell_bytes)), method="p2p")


def _reusing_memory(function: Callable[..., Any], *arguments: Any) -> Any:
    with reused_memory():
        return function(*arguments)


def delayed(function: Callable[..., Any], *arguments: Any) -> Any:
    """One task that gets dask arrays whole, with a name that depends only on its inputs.

    Unlike `dask.delayed` it leaves their graphs as they are, and so shares them.
    """
    from dask.base import tokenize
    from dask.core import flatten
    from dask.delayed import Delayed
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import Task, TaskRef

    title = getattr(function, "func", function).__name__.strip("_")
    name = f"{title}-{tokenize(function, *arguments)}"
    whole = [a.rechunk(-1) if is_lazy(a) and not isinstance(a, Delayed) else a for a in arguments]
    inputs = [TaskRef(next(flatten(a.__dask_keys__()))) if is_lazy(a) else a for a in whole]
    layer: Any = {name: Task(name, _reusing_memory, function, *inputs)}
    return Delayed(name, HighLevelGraph.from_collections(name, layer, list(filter(is_lazy, whole))))


def caller(lazy: bool) -> Callable[..., Any]:
    """What calls a function on some arguments: at once, or as a task."""
    return delayed if lazy else operator.call


def _same(value: Any) -> Any:
    return value


def as_task(value: Any) -> Any:
    """The value if it is a delayed task, and otherwise one that gives it."""
    return value if is_lazy(value) else delayed(_same, value)


def over_chunks(
    array: Any, summarise: Callable[[Array], Any], combine: Callable[[list[Any]], Any]
) -> Any:
    """A dask Delayed of ``combine([summarise(chunk) for each chunk])``, which must be small."""
    from dask.base import tokenize
    from dask.core import flatten
    from dask.delayed import Delayed
    from dask.highlevelgraph import HighLevelGraph

    from xrlattice.tiling.streaming import SHARED

    require_room_for(array.npartitions)
    name = f"{SHARED}summary-{tokenize(array.name, summarise, combine)}"
    keys = flatten(array.__dask_keys__())
    parts = {(f"part-{name}", i): (summarise, key) for i, key in enumerate(keys)}
    tasks: dict[Any, Any] = {**parts, name: (combine, list(parts))}
    return Delayed(name, HighLevelGraph.from_collections(name, tasks, [array]))


def map_chunks(function: Callable[..., Array], array: Any, *others: Any, dtype: Any) -> Any:
    """``function(array, *others)``, chunk by chunk if it is lazy. Other arrays broadcast to it."""
    if not is_lazy(array):
        return function(array, *others)
    import dask.array

    def cut(other: Array) -> Any:
        chunks = [c if n > 1 else 1 for c, n in zip(array.chunks, other.shape, strict=True)]
        return dask.array.from_array(other, chunks)

    inputs = [cut(other) if isinstance(other, np.ndarray) else other for other in others]
    return array.map_blocks(function, *inputs, chunks=array.chunks, meta=np.empty(0, dtype))


def map_with_halo(
    function: Callable[[Array], Array], array: Any, halo: int, wraps: Sequence[bool]
) -> Any:
    """A function that looks so many cells along the trailing dims, and no further than the ends."""
    axes = dict(enumerate(wraps, array.ndim - len(wraps)))
    if not is_lazy(array):
        padded, own = wrapped(array, [axes.get(k, False) for k in range(array.ndim)], halo)
        return function(padded)[own]
    depth = {k: min(halo, array.shape[k]) for k in axes}
    boundary = {k: "periodic" if axes.get(k) else "none" for k in range(array.ndim)}
    return array.map_overlap(function, depth, boundary, meta=array._meta)


def taken(array: Any, cells: Sequence[Array]) -> Any:
    """The cells at these sorted indices along each of the trailing dims. Each chunk is cut once."""
    first = array.ndim - len(cells)
    if not is_lazy(array):
        return array[..., *np.ix_(*cells)]
    each = zip(cells, _chunk_spans(array.chunks[first:]), strict=True)
    parts = [[own[(own >= a) & (own < b)] - a for a, b in spans] for own, spans in each]
    chunks = (*array.chunks[:first], *(tuple(map(len, axis)) for axis in parts))
    cut = array.map_blocks(functools.partial(_cut, parts), chunks=chunks, meta=array._meta)
    for axis, own in enumerate(parts, first):  # chunks with none of the cells are never read
        cut = cut.blocks[*[slice(None)] * axis, np.flatnonzero(list(map(len, own))).tolist()]
    return cut


def _cut(parts: Sequence[Sequence[Array]], block: Array, block_id: Any = None) -> Array:
    own = [axis[k] for axis, k in zip(parts, block_id[-len(parts) :], strict=True)]
    empty_gdal_cache()  # the next pass comes too late to gain from it
    return block[..., *np.ix_(*own)]


def compute_with_bar(tasks: Sequence[Any], title: str) -> Sequence[Any]:
    """All together, so that they share their work. Those that are done already stay as they are."""
    import dask
    from tqdm.dask import TqdmCallback

    # Its own pool, so that after an interrupt no task goes on writing while the caller cleans up.
    with ThreadPoolExecutor(cores()) as pool, TqdmCallback(desc=title, mininterval=1):
        return dask.compute(*tasks, scheduler=pool, traverse=False)

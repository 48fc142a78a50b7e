"""Small steps that work alike on arrays in memory and on dask. They load dask only if needed."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from xrlattice.core.allocator import reused_memory
from xrlattice.core.geometry import wrapped
from xrlattice.core.resources import cores, require_memory
from xrlattice.core.types import Array
from xrlattice.tiling.spans import Span, spans_of
from xrlattice.tiling.spill import empty_gdal_cache

# A task with those that read its input and label its output, once dask has ordered them.
_BYTES_PER_TASK = 20_000


def is_lazy(array: Any) -> bool:
    return hasattr(array, "dask")


def require_room_for(tasks: int) -> None:
    require_memory(
        _BYTES_PER_TASK * tasks,
        f"A dask graph of {tasks:,} tasks",
        "Use larger chunks, or work on the raster in parts.",
    )


def chunk_spans(chunks: Sequence[Sequence[int]]) -> list[list[Span]]:
    return [spans_of(itertools.accumulate(sizes, initial=0)) for sizes in chunks]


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
    each = zip(cells, chunk_spans(array.chunks[first:]), strict=True)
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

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
from xrlattice.tiling.cluster import call_as_task
from xrlattice.tiling.spans import Span, spans_of
from xrlattice.tiling.spill import empty_gdal_cache

# This covers a task with those that read its input and label its output, once dask orders them.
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
        return call_as_task(function, *arguments)


def delayed(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return one task that calls a function on whole dask arrays.

    Its name depends only on its inputs. Unlike `dask.delayed` it leaves their graphs as they are,
    and so shares them.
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
    """Return what calls a function on some arguments: at once, or as a task if `lazy`."""
    return delayed if lazy else operator.call


def number_from(function: Callable[..., Array], *arrays: Any) -> Any:
    """Return the number that a function gives for whole arrays. It is a dask array if any is."""
    if not any(map(is_lazy, arrays)):
        return function(*arrays)
    import dask.array

    return dask.array.from_delayed(delayed(function, *arrays), (), float)


def _same(value: Any) -> Any:
    return value


def as_task(value: Any) -> Any:
    """Return the value if it is a delayed task, and otherwise a task that gives it."""
    return value if is_lazy(value) else delayed(_same, value)


def over_chunks(
    array: Any, summarise: Callable[[Array], Any], combine: Callable[[list[Any]], Any]
) -> Any:
    """Return a Delayed of ``combine([summarise(chunk) for each chunk])``, which must be small."""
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
    """Return ``function(array, *others)``, chunk by chunk if the array is lazy.

    Any arrays among the `others` must broadcast to it.
    """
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
    """Apply a function that looks up to `halo` cells away along the trailing dims.

    It sees past the ends only of the dims that wrap.
    """
    axes = dict(enumerate(wraps, array.ndim - len(wraps)))
    if not is_lazy(array):
        padded, interior = wrapped(array, [axes.get(k, False) for k in range(array.ndim)], halo)
        return function(padded)[interior]
    depth = {k: min(halo, array.shape[k]) for k in axes}
    boundary = {k: "periodic" if axes.get(k) else "none" for k in range(array.ndim)}
    return array.map_overlap(function, depth, boundary, meta=array._meta)


def taken(array: Any, cells: Sequence[Array]) -> Any:
    """Take the cells at these sorted indices along each trailing dim. Each chunk is cut once."""
    first = array.ndim - len(cells)
    if not is_lazy(array):
        return array[..., *np.ix_(*cells)]
    axes = zip(cells, chunk_spans(array.chunks[first:]), strict=True)
    parts = [
        [indices[(indices >= a) & (indices < b)] - a for a, b in spans] for indices, spans in axes
    ]
    chunks = (*array.chunks[:first], *(tuple(map(len, axis)) for axis in parts))
    cut = array.map_blocks(functools.partial(_cut, parts), chunks=chunks, meta=array._meta)
    for axis, axis_parts in enumerate(parts, first):  # chunks with none of the cells are never read
        cut = cut.blocks[*[slice(None)] * axis, np.flatnonzero(list(map(len, axis_parts))).tolist()]
    return cut


def _cut(parts: Sequence[Sequence[Array]], block: Array, block_id: Any = None) -> Array:
    indices = [axis[k] for axis, k in zip(parts, block_id[-len(parts) :], strict=True)]
    empty_gdal_cache()  # the next pass comes too late to gain from it
    return block[..., *np.ix_(*indices)]


def compute_with_bar(tasks: Sequence[Any], title: str) -> Sequence[Any]:
    """Compute the tasks under a progress bar, all together so that they share their work.

    Those that are done already stay as they are.
    """
    import dask
    from tqdm.dask import TqdmCallback

    # With a pool of its own, no task goes on writing after an interrupt while the caller cleans up.
    with ThreadPoolExecutor(cores()) as pool, TqdmCallback(desc=title, mininterval=1):
        return dask.compute(*tasks, scheduler=pool, traverse=False)


def zeros(shape: Sequence[int], dtype: Any, chunks: Sequence[Any]) -> Any:
    import dask.array

    return dask.array.zeros(tuple(shape), dtype=dtype, chunks=tuple(chunks))


def with_whole_slices(function: Callable[[Array, Array], Array], slices: Any, places: Any) -> Any:
    """Call ``function(a whole 2-D slice, a chunk of places)`` lazily, for each pair of those."""
    import dask.array

    lead = tuple(map(str, range(slices.ndim - 2)))
    whole = dask.array.asarray(slices).rechunk((*[1] * len(lead), -1, -1))
    return dask.array.blockwise(
        function, (*lead, "y", "x"), whole, (*lead, "row", "column"), places, "yx",
        concatenate=True, meta=np.zeros([0] * slices.ndim, slices.dtype),
    )  # fmt: skip

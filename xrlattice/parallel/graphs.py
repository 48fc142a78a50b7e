"""Dask graphs with one task per window, whatever the chunks of the input."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from xrlattice.families.base import Array
from xrlattice.numerics.threads import serial
from xrlattice.parallel.progress import progress_bar
from xrlattice.parallel.tiles import Index, Overlap, Span, overlaps, spans_of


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
class Source:
    """A dask array over (*stack, *extra, *lattice), and the cells that each block covers.

    Blocks usually tile the grid. Where their `spans` overlap, their values add up.
    """

    array: Any
    spans: Sequence[Sequence[Span]]
    extra: int = 0

    @classmethod
    def of(cls, array: Any, ndim: int) -> Source:
        return cls(array, [spans_of(np.cumsum([0, *sizes])) for sizes in array.chunks[-ndim:]])


@dataclasses.dataclass(frozen=True)
class _Reader:
    """Puts a window of one source together from its blocks."""

    pieces: list[list[list[Overlap]]]
    stack: list[list[tuple[int, int]]]
    adds: bool

    def keys(self, name: str, index: Index, window: Index, extra: int) -> list[tuple[Any, ...]]:
        lead = [axis[i][0] for axis, i in zip(self.stack, index, strict=True)]
        return [
            (name, *lead, *[0] * extra, *(o.source for o in part)) for part in self._parts(window)
        ]

    def _parts(self, window: Index) -> Iterator[tuple[Overlap, ...]]:
        return itertools.product(*(axis[w] for axis, w in zip(self.pieces, window, strict=True)))

    def read(self, blocks: Sequence[Array], index: Index, window: Index) -> Array:
        inner = tuple(axis[i][1] for axis, i in zip(self.stack, index, strict=True))
        shape = [
            max(o.within_target.stop for o in axis[w])
            for axis, w in zip(self.pieces, window, strict=True)
        ]
        zeros = np.ma.zeros if any(np.ma.isMaskedArray(block) for block in blocks) else np.zeros
        out = zeros((*blocks[0].shape[len(inner) : -len(shape)], *shape), blocks[0].dtype)
        if self.adds:
            out[...] = -0.0
        for block, part in zip(blocks, self._parts(window), strict=True):
            source: Any = (*inner, ..., *(o.within_source for o in part))
            target: Any = (..., *(o.within_target for o in part))
            values = block[source]
            out[target] = out[target] + values if self.adds else values
        return out


@dataclasses.dataclass(frozen=True)
class _Runner:
    function: Callable[..., Array]
    readers: list[_Reader]
    stack_shape: tuple[int, ...]
    grid: tuple[int, ...]


def _run(runner: _Runner, number: int, *arguments: Any) -> Array:
    position = tuple(map(int, np.unravel_index(number, runner.stack_shape + runner.grid)))
    index, window = position[: len(runner.stack_shape)], position[len(runner.stack_shape) :]
    windows = [
        reader.read(blocks, index, window)
        for reader, blocks in zip(runner.readers, arguments, strict=False)
    ]
    with serial():
        return runner.function(index, window, windows, *arguments[len(windows) :])[
            *[None] * len(index), ...
        ]


def map_windows(
    title: str,
    function: Callable[..., Array],
    sources: Sequence[Source],
    windows: Sequence[Sequence[Span]],
    periods: Sequence[int | None],
    *,
    layers: int,
    chunks: Sequence[Sequence[int]],
    dtype: Any,
    per_slice: Sequence[Any] | None = None,
) -> Any:
    """Call ``function(slice index, window index, arrays[, the slice's object])`` on each window.

    The result is a dask array over (*stack, layer, *lattice) whose lattice has `chunks`.
    `per_slice` holds a dask Delayed for each slice. Everything that the tasks share is stored once.
    """
    import dask.array
    from dask.base import tokenize
    from dask.highlevelgraph import HighLevelGraph

    first = sources[0]
    stack_shape = tuple(first.array.shape[: first.array.ndim - len(windows) - first.extra])
    readers = []
    for source in sources:
        pieces = [
            overlaps(spans, targets, period or 0, bool(period))
            for spans, targets, period in zip(source.spans, windows, periods, strict=True)
        ]
        places = [
            [(b, i) for b, size in enumerate(sizes) for i in range(size)]
            for sizes in source.array.chunks[: len(stack_shape)]
        ]
        stack = [
            axis * n if len(axis) == 1 else axis
            for axis, n in zip(places, stack_shape, strict=True)
        ]
        readers.append(_Reader(pieces, stack, adds=bool(source.extra)))
    runner = _Runner(function, readers, stack_shape, tuple(map(len, windows)))
    objects = list(per_slice or [])
    inputs = [source.array.name for source in sources] + [task.key for task in objects]
    name = f"{title}-{tokenize(function, windows, periods, inputs)}"
    shared = f"plan-{name}"
    tasks: dict[Any, Any] = {shared: runner}
    numbers = itertools.count()
    for count, index in enumerate(np.ndindex(*stack_shape)):
        own = [objects[count].key] if objects else []
        for window in np.ndindex(*runner.grid):
            keys = [
                r.keys(s.array.name, index, window, s.extra)
                for r, s in zip(readers, sources, strict=True)
            ]
            tasks[name, *index, 0, *window] = (_run, shared, next(numbers), *keys, *own)
    graph = HighLevelGraph.from_collections(
        name, tasks, [*(source.array for source in sources), *objects]
    )
    all_chunks = (*((1,) * n for n in stack_shape), (layers,), *map(tuple, chunks))
    return dask.array.Array(graph, name, all_chunks, meta=np.empty((0,) * len(all_chunks), dtype))


def delayed(function: Callable[..., Any], *arguments: Any) -> Any:
    """One task that gets dask arrays whole, with a name that depends only on its inputs.

    Unlike `dask.delayed` it leaves their graphs as they are, and so shares them.
    """
    from dask.base import tokenize
    from dask.delayed import Delayed
    from dask.highlevelgraph import HighLevelGraph

    title = getattr(function, "func", function).__name__.strip("_")
    name = f"{title}-{tokenize(function, *arguments)}"
    lazy = [a for a in arguments if is_lazy(a)]
    keys = [
        a.key
        if isinstance(a, Delayed)
        else (np.block, a.__dask_keys__())
        if a.ndim
        else a.__dask_keys__()[0]
        for a in lazy
    ]
    call = functools.partial(
        _with_arguments, function, [_Lazy if is_lazy(a) else a for a in arguments]
    )
    return Delayed(name, HighLevelGraph.from_collections(name, {name: (call, *keys)}, lazy))


class _Lazy:
    """Marks the place of an argument that the graph supplies."""


def _with_arguments(function: Callable[..., Any], arguments: Sequence[Any], *supplied: Any) -> Any:
    rest = iter(supplied)
    return function(*(next(rest) if argument is _Lazy else argument for argument in arguments))


def read_again_after(arrays: Sequence[Any], tasks: Sequence[Any]) -> list[Any]:
    """The same arrays, read anew once `tasks` are done.

    Dask would otherwise keep every chunk in memory from a first pass over them until the second.
    """
    from dask.base import tokenize
    from dask.graph_manipulation import bind

    return list(bind(list(arrays), list(tasks), seed=tokenize([task.key for task in tasks])))


def like(array: Any, chunks: Sequence[Sequence[int]] | None) -> Any:
    """A dask array with its trailing dims in `chunks`; any other array as it is."""
    if chunks is None or not is_lazy(array):
        return array
    return array.rechunk(
        dict(zip(range(array.ndim - len(chunks), array.ndim), chunks, strict=True))
    )


def compute(array: Any, progress: bool | None, title: str) -> Array:
    """Compute on dask's current scheduler, counting the tasks named `title` in a progress bar."""
    from dask.callbacks import Callback

    def counted(key: Any) -> bool:
        return isinstance(key, tuple) and f"{title}-" in str(key[0])

    total = sum(map(counted, array.__dask_graph__()))
    with (
        progress_bar(progress, total, title) as advance,
        Callback(posttask=lambda key, *_: counted(key) and advance()),
    ):
        return np.asarray(array.compute(optimize_graph=False))


def slice_of(array: Any, index: Index) -> Any:
    """One slice of a stack, with its dims kept. A dim of length 1 serves every index."""
    return array[
        tuple(
            slice(i, i + 1) if n > 1 else slice(None)
            for i, n in zip(index, array.shape, strict=False)
        )
    ]

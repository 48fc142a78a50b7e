"""A first pass over the chunks of a dask array, and a second that uses what it found."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from xrlattice.core.types import Array
from xrlattice.tiling import dask_graphs

S = TypeVar("S")


def over_chunks(
    array: Any, summarise: Callable[[Array], S], combine: Callable[[Sequence[S]], Any]
) -> Any:
    """A dask Delayed of ``combine([summarise(chunk) for each chunk])``, which must be small."""
    from dask.base import tokenize
    from dask.core import flatten
    from dask.delayed import Delayed
    from dask.highlevelgraph import HighLevelGraph

    from xrlattice.tiling.streaming import SHARED

    dask_graphs.require_room_for(array.npartitions)
    name = f"{SHARED}summary-{tokenize(array.name, summarise, combine)}"
    keys = flatten(array.__dask_keys__())
    parts = {(f"part-{name}", i): (summarise, key) for i, key in enumerate(keys)}
    tasks: dict[Any, Any] = {**parts, name: (combine, list(parts))}
    return Delayed(name, HighLevelGraph.from_collections(name, tasks, [array]))


@dataclasses.dataclass(frozen=True)
class _EachChunk:
    """A `streaming.Step` on the chunks of `sources`, each given by its name and its numblocks."""

    name: str
    function: Callable[..., Array]
    sources: Sequence[tuple[str, Sequence[int]]]
    context: Any

    def __call__(self, number: int, *arguments: Any) -> Array:
        return self.function(*arguments[0], arguments[1])

    def units(self) -> dict[Any, Any]:
        from xrlattice.tiling.streaming import Unit

        units = {}
        for number, block in enumerate(np.ndindex(*self.sources[0][1])):
            keys = [(name, *map(operator.mod, block, counts)) for name, counts in self.sources]
            units[self.name, *block] = Unit(number, [keys], self.context)
        return units


def map_chunks_after(
    function: Callable[..., Array], array: Any, others: Sequence[Array], summary: Any, dtype: Any
) -> Any:
    """``function(chunk, *others, summary)``, where the summary may be that of `over_chunks`.

    The `others` broadcast to the array, which may also be in memory.
    """
    if not dask_graphs.is_lazy(array):
        return function(array, *others, summary)
    import dask.array
    from dask.base import tokenize

    summary = dask_graphs.as_task(summary)
    sources = [array]
    for each in others:
        chunks = [c if n > 1 else 1 for c, n in zip(array.chunks, each.shape, strict=True)]
        sources.append(dask.array.from_array(each, chunks))
    name = f"decode-{tokenize(function, *sources, summary.key)}"
    step = _EachChunk(
        name, function, [(each.name, each.numblocks) for each in sources], summary.key
    )
    return dask_graphs.streamed(
        sources, [summary], (step, None), array.npartitions, array.chunks, dtype
    )

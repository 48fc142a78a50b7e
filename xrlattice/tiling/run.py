"""The one driver: run a job over the slices of a stack and the tiles of each, eager or lazy.

It has three stages. The job *solves* each tile's window. The driver *blends* the outputs, by adding
them where they overlap. The job then *finalises* the blend, cell by cell.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from xrlattice.core.blas import one_blas_thread
from xrlattice.core.exceptions import DataError
from xrlattice.core.failures import Failures
from xrlattice.core.progress import progress_bar
from xrlattice.core.resources import fits_in_memory
from xrlattice.core.threads import thread_map, workers
from xrlattice.core.types import Array, Index
from xrlattice.models.covariance.grid import GridCovariance
from xrlattice.tiling.spans import Span, box, lengths, pieces_of
from xrlattice.tiling.tiles import Tile, Tiling
from xrlattice.tiling.window_graph import map_windows

T = TypeVar("T")
R = TypeVar("R")
Layers = Mapping[str, Array]

# The loops within smaller units are too short to keep several cores busy.
_SMALL_UNIT = 250_000


class Input(Protocol):
    """Stored values over (*stack, *lattice). A stack dim of length 1 serves every slice."""

    @property
    def stored(self) -> Any:
        """All the stored values, with `dims`, a `shape`, and `data` as a numpy or dask array."""

    @property
    def decode(self) -> Callable[[Array], Array]: ...

    def slice_at(self, index: Index) -> Any:
        """Return one slice, in the same form as `stored`."""

    def stored_window(self, index: Index, window: Sequence[slice]) -> Array: ...


def kriging_bytes(shape: Sequence[int]) -> float:
    return GridCovariance.bytes_per_cell(len(shape)) * math.prod(shape)


class WindowJob(ABC):
    """What to compute on each tile. Its layers are in stored order, and decoded."""

    title: str
    tiling: Tiling
    outcome: str | None = None
    """What the result holds for a tile that cannot be solved."""

    @property
    def unit(self) -> str:
        """The word for a tile in messages to the user."""
        return "tile"

    @property
    def window_bytes(self) -> float:
        """A rough estimate of the peak memory of solving one tile."""
        return kriging_bytes(self.tiling.sides)

    @property
    @abstractmethod
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        """The name of each output, with its shape at one cell."""

    @property
    def in_quadrature(self) -> Collection[str]:
        """The outputs whose squares add up. The squares themselves could overflow float32."""
        return ()

    @abstractmethod
    def solve(self, index: Index, tile: Tile, layers: Layers, context: Any) -> Layers:
        """Return the outputs over the tile's support, weighted so that overlaps add up."""

    def unsolved(self, tile: Tile, layers: Layers, context: Any, error: DataError) -> Layers:
        """Return the outputs of a tile that cannot be solved. By default, raise its error."""
        raise error

    def finalise(self, blended: Mapping[str, Any]) -> Mapping[str, Any]:
        """Turn the blended numpy or dask arrays into results. This step need not be linear."""
        return blended


def map_units(
    function: Callable[[T], R],
    units: Sequence[T],
    shape: Sequence[int],
    title: str,
    progress: bool | None,
    unit_bytes: float | None = None,
) -> list[R]:
    """Apply a function now to each of the `units`: slices or windows of about this `shape`.

    They run side by side if memory allows, unless they are few and large. Then they run in turn,
    each on all cores.
    """

    def counted(unit: T) -> R:
        result = function(unit)
        advance()
        return result

    cells = math.prod(shape)
    size = workers() * (unit_bytes or kriging_bytes(shape))
    # Half of the memory is left for the data and the results.
    together = (cells <= _SMALL_UNIT or len(units) >= workers()) and fits_in_memory(2 * size)
    with one_blas_thread(), progress_bar(progress, len(units), title) as advance:
        return thread_map(counted, units) if together else [counted(unit) for unit in units]


def _unpacked(packed: Any, outputs: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    """Return views of the rows of `packed` that hold each output."""
    stops = itertools.accumulate(map(math.prod, outputs.values()))
    return {
        name: packed[stop - math.prod(shape) : stop].reshape((*shape, *packed.shape[1:]))
        for (name, shape), stop in zip(outputs.items(), stops, strict=True)
        if math.prod(shape)
    }


@dataclasses.dataclass(frozen=True)
class _GroupSolver:
    """Solves and blends the tiles of one task, into one array with rows for each output."""

    job: WindowJob
    decoders: Mapping[str, Callable[[Array], Array]]
    failures: Failures
    dtype: Any

    @property
    def rows(self) -> int:
        return sum(map(math.prod, self.job.outputs.values()))

    def _add(self, name: str, total: Array, part: Array) -> None:
        (np.hypot if name in self.job.in_quadrature else np.add)(total, part, out=total)

    def blend(self, total: Array, part: Array, rows: slice = slice(None)) -> None:
        """Add some rows of one group to those of others, in place."""
        names = [name for name, shape in self.job.outputs.items() for _ in range(math.prod(shape))]
        for name, into, row in zip(names[rows], total, part, strict=True):
            self._add(name, into, row)

    def __call__(
        self, index: Index, group: Index, stored: Sequence[Array], context: Any = None
    ) -> Array:
        job, whole = self.job, self.job.tiling.group(group)
        decoded = {
            k: decode(a) for (k, decode), a in zip(self.decoders.items(), stored, strict=True)
        }
        # Adding to −0 changes no bit.
        packed = np.full((self.rows, *lengths(whole.support)), -0.0, self.dtype)
        totals = _unpacked(packed, job.outputs)
        for tile in job.tiling.tiles_of(group):
            layers = {name: a[box(tile.window, whole.window)] for name, a in decoded.items()}
            solve = functools.partial(job.solve, index, tile, layers, context)
            outputs = self.failures.attempt((*index, *tile.place), solve)
            if isinstance(outputs, DataError):
                outputs = job.unsolved(tile, layers, context, outputs)
            for name, total in totals.items():
                self._add(name, total[..., *box(tile.support, whole.support)], outputs[name])
        return packed


def _read(source: Input, index: Index, window: Sequence[Span], tiling: Tiling) -> Array:
    pieces = pieces_of(window, source.stored.shape[len(index) :], tiling.periods)
    parts = [source.stored_window(index, cells) for cells, _ in pieces]
    if len(parts) == 1:
        return parts[0]
    out = np.empty([place.stop for place in pieces[-1][1]], parts[0].dtype)
    for (_, place), part in zip(pieces, parts, strict=True):
        out[place] = part
    return out


def _eager(
    solver: _GroupSolver,
    inputs: Sequence[Input],
    contexts: Sequence[Any] | None,
    progress: bool | None,
) -> Array:
    tiling = solver.job.tiling
    stack_shape, grid = inputs[0].stored.shape[: -tiling.ndim], tuple(map(len, tiling.groups))
    units = list(itertools.product(enumerate(np.ndindex(*stack_shape)), np.ndindex(*grid)))

    def solve(unit: tuple[tuple[int, Index], Index]) -> Array:
        (number, index), group = unit
        stored = [_read(source, index, tiling.group(group).window, tiling) for source in inputs]
        return solver(index, group, stored, contexts and contexts[number])

    parts = map_units(
        solve, units, tiling.sides, solver.job.title, progress, solver.job.window_bytes
    )
    solver.failures.report()
    shape = [axis[-1].core[1] for axis in tiling.groups]
    if len(parts) == 1 and not any(tiling.output_periods):
        return parts[0].reshape(solver.rows, *stack_shape, *shape)
    out = np.full((solver.rows, *stack_shape, *shape), -0.0, solver.dtype)
    while units:  # each part is freed once it is added
        ((_, index), group), part = units.pop(), parts.pop()
        for cells, place in pieces_of(tiling.group(group).support, shape, tiling.output_periods):
            solver.blend(out[:, *index, *cells], part[:, *place])
    return out


def run_job(
    job: WindowJob,
    inputs: Mapping[str, Input],
    *,
    lazy: bool,
    contexts: Sequence[Any] | None = None,
    chunks: Sequence[Sequence[int]] | None = None,
    dtype: Any = float,
    progress: bool | None = False,
    lead: int | None = None,
    spill_bytes: int | None = None,
) -> Mapping[str, Any]:
    """Run a job, and return its results, each over (*its own dims, *stack, *output grid).

    The first input has the whole stack, and `contexts` has an object for each of its slices. The
    results of a `lazy` run are dask arrays, in `chunks`. Its contexts are delayed tasks, and it
    reads up to `lead` windows ahead. Blocks that take over `spill_bytes` wait on disk.
    """
    sources = list(inputs.values())
    dims, ndim = sources[0].stored.dims, job.tiling.ndim
    count = math.prod(sources[0].stored.shape[:-ndim]) * job.tiling.count
    placed = dims if job.tiling.count > 1 else dims[:-ndim]
    failures = Failures(job.title, job.outcome, placed, count, job.unit, lazy)
    solver = _GroupSolver(job, {k: source.decode for k, source in inputs.items()}, failures, dtype)
    if lazy:
        arrays = [source.stored.data for source in sources]
        blocks = map_windows(
            job.title, solver, arrays, job.tiling, contexts or [], chunks, lead, spill_bytes
        )
        packed = np.moveaxis(blocks, -1 - ndim, 0)
    else:
        packed = _eager(solver, sources, contexts, progress)
    return job.finalise(_unpacked(packed, job.outputs))

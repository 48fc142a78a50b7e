"""A layer of a dask graph that reads its input in order, and only a little ahead of its work.

Left to itself, dask holds most of a raster in memory, for two reasons. A chunk that two passes
share is kept from the first until the second. And windows that overlap are run in no spatial order,
so most chunks wait for some neighbour. So this layer reads through its own copy of the input's
tasks, and each read waits until an earlier window is done.

That wait only orders the work. The layer is therefore built when dask culls it, for the windows
that are wanted, and a corner of a result still costs a corner.

Importing this module loads dask.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import dask.core
from dask.base import clone_key
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.optimization import cull
from dask.task_spec import DataNode, GraphNode, List, Task, TaskRef

from xrlattice.tiling.cluster import call_as_task
from xrlattice.tiling.spill import spilled_input

SHARED = "shared-"
"""Keys with this prefix hold a small result of a whole pass. They are never copied."""


class Unit(NamedTuple):
    """One task of a step. `blocks` are lists of keys, and `context` is a key."""

    number: int
    blocks: Sequence[Sequence[Any]]
    context: Any = None


def _done(*_: Any) -> None:
    return None


def _after(_: None, value: Any) -> Any:
    return value


class Step(Protocol):
    """A set of tasks that each call the step, as ``step(number, *blocks[, context])``."""

    @property
    def name(self) -> str: ...

    def __call__(self, number: int, *arguments: Any) -> Any: ...

    def units(self) -> dict[Any, Unit]:
        """Return the step's tasks by key, in the order in which they should run."""


def _tasks_of(
    step: Step, units: Mapping[Any, Unit], rename: Callable[[Any], Any]
) -> dict[Any, Any]:
    plan = f"plan-{step.name}"  # the step is stored once
    tasks: dict[Any, Any] = {plan: DataNode(plan, step)}
    for key, (number, blocks, context) in units.items():
        arguments = [List(*(TaskRef(rename(block)) for block in keys)) for keys in blocks]
        last = [] if context is None else [TaskRef(context)]
        tasks[key] = Task(key, call_as_task, TaskRef(plan), number, *arguments, *last)
    return tasks


def _inputs(units: Iterable[Unit]) -> set[Any]:
    return {key for unit in units for keys in unit.blocks for key in keys}


def _run_tuple(task: Any, keys: Sequence[Any], *values: Any) -> Any:
    known = {key: DataNode(key, value) for key, value in zip(keys, values, strict=True)}
    return dask.core.get({**known, "result": task}, "result")


def _as_node(key: Any, graph: Mapping[Any, Any]) -> Any:
    """Return the task at a key as a `GraphNode`.

    Many of dask's layers still give their tasks as tuples, and their data as it is.
    """
    if isinstance(task := graph[key], GraphNode):
        return task
    needed = list(dask.core.get_dependencies(graph, key))
    if not needed and not dask.core.istask(task):
        return DataNode(key, task)
    return Task(key, functools.partial(_run_tuple, task, needed), *map(TaskRef, needed))


def _is_barrier(key: Any, task: Any) -> bool:
    """Tell whether a shuffle between dask's workers finds this task by its key.

    Dask has no public mark for that, so either of two private ones serves.
    """
    return hasattr(task, "spec") or str(key).startswith("shuffle-barrier-")


def _is_on_disk(barrier: Any) -> bool:
    """Tell whether a shuffle can be read twice. If dask does not say, it is read only once."""
    return bool(getattr(getattr(barrier, "spec", None), "disk", False))


class _Copy:
    """Copies tasks of a graph under new keys, as they are first needed.

    `dask.graph_manipulation.bind` does not follow the references inside Task objects.
    """

    def __init__(self, graph: Mapping[Any, Any], seed: str) -> None:
        self._graph = {
            key: _as_node(key, graph)
            for key, task in graph.items()
            if isinstance(task, GraphNode) or getattr(task, "key", None) != key  # not a future
        }
        self._barriers = {key for key, task in self._graph.items() if _is_barrier(key, task)}
        in_memory = {key for key in self._barriers if not _is_on_disk(self._graph[key])}
        self._read_once = {k for k, task in self._graph.items() if task.dependencies & in_memory}
        self._rename = functools.cache(lambda name: clone_key(name, seed))
        self.tasks: dict[Any, Any] = {}

    def _is_kept(self, key: Any) -> bool:
        """Tell whether a task keeps its key instead of being copied.

        That holds for data at hand, a future, the shared result of a pass, and a shuffle.
        """
        is_data = key not in self._graph or isinstance(self._graph[key], DataNode)
        is_shared = isinstance(key, str) and key.startswith(SHARED)
        return is_data or is_shared or key in self._barriers or key in self._read_once

    def key(self, key: Any) -> Any:
        if self._is_kept(key):
            return key
        return (self._rename(key[0]), *key[1:]) if isinstance(key, tuple) else self._rename(key)

    def add(self, keys: Collection[Any], gate: Any) -> None:
        """Copy all the tasks that the keys need.

        Each new task waits for the `gate`, itself or through an input.
        """
        pending, new = [(key, False) for key in keys], {}
        while pending:
            key, kept = pending.pop()
            kept = kept or self._is_kept(key)
            copy = key if kept else self.key(key)
            if copy in self.tasks or copy in new or key not in self._graph:
                continue
            task = self._graph[key]
            pending += [(dependency, kept) for dependency in task.dependencies]
            if kept:
                self.tasks[key] = task
            else:
                new[copy] = task.substitute({k: self.key(k) for k in task.dependencies}, key=copy)
        for copy, task in new.items():
            waits = any(dependency in new for dependency in task.dependencies)
            self.tasks[copy] = task if waits else Task(copy, _after, TaskRef(gate), task)


class Streamed(Layer):
    """A layer that runs `solve` on blocks of the `source`, then any `blend` on the results.

    A unit's reads wait for its context, and for all the units that are `lead` or more before it,
    with the blends that need no later ones. Blocks of the arrays named in `spills` wait on disk.
    """

    has_legacy_tasks = False  # or dask would build all the tasks to find out

    def __init__(
        self,
        source: HighLevelGraph,
        lead: int,
        solve: Step,
        blend: Step | None,
        spills: Collection[str],
    ) -> None:
        super().__init__()
        self._spills = spills
        self._source, self._lead, self._solve, self._blend = source, lead, solve, blend

    @functools.cached_property
    def _outputs(self) -> dict[Any, Unit]:
        return (self._blend or self._solve).units()

    def _tasks_for(self, keys: Collection[Any]) -> dict[Any, Any]:
        solves, blends = {key: unit for key, unit in self._outputs.items() if key in keys}, {}
        if self._blend:
            blends, needed = solves, _inputs(solves.values())
            solves = {key: unit for key, unit in self._solve.units().items() if key in needed}
        places = {key: place for place, key in enumerate(solves)}
        due = {place + self._lead: [key] for key, place in places.items()}
        for key, unit in blends.items():
            due[max(places[solved] for solved in _inputs([unit])) + self._lead].append(key)
        name = self._solve.name
        copy = _Copy(dict(self._source.cull(_inputs(solves.values()))), name)
        gates, gate = {}, None
        for place, unit in enumerate(solves.values()):
            waits = [
                earlier
                for earlier in (gate, unit.context, *due.get(place, ()))
                if earlier is not None
            ]
            gate = (f"turn-{name}", unit.number)
            gates[gate] = Task(gate, _done, *map(TaskRef, waits))
            copy.add(_inputs([unit]), gate)
            # Dask's local schedulers run the newest task first. This older one makes them finish
            # what uses the unit's result before they read on.
            pause = (f"pause-{name}", unit.number)
            gates[pause] = Task(pause, _done, TaskRef(gate))
            due[place + self._lead].append(pause)
        on_disk = {
            key: (f"spill-{key[0]}-{name}", *key[1:])
            for key in _inputs(solves.values())
            if key[0] in self._spills
        }
        tasks = copy.tasks | gates
        tasks |= {
            spill_key: Task(spill_key, spilled_input, TaskRef(copy.key(key)))
            for key, spill_key in on_disk.items()
        }
        tasks |= _tasks_of(self._solve, solves, lambda key: on_disk.get(key) or copy.key(key))
        return cull(
            tasks | (_tasks_of(self._blend, blends, lambda key: key) if self._blend else {}),
            list(blends or solves),
        )[0]

    @functools.cached_property
    def _tasks(self) -> dict[Any, Any]:
        return self._tasks_for(self.get_output_keys())

    def cull(
        self, keys: set[Any], all_hlg_keys: Collection[Any]
    ) -> tuple[Layer, Mapping[Any, Any]]:
        wanted = keys & self.get_output_keys()
        tasks = self._tasks_for(wanted) if wanted else {}
        dependencies = {key: set(task.dependencies) for key, task in tasks.items()}
        return MaterializedLayer(tasks, self.annotations), dependencies

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> Any:
        return self._outputs.keys()

    def __getitem__(self, key: Any) -> Any:
        return self._tasks[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._tasks)

    def __len__(self) -> int:
        return len(self._tasks)

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("_tasks", "_outputs")
        }

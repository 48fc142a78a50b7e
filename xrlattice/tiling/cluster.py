"""A dask cluster: its threads, its machines and its workers. Nothing here loads `distributed`."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable
from typing import Any

from xrlattice.core.resources import cores

# A cluster may still grow after the graph is built.
_LEAST_THREADS = 8
# No other machine can reach these.
_LOCAL_ADDRESSES = ("inproc://", "://127.", "://[::1]", "://localhost")


def _current(getter: str) -> Any:
    if (distributed := sys.modules.get("distributed")) is not None:
        with contextlib.suppress(ValueError):  # there is none
            return getattr(distributed, getter)()
    return None


def _is_local(address: str) -> bool:
    return any(part in address for part in _LOCAL_ADDRESSES)


def threads() -> int:
    """Count the threads that will run a graph that is built now."""
    import dask

    if (client := _current("default_client")) is None:
        return int(dask.config.get("num_workers", None) or cores())
    by_worker = client.nthreads()
    return max(sum(by_worker.values()) if isinstance(by_worker, dict) else 0, _LEAST_THREADS)


def is_on_one_machine() -> bool:
    """Tell whether all the tasks run on one machine. It can be asked in a task, or before any."""
    if (worker := _current("get_worker")) is not None:
        return _is_local(worker.address)
    client = _current("default_client")
    return client is None or _is_local(client.scheduler_info().get("address", ""))


def call_as_task(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function once `dask.array` has loaded.

    On a new worker another thread may be halfway through importing it, and scipy then fails.
    """
    import dask.array  # noqa: F401

    return function(*arguments)

"""Arrays that wait in a temporary file, because each of many tasks needs only a little of them.

`dask_graphs` decides when.
"""

from __future__ import annotations

import os
import sys
import tempfile
import threading
import weakref
from typing import Any

import numpy as np

from xrlattice.core.types import Array

_GDAL_LOCK = threading.Lock()


class Spilled:
    """It can be sliced as the array could. The file goes when the object does."""

    def __init__(self, array: Array) -> None:
        self.shape, self.dtype = array.shape, array.dtype
        handle, self._path = tempfile.mkstemp(".raw", "xrlattice-")
        weakref.finalize(self, os.remove, self._path)
        try:
            with open(handle, "wb") as file:
                file.write(np.ascontiguousarray(array).data)
        except OSError as error:
            raise OSError(
                f"Cannot keep a chunk in {os.path.dirname(self._path)}: {error}. Set TMPDIR to a "
                "folder with room for the stack, or use chunks that hold all the dates of a small "
                "area."
            ) from None

    def __getitem__(self, index: Any) -> Array:
        return np.array(np.memmap(self._path, self.dtype, "r", shape=self.shape)[index])

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process may not see the file, so it gets the values and keeps its own."""
        return Spilled, (self[...],)


def spilled(array: Any) -> Any:
    return Spilled(array) if type(array) is np.ndarray and array.size else array


def empty_gdal_cache() -> None:
    """GDAL keeps what it has read, up to 5% of the machine's memory. That limit stays as it is."""
    if (env := sys.modules.get("rasterio.env")) is not None:
        with _GDAL_LOCK:
            limit = env.get_gdal_config("GDAL_CACHEMAX")
            try:
                env.set_gdal_config("GDAL_CACHEMAX", 0)
            finally:
                env.set_gdal_config("GDAL_CACHEMAX", limit)


def spilled_input(chunk: Any) -> Any:
    """No copy of it stays in memory, not even that of its reader."""
    empty_gdal_cache()
    return spilled(chunk)

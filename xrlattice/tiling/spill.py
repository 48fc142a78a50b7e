"""Arrays that wait in a temporary file, because each of many tasks needs only a little of them.

`window_graph` decides when. A rechunk through temporary Zarr stores took a tenth more time, and a
quarter more memory.
"""

from __future__ import annotations

import contextlib
import functools
import os
import shutil
import sys
import tempfile
import threading
import uuid
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from xrlattice.core import temporary
from xrlattice.core.types import Array
from xrlattice.tiling import cluster

_GDAL_LOCK = threading.Lock()


@functools.cache
def _own_folder(parent: str, process: int) -> Path:
    """Return this process's folder for spills, which no other user can read."""
    return temporary.make_folder(Path(parent), "xrlattice-spill-", 0o700)


def _new_path() -> Path:
    place = tempfile.gettempdir(), os.getpid()
    if not _own_folder(*place).is_dir():  # cleared away since the last use
        _own_folder.cache_clear()
    return _own_folder(*place) / f"{uuid.uuid4().hex}.raw"


class Spilled:
    """An array that is kept in a temporary file, and can be sliced as the array could.

    The file is removed when the object is. It is `local` if only processes of this machine will get
    it.
    """

    def __init__(self, array: Array, local: bool) -> None:
        try:
            self._claim_file(array.shape, array.dtype, local).write_bytes(
                np.ascontiguousarray(array).data
            )
        except OSError as error:
            raise OSError(
                f"Cannot keep a chunk in {tempfile.gettempdir()}: {error}. Set TMPDIR to a "
                "folder with room for the stack, or use chunks that hold all the dates of a small "
                "area."
            ) from None

    def _claim_file(self, shape: tuple[int, ...], dtype: Any, local: bool) -> Path:
        self.shape, self.dtype, self._local, self._path = shape, dtype, local, _new_path()
        weakref.finalize(self, self._path.unlink, missing_ok=True)
        return self._path

    def __getitem__(self, index: Any) -> Array:
        return np.array(np.memmap(self._path, self.dtype, "r", shape=self.shape)[index])

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the values, or for a local array only a hard link to its file.

        The other process keeps the link, so such a pickle loads only once. Dask takes the object to
        be small, and sends many at a time. Their values might not fit in memory.
        """
        if self._local:
            with contextlib.suppress(OSError):  # some disks have no links
                (link := _new_path()).hardlink_to(self._path)
                return _from_link, (link, self.shape, self.dtype)
        return Spilled, (self[...], self._local)


def _from_link(link: Path, shape: tuple[int, ...], dtype: Any) -> Spilled:
    array = Spilled.__new__(Spilled)
    shutil.move(link, array._claim_file(shape, dtype, True))
    return array


def spilled(array: Any) -> Any:
    if type(array) is not np.ndarray or not array.size:
        return array
    return Spilled(array, cluster.is_on_one_machine())


def empty_gdal_cache() -> None:
    """Drop what GDAL has kept of its reads, which is up to 5% of the machine's memory.

    That limit stays as it is.
    """
    if (env := sys.modules.get("rasterio.env")) is not None:
        with _GDAL_LOCK:
            limit = env.get_gdal_config("GDAL_CACHEMAX")
            try:
                env.set_gdal_config("GDAL_CACHEMAX", 0)
            finally:
                env.set_gdal_config("GDAL_CACHEMAX", limit)


def spilled_input(chunk: Any) -> Any:
    """Spill a chunk of input, so that no copy stays in memory, not even that of its reader."""
    empty_gdal_cache()
    return spilled(chunk)

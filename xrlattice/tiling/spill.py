"""Arrays that wait in a temporary file, because each of many tasks needs only a little of them.

`dask_graphs` decides when.
"""

from __future__ import annotations

import atexit
import contextlib
import functools
import os
import platform
import shutil
import sys
import tempfile
import threading
import uuid
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from xrlattice.core.types import Array
from xrlattice.tiling import cluster

_GDAL_LOCK = threading.Lock()


def _lock(folder: Path) -> int:
    """The handle of a lock that ends with this process. It fails if another has one."""
    if sys.platform == "win32":
        raise OSError("Windows cannot lock a folder.")
    import fcntl

    handle = os.open(folder, os.O_RDONLY | os.O_NOFOLLOW)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(handle)
        raise
    return handle


@functools.cache
def _own_folder(parent: str, process: int) -> Path:
    """Each process locks its own. So one with no lock was left by a killed process, and goes."""
    prefix = f"xrlattice-spill-{platform.node()}-"  # some shared disks lock on one machine only
    for other in Path(parent).glob(f"{prefix}*"):
        with contextlib.suppress(OSError):
            os.close(_lock(other))
            shutil.rmtree(other)
    folder = Path(tempfile.mkdtemp(prefix="xrlattice-", dir=parent))
    with contextlib.suppress(OSError):
        _lock(folder)
        folder = folder.rename(Path(parent, prefix + uuid.uuid4().hex))
    atexit.register(_remove, folder, process)
    return folder


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # not a forked child
        shutil.rmtree(folder, ignore_errors=True)


def _new_path() -> Path:
    folder = _own_folder(tempfile.gettempdir(), os.getpid())
    return folder / f"{uuid.uuid4().hex}.raw"


class Spilled:
    """It can be sliced as the array could. The file goes when the object does."""

    def __init__(self, array: Array) -> None:
        self._own(array.shape, array.dtype, cluster.is_on_one_machine())
        try:
            self._path.write_bytes(np.ascontiguousarray(array).data)
        except OSError as error:
            raise OSError(
                f"Cannot keep a chunk in {tempfile.gettempdir()}: {error}. Set TMPDIR to a "
                "folder with room for the stack, or use chunks that hold all the dates of a small "
                "area."
            ) from None

    def _own(self, shape: tuple[int, ...], dtype: Any, is_shared: bool) -> None:
        self.shape, self.dtype, self._is_shared, self._path = shape, dtype, is_shared, _new_path()
        weakref.finalize(self, self._path.unlink, missing_ok=True)

    def __getitem__(self, index: Any) -> Array:
        return np.array(np.memmap(self._path, self.dtype, "r", shape=self.shape)[index])

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process of this machine gets a hard link to keep, so a pickle loads only once.

        Dask takes the object to be small, and sends many at a time. Their values might not fit.
        """
        if self._is_shared:
            with contextlib.suppress(OSError):  # some disks have no links
                (link := _new_path()).hardlink_to(self._path)
                return _from_link, (link, self.shape, self.dtype)
        return _from_values, (self[...],)


def _from_link(link: Path, shape: tuple[int, ...], dtype: Any) -> Spilled:
    own = Spilled.__new__(Spilled)
    own._own(shape, dtype, True)
    shutil.move(link, own._path)
    return own


def _from_values(array: Array) -> Spilled:
    own = Spilled(array)
    own._is_shared = False  # dask unpickles outside its tasks, where the cluster is not known
    return own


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

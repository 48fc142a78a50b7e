"""Arrays that wait in a temporary file, because each of many tasks needs only a little of them.

`window_graph` decides when.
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
    name = uuid.uuid4().hex
    for other in Path(parent).glob(prefix + "?" * len(name)):
        with contextlib.suppress(OSError):
            os.close(_lock(other))
            shutil.rmtree(other)
    folder = Path(tempfile.mkdtemp(prefix="xrlattice-", dir=parent))
    with contextlib.suppress(OSError):
        _lock(folder)
        folder = folder.rename(Path(parent, prefix + name))
    atexit.register(_remove, folder, process)
    return folder


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # not a forked child
        shutil.rmtree(folder, ignore_errors=True)


def _new_path() -> Path:
    place = tempfile.gettempdir(), os.getpid()
    if not _own_folder(*place).is_dir():  # cleared away since the last use
        _own_folder.cache_clear()
    return _own_folder(*place) / f"{uuid.uuid4().hex}.raw"


class Spilled:
    """It can be sliced as the array could. The file goes when the object does.

    It is `local` if only processes of this machine will get it.
    """

    def __init__(self, array: Array, local: bool) -> None:
        try:
            self._own(array.shape, array.dtype, local).write_bytes(np.ascontiguousarray(array).data)
        except OSError as error:
            raise OSError(
                f"Cannot keep a chunk in {tempfile.gettempdir()}: {error}. Set TMPDIR to a "
                "folder with room for the stack, or use chunks that hold all the dates of a small "
                "area."
            ) from None

    def _own(self, shape: tuple[int, ...], dtype: Any, local: bool) -> Path:
        self.shape, self.dtype, self._local, self._path = shape, dtype, local, _new_path()
        weakref.finalize(self, self._path.unlink, missing_ok=True)
        return self._path

    def __getitem__(self, index: Any) -> Array:
        return np.array(np.memmap(self._path, self.dtype, "r", shape=self.shape)[index])

    def __reduce__(self) -> tuple[Any, ...]:
        """A local one gives a hard link for the other process to keep, so its pickle loads once.

        Dask takes the object to be small, and sends many at a time. Their values might not fit.
        """
        if self._local:
            with contextlib.suppress(OSError):  # some disks have no links
                (link := _new_path()).hardlink_to(self._path)
                return _from_link, (link, self.shape, self.dtype)
        return Spilled, (self[...], self._local)


def _from_link(link: Path, shape: tuple[int, ...], dtype: Any) -> Spilled:
    own = Spilled.__new__(Spilled)
    shutil.move(link, own._own(shape, dtype, True))
    return own


def spilled(array: Any) -> Any:
    if type(array) is not np.ndarray or not array.size:
        return array
    return Spilled(array, cluster.is_on_one_machine())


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

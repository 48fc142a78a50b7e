"""Temporary folders that outlive no process for long, even one that was killed."""

from __future__ import annotations

import atexit
import contextlib
import os
import platform
import shutil
import sys
import uuid
from pathlib import Path

# Each of this process's folders, with its owner and the handle of any lock.
_folders: dict[Path, tuple[int, int | None]] = {}


def _lock(folder: Path) -> int:
    """Lock a folder until this process ends, and return the handle of the lock.

    It raises `OSError` if another process has the lock.
    """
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


def make_folder(parent: Path, prefix: str, mode: int) -> Path:
    """Make and lock a folder.

    Any others with this prefix and no lock were left by killed processes, and are removed.
    """
    name, handle = uuid.uuid4().hex, None
    locked = f"{prefix}{platform.node()}-"  # some shared disks lock on one machine only
    for other in parent.glob(locked + "?" * len(name)):
        with contextlib.suppress(OSError):
            os.close(_lock(other))
            shutil.rmtree(other)
    folder = parent / f"{prefix}{name[:8]}"
    folder.mkdir(mode)
    with contextlib.suppress(OSError):
        handle = _lock(folder)
        folder = folder.rename(parent / (locked + name))
    _folders[folder] = os.getpid(), handle
    return folder


def remove_folder(folder: Path) -> None:
    owner, handle = _folders.get(folder, (None, None))
    if os.getpid() == owner:  # not a forked child
        shutil.rmtree(folder, ignore_errors=True)
        if _folders.pop(folder, None) and handle is not None:
            os.close(handle)


@atexit.register
def remove_folders() -> None:
    for folder in list(_folders):
        remove_folder(folder)

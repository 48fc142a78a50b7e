"""The files that the words of a command line stand for."""

from __future__ import annotations

import glob
import itertools
import os
from collections.abc import Sequence
from pathlib import Path, PurePath
from typing import TypeVar

AnyPath = TypeVar("AnyPath", bound=PurePath)

_IMAGES = {".tif", ".tiff", ".jp2"}
# Archives deliver these beside their images.
_NO_IMAGES = {
    ".txt", ".xml", ".json", ".geojson", ".yaml", ".yml", ".csv", ".md", ".html", ".pdf", ".jpg",
    ".jpeg", ".png", ".ovr", ".tfw", ".prj", ".md5", ".sha1", ".gml", ".met", ".tar", ".zip",
}  # fmt: skip


def _matches(path: Path) -> list[Path]:
    """Expand a pattern, which the shells of Windows leave to the program."""
    if path.exists() or not glob.has_magic(str(path)):
        return [path]
    if not (found := sorted(glob.glob(str(path), recursive=True))):
        raise ValueError(f"No file matches {path}. Check the pattern.")
    return list(map(Path, found))


def _images_of(path: Path) -> list[Path]:
    """Return the images of a SAFE folder of Sentinel-2, and any other path as it is."""
    if not (path.is_dir() and path.suffix.upper() == ".SAFE"):
        return [path]
    every = sorted(file for file in path.rglob("*") if file.suffix.lower() in _IMAGES)
    if not (images := [file for file in every if "IMG_DATA" in file.parts] or every):
        raise ValueError(f"{path} holds no images. Check that it was unpacked whole.")
    return images


def input_files(words: Sequence[Path]) -> list[Path]:
    """Return the files to read, once each, without the metadata and previews beside any images."""
    paths = [file for word in words for path in _matches(word) for file in _images_of(path)]
    if any(path.suffix.lower() in _IMAGES for path in paths):
        paths = [p for p in paths if p.suffix.lower() not in _NO_IMAGES or not p.is_file()]
    return list(dict.fromkeys(paths))


def below_shared_folder(paths: Sequence[AnyPath], kept: int = 0) -> list[AnyPath]:
    """Cut off the folders that all these absolute paths share, but for the last `kept` of those.

    Paths on several drives begin with the letter of theirs.
    """
    parts = [(*filter(None, [path.drive.strip(":\\/")]), *path.parts[1:]) for path in paths]
    folders = zip(*(own[:-1] for own in parts), strict=False)
    shared = len(list(itertools.takewhile(lambda names: len(set(names)) == 1, folders)))
    return [type(paths[0])(*own[max(shared - kept, 0) :]) for own in parts]


def relative(paths: Sequence[Path], kept: int = 0) -> list[Path]:
    """Return the paths relative to the deepest folder that holds them all, or `kept` above it."""
    return below_shared_folder([Path(os.path.abspath(path)) for path in paths], kept)

"""Bring the images of a series to one encoding, and say what their values mean."""

from __future__ import annotations

import collections
import datetime
import functools
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from xrlattice.cli.members import Member
from xrlattice.cli.products import SENTINEL_2, Encoding
from xrlattice.cli.source import Reading
from xrlattice.core.types import Array

PHYSICAL = Encoding()
# From processing baseline 04.00 on, which began on this day, Sentinel-2 adds 1000 to its values.
# Older scenes have that too if they were reprocessed, and newer ones lack it if harmonised.
_FIRST_BASELINE, _FIRST_DAY, _ADDED = 400, datetime.datetime(2022, 1, 25), 1000
# With 1000 added, the darkest hundredth of the clear cells cannot lie below this.
_DARKEST = 750
# So many cells along each side of a window in the middle tell what the values are like.
_SAMPLE_SIDE = 1024


@functools.cache
def _added_by_metadata(path: Path, modified: float) -> float:
    match = re.search(r"_ADD_OFFSET\b[^>]*>\s*(-?[\d.]+)", path.read_text("utf-8", "replace"))
    return -float(match[1]) if match else 0.0


def added_by_baseline(baseline: str) -> float:
    """Return what Sentinel-2 adds to its values under a baseline such as 04.00 or 0400."""
    number = round(float(baseline) * (100 if "." in baseline else 1))
    return _ADDED * (_FIRST_BASELINE <= number < 9900)


def _added(member: Member) -> float:
    """Return what a Sentinel-2 scene says that it adds to its values, or NaN if it does not say."""
    folders = Path(os.path.abspath(member.path)).parents[:5]
    for file in (f / f"MTD_MSIL{level}.xml" for f in folders for level in ("2A", "1C")):
        if file.is_file() and (
            file.parent.suffix.upper() == ".SAFE" or "GRANULE" in member.path.parts
        ):
            return _added_by_metadata(file, file.stat().st_mtime)
    if match := re.search(r"_N(\d{4})_R\d{3}", member.known.scene if member.known else ""):
        return added_by_baseline(match[1])
    baseline = member.tags.get("PROCESSING_BASELINE", "")
    return added_by_baseline(baseline) if re.fullmatch(r"\d+\.\d+", baseline) else math.nan


def of_product(member: Member) -> Encoding | None:
    """Return a member's encoding by its product. Its offset is NaN if only the values can tell."""
    encoding = member.known and member.known.encoding(member.name)
    if member.known and member.known.product is SENTINEL_2:
        encoding = member.known.encoding(member.layer)
        return encoding and encoding._replace(offset=-encoding.scale * _added(member))
    return encoding


def _is_late(member: Member) -> bool:
    return isinstance(member.time, datetime.datetime) and member.time >= _FIRST_DAY


def _sample(image: xr.DataArray) -> Array:
    middle = {d: slice(max(image.sizes[d] - _SAMPLE_SIDE, 0) // 2, None) for d in image.dims[-2:]}
    values = image.isel(middle)[..., :_SAMPLE_SIDE, :_SAMPLE_SIDE].values
    return np.asarray(values[np.isfinite(values)])


def _judged_offsets(
    images: Mapping[Member, xr.DataArray], encodings: Mapping[Member, Encoding], asked: str
) -> dict[Member, bool]:
    """Return whether 1000 was added to each Sentinel-2 image whose scene does not say."""
    unstated = [m for m, encoding in encodings.items() if math.isnan(encoding.offset)]
    late = {member: _is_late(member) for member in unstated}
    if asked != "auto":
        return {m: late[m] if asked == "by-date" else asked == "all" for m in unstated}
    darkest: dict[object, float] = collections.defaultdict(lambda: math.inf)
    for member in encodings:
        if len(values := _sample(images[member])):
            darkest[member.time] = min(darkest[member.time], float(np.quantile(values, 0.01)))
    added = {m: late[m] and darkest[m.time] >= _DARKEST for m in unstated}
    raised = [m for m, e in encodings.items() if e.offset < 0 or added.get(m)]
    before, after = (
        [darkest[m.time] for m in side if darkest[m.time] < math.inf]
        for side in ([m for m in unstated if not late[m]], raised)
    )
    # Older scenes that are as bright as those with the offset were reprocessed.
    if before and after and np.median(after) - np.median(before) < _ADDED / 2:
        added |= {m: darkest[m.time] >= _DARKEST for m in unstated if not late[m]}
    return added


def _settled(
    images: Mapping[Member, xr.DataArray], encodings: Mapping[Member, Encoding], reading: Reading
) -> tuple[dict[Member, Encoding], list[str]]:
    """Return the encodings as the values show them, with a note if those had to decide."""
    # Stored values are whole numbers, so any others were converted by their owner.
    scaled = [m for m in encodings if encodings[m] != PHYSICAL and not m.labels]
    settled = dict(encodings) | {
        m: PHYSICAL
        for m in scaled
        if len(v := _sample(images[m])) and (v % 1).any() and v.max() < 1e3
    }
    of_sentinel = {m: e for m, e in settled.items() if e.scale == 1e-4}
    if not any(math.isnan(encoding.offset) for encoding in of_sentinel.values()):
        return settled, []
    added = _judged_offsets(images, of_sentinel, reading.boa_offset)
    settled |= {m: Encoding(1e-4, -1e-4 * _ADDED * has) for m, has in added.items()}
    counts = [len({m.time for m in added if added[m] or every}) for every in (False, True)]
    note = (
        "No metadata says which scenes have Sentinel-2's offset of 1000. By their dates and "
        "values, {} of {} dates do; --boa-offset overrules that.".format(*counts)
    )
    return settled, [note] * (reading.boa_offset == "auto")


def _may_differ(encodings: Mapping[Member, Encoding]) -> bool:
    kinds = collections.defaultdict(set)
    for member, encoding in encodings.items():
        kinds[member.band].add((str(encoding), math.isnan(encoding.offset) and _is_late(member)))
    return any(len(own) > 1 for own in kinds.values())


def _require_known(encodings: Mapping[Member, Encoding | None], *, physical: bool) -> None:
    stored = {m.band: m for m, e in encodings.items() if e not in (None, PHYSICAL)}
    for member in (m for m, encoding in encodings.items() if encoding is None):
        if physical:
            raise ValueError(f"The scale of {member} is not known. Leave --physical out.")
        if (other := stored.get(member.band)) and member.known:
            raise ValueError(
                f"{member} and {other} are of different levels of processing, so their values "
                "cannot be compared. Pass files of one level."
            )


def in_one_encoding(
    images: Mapping[Member, xr.DataArray], given: Mapping[Member, Encoding | None], reading: Reading
) -> tuple[dict[Member, xr.DataArray], list[str]]:
    """Return the images with one encoding for each band, and notes on it.

    Values stay as they are stored where they can. Else they take the encoding of the oldest date,
    or become physical if any are.
    """
    _require_known(given, physical=reading.physical)
    encodings, notes = {m: encoding for m, encoding in given.items() if encoding}, list[str]()
    if reading.physical or _may_differ(encodings):
        encodings, notes = _settled(images, encodings, reading)
    targets: dict[str, Encoding] = {}
    for member in sorted(encodings, key=lambda m: (encodings[m] != PHYSICAL, m.time)):
        targets.setdefault(member.band, PHYSICAL if reading.physical else encodings[member])
    changed = {m: e for m, e in encodings.items() if str(e) != str(targets[m.band])}
    converted = dict(images)
    for member, own in changed.items():
        target, image = targets[member.band], images[member]
        shift = round((own.offset - target.offset) / target.scale, 9)
        converted[member] = image.copy(data=image.data * (own.scale / target.scale) + shift)
    return converted, notes + _meaning(list(targets.values()), changed, physical=reading.physical)


def _meaning(
    targets: Sequence[Encoding], changed: Mapping[Member, Encoding], *, physical: bool
) -> list[str]:
    notes = []
    if changed and not physical:
        before = " or ".join(dict.fromkeys(map(str, changed.values())))
        notes.append(
            f"The series mixes encodings. {len({m.time for m in changed})} dates had {before}, "
            "and their scale and offset are brought to those of the others."
        )
    stored = dict.fromkeys(
        str(t).replace("+ nan", "- 0.1 from baseline 04.00 on") for t in targets if t != PHYSICAL
    )
    if stored:
        meaning = " or ".join(stored)
        notes.append(f"Values are as stored: the physical one is {meaning}. --physical gives that.")
    elif targets:
        notes.append("Values are physical, by each scene's own scale and offset.")
    return [" ".join(notes)] * bool(notes)

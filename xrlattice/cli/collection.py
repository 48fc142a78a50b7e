"""Sort many files into dates, bands and masks, by their names and tags."""

from __future__ import annotations

import collections
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from xrlattice.cli import products
from xrlattice.cli.dates import dates_of


class Member(NamedTuple):
    """A `Member` is a file with its date, and its `band` if each date has a file per band."""

    path: Path
    time: Any
    band: str = ""


class Collection(NamedTuple):
    """A `Collection` holds files sorted into `members` to fill, `masks` and those `skipped`.

    `mask_name` is the part of a file's name that marks a mask, and `dated_by` says where the dates
    came from.
    """

    members: list[Member]
    masks: list[Member]
    mask_name: str
    skipped: list[Path]
    dated_by: str


def _mask_name(paths: Sequence[Path], asked: str | None) -> str:
    names = [*products.MASKS] if asked in (None, "none") else [str(asked)]
    present = [n for n in names if any(products.part_in(path.name, re.escape(n)) for path in paths)]
    if len(present) > 1:
        raise ValueError(
            f"The files have the masks {' and '.join(present)}. Choose one with --mask."
        )
    return present[0] if present else ""


def _by_differences(paths: Sequence[Path], times: Sequence[Any]) -> list[str]:
    """Name each file's band by the parts in which the names of the fullest date's files differ."""
    parts = [re.split(r"[._\- ]", path.stem) for path in paths]
    of_dates = collections.defaultdict(list)
    for time, name_parts in zip(times, parts, strict=True):
        of_dates[time].append(name_parts)
    fullest = max(of_dates.values(), key=len)
    marks = set().union(*fullest) - set(fullest[0]).intersection(*fullest)
    return ["_".join(part for part in name_parts if part in marks) for name_parts in parts]


def _bands(paths: Sequence[Path], times: Sequence[Any], asked: Sequence[str]) -> list[str | None]:
    """Return the band of each file.

    It is None if the file is not among those `asked` for, and "" if there are no bands.
    """
    numbered = [products.band_in(path.name) for path in paths]
    if list(asked) == ["none"]:
        return [""] * len(paths)
    if asked:
        bands: list[str | None] = []
        for path, band in zip(paths, numbered, strict=True):
            named = [
                a
                for a in asked
                if products.part_in(path.name, re.escape(a)) or (band and a == band[1])
            ]
            bands.append((band[1] if band else named[0]) if named else None)
        return bands
    if all(numbered):
        return [band[1] for band in numbered if band]
    return (
        [""] * len(paths) if len(set(times)) == len(times) else list(_by_differences(paths, times))
    )


def _require_one_reading(members: Sequence[Member], asked: Sequence[str]) -> None:
    if list(asked) == ["none"]:
        return
    remedy = (
        "Name the bands with --bands, as in --bands B04_10m,B08_10m, or pass --bands none to take "
        "each file as a date."
    )
    seen: dict[tuple[Any, str], Path] = {}
    for path, time, band in members:
        if (earlier := seen.setdefault((time, band), path)) != path:
            raise ValueError(f"{earlier} and {path} have the same date and band. {remedy}")
    counts, dates = collections.Counter(m.band for m in members), {m.time for m in members}
    if (
        not asked
        and len(counts) > 1
        and ("" in counts or (len(dates) > 1 and max(counts.values()) == 1))
    ):
        raise ValueError(
            f"Some files share a date, and their names do not tell the bands. {remedy}"
        )


def collect(
    paths: Sequence[Path],
    tags: Sequence[Mapping[str, str]],
    mask: str | None,
    bands: Sequence[str],
    form: str | None,
) -> Collection:
    mask_name = _mask_name(paths, mask)
    is_mask = [bool(mask_name and products.part_in(p.name, re.escape(mask_name))) for p in paths]
    auxiliary = f"{products.AUXILIARY}|{'|'.join(products.MASKS)}"
    to_fill = [
        k
        for k, p in enumerate(paths)
        if not is_mask[k] and (bands or not products.part_in(p.name, auxiliary))
    ]
    used = [*to_fill, *(k for k, marked in enumerate(is_mask) if marked and mask != "none")]
    if not to_fill:
        raise ValueError("The files are all masks or auxiliary layers. Pass the bands too.")
    dates, dated_by = dates_of([paths[k] for k in used], [tags[k] for k in used], form)
    names = [paths[k] for k in to_fill]
    numbered = all(products.band_in(path.name) for path in names)
    if dates is None or (
        len(set(dates)) == 1 and len(to_fill) == len(used) and not (numbered or bands)
    ):
        if len(used) > len(to_fill) or (numbered and len(set(_bands(names, to_fill, bands))) > 1):
            raise ValueError(
                "Not every file has a date in its tags, name or folder, so bands and masks cannot "
                "be matched. Say where it is with --dates, or pass --bands none --mask none."
            )
        dated_by = "the order given, as not every file has a date in its tags or name"
    times: Sequence[Any] = range(len(used)) if dates is None or "order" in dated_by else dates
    entries = zip(names, times, _bands(names, times[: len(to_fill)], bands), strict=False)
    members = [Member(path, time, band) for path, time, band in entries if band is not None]
    if not members:
        raise ValueError(f"No file has any of --bands {','.join(bands)} in its name.")
    _require_one_reading(members, bands)
    masks = [Member(paths[k], time) for k, time in zip(used, times, strict=True) if is_mask[k]]
    taken = {member.path for member in [*members, *masks]}
    return Collection(members, masks, mask_name, [p for p in paths if p not in taken], dated_by)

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
    """A file with its date, and its `band` if the dates have a file for each."""

    path: Path
    time: Any
    band: str = ""


class Collection(NamedTuple):
    """The `members` to fill, the `masks` with the name that marks them, and the files `skipped`."""

    members: list[Member]
    masks: list[Member]
    mask_name: str
    skipped: list[Path]
    dated_by: str


def _mask_name(paths: Sequence[Path], asked: str | None) -> str:
    names = [*products.MASKS] if asked in (None, "none") else [str(asked)]
    found = [n for n in names if any(products.part_in(path.name, re.escape(n)) for path in paths)]
    if len(found) > 1:
        raise ValueError(f"The files have the masks {' and '.join(found)}. Choose one with --mask.")
    return found[0] if found else ""


def _by_differences(paths: Sequence[Path], times: Sequence[Any]) -> list[str]:
    """The parts of each name in which the files of the fullest date differ."""
    parts = [re.split(r"[._\- ]", path.stem) for path in paths]
    of_dates = collections.defaultdict(list)
    for time, own in zip(times, parts, strict=True):
        of_dates[time].append(own)
    fullest = max(of_dates.values(), key=len)
    marks = set().union(*fullest) - set(fullest[0]).intersection(*fullest)
    return ["_".join(part for part in own if part in marks) for own in parts]


def _bands(paths: Sequence[Path], times: Sequence[Any], asked: Sequence[str]) -> list[str | None]:
    """Of each file: None if it is not among those `asked` for, and "" if there are no bands."""
    numbered = [products.band_in(path.name) for path in paths]
    if list(asked) == ["none"]:
        return [""] * len(paths)
    if asked:
        found: list[str | None] = []
        for path, own in zip(paths, numbered, strict=True):
            named = [
                a
                for a in asked
                if products.part_in(path.name, re.escape(a)) or (own and a == own[1])
            ]
            found.append((own[1] if own else named[0]) if named else None)
        return found
    if all(numbered):
        return [own[1] for own in numbered if own]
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
        if (other := seen.setdefault((time, band), path)) != path:
            raise ValueError(f"{other} and {path} have the same date and band. {remedy}")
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
    other = f"{products.AUXILIARY}|{'|'.join(products.MASKS)}"
    own = [
        k
        for k, p in enumerate(paths)
        if not is_mask[k] and (bands or not products.part_in(p.name, other))
    ]
    used = [*own, *(k for k, marked in enumerate(is_mask) if marked and mask != "none")]
    if not own:
        raise ValueError("The files are all masks or auxiliary layers. Pass the bands too.")
    dates, dated_by = dates_of([paths[k] for k in used], [tags[k] for k in used], form)
    names = [paths[k] for k in own]
    numbered = all(products.band_in(path.name) for path in names)
    if dates is None or (
        len(set(dates)) == 1 and len(own) == len(used) and not (numbered or bands)
    ):
        if len(used) > len(own) or (numbered and len(set(_bands(names, own, bands))) > 1):
            raise ValueError(
                "Not every file has a date in its tags, name or folder, so bands and masks cannot "
                "be matched. Say where it is with --dates, or pass --bands none --mask none."
            )
        dated_by = "the order given, as not every file has a date in its tags or name"
    times: Sequence[Any] = range(len(used)) if dates is None or "order" in dated_by else dates
    found = zip(names, times, _bands(names, times[: len(own)], bands), strict=False)
    members = [Member(path, time, band) for path, time, band in found if band is not None]
    if not members:
        raise ValueError(f"No file has any of --bands {','.join(bands)} in its name.")
    _require_one_reading(members, bands)
    masks = [Member(paths[k], time) for k, time in zip(used, times, strict=True) if is_mask[k]]
    taken = {member.path for member in [*members, *masks]}
    return Collection(members, masks, mask_name, [p for p in paths if p not in taken], dated_by)

"""Sort many rasters into dates, scenes, bands and masks, or refuse where that would be a guess."""

from __future__ import annotations

import collections
import dataclasses
import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from xrlattice.cli import bands, masks
from xrlattice.cli.codes import Codes
from xrlattice.cli.dates import dates_of
from xrlattice.cli.members import Member
from xrlattice.cli.names import band_number, part_in
from xrlattice.cli.source import Reading

# Scenes of one sensor that are taken within this time are one overpass.
_OVERPASS = datetime.timedelta(minutes=15)
_BY_ORDER = "the order given, as not every file has a date in its tags or name"


class Mask(NamedTuple):
    """A `Mask` is a `member` that marks clouds, with the `name` of its kind and its `codes`."""

    member: Member
    name: str
    codes: Codes


class Collection(NamedTuple):
    """A `Collection` holds the `members` to fill, the `masks` of each, and `notes` for the user."""

    members: list[Member]
    masks: Mapping[Member, Mask]
    notes: list[str]


def _as_mask(member: Member, reading: Reading) -> Mask | None:
    known = member.known_mask
    if reading.mask in (None, "none"):
        return known and Mask(member, known[0], masks.as_asked(known[1], reading))
    if not part_in(member.name, re.escape(str(reading.mask))):
        return None
    return Mask(member, str(reading.mask), masks.as_asked(known[1] if known else Codes(), reading))


def _without_extras(members: Sequence[Member], reading: Reading, *, masked: bool) -> list[Member]:
    """Leave out auxiliary layers and masks of unknown kinds, unless they are all there is."""
    asked = reading.bands if list(reading.bands) != ["none"] else ()
    extras = {m for m in members if m.is_auxiliary or m.mask_word or m.known_mask}
    extras -= {m for m in extras for word in asked if part_in(m.name, re.escape(word))}
    words = {m.mask_word for m in members}
    if len(words) == 1:  # a word that all have is no mark of a mask
        extras = {m for m in extras if m.is_auxiliary or m.known_mask}
    if len(extras) == len(members):
        return list(members)
    unknown = [m for m in members if m in extras and m.mask_word and not m.is_auxiliary]
    if unknown and not masked and reading.mask is None:
        raise masks.unknown(unknown[0], unknown[0].mask_word)
    return [m for m in members if m not in extras]


def _times(members: Sequence[Member], form: str | None) -> tuple[Sequence[Any] | None, str]:
    if all(member.time for member in members):
        return [member.time for member in members], "the items"
    own = [None if form else member.known and member.known.time for member in members]
    if all(own):
        return own, "the products' names"
    rest = [member for member, time in zip(members, own, strict=True) if not time]
    tags = [member.tags for member in rest]
    dates, source = dates_of([m.path for m in rest], tags, form, [m.name for m in rest])
    if dates is None:
        return None, source
    found = iter(dates)
    return [time or next(found) for time in own], source


def _overpasses(members: Sequence[Member]) -> dict[Member, Any]:
    """Return for each member the time of the first scene of its overpass."""
    firsts: dict[Any, Any] = {}
    times = {}
    for member in sorted(members, key=lambda member: member.time):
        sensor = member.known and (member.known.product, member.known.sensor)
        if not sensor or sensor not in firsts or member.time - firsts[sensor] > _OVERPASS:
            firsts[sensor] = member.time
        times[member] = firsts[sensor]
    return times


def _dated(
    to_fill: Sequence[Member], of_masks: Sequence[Member], reading: Reading
) -> tuple[dict[Member, Member], str]:
    """Return a copy of each member with its time and scene, and where the times came from."""
    members = [*to_fill, *of_masks]
    times, source = _times(members, reading.dates)
    numbers = [band_number(member.layer) for member in to_fill]
    has_bands = all(numbers) or reading.bands or all(m.known and m.known.time for m in to_fill)
    if times is None or (len(set(times)) == 1 and not of_masks and not has_bands):
        if len({member.path for member in members}) == 1:
            return {m: dataclasses.replace(m, time=0) for m in members}, ""
        is_banded = all(numbers) and len(set(numbers)) > 1 and list(reading.bands) != ["none"]
        if of_masks or is_banded:
            raise ValueError(
                "Not every file has a date in its tags, name or folder, so bands and masks cannot "
                "be matched. Say where it is with --dates, or pass --bands none --mask none."
            )
        # The tiles of one export have one name, and so one place in the order.
        keys = [(m.path.parent, m.name) if m.scene else m.path for m in members]
        order = {key: k for k, key in enumerate(dict.fromkeys(keys))}
        pairs = zip(members, keys, strict=True)
        return {m: dataclasses.replace(m, time=order[key]) for m, key in pairs}, _BY_ORDER
    dated = [
        dataclasses.replace(m, time=time, scene=(m.scene, m.known and m.known.scene))
        for m, time in zip(members, times, strict=True)
    ]
    firsts = _overpasses(dated)
    moved = (dataclasses.replace(member, time=firsts[member]) for member in dated)
    return dict(zip(members, moved, strict=True)), source


def _apart_by_sensor(members: Sequence[Member]) -> list[Member]:
    """Make bands of the temperatures of Terra and Aqua, which pass hours apart on the same day."""
    sensors = collections.defaultdict(set)
    for member in members:
        if member.known and member.band.upper().startswith("LST"):
            sensors[member.time].add(member.known.sensor)
    if all(len(own) == 1 for own in sensors.values()):
        return list(members)
    return [
        dataclasses.replace(m, band=f"{m.known.sensor}_{m.band}") if m.known else m for m in members
    ]


def _require_one_reading(members: Sequence[Member], asked: Sequence[str]) -> None:
    if list(asked) == ["none"]:
        return
    seen: dict[Any, Member] = {}
    for member in members:
        key = member.time, member.scene, member.footprint, member.band
        if (earlier := seen.setdefault(key, member)) is not member:
            raise ValueError(f"{earlier} and {member} have the same date and band. {bands.REMEDY}")
    counts, dates = collections.Counter(m.band for m in members), {m.time for m in members}
    if (
        not asked
        and len(counts) > 1
        and ("" in counts or (len(dates) > 1 and max(counts.values()) == 1))
    ):
        raise ValueError(
            f"Some files share a date, and their names do not tell the bands. {bands.REMEDY}"
        )


def _mask_of(member: Member, of_date: Sequence[Mask]) -> Mask | None:
    """Return the mask of a member's own scene: the best kind, the likest name, and the finest."""
    own = [
        mask
        for mask in of_date
        if mask.codes.only_for.lower() in member.layer.lower()
        and (mask.member.scene == member.scene or not (member.known and mask.member.known))
    ]
    own = masks.of_best_kind({mask: mask.name for mask in own})
    parts = set(re.split(r"[._\-/\\ ]", str(member.path.with_name(member.name))))

    def likeness(mask: Mask) -> tuple[Any, ...]:
        other = mask.member
        shared = parts & set(re.split(r"[._\-/\\ ]", str(other.path.with_name(other.name))))
        same_place = other.scene == member.scene, other.footprint == member.footprint
        return *same_place, len(shared), -other.cell_size

    return max(own, key=likeness, default=None)


def _matched(members: Sequence[Member], every: Sequence[Mask]) -> dict[Member, Mask]:
    """Return the mask of each member. If there are masks, every scene must have one."""
    of_dates = collections.defaultdict(list)
    for mask in every:
        of_dates[mask.member.time].append(mask)
    found = {m: own for m in members if (own := _mask_of(m, of_dates[m.time]))}
    served = {member.band for member in found} or {member.band for member in members}
    if every and (bare := [m for m in members if m not in found and m.band in served]):
        raise ValueError(
            f"No {every[0].name} file has the date and scene of {bare[0]}. Add it, leave that "
            "date out, or pass --mask none."
        )
    return found


def collect(members: Sequence[Member], reading: Reading) -> Collection:
    """Sort the members. Where none is a mask, `reading.mask` may name a band of each file."""
    marked = {m: mask for m in members if (mask := _as_mask(m, reading))}
    if not (rest := [m for m in members if m not in marked]):
        raise ValueError("The files are all masks. Pass the bands too.")
    to_fill = _without_extras(rest, reading, masked=bool(marked))
    marked = {} if reading.mask == "none" else marked
    dated, source = _dated(to_fill, list(marked), reading)
    chosen = _apart_by_sensor(bands.with_bands([dated[m] for m in to_fill], reading.bands))
    _require_one_reading(chosen, reading.bands)
    found = _matched(chosen, [mask._replace(member=dated[m]) for m, mask in marked.items()])

    titles = dict.fromkeys(m.known.product.title for m in chosen if m.known)
    notes = [f"The product is {' and '.join(titles) or 'not known'}."]
    count = len(chosen if list(reading.bands) == ["none"] else {m.time for m in chosen})
    notes += [f"The {count} date{'s are' if count > 1 else ' is'} from {source}."] * bool(source)
    if names := [band for band in dict.fromkeys(m.band for m in chosen) if band]:
        notes.append(f"The bands are {', '.join(names)}.")
    taken = {(m.path, m.number) for m in [*chosen, *marked]}
    if skipped := [m for m in members if (m.path, m.number) not in taken]:
        notes.append(f"Left out are {len(skipped)} other files, such as {skipped[0]}.")
    return Collection(chosen, found, [" ".join(notes)])

"""Which band each member of a collection is, and which of them `--bands` asks for."""

from __future__ import annotations

import collections
import dataclasses
import re
from collections.abc import Sequence

from xrlattice.cli.members import Member
from xrlattice.cli.names import band_number, part_in

REMEDY = (
    "Name the bands with --bands, as in --bands B04_10m,B08_10m, or pass --bands none to take "
    "each file as a date."
)


def _common_name(member: Member) -> str | None:
    return member.known and member.known.common_name(member.layer)


def _own_names(members: Sequence[Member]) -> list[str | None]:
    """Return the band of each member by its own name, or None where that tells none.

    Sensors number their bands differently, so a stack of several has the common names.
    """
    numberings = {tuple(m.known.numbering.items()) for m in members if m.known}
    names: list[str | None] = []
    for member in members:
        known, number, common = member.known, band_number(member.layer), _common_name(member)
        own = member.labels[0] if member.labels else number and number[0].upper()
        is_renamed = known and known.product.renames and known.is_unchanged and not member.labels
        names.append(common or own if is_renamed or len(numberings) > 1 else own or common)
    return names


def _by_differences(members: Sequence[Member]) -> list[str]:
    """Name each band by the parts in which the names of the fullest scene's members differ."""
    parts = [re.split(r"[._\- ]", member.layer) for member in members]
    of_scenes = collections.defaultdict(list)
    for member, own in zip(members, parts, strict=True):
        of_scenes[member.time, member.scene, member.footprint].append(own)
    fullest = max(of_scenes.values(), key=len)
    marks = set().union(*fullest) - set(fullest[0]).intersection(*fullest)
    return ["_".join(part for part in own if part in marks) for own in parts]


def _answers_to(member: Member, word: str) -> bool:
    names = [name.lower() for name in (*member.labels, _common_name(member)) if name]
    if word.lower() in names:
        return True
    asked, own = band_number(word), band_number(member.layer)
    if asked and asked[0] == word:
        return own is not None and own[1] == asked[1]
    return not member.labels and bool(part_in(member.name, re.escape(word)))


def _asked_for(members: Sequence[Member], words: Sequence[str]) -> list[Member]:
    """Return the members that the words ask for, and those of the same bands of other sensors."""
    names = dict(zip(members, _own_names(members), strict=True))
    found = {word: [m for m in members if _answers_to(m, word)] for word in words}
    if lacking := [word for word, own in found.items() if not own]:
        present = sorted(set(filter(None, names.values())))
        raise ValueError(
            f"No file has the band {lacking[0]} of --bands {','.join(words)}. "
            + (f"Choose from {', '.join(present)}." if present else "Check the files' names.")
        )
    bands = {word: {names[m] for m in own} for word, own in found.items()}
    for word, own in found.items():
        meanings = sorted({name for m in own if (name := _common_name(m))})
        others = set().union(*(bands[other] for other in words if other != word))
        if band_number(word) and len(meanings) > 1 and not others & bands[word]:
            raise ValueError(
                f"--bands {word} is {' on one sensor and '.join(meanings)} on another. Name the "
                f"one that you mean, as in --bands {meanings[0]}."
            )
    chosen = {m: names[m] or word for word in reversed(words) for m in found[word]}
    seen = {(m.known.sensor, band) for m, band in chosen.items() if m.known}
    wanted = set(chosen.values())
    for member, band in names.items():
        if member.known and band in wanted and (member.known.sensor, band) not in seen:
            chosen[member] = band
    sensors = {m.known.sensor for m in members if m.known and names[m] == "nir"}
    if "nir_broad" in wanted and "nir" not in wanted and "L30" in sensors:
        raise ValueError(
            "Landsat has no band like Sentinel-2's B08, so on its dates that would be a guess. "
            "Ask for the near infrared that both measure: B8A, or nir."
        )
    return [dataclasses.replace(m, band=chosen[m]) for m in members if m in chosen]


def _on_one_grid(members: Sequence[Member], *, asked: bool) -> list[Member]:
    """Of a product's bands at several resolutions, keep those at the finest that serves."""
    if not all(member.known or member.labels for member in members):
        return list(members)
    bands = collections.defaultdict(set)
    for member in members:
        bands[member.cell_size].add(member.band)
    # A band that is alone at its resolution is the panchromatic one.
    least = len({member.band for member in members}) if asked else 2
    size = min((size for size, own in bands.items() if len(own) >= least), default=None)
    kept = [m for m in members if size in (None, m.cell_size)]
    return kept if {m.time for m in kept} == {m.time for m in members} else list(members)


def with_bands(members: Sequence[Member], asked: Sequence[str]) -> list[Member]:
    """Return the members to fill, each with its band, which is "" if there is only one."""
    if list(asked) == ["none"]:
        return list(members)
    if asked:
        return _on_one_grid(_asked_for(members, asked), asked=True)
    names, differences = _own_names(members), _by_differences(members)
    if not all(names) and not all(member.known for member in members):
        names = [None] * len(members)
    triples = zip(members, names, differences, strict=True)
    return _on_one_grid([dataclasses.replace(m, band=a or b) for m, a, b in triples], asked=False)

"""The dates of several files, from their tags, their names or their folders."""

from __future__ import annotations

import datetime
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

_TAGS = ("acquisition_date", "date_acquired", "sensing_time", "datetime", "date", "time")
# Often when the file was written, so it counts only if the names have no dates.
_WEAK_TAG = "tifftag_datetime"
_YEAR = r"(?<!\d)((?:19|20)\d\d)"
_CLOCK = r"(?:[T _]?(\d\d):?(\d\d)(?::?(\d\d))?|T(\d\d))?(?!\d)"
_FIELDS = {"Y": 4, "j": 3, **dict.fromkeys("ymdHMS", 2)}


class _Reading(NamedTuple):
    """The groups of the `pattern` are the fields that `form` has, and 0 where they lack."""

    pattern: str
    form: str


# Those of a day, and then those of a month, which count only if there is no day.
_READINGS = [
    [
        _Reading(_YEAR + r"[-_.:/]?(\d\d)[-_.:/]?(\d\d)" + _CLOCK, "%Y%m%d%H%M%S"),
        _Reading(_YEAR + r"[-_/]?(\d{3})" + _CLOCK, "%Y%j%H%M%S"),
        # The first and the last day of a composite.
        _Reading(_YEAR + r"(\d{3})(?:19|20)\d\d[0-3]\d\d(?!\d)", "%Y%j"),
        # The start of a scan of GOES, to a tenth of a second.
        _Reading(r"(?<=s)" + _YEAR + r"(\d{3})(\d\d)(\d\d)(\d\d)\d(?!\d)", "%Y%j%H%M%S"),
    ],
    [_Reading(_YEAR + r"[-_./]?(\d\d)(?!\d)", "%Y%m")],
]


def _read(reading: _Reading, text: str) -> tuple[int, datetime.datetime] | None:
    """The first date, and where it begins."""
    # A look ahead lets a date begin within digits that only looked like one.
    for match in re.finditer(f"(?={reading.pattern})", text):
        fields, codes = [own for own in match.groups() if own], re.findall("%.", reading.form)
        try:
            date = datetime.datetime.strptime(" ".join(fields), " ".join(codes[: len(fields)]))
        except ValueError:
            continue
        return match.start(), date
    return None


def _given(form: str) -> _Reading:
    parts = re.split("%(.)", form)
    if len(parts) < 2 or set(parts[1::2]) - _FIELDS.keys():
        raise ValueError(
            f"--dates {form} is not valid. Use %Y, %m, %d, %j, %H, %M and %S, as in A%Y%j."
        )
    each = (rf"(\d{{{_FIELDS[own]}}})" if k % 2 else re.escape(own) for k, own in enumerate(parts))
    return _Reading("".join(each), "".join(f"%{code}" for code in parts[1::2]))


def dates_in(texts: Sequence[str], form: str | None = None) -> list[datetime.datetime] | None:
    """By the reading that suits them all, or else each by its own. None if one has no date."""
    for readings in [[_given(form)]] if form else _READINGS:
        every = ([_read(reading, text) for text in texts] for reading in readings)
        suited = [[one for one in found if one] for found in every if all(found)]
        first = [found for found in suited if found[0][0] == min(own[0][0] for own in suited)]
        if rivals := [
            pair
            for other in first
            for pair in zip(texts, first[0], other, strict=True)
            if pair[1] != pair[2]
        ]:
            text, (_, one), (_, other) = rivals[0]
            raise ValueError(
                f"The date in {text} can be read as {one} or as {other}. Say where it is with "
                "--dates, as in --dates A%Y%j or --dates %Y%m%d%H%M%S."
            )
        if first:
            return [date for _, date in first[0]]
        if len(texts) > 1 and not form and all(each := [dates_in([text]) for text in texts]):
            return [own[0] for own in each if own]
    return None


def dates_of(
    paths: Sequence[Path], tags: Sequence[Mapping[str, str]], form: str | None = None
) -> tuple[list[datetime.datetime] | None, str]:
    """The time of each file, and where that came from. A source counts if it dates them all.

    One that gives them all the same date counts only if no other tells them apart.
    """
    lower = [{key.lower(): value for key, value in own.items()} for own in tags]
    sources = {f"the tag {key.upper()}": [own.get(key, "") for own in lower] for key in _TAGS}
    sources = {} if form else sources
    sources["the file names"] = [path.name for path in paths]
    sources["the folders"] = [path.parent.as_posix() for path in relative(paths)]
    if not form:
        sources[f"the tag {_WEAK_TAG.upper()}"] = [own.get(_WEAK_TAG, "") for own in lower]
    same: list[tuple[list[datetime.datetime] | None, str]] = []
    for source, texts in sources.items():
        if (dates := dates_in(texts, form)) and len(set(dates)) > 1:
            return dates, source
        same += [(dates, source)] if dates and _WEAK_TAG not in source.lower() else []
    if form and not same:
        raise ValueError(f"--dates {form} is not in every file's name or folder, as in {paths[0]}.")
    return same[0] if same else (None, "")


def relative(paths: Sequence[Path]) -> list[Path]:
    """From the deepest folder that holds them all."""
    whole = [Path(os.path.abspath(path)) for path in paths]
    root = os.path.commonpath([path.parent for path in whole])
    return [path.relative_to(root) for path in whole]

"""The dates of several files, from their tags, their names or their folders."""

from __future__ import annotations

import datetime
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

_TAGS = ("acquisition_date", "date_acquired", "sensing_time", "datetime", "date", "time")
# This tag often says when the file was written, so it counts only if the names have no dates.
_WEAK_TAG = "tifftag_datetime"
_YEAR = r"(?<!\d)((?:19|20)\d\d)"
_CLOCK = r"(?:[T _]?(\d\d):?(\d\d)(?::?(\d\d))?|T(\d\d))?(?!\d)"
_FIELDS = {"Y": 4, "j": 3, **dict.fromkeys("ymdHMS", 2)}


class _Reading(NamedTuple):
    """A `_Reading` is one way to read a date in a text.

    The groups of the `pattern` are the fields that `form` has. A field that the text lacks is 0.
    """

    pattern: str
    form: str


# The readings of a day come first. Those of a month count only if there is no day.
_READINGS = [
    [
        _Reading(_YEAR + r"[-_.:/]?(\d\d)[-_.:/]?(\d\d)" + _CLOCK, "%Y%m%d%H%M%S"),
        _Reading(_YEAR + r"[-_/]?(\d{3})" + _CLOCK, "%Y%j%H%M%S"),
        # This reads the first and the last day of a composite, and keeps the first.
        _Reading(_YEAR + r"(\d{3})(?:19|20)\d\d[0-3]\d\d(?!\d)", "%Y%j"),
        # This reads the start of a scan of GOES, which is given to a tenth of a second.
        _Reading(r"(?<=s)" + _YEAR + r"(\d{3})(\d\d)(\d\d)(\d\d)\d(?!\d)", "%Y%j%H%M%S"),
    ],
    [_Reading(_YEAR + r"[-_./]?(\d\d)(?!\d)", "%Y%m")],
]


def _read(reading: _Reading, text: str) -> tuple[int, datetime.datetime] | None:
    """Return where the first date in a text begins, and that date, or None if it has none."""
    # A look ahead lets a date begin within digits that only looked like one.
    for match in re.finditer(f"(?={reading.pattern})", text):
        fields, codes = [group for group in match.groups() if group], re.findall("%.", reading.form)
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
    patterns = (
        rf"(\d{{{_FIELDS[part]}}})" if k % 2 else re.escape(part) for k, part in enumerate(parts)
    )
    return _Reading("".join(patterns), "".join(f"%{code}" for code in parts[1::2]))


def dates_in(texts: Sequence[str], form: str | None = None) -> list[datetime.datetime] | None:
    """Return the date in each text, or None if one has no date.

    They are read in the one way that suits them all, or else each in its own.
    """
    for readings in [[_given(form)]] if form else _READINGS:
        every = ([_read(reading, text) for text in texts] for reading in readings)
        suited = [[one for one in matches if one] for matches in every if all(matches)]
        first = [
            matches for matches in suited if matches[0][0] == min(rival[0][0] for rival in suited)
        ]
        if rivals := [
            pair
            for second in first
            for pair in zip(texts, first[0], second, strict=True)
            if pair[1] != pair[2]
        ]:
            text, (_, one), (_, another) = rivals[0]
            raise ValueError(
                f"The date in {text} can be read as {one} or as {another}. Say where it is with "
                "--dates, as in --dates A%Y%j or --dates %Y%m%d%H%M%S."
            )
        if first:
            return [date for _, date in first[0]]
        if len(texts) > 1 and not form and all(one_by_one := [dates_in([text]) for text in texts]):
            return [single[0] for single in one_by_one if single]
    return None


def dates_of(
    paths: Sequence[Path], tags: Sequence[Mapping[str, str]], form: str | None = None
) -> tuple[list[datetime.datetime] | None, str]:
    """Return the time of each file, and where that came from: a tag, the names or the folders.

    A source counts if it dates all the files. One that gives them all the same date counts only if
    no other tells them apart.
    """
    lower = [{key.lower(): value for key, value in file_tags.items()} for file_tags in tags]
    sources = {
        f"the tag {key.upper()}": [file_tags.get(key, "") for file_tags in lower] for key in _TAGS
    }
    sources = {} if form else sources
    sources["the file names"] = [path.name for path in paths]
    sources["the folders"] = [path.parent.as_posix() for path in relative(paths)]
    if not form:
        sources[f"the tag {_WEAK_TAG.upper()}"] = [
            file_tags.get(_WEAK_TAG, "") for file_tags in lower
        ]
    same: list[tuple[list[datetime.datetime] | None, str]] = []
    for source, texts in sources.items():
        if (dates := dates_in(texts, form)) and len(set(dates)) > 1:
            return dates, source
        same += [(dates, source)] if dates and _WEAK_TAG not in source.lower() else []
    if form and not same:
        raise ValueError(f"--dates {form} is not in every file's name or folder, as in {paths[0]}.")
    return same[0] if same else (None, "")


def relative(paths: Sequence[Path]) -> list[Path]:
    """Return the paths relative to the deepest folder that holds them all."""
    whole = [Path(os.path.abspath(path)) for path in paths]
    root = os.path.commonpath([path.parent for path in whole])
    return [path.relative_to(root) for path in whole]

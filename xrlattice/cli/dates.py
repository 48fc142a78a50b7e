"""The dates of several files, from their tags, their names or their folders."""

from __future__ import annotations

import datetime
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from xrlattice.cli.paths import relative

_TAGS = ("acquisition_date", "date_acquired", "sensing_time", "datetime", "date", "time")
# This tag often says when the file was written, so it counts only if the names have no dates.
_WEAK_TAG = "tifftag_datetime"
_YEAR = r"(?<!\d)(?P<Y>(?:19|20)\d\d)"
# Digits before a unit, as in 250m, are no part of a date.
_END = r"(?!\d|(?i:k?m)(?![a-zA-Z]))"
_CLOCK = rf"(?:(?:[T _]?(?=\d\d:?\d\d)|T)(?P<H>\d\d)(?::?(?P<M>\d\d)(?::?(?P<S>\d\d))?)?)?{_END}"
_FIELDS = {"Y": 4, "j": 3, **dict.fromkeys("ymdHMS", 2)}

# The groups of these patterns are named as the fields of `strptime`. Those of a day come first.
# Those of a month count only if there is no day, and that of a year only if there is no month.
_PATTERNS = [
    [
        _YEAR + r"(?P<mark>[-_.:/]?)(?P<m>\d\d)(?P=mark)(?P<d>\d\d)" + _CLOCK,
        _YEAR + r"(?P<mark>[-./])(?P<m>\d\d?)(?P=mark)(?P<d>\d\d?)" + _CLOCK,
        _YEAR + r"[-_/]?(?P<j>\d{3})" + _CLOCK,
        # This reads the first and the last day of a composite, and keeps the first.
        _YEAR + r"(?P<j>\d{3})(?:19|20)\d\d[0-3]\d\d(?!\d)",
        # This reads the start of a scan of GOES, which is given to a tenth of a second.
        "(?<=s)" + _YEAR + r"(?P<j>\d{3})(?P<H>\d\d)(?P<M>\d\d)(?P<S>\d\d)\d(?!\d)",
    ],
    [
        _YEAR + r"_(?P<m>\d\d?)_(?P<d>\d\d?)" + _END,
        *(
            rf"(?<!\d)(?P<{a}>\d\d?)(?P<mark>[-_.])(?P<{b}>\d\d?)(?P=mark){_YEAR}(?!\d)"
            for a, b in ("dm", "md")
        ),
    ],
    [_YEAR + r"(?P<mark>[-_./]?)(?P<m>\d\d)" + _END + r"(?!(?P=mark)\d\d?" + _END + ")"],
    [r"(?<!\d[-_./])" + _YEAR + r"(?![\d])(?![-_./]\d+" + _END + ")"],
]


def _read(pattern: str, text: str) -> list[tuple[int, datetime.datetime]]:
    """Return each date in a text, with the place where it begins."""
    dates = []
    # A look ahead lets a date begin within digits that only looked like one.
    for match in re.finditer(f"(?={pattern})", text):
        fields = {key: value for key, value in match.groupdict().items() if value and key != "mark"}
        try:
            form = " ".join(f"%{key}" for key in fields)
            date = datetime.datetime.strptime(" ".join(fields.values()), form)
        except ValueError:
            continue
        dates.append((match.start(), date))
    return dates


def _given(form: str) -> str:
    parts = re.split("%(.)", form)
    codes = parts[1::2]
    if not codes or set(codes) - _FIELDS.keys() or len(set(codes)) < len(codes):
        raise ValueError(
            f"--dates {form} is not valid. Use %Y, %m, %d, %j, %H, %M and %S, as in A%Y%j."
        )
    return "".join(
        rf"(?P<{part}>\d{{{_FIELDS[part]}}})" if k % 2 else re.escape(part)
        for k, part in enumerate(parts)
    )


def _ambiguous(text: str, one: datetime.datetime, another: datetime.datetime) -> ValueError:
    return ValueError(
        f"The date in {text} can be read as {one} or as {another}. Say where it is with --dates, "
        "as in --dates A%Y%j or --dates _%d-%m-%Y."
    )


def _one_reading(patterns: Sequence[str], texts: Sequence[str]) -> list[datetime.datetime] | None:
    """Return the dates by the one reading that suits all the texts, or None if none does.

    Of several dates in each text, the first that tells the texts apart counts.
    """
    readings = [
        [*zip(*column, strict=True)]
        for pattern in patterns
        for column in zip(*(_read(pattern, text) for text in texts), strict=False)
    ]
    readings.sort(key=lambda reading: (len(set(reading[1])) == 1, reading[0][0]))
    if not readings:
        return None
    (starts, dates), *others = readings
    for other_starts, other_dates in others:
        pairs = list(zip(texts, dates, other_dates, strict=True))
        # A later date that is always the older one leaves open which is that of processing.
        is_older = len(set(other_dates)) > 1 and all(b < a for _, a, b in pairs)
        if other_starts[0] == starts[0] or is_older:
            for text, one, another in pairs:
                if one != another:
                    raise _ambiguous(text, one, another)
    return list(dates)


def dates_in(
    texts: Sequence[str], form: str | None = None, *, strict: bool = True
) -> list[datetime.datetime] | None:
    """Return the date in each text, or None if one has no date.

    They are read in the one way that suits them all, or else each in its own. A date that can be
    read in two ways is refused if `strict`, and else takes the first.
    """
    for patterns in [[_given(form)]] if form else _PATTERNS:
        found = [[date for p in patterns for _, date in _read(p, text)] for text in texts]
        if all(found) and not strict:
            return [dates[0] for dates in found]
        if all(found):
            return _one_reading(patterns, texts) or [
                date for text in texts for date in _one_reading(patterns, [text]) or ()
            ]
        if any(found) and not form and len(texts) > 1:
            # A coarser reading of them all would cut the others' dates short.
            apart = [dates_in([text], strict=strict) for text in texts]
            if patterns is _PATTERNS[0] and (dates := _one_reading(_PATTERNS[1], texts)):
                return dates
            return [one[0] for one in apart if one] if all(apart) else None
    return None


def dates_of(
    paths: Sequence[Path],
    tags: Sequence[Mapping[str, str]],
    form: str | None = None,
    names: Sequence[str] = (),
) -> tuple[list[datetime.datetime] | None, str]:
    """Return the time of each file, and where that came from: a tag, the names or the folders.

    A source counts if it dates all the files. One that gives them all the same date counts only if
    no other tells them apart. Any `names` stand for those of the files.
    """
    lower = [{key.lower(): value for key, value in file_tags.items()} for file_tags in tags]
    sources = [
        (f"the tag {key.upper()}", [file_tags.get(key, "") for file_tags in lower])
        for key in (() if form else _TAGS)
    ]
    sources.append(("the file names", list(names) or [path.name for path in paths]))
    # The folders that all the files share may hold the year and the month.
    for shared in range(3):
        sources.append(("the folders", [p.parent.as_posix() for p in relative(paths, shared)]))
    if not form:
        weak = [file_tags.get(_WEAK_TAG, "") for file_tags in lower]
        sources.append((f"the tag {_WEAK_TAG.upper()}", weak))
    same: list[tuple[list[datetime.datetime] | None, str]] = []
    for source, texts in sources:
        try:
            dates = dates_in(texts, form)
        except ValueError:
            if len(set(texts)) > 1 or form:
                raise
            continue
        if dates and len(set(dates)) > 1:
            return dates, source
        same += [(dates, source)] if dates and _WEAK_TAG not in source.lower() else []
    if form and not same:
        raise ValueError(f"--dates {form} is not in every file's name or folder, as in {paths[0]}.")
    return same[0] if same else (None, "")

"""The dates of several GeoTIFFs, from their tags or their names."""

from __future__ import annotations

import contextlib
import datetime
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

_TAGS = ("acquisition_date", "date_acquired", "sensing_time", "datetime", "date", "time")
# Often when the file was written, so it counts only if the names have no dates.
_WEAK_TAG = "tifftag_datetime"
_YEAR = r"(?<!\d)((?:19|20)\d\d)"
_CLOCK = r"(?:[T _]?(\d\d):?(\d\d):?(\d\d))?(?!\d)"
# Each pattern's groups, joined, are read by its format.
_PATTERNS = {
    _YEAR + r"[-_.:/]?(\d\d)[-_.:/]?(\d\d)" + _CLOCK: "%Y%m%d%H%M%S",
    _YEAR + r"[-_]?(\d{3})" + _CLOCK: "%Y%j%H%M%S",
    _YEAR + r"[-_.](\d\d)(?!\d)": "%Y%m",
}


def date_in(text: str) -> datetime.datetime | None:
    """The first one, as year, month and day; year and day of the year; or year and month."""
    for pattern, form in _PATTERNS.items():
        # A look ahead lets a date begin within digits that only looked like one.
        for match in re.finditer(f"(?={pattern})", text):
            with contextlib.suppress(ValueError):
                return datetime.datetime.strptime("".join(match.groups("00")), form)
    return None


def dates_of(
    paths: Sequence[Path], tags: Sequence[Mapping[str, str]]
) -> tuple[Sequence[object], str]:
    """The time of each file, and where that came from. A source counts if it dates them all."""
    lower = [{key.lower(): value for key, value in own.items()} for own in tags]
    sources = {f"the tag {key.upper()}": [own.get(key, "") for own in lower] for key in _TAGS}
    sources["the file names"] = [path.name for path in paths]
    sources[f"the tag {_WEAK_TAG.upper()}"] = [own.get(_WEAK_TAG, "") for own in lower]
    for source, texts in sources.items():
        dates = list(map(date_in, texts))
        if all(dates) and len(set(dates)) > 1:
            return dates, source
    return range(len(paths)), "the order given, as not every file has a date in its tags or name"

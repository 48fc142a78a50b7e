"""A table of stations, as a spreadsheet saves it: a row for each, with its coordinates."""

from __future__ import annotations

import codecs
import csv
import io
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from xrlattice.core.exceptions import warn

SUFFIXES = {".csv", ".tsv", ".txt"}
# The headings of each pair of coordinates, and their CRS. With None it is that of the raster.
_HEADINGS = [
    ("(?:decimal)?(?:longitude|long?|lng)", "(?:decimal)?(?:latitude|lat)", 4326),
    ("x|easting", "y|northing", None),
]
_PLAIN_SIGNS = str.maketrans("−－．，０１２３４５６７８９", "--.,0123456789")
# These stand for a value that is missing, and those begin a row that is no station.
_MISSING = re.compile(r"|-+|nan?|n/a|null|none|#\S+", re.IGNORECASE)
_NO_STATION = re.compile(r"#.*|```.*|(?:grand )?total:?|sum|mean|average", re.IGNORECASE)
_DEGREES = re.compile(
    r"(?P<before>[NSEW])?(?P<sign>[-+])?(?P<degrees>\d*\.?\d+(?:E[-+]?\d+)?|\d+\.)"
    r"(?:[°º](?:(?P<minutes>[\d.]+)['′’](?:(?P<seconds>[\d.]+)(?:\"|″|”|''))?)?)?(?P<after>[NSEW])?"
)


def _text(path: Path) -> str:
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if raw.count(0) > len(raw) / 4:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be")
    raw = raw.replace(b"\0", b"")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeError:  # Excel's plain CSV, in western Europe and the Americas
        return raw.decode("cp1252", "replace")


def _columns(row: Sequence[str]) -> tuple[int, int, int | None] | None:
    """Return the columns of the two coordinates and their CRS, if the row is a header."""
    for *patterns, crs in _HEADINGS:
        found = [
            [k for k, cell in enumerate(row) if re.match(rf"\W*(?:{p})(?![a-z])", cell, re.I)]
            for p in patterns
        ]
        if all(found) and max(map(len, found)) > 1:
            names = ", ".join(row[k] for own in found for k in own)
            raise ValueError(f"its columns {names} could all be coordinates, so keep only two")
        if all(found):
            return found[0][0], found[1][0], crs
    return None


def _rows(text: str) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """Return the header, and the rows below it with the number of their lines."""
    for delimiter in ",;\t|":
        lines = io.StringIO(text.rstrip("\x1a"), newline=None)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        for k, (_, header) in enumerate(rows):
            if _columns(header):
                below = [(line, row) for line, row in rows[k + 1 :] if any(row) and row != header]
                return header, below
    raise ValueError("no row of it has the headings longitude and latitude, or x and y")


def _coordinate(cell: str, most: float | None) -> float:
    """Read a number with a decimal point or comma, or degrees as in 45°30'N."""
    text = re.sub(r"\s", "", cell.translate(_PLAIN_SIGNS).upper().lstrip("'="))
    text = re.sub(r"^\((.+)\)$|^(.+)-$", r"-\1\2", text)  # as accountants write a minus
    if most is None and re.fullmatch(r"-?\d{1,3}[.,]\d{3}", text):
        raise ValueError("could have decimals or thousands")
    marks = re.findall("[.,]", text)
    if most is None and marks and (len(set(marks)) > 1 or len(marks) > 1):
        text = text.replace(marks[0], "")
    if (match := _DEGREES.fullmatch(text.replace(",", "."))) is None:
        raise ValueError("is no number")
    size = sum(
        float(match[k] or 0) / 60**n for n, k in enumerate(["degrees", "minutes", "seconds"])
    )
    if most is not None and size > most:
        raise ValueError(f"lies beyond {most} degrees")
    negative = match["sign"] == "-" or (match["before"] or match["after"]) in ("S", "W")
    return -size if negative else size


def read(path: Path) -> Any:
    """Return the stations as a GeoDataFrame of points, whose other columns are text."""
    import geopandas
    import shapely

    try:
        header, rows = _rows(_text(path))
    except csv.Error as error:
        raise ValueError(str(error)) from error
    columns, points, records, unplaced = _columns(header), [], [], []
    assert columns is not None
    *places, crs = columns
    width = max(k for k, name in enumerate(header) if name) + 1
    for line, cells in rows:
        row = cells + [""] * (len(header) - len(cells))
        has_digits = any(re.search(r"\d", row[k]) for k in places)
        is_units = line == rows[0][0] and not any(re.search(r"\d", cell) for cell in row)
        is_remark = _NO_STATION.fullmatch(row[0]) and not (has_digits and row[0].startswith("#"))
        if is_units or is_remark:
            continue
        if any(row[width:]):
            raise ValueError(f"its line {line} has more cells than its header, so quote any commas")
        for k, most in zip(places, (360, 90) if crs else (None, None), strict=True):
            try:
                points.append(math.nan if _MISSING.fullmatch(row[k]) else _coordinate(row[k], most))
            except ValueError as error:
                raise ValueError(
                    f"the {header[k]} {row[k]!r} on its line {line} {error}, so mend that line"
                ) from None
        unplaced += [line] * math.isnan(sum(points[-2:]))
        records.append({name: cell for name, cell in zip(header, row, strict=False) if name})
    if unplaced:
        warn(f"{path} has no coordinates on the lines {unplaced[:9]}, which get no values.")
    pairs = zip(points[::2], points[1::2], strict=True)
    geometry = [None if math.isnan(x + y) else shapely.Point(x, y) for x, y in pairs]
    return geopandas.GeoDataFrame(records, geometry=geometry, crs=crs)

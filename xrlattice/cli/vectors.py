"""Files of geometries, and tables with a row for each zone."""

from __future__ import annotations

import csv
import importlib.util
import json
import re
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xrlattice.cli import stations
from xrlattice.tiling import dask_graphs

_JSON = {".geojson", ".json"}
_NOT_UTF_8 = "its text is not UTF-8, so save it again as that"
_SUFFIXES = {*_JSON, ".gpkg", ".shp", ".fgb", ".kml", ".gml", ".zip", *stations.SUFFIXES}
_COLUMNS = ("value", "std_error", "lower", "upper", "n_obs")
# A spreadsheet runs text that begins with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")


def holds_geometries(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES


def _ways_to_read(path: Path) -> list[dict[str, str]]:
    if path.suffix.lower() in _JSON:  # or a label such as 2024-05-01 is parsed
        return [{"DATE_AS_STRING": "YES"}]
    if path.suffix.lower() == ".shp" and not list(path.parent.glob(f"{path.stem}.[cC][pP][gG]")):
        return [{"encoding": "utf-8"}, {}]  # text in a code page is seldom valid UTF-8
    return [{}]


def _features(path: Path) -> list[Any]:
    """Return the features of a GeoJSON file, as Python's parser reads them.

    That parser names the line of a fault, and GDAL's does not.
    """
    try:
        tree = json.loads(path.read_text("utf-8-sig"))
    except UnicodeError:
        raise ValueError(_NOT_UTF_8) from None
    except json.JSONDecodeError as error:
        raise ValueError(f"it is not valid JSON: {error}") from None
    features = tree.get("features") if isinstance(tree, dict) else None
    return features if isinstance(features, list) else []


def _require_all_read(features: Sequence[Any], zones: Any) -> None:
    """Refuse zones that lack some of the features or geometries of their GeoJSON file.

    GDAL skips any that it does not understand, and says nothing.
    """
    if features and len(features) != len(zones):
        raise ValueError(f"only {len(zones):,} of its {len(features):,} features are valid GeoJSON")
    for number, (feature, shape) in enumerate(zip(features, zones.geometry, strict=False)):
        if feature.get("geometry") and shape is None:
            raise ValueError(f"the type or the coordinates of its feature {number} are not valid")


def _opened(path: Path, layer: str | None) -> Any:
    import geopandas

    if path.suffix.lower() in stations.SUFFIXES:
        return stations.read(path)
    features = _features(path) if path.suffix.lower() in _JSON else []
    layers = geopandas.list_layers(path).dropna().name.tolist()
    if layer not in layers and (layer or len(layers) != 1):
        raise ValueError(f"it has the layers {layers}, so name one with --layer")
    for way in _ways_to_read(path):
        try:
            zones = geopandas.read_file(path, layer=layer or layers[0], **way)
        except UnicodeError:
            continue
        _require_all_read(features, zones)
        return zones
    raise ValueError(_NOT_UTF_8)


def read(path: Path, label: str | None = None, layer: str | None = None) -> Any:
    """Read a file of geometries as a GeoDataFrame, with any column `label` as its index."""
    if importlib.util.find_spec("geopandas") is None:
        raise ImportError("Geometries need geopandas. Run: pip install geopandas exactextract")
    if not path.exists():
        raise ValueError(f"{path} does not exist. Check the path.")
    import shapely

    try:
        zones = _opened(path, layer)
    except (RuntimeError, ValueError, shapely.errors.ShapelyError) as error:
        raise ValueError(
            f"Cannot read geometries from {path}: {str(error).rstrip('.')}."
        ) from error
    if zones.geometry.isna().all():
        raise ValueError(f"{path} holds no geometry that can be read. Check the file.")
    if label is None:
        return zones
    columns = zones.columns.drop(zones.geometry.name).tolist()
    alike = {re.sub(r"[\s_-]", "", name).casefold(): name for name in columns}
    label = label if label in columns else alike.get(re.sub(r"[\s_-]", "", label).casefold(), label)
    if label not in columns:
        raise ValueError(f"--id {label} is no column of {path}. Choose from {columns}.")
    if (faulty := zones[label].isna() | (zones[label] == "")).any():
        raise ValueError(
            f"Row {faulty.idxmax()} of {path} has no {label}. Give each row one, or choose "
            "another --id."
        )
    return zones.set_index(label)


def _rows(result: xr.Dataset, name: Hashable | None) -> pd.DataFrame:
    """Return the table rows for the variable `name` of a Dataset's result.

    If `name` is None, the result is that of a DataArray.
    """
    names = _COLUMNS if name is None else [name, *(f"{name}_{key}" for key in _COLUMNS[1:])]
    keys = {column: key for column, key in zip(names, _COLUMNS, strict=True) if column in result}
    fields = result[list(keys)]
    if "time" in fields.coords and fields.time.ndim:  # the dates of one GeoTIFF lie along its bands
        fields = fields.swap_dims({fields.time.dims[0]: "time"})
    fields = fields.squeeze(["band"] if fields.sizes.get("band") == 1 else [])
    dims = sorted(fields.dims, key=lambda dim: (dim != "zone", dim != "time"))
    rows = fields.reset_coords(drop=True).to_dataframe(dims).rename(columns=keys).reset_index()
    if name is not None:
        rows.insert(len(dims), "variable", name)
    return rows


def table_of(result: xr.Dataset, names: Sequence[Hashable], *, lazy: bool) -> pd.DataFrame:
    """Return a table with a row for each zone, date, and band or variable of these `names`."""
    if lazy:
        arrays = dask_graphs.compute_with_bar(
            [field.data for field in result.values()], "computing"
        )
        result = result.copy(data=dict(zip(result, arrays, strict=True)))
    parts = [_rows(result, name) for name in names or [None] if name is None or name in result]
    table = pd.concat(sorted(parts, key=lambda part: -part.shape[1]), ignore_index=True)
    return table.drop(columns="variable") if len(names) == 1 else table


def _as_text(value: Any) -> Any:
    risky = isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS)
    return f"'{value}" if risky else value


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a table as CSV that a spreadsheet can open safely.

    It has a byte-order mark, without which Excel would garble accents.
    """
    texts = {
        name: column.map(_as_text) for name, column in table.items() if column.dtype.kind in "OT"
    }
    digits = {
        name: column.astype(str).astype(float)
        for name, column in table.items()
        if column.dtype == "f4"
    }
    safe = table.assign(**texts, **digits).rename(columns=_as_text)
    safe.to_csv(path, index=False, encoding="utf-8-sig", quoting=csv.QUOTE_NONNUMERIC)

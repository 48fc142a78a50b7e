"""The Dataset behind a `Fit`, which is also its saved form."""

from __future__ import annotations

import dataclasses
import enum
import functools
import json
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrlattice.core.exceptions import Status, has_model
from xrlattice.core.types import Array
from xrlattice.labelled.raster import label
from xrlattice.labelled.raster.georeference import grid_mapping_name
from xrlattice.labelled.raster.read import Raster
from xrlattice.labelled.results import saved
from xrlattice.models.covariance.summaries import Summary
from xrlattice.models.families.family import Family
from xrlattice.models.observations.mean import MeanModel
from xrlattice.models.observations.transform import Transform
from xrlattice.single.fitting.criteria import LONG_NAMES, criteria
from xrlattice.single.fitting.estimate import Estimate
from xrlattice.single.fitting.likelihoods.base import Kind


class Field(NamedTuple):
    long_name: str
    dtype: type = np.float64
    dims: tuple[str, ...] = ()


FIELDS = {
    "params": Field("parameter estimates", dims=("parameter",)),
    "std_errors": Field("standard errors, NaN for a parameter at its limit", dims=("parameter",)),
    "deviance": Field("minus twice the log-likelihood of the cells used"),
    **{name: Field(text) for name, text in LONG_NAMES.items()},
    "n_obs": Field("number of observed cells", np.int64),
    "n_own": Field("number of observed cells, without those of any overlap"),
    "n_used": Field("number of cells in the likelihood", np.int64),
    "n_params": Field("number of estimated parameters", np.int16),
    "status": Field("status of the fit", np.int16),
    "likelihood": Field("likelihood used", np.int16),
    "at_limit": Field("whether the fit is at the stationarity limit", np.bool_),
    "determinism": Field("index of linear determinism"),
    "interpolation_variance": Field("variance of a cell given all others"),
    "correlation_length": Field("radius within which the correlation exceeds 1/e"),
    "anisotropy_ratio": Field("major over minor axis of the semivariogram"),
    "anisotropy_angle": Field("major axis, counter-clockwise from +x"),
    "correlation_length_error": Field("standard error of the correlation length"),
    "anisotropy_ratio_error": Field("standard error of the anisotropy ratio"),
    "anisotropy_angle_error": Field("standard error of the anisotropy angle"),
    "mean_covariance": Field("covariance of the mean parameters", dims=("mean_row", "mean_column")),
    "trend_origin": Field("position at which the trend is zero", dims=("lattice_axis",)),
    "tile_centre": Field("position of the middle of the tile", dims=("lattice_axis",)),
    "checksum": Field("fingerprint of the data"),
}


_CODES = {"status": Status, "likelihood": Kind}
_COUNTS = ("n_obs", "n_used", "n_params")
_MAY_BE_NAN = ("std_errors", "n_own", *Summary._fields)
# Building a density takes a millisecond, so only a sample of a large map's are tried.
_MODELS_CHECKED = 100


@dataclasses.dataclass(frozen=True)
class FitInfo:
    """A `FitInfo` holds what all the fits of a collection share, besides their family and dims."""

    method: str
    mean_model: MeanModel
    boundary: tuple[str, ...]
    cell_size: tuple[float, ...]
    transform: Transform
    tiles: tuple[int, ...] = ()
    overlap: tuple[int, ...] = ()

    def to_attrs(self) -> dict[str, str]:
        fields = dataclasses.asdict(self) | {"transform": self.transform.to_json()}
        return {
            key: value if isinstance(value, str) else json.dumps(value)
            for key, value in fields.items()
        }

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any]) -> FitInfo:
        mean = json.loads(attrs["mean_model"])
        exponents = tuple(tuple(map(int, powers)) for powers in mean["exponents"])
        return cls(
            str(attrs["method"]),
            MeanModel(
                bool(mean["constant"]),
                exponents,
                tuple(map(str, mean["names"])),
                bool(mean["contrasts"]),
            ),
            tuple(map(str, json.loads(attrs["boundary"]))),
            tuple(map(float, json.loads(attrs["cell_size"]))),
            Transform.from_json(attrs["transform"]),
            tuple(map(int, json.loads(attrs["tiles"]))),
            tuple(map(int, json.loads(attrs.get("overlap", "[]")))),  # not kept before format 3
        )


def _flags(codes: type[enum.IntEnum]) -> dict[Hashable, Any]:
    return {
        "flag_values": np.array(list(codes), np.int16),
        "flag_meanings": " ".join(code.name for code in codes),
    }


def columns_of(estimates: Sequence[Estimate], shape: Sequence[int]) -> dict[str, Any]:
    """Return one array per field of `Estimate`, whose leading axes have this `shape`."""
    columns = {}
    for field in dataclasses.fields(Estimate):
        column = np.array([getattr(estimate, field.name) for estimate in estimates])
        columns[field.name] = column.reshape((*shape, *column.shape[1:]))
    return columns


def build_table(
    raster: Raster,
    family: Family,
    info: FitInfo,
    columns: Mapping[str, Any],
    map_dims: Sequence[Hashable] = (),
    map_coords: Mapping[Hashable, Any] | None = None,
) -> xr.Dataset:
    """Label arrays that run over the stack dims, then any `map_dims`, then their field's own."""
    columns = {**columns, **criteria(*(columns[k] for k in ("deviance", "n_params", "n_used")))}
    lengths = {axis.units.split("_")[0].split(" ")[0] for axis in raster.grid.axes}
    extra: dict[str, Mapping[Hashable, Any]] = {
        "status": _flags(Status),
        "likelihood": _flags(Kind),
    }
    units = {
        "interpolation_variance": ""
        if info.transform.name
        else label.squared(label.units_of(raster.source)),
        "correlation_length": lengths.pop() if len(lengths) == 1 else "",
        "anisotropy_angle": "degrees",
    }
    units |= {f"{name}_error": unit for name, unit in units.items()}
    variables = {
        name: (
            (*map_dims, *field.dims),
            columns[name].astype(field.dtype),
            {**label.described(field.long_name, units.get(name, "")), **extra.get(name, {})},
        )
        for name, field in FIELDS.items()
        if info.mean_model.names or name != "mean_covariance"
    }
    names = [*family._names(raster.grid.names), *info.mean_model.names]
    table = label.on_stack(
        raster, variables, {"parameter": saved.name_coord(names), **(map_coords or {})}
    )
    table.attrs = saved.header(family, raster.grid.names) | info.to_attrs()
    return table.transpose("parameter", ...)


def migrated_table(dataset: xr.Dataset) -> xr.Dataset:
    """Bring a saved table to the current format.

    Before version 4, summaries had no errors, and a tile's own cells were not counted.
    """
    if saved.version_of(dataset) < 4:
        errors = {
            name: xr.full_like(dataset[name.removesuffix("_error")], np.nan, float).assign_attrs(
                long_name=field.long_name
            )
            for name, field in FIELDS.items()
            if name.endswith("_error")
        }
        overlaps = any(json.loads(dataset.attrs.get("overlap", "[]")))
        own = dataset["n_obs"].astype(float).where(not overlaps)
        own.attrs = {"long_name": FIELDS["n_own"].long_name}
        dataset = dataset.assign(errors | {"n_own": own})
    return saved.migrated(dataset)


def check_table(dataset: xr.Dataset) -> xr.Dataset:
    """Check that a saved table is whole and holds valid models, and return a clean copy of it."""
    family, dims = saved.read_header(dataset)
    info = FitInfo.from_attrs(dataset.attrs)
    names, terms = family._names(dims), len(info.mean_model.names)
    if dataset["parameter"].values.tolist() != [*names, *info.mean_model.names]:
        raise ValueError(f"its parameters are not {[*names, *info.mean_model.names]}")
    if {len(info.boundary), len(info.cell_size), dataset.sizes["lattice_axis"]} != {len(dims)}:
        raise ValueError(f"its boundary, cell size or trend origin does not match its dims {dims}")
    if terms and {dataset.sizes["mean_row"], dataset.sizes["mean_column"]} != {terms}:
        raise ValueError("its mean_covariance has the wrong size")
    # Files give the grid mapping back as a variable that the others name in their attributes.
    status = dataset["status"]
    mapping = status.attrs.get("grid_mapping", grid_mapping_name(status))
    table = dataset.drop_encoding().copy(deep=True).set_coords([] if mapping is None else [mapping])
    for variable in table.variables.values():
        variable.attrs.pop("grid_mapping", None)
    table = table.assign_coords(parameter=saved.name_coord([*names, *info.mean_model.names]))
    collection = set(table.variables["status"].dims)
    for name, field in FIELDS.items():
        if name == "mean_covariance" and not terms:
            continue
        variable = table.variables[name]
        if set(variable.dims) != collection | set(field.dims) or variable.dtype.kind not in "biuf":
            raise ValueError(
                f"{name!r} has the dims {variable.dims} and the dtype {variable.dtype}"
            )
        table[name] = _checked(name, variable, status.variable).astype(field.dtype)
    for key in table.data_vars:
        label.link_grid_mapping(table.variables[key], mapping)
    if table["params"].chunks is None:
        rows = (
            table["params"]
            .transpose(*status.dims, "parameter")
            .values.reshape(-1, len(names) + terms)
        )
        fitted = rows[has_model(table["status"].values.ravel())]
        for values in fitted[:: len(fitted) // _MODELS_CHECKED + 1]:
            family._density(len(dims), values[: len(names)])
    return table


def _require_whole(name: str, values: Array, status: Array | int = Status.ok) -> Array:
    """Return the values of a field, and refuse them if any is missing or is an unknown code.

    Zarr reads a chunk that is absent as NaN, or as 0 in a field of integers.
    """
    with saved.reading("fit"):
        if (codes := _CODES.get(name)) and not np.isin(values, list(codes)).all():
            raise ValueError(f"it has an unknown {name} code")
        lacking = ~np.isfinite(values) | (name in _COUNTS) & (values == 0)
        if (
            lacking & (has_model(status) | (FIELDS[name].dtype != np.float64) & np.isnan(values))
        ).any():
            raise ValueError(f"{name!r} has missing values")
    return values


def _checked(name: str, variable: xr.Variable, status: xr.Variable) -> xr.Variable:
    """Return the field, checked now or, if it is lazy, whenever it is computed."""
    if name in _MAY_BE_NAN:
        return variable
    # The places of the tiles hold whatever their status, and are needed before it is computed.
    others = [] if FIELDS[name].dims == ("lattice_axis",) else [status]
    checked = xr.apply_ufunc(
        functools.partial(_require_whole, name),
        variable,
        *others,
        dask="parallelized",
        output_dtypes=[variable.dtype],
        keep_attrs="override",
    )
    return checked.transpose(*variable.dims)

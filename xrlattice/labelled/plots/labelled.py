"""From labelled results to pictures."""

from __future__ import annotations

import json
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.types import Array
from xrlattice.labelled.plots import canvas, pictures
from xrlattice.labelled.plots.canvas import Scale

_USUAL_MAPS = (
    "interpolation_variance",
    "determinism",
    "correlation_length",
    "anisotropy_ratio",
    "anisotropy_angle",
    "mean",
)
# A picture shows at most so many stacks, as each takes a row of panels.
_MOST_STACKS = 12
# Not determined are a length or ratio that may be twice as large, and an angle that may be 45° off.
_MOST_ERROR_SHARE, _MOST_ANGLE_ERROR = 0.5, 22.5


def caption(values: xr.DataArray) -> str:
    name, units = values.attrs.get("long_name", values.name), values.attrs.get("units")
    gap = " " if len(f"{name}{units}") < 32 else "\n"
    return f"{name}{gap}[{units}]" if units else str(name)


def scales(values: xr.DataArray) -> list[Scale]:
    """Return a `Scale` for each dim of an array. Labels that are not numbers become positions."""
    return [
        Scale(
            values[dim].values if values[dim].dtype.kind in "iuf" else np.arange(size),
            caption(values[dim]),
        )
        for dim, size in values.sizes.items()
    ]


def own_dims(values: xr.DataArray, prefix: str) -> list[Hashable]:
    """Return the lag or frequency dims of a result, and refuse one that has any others."""
    dims = [dim for dim in values.dims if str(dim).startswith(prefix)]
    if len(dims) < values.ndim:
        others = [dim for dim in values.dims if dim not in dims]
        raise ValueError(
            f"A picture shows one slice, and this is a stack along {others}. Select one with "
            ".isel()."
        )
    return dims


def plane_of(values: xr.DataArray, prefix: str) -> xr.DataArray:
    """Return a 3-D result at zero lag or frequency along its first dim, and any other as it is."""
    return values.sel(dict.fromkeys(own_dims(values, prefix)[:-2], 0))


def along_axes(values: xr.DataArray) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return the lags from 0 on along each dim, and the values at those lags."""
    dims = own_dims(values, "lag_")
    lines = {
        str(d)[4:]: values.sel({o: slice(0, None) if o == d else 0 for o in dims}) for d in dims
    }
    lags = {dim: line[line.dims[0]].values for dim, line in lines.items()}
    return lags, {dim: line.values for dim, line in lines.items()}


def lag_map(ax: Any, values: xr.DataArray, errors: xr.DataArray | None, title: str) -> Any:
    plane = plane_of(values, "lag_")
    return pictures.lag_map(
        ax,
        scales(plane),
        plane.values,
        None if errors is None else plane_of(errors, "lag_").values,
        title,
    )


def diagnostics_panel(results: xr.Dataset, ax: Any) -> Any:
    lags, observed = along_axes(results["residual_correlation"])
    axes = canvas.panels(ax, 3)
    title = (
        f"Residuals η: whiteness p = {results['p_value'].item():.2g}\nindex: model "
        f"{results['model_index'].item():.4f}, spectral {results['spectral_index'].item():.4f}"
    )
    pictures.profiles(
        axes[0], lags, observed, along_axes(results["expected_correlation"])[1], title
    )
    excess = results["residual_correlation"] - results["expected_correlation"]
    lag_map(axes[1], excess, results["residual_error"], "Correlation of η, less the model's")
    lag_map(axes[2], results["yule_walker"], None, "Yule-Walker residuals")
    return axes


def model_panel(ax: Any, name: str, spectrum: xr.DataArray, semivariogram: xr.DataArray) -> Any:
    axes, plane = canvas.panels(ax, 2), plane_of(spectrum, "freq_")
    pictures.spectra(axes[0], scales(plane), {name: plane.values}, caption(spectrum))
    lags, lines = along_axes(semivariogram)
    pictures.profiles(axes[1], lags, {}, lines, "Semivariogram", "semivariance")
    return axes


def maps(ax: Any, table: xr.Dataset, names: str | Sequence[str] | None) -> Any:
    """Draw maps of the fields or parameters of a collection of fits."""
    parameters = table["parameter"].values.tolist()
    fields = {str(k): v for k, v in table.items() if v.dims == table["status"].dims}
    fields |= {name: table["params"].sel(parameter=name) for name in parameters}
    if names is None:
        names = [
            name for name in _USUAL_MAPS if name in fields and fields[name].notnull().any()
        ] or ["status"]
    names = [names] if isinstance(names, str) else list(names)
    if unknown := [name for name in names if name not in fields]:
        raise ValueError(f"There is no map of {unknown[0]!r}. Choose from {list(fields)}.")
    like = table["status"]
    if not 1 <= like.ndim <= 2:
        raise ValueError(
            f"Maps need one or two dims, and these fits have {like.dims}. Select with .isel()."
        )
    shown = {
        name: (fields[name].values.astype(float), fields[name].attrs.get("units", ""))
        for name in names
    }
    axes = pictures.maps(ax, scales(like), shown)
    for panel, name in zip(axes, names, strict=True):
        if f"{name}_error" in fields:
            pictures.cross_out(panel, scales(like), _undetermined(table, name), shown[name][0])
    return axes


def _undetermined(table: xr.Dataset, name: str) -> Array:
    """Mark the fits whose data hardly tell the length, the anisotropy ratio or its angle."""
    values, errors = table[name].values, table[f"{name}_error"].values
    most = _MOST_ANGLE_ERROR if name == "anisotropy_angle" else _MOST_ERROR_SHARE * values
    return np.asarray(errors >= most)


def coherence_panels(ax: Any, coherence: xr.DataArray) -> Any:
    """Draw the coherence at up to three wavelengths, for each position along the earlier dims."""
    lead, count = coherence.dims[:-3], coherence.sizes["wavelength"]
    if (rows := int(np.prod(coherence.shape[:-3]))) > _MOST_STACKS:
        raise ValueError(
            f"This JointFit has {rows} separate stacks along {lead}, and a picture shows up to "
            f"{_MOST_STACKS}. Plot a selection of its coherence instead."
        )
    rings = np.unique(np.linspace(0, max(count - 2, min(count - 1, 2)), 3).round().astype(int))
    labels = coherence.indexes["layer"]
    names = [" ".join(map(_short, name if isinstance(name, tuple) else [name])) for name in labels]
    matrices = {}
    for index in np.ndindex(*coherence.shape[:-3]):
        place = "".join(
            f"\n{d}={_short(coherence[d].values[i])}" for d, i in zip(lead, index, strict=True)
        )
        for ring in rings:
            title = f"Wavelength of {coherence['wavelength'].values[ring]:.0f} cells{place}"
            matrices[title] = coherence.values[*index, ring]
    return pictures.matrices(ax, names, matrices, "coherence")


def _short(name: Any) -> str:
    return str(name).removesuffix(" 00:00:00")[:16]


def validation_panels(ax: Any, results: xr.Dataset) -> Any:
    axes, errors = canvas.panels(ax, 3), results["error"]
    finite = results.isel(distance=np.isfinite(results["distance"].values))
    units, distances = errors.attrs.get("units"), scales(finite["distance"])[0]
    lines = {str(m): finite["rmse_by_distance"].sel(fill=m).values for m in finite["fill"].values}
    name = f"RMSE and bias [{units}]" if units else "RMSE and bias"
    pictures.by_distance(axes[0], distances, lines, "Error", name)
    biases = {"bias of the fill": (distances.values, finite["bias_by_distance"].values)}
    if "rim_bias" in results:
        biases["bias beside real gaps"] = (
            -results["rim_distance"].values,
            results["rim_bias"].values,
        )
    pictures.add_biases(axes[0], biases)
    name = f"RMSE [{units}]" if units else "RMSE"
    lines = {"xrlattice": finite["coverage_by_distance"].sel(fill="xrlattice").values}
    level = results.attrs["level"]
    pictures.by_distance(
        axes[1], distances, lines, f"{100 * level:g}% intervals", "coverage", level
    )
    lattice = json.loads(results.attrs["lattice_dims"])[-2:]
    squares = (errors**2).mean([dim for dim in errors.dims if str(dim) not in lattice])
    plane = squares.transpose(*sorted(squares.dims, key=lambda dim: lattice.index(str(dim))))
    pictures.maps(axes[2], scales(plane), {"Error at hidden cells": (np.sqrt(plane.values), name)})
    return axes

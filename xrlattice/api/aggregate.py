"""`aggregate`: means and sums over blocks or zones, with errors."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.api.datasets import also_on_datasets
from xrlattice.fill import units as data_units
from xrlattice.fill.plan import AnyModel, plan_for
from xrlattice.fill.totals import Totals
from xrlattice.inputs import options
from xrlattice.inputs.joint import Joint
from xrlattice.inputs.options import DEFAULT_TREND, Covariates, Sizes
from xrlattice.inputs.polygons import are_polygons
from xrlattice.inputs.screen import ScreenOption
from xrlattice.inputs.transform import Bounds, level_of
from xrlattice.inputs.weights import read_weights, warn_of_unequal_areas
from xrlattice.inputs.zones import on_lattice, read_zones
from xrlattice.observations.areas import CellAreas
from xrlattice.observations.frame import WEIGHTS, ZONES
from xrlattice.raster import coarse, label
from xrlattice.raster.dims import Dims
from xrlattice.raster.grid import Boundary
from xrlattice.raster.read import Layer, Raster
from xrlattice.scoring.predictive import DEFAULT_LEVEL
from xrlattice.tiling import reduce


@also_on_datasets(on_grid=False)
def aggregate(
    data: xr.DataArray,
    block: Sizes | None = None,
    model: AnyModel = None,
    *,
    zones: Any = None,
    how: str = "mean",
    weights: Any = None,
    where: Any = None,
    adaptive: bool = True,
    tolerance: float | None = None,
    bounds: Bounds = None,
    transform: str | None = None,
    level: float | None = None,
    joint: Joint = None,
    screen: ScreenOption = None,
    dims: Dims = None,
    trend: str | None = DEFAULT_TREND,
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """The best estimate of each block's or zone's mean, given every observed cell.

    Parameters
    ----------
    data : DataArray or Dataset
        Of a Dataset, each variable that is a raster of a quantity. See the manual for the names of
        the results.
    block : int, or a sequence or mapping with one per dim
        In cells. Blocks start at the first stored cell, and the last may be partial.
    model : None, Family, Model, Fit or JointFit
        As for `interpolate`. A raster with no gap to fill needs none, and is not fitted.
    zones : raster of labels, (zone, y, x) array, GeoDataFrame or GeoSeries, optional
        Instead of `block`. A cell whose label is missing belongs to no zone. The array holds
        booleans or fractions. Polygons may be in any CRS, count each cell by its exact cover, and
        are labelled by their index. Those two kinds may overlap.
    how : {"mean", "sum"}
    weights : raster or "area", optional
        Each cell's weight in a mean, or its factor in a sum. "area" is its true area in m².
    where : boolean raster, optional
        Gaps where it is false are not filled, and do not count toward their block or zone.
    adaptive, tolerance, bounds, transform, level
        As for `krige`.
    joint, screen
        As for `interpolate`. Distrusted cells are taken as gaps, and `n_obs` leaves them out.
    dims, trend, covariates, boundary, progress
        As for `fit`.

    Returns
    -------
    Dataset
        `value`, `std_error` and `n_obs`, on the coarse grid or over the dim `zone`. With an
        interval, also `lower` and `upper`.

    Examples
    --------
    >>> import xrlattice as xl
    >>> model = xl.Model(xl.CAR(1), alpha={(1, 0): 0.25, (0, 1): 0.24})
    >>> field = model.simulate((8, 8), seed=0)
    >>> field[:2, :3] = float("nan")
    >>> field.lattice.aggregate(4, model).n_obs.values.tolist()
    [[10, 16], [16, 16]]
    """
    options.one_of("how", how, ["mean", "sum"])
    level = level_of(level)
    plan = plan_for(
        data, model, joint, dims, trend, covariates, boundary, progress, bounds, transform, screen
    )
    raster = plan.raster
    grid = raster.grid
    if are_polygons(block):
        raise TypeError("The first argument is block=, a size in cells. Pass polygons as zones=.")
    if (block is None) == (zones is None):
        raise ValueError(
            "Give either block= or zones=, and not both. With zones, pass the model as model=."
        )
    sizes = None if block is None else options.per_dim("block", block, grid.dims)
    limits = plan.limits(where, None, tolerance, repair=plan.screened)
    zoning, weighting = (
        None if zones is None else read_zones(raster, zones),
        read_weights(raster, weights),
    )
    if weighting is None and how == "mean":
        warn_of_unequal_areas(raster, zoning.boxes if zoning else sizes or ())
    layers = {ZONES: zoning and zoning.labels, WEIGHTS: weighting}
    limits = limits._replace(
        masks={k: v for k, v in {**layers, **(limits.masks or {})}.items() if isinstance(v, Layer)},
        areas=weighting if isinstance(weighting, CellAreas) else None,
        zones=zoning.cover if zoning else None,
    )
    task = Totals(sizes, bool(adaptive), raster.transform, overlapping=limits.zones is not None)
    sums = plan.run(task, "aggregate", "Aggregating", limits)
    if not task.overlapping:
        sums = data_units.to_be_summed(sums, raster.transform, weighted=weighting is not None)
    own: tuple[Hashable, ...] = ("zone",)
    if zoning is None:
        assert sizes is not None
        own, coords = grid.dims, coarse.coarse_coords(raster, sizes)
        sums = {name: reduce.block_sums(array, sizes) for name, array in sums.items()}
    else:
        coords = zoning.coords
        if zoning.labels is not None:
            values = on_lattice(zoning.labels, raster)
            sums = {k: reduce.zone_sums(array, values, coords["zone"]) for k, array in sums.items()}
    units = label.units_of(data)
    if how == "sum" and weighting is not None:
        units = (
            f"{units} {limits.areas.units}" if units and limits.areas and limits.areas.units else ""
        )
    return _label(raster, sums, how, units, level, own, coords)


def _label(
    raster: Raster,
    sums: Any,
    how: str,
    units: str,
    level: float | None,
    own: tuple[Hashable, ...],
    coords: dict[Hashable, Any],
) -> xr.Dataset:
    """From the sums of the outputs of `Totals`."""
    source = raster.source
    about = source.attrs.get("long_name", source.name)
    name = f"{how} of {about}" if isinstance(about, str) else how
    attrs = {
        "value": label.described(name, units),
        "std_error": label.described(f"standard error of the {name}", units),
        **label.interval_attrs(level or DEFAULT_LEVEL, units),
    }
    found = data_units.of_totals(sums, raster.transform, level, how, raster.dtype)
    fields = {key: (values, attrs[key]) for key, values in found.items()}
    n_obs = sums["n_obs"].astype(np.int32 if raster.n_cells < 2**31 else np.int64)
    fields["n_obs"] = n_obs, label.described("number of observed cells")
    result = xr.Dataset(
        {key: ((*raster.stack_dims, *own), *field) for key, field in fields.items()},
        label.coords_without(source, raster.grid.dims, mapped=False) | coords,
        label.transform_attrs(raster),
    )
    return coarse.georeferenced(
        result.transpose(*(dim for dim in source.dims if dim in result.dims), ...), raster
    )

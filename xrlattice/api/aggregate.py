"""`aggregate`: means and sums over blocks or zones, with errors."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.api.datasets import also_on_datasets
from xrlattice.fill import units
from xrlattice.fill.call import AnyModel, Call
from xrlattice.fill.placement import OnBlocks, OnZones, Placement
from xrlattice.fill.plan import plan_for
from xrlattice.fill.totals import Totals
from xrlattice.inputs import options
from xrlattice.inputs.joint import Joint
from xrlattice.inputs.options import DEFAULT_TREND, Covariates, Sizes
from xrlattice.inputs.polygons import are_polygons
from xrlattice.inputs.screen import ScreenOption
from xrlattice.inputs.transform import Bounds, level_of
from xrlattice.inputs.weights import read_weights, warn_of_unequal_areas
from xrlattice.inputs.zones import read_zones
from xrlattice.observations.areas import CellAreas
from xrlattice.observations.frame import WEIGHTS
from xrlattice.raster import coarse, label
from xrlattice.raster.dims import Dims
from xrlattice.raster.grid import Boundary
from xrlattice.raster.read import Layer, Raster
from xrlattice.scoring.predictive import DEFAULT_LEVEL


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
    return _aggregate(Call(**locals()))


def _aggregate(call: Call) -> xr.Dataset:
    options.one_of("how", call.how, ["mean", "sum"])
    level, plan = level_of(call.level), plan_for(call)
    raster, grid = plan.raster, plan.raster.grid
    if are_polygons(call.block):
        raise TypeError("The first argument is block=, a size in cells. Pass polygons as zones=.")
    if (call.block is None) == (call.zones is None):
        raise ValueError(
            "Give either block= or zones=, and not both. With zones, pass the model as model=."
        )
    placement: Placement
    own: tuple[Hashable, ...]
    if call.block is None:
        coords, boxes, cover, layers = read_zones(raster, call.zones)
        sides, own, placement = None, ("zone",), OnZones(cover)
    else:
        sides, layers = options.per_dim("block", call.block, grid.dims), {}
        own, coords, placement = (
            grid.dims,
            coarse.coarse_coords(raster, sides),
            OnBlocks(sides, grid.shape),
        )
    weights, unit = read_weights(raster, call.weights), label.units_of(call.data)
    if weights is None and call.how == "mean":
        warn_of_unequal_areas(raster, sides or boxes)
    areas = weights if isinstance(weights, CellAreas) else None
    if call.how == "sum" and weights is not None:
        unit = f"{unit} {areas.units}" if unit and areas and areas.units else ""
    masks = {**plan.masks, **layers, **({WEIGHTS: weights} if isinstance(weights, Layer) else {})}
    plan = dataclasses.replace(plan, masks=masks).with_settings(repair=True, areas=areas)
    sums = plan.run(Totals(raster.transform, sides), "aggregate", "Aggregating", placement)
    return _label(raster, sums, call.how, unit, level, own, coords)


def _label(
    raster: Raster,
    sums: Any,
    how: str,
    unit: str,
    level: float | None,
    own: tuple[Hashable, ...],
    coords: dict[Hashable, Any],
) -> xr.Dataset:
    """From the sums of the outputs of `Totals`."""
    source = raster.source
    about = source.attrs.get("long_name", source.name)
    name = f"{how} of {about}" if isinstance(about, str) else how
    attrs = {
        "value": label.described(name, unit),
        "std_error": label.described(f"standard error of the {name}", unit),
        **label.interval_attrs(level or DEFAULT_LEVEL, unit),
    }
    found = units.of_totals(sums, raster.transform, level, how, raster.dtype)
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

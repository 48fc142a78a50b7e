"""`aggregate`: means and sums over blocks or zones, with errors."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.api.datasets import also_on_datasets
from xrlattice.labelled.inputs import dates, options
from xrlattice.labelled.inputs.dates import Dates, Times
from xrlattice.labelled.inputs.geometries import are_geometries
from xrlattice.labelled.inputs.joint import Joint
from xrlattice.labelled.inputs.noise import Noise
from xrlattice.labelled.inputs.options import DEFAULT_TREND, Covariates, Sizes
from xrlattice.labelled.inputs.screen import ScreenOption
from xrlattice.labelled.inputs.transform import Bounds, level_of
from xrlattice.labelled.inputs.weights import read_weights, warn_of_unequal_areas
from xrlattice.labelled.inputs.zones import read_zones
from xrlattice.labelled.raster import coarse, label
from xrlattice.labelled.raster.dims import Dims
from xrlattice.labelled.raster.grid import Boundary
from xrlattice.labelled.raster.read import Layer, Raster
from xrlattice.models.observations.areas import CellAreas
from xrlattice.models.observations.frame import WEIGHTS
from xrlattice.pipeline.fill import units
from xrlattice.pipeline.fill.call import AnyModel, Call
from xrlattice.pipeline.fill.placement import OnBlocks, OnZones, Placement
from xrlattice.pipeline.fill.plan import plan_for, raster_for
from xrlattice.pipeline.fill.totals import Totals, over_dates
from xrlattice.scoring.predictive import DEFAULT_LEVEL


@also_on_datasets(on_grid=False)
def aggregate(
    data: xr.DataArray,
    block: Sizes | Mapping[Hashable, int | str] | None = None,
    model: AnyModel = None,
    *,
    zones: Any = None,
    how: str = "mean",
    weights: Any = None,
    where: Any = None,
    adaptive: bool = True,
    denoise: bool = False,
    noise: Noise = None,
    tolerance: float | None = None,
    bounds: Bounds = None,
    transform: str | None = None,
    level: float | None = None,
    joint: Joint = None,
    screen: ScreenOption = None,
    times: Times = None,
    dims: Dims = None,
    trend: str | None = DEFAULT_TREND,
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Estimate the mean of each block, zone or period, given every observed cell.

    Parameters
    ----------
    data : DataArray or Dataset
        Of a Dataset, each variable that is a raster of a quantity. See the manual for the names of
        the results.
    block : int, or a sequence or mapping with one per dim
        In cells. Blocks start at the first stored cell, and the last may be partial. With `joint`
        over time, the mapping may give that dim a frequency, as in ``{"time": "MS"}``. Each
        period then sums up its dates, and dims that are not named keep their cells. The sum of a
        period that lies mostly outside the data is NaN.
    model : None, Family, Model, Fit or JointFit
        As for `interpolate`. A raster with no gap to fill needs none, and is not fitted.
    zones : raster of labels, (zone, y, x) array, GeoDataFrame or GeoSeries, optional
        Instead of blocks of cells. A cell whose label is missing belongs to no zone. The array
        holds booleans or fractions. Geometries may be in any CRS, and are labelled by their index.
        A polygon counts each cell by its exact cover, a line by its length in the cell, and a point
        takes its cell. All but labels may overlap.
    how : {"mean", "sum"}
    weights : raster or "area", optional
        Each cell's weight in a mean, or its factor in a sum. "area" is its true area in m².
    where : boolean raster, optional
        Gaps where it is false are not filled, and do not count toward their block or zone.
    adaptive, tolerance, bounds, transform, level
        As for `krige`.
    denoise, noise
        As for `interpolate`. With `denoise`, the observed cells have errors too.
    joint, screen, times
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
    if call.times is None and isinstance(call.block, Mapping):
        stack = raster_for(call)[1]
        if stack and dates.split_block(call.block, stack, stack.raster.grid.dims)[0]:
            # A period counts each moment once, however many granules it has.
            call = dataclasses.replace(call, times=dates.moments_in(stack))
    level, plan = level_of(call.level), plan_for(call)
    raster, grid = plan.given, plan.raster.grid
    if are_geometries(call.block):
        raise TypeError("The first argument is block=, a size in cells. Pass geometries as zones=.")
    frequency, block = dates.split_block(call.block, plan.stack, grid.dims)
    if frequency and not block and call.zones is not None:
        block = None
    if (block is None) == (call.zones is None):
        raise ValueError(
            "Give either block= or zones=, and not both, unless block= has only periods. With "
            "zones, pass the model as model=."
        )
    wanted = plan.added.dates if plan.added else None
    if frequency and plan.stack:
        given = dates.own_dates(plan.added.given if plan.added else plan.stack)
        wanted = dates.in_periods(wanted or given, frequency, given.labels, sums=call.how == "sum")
        numbers = wanted.numbers(plan.raster.source.sizes[wanted.dim])
        plan = plan.with_settings(periods=tuple(numbers.tolist()))
    placement: Placement
    zone_dims: tuple[Hashable, ...]
    if block is None:
        coords, boxes, cover, layers, lengths = read_zones(raster, call.zones)
        sides, zone_dims, placement = None, ("zone",), OnZones(cover)
    else:
        sides, layers, lengths = options.per_dim("block", block, grid.dims), {}, False
        zone_dims, coords = grid.dims, coarse.coarse_coords(raster, sides)
        placement = OnBlocks(sides, grid.shape)
    weights, unit = read_weights(raster, call.weights), label.units_of(call.data)
    if weights is None and call.how == "mean":
        warn_of_unequal_areas(raster, sides or boxes)
    areas = weights if isinstance(weights, CellAreas) else None
    if call.how == "sum" and weights is not None:
        unit = f"{unit} {areas.units}" if unit and areas and areas.units else ""
    unit = "" if call.how == "sum" and lengths else unit
    plan = plan.with_masks({**layers, **({WEIGHTS: weights} if isinstance(weights, Layer) else {})})
    plan, raster = plan.with_settings(repair=True, areas=areas), plan.raster
    sums = plan.run(Totals(raster.transform, sides), "aggregate", "Aggregating", placement)
    if wanted is not None:
        axis = raster.stack_dims.index(wanted.dim) - len(raster.stack_dims) - len(zone_dims)
        sums = {name: over_dates(array, axis, wanted.members) for name, array in sums.items()}
    return _label(raster, sums, call.how, unit, level, zone_dims, coords, wanted)


def _label(
    raster: Raster,
    sums: Any,
    how: str,
    unit: str,
    level: float | None,
    zone_dims: tuple[Hashable, ...],
    coords: dict[Hashable, Any],
    wanted: Dates | None,
) -> xr.Dataset:
    """Turn the summed outputs of `Totals` into the labelled Dataset that `aggregate` returns."""
    source = raster.source
    about = source.attrs.get("long_name", source.name)
    name = f"{how} of {about}" if isinstance(about, str) else how
    attrs = {
        "value": label.described(name, unit),
        "std_error": label.described(f"standard error of the {name}", unit),
        **label.interval_attrs(level or DEFAULT_LEVEL, unit),
    }
    totals = units.of_totals(sums, raster.transform, level, how, raster.dtype)
    fields = {key: (values, attrs[key]) for key, values in totals.items()}
    most = raster.n_cells * (max(map(len, wanted.members)) if wanted else 1)
    n_obs = sums["n_obs"].astype(np.int32 if most < 2**31 else np.int64)
    fields["n_obs"] = n_obs, label.described("number of observed cells")
    replaced = raster.grid.dims
    if wanted is not None:
        replaced, coords = (*replaced, wanted.dim), coords | wanted.coords
    result = xr.Dataset(
        {key: ((*raster.stack_dims, *zone_dims), *field) for key, field in fields.items()},
        label.coords_without(source, replaced, mapped=False) | coords,
        label.transform_attrs(raster),
    )
    return coarse.georeferenced(
        result.transpose(*(dim for dim in source.dims if dim in result.dims), ...), raster
    )

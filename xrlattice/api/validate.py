"""`validate`: how well a fill does on the user's own data."""

from __future__ import annotations

import dataclasses
import json
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.api.datasets import also_on_datasets
from xrlattice.api.fit import fit
from xrlattice.core.geometry import wraps_of
from xrlattice.core.types import Array
from xrlattice.labelled.inputs import options
from xrlattice.labelled.inputs.joint import Joint
from xrlattice.labelled.inputs.masks import read_masks
from xrlattice.labelled.inputs.noise import Noise, with_noise
from xrlattice.labelled.inputs.options import DEFAULT_TREND, Covariates, Seed
from xrlattice.labelled.inputs.screen import ScreenOption, read_screen, with_wider_gaps
from xrlattice.labelled.inputs.transform import AUTO, Bounds, level_of, with_fitted
from xrlattice.labelled.raster import label
from xrlattice.labelled.raster.dims import Dims
from xrlattice.labelled.raster.grid import Boundary
from xrlattice.labelled.raster.read import Layer, read_raster
from xrlattice.labelled.results.fit import Fit
from xrlattice.labelled.results.joint_fit import JointFit
from xrlattice.labelled.results.validation import Validation
from xrlattice.models.observations.frame import WHERE
from xrlattice.pipeline.checks import validate as steps
from xrlattice.pipeline.fill.call import AnyModel, Call
from xrlattice.pipeline.fill.plan import Plan, plan_for, raster_for, with_gaps_of_noise
from xrlattice.pipeline.fill.tasks import Krige
from xrlattice.pipeline.fit.choose_transform import checked
from xrlattice.scoring.predictive import DEFAULT_LEVEL

_OPTIONS_OF_FIT = (
    "dims",
    "trend",
    "covariates",
    "boundary",
    "bounds",
    "transform",
    "screen",
    "noise",
    "progress",
)


def _refitted(call: Call) -> Call:
    """Replace a given fit in the call by one that is made again on the call's data.

    The given fit has seen the hidden cells, so only its choices carry over. A `JointFit` is just
    dropped, as the fill learns its own.
    """
    model = call.model
    if not isinstance(model, Fit | JointFit):
        return call
    scale = with_fitted(model._transform, call.bounds, call.transform)
    transform = AUTO if scale.chosen else scale.name
    call = dataclasses.replace(call, model=None, bounds=scale.bounds, transform=transform)
    if isinstance(model, JointFit):
        return call
    info = model._info
    if call.trend is DEFAULT_TREND:
        call = dataclasses.replace(call, trend=options.trend_of(info.mean_model))
    shared = {name: getattr(call, name) for name in _OPTIONS_OF_FIT}
    again = fit(
        call.data,
        model.family,
        method=info.method,
        tiles=info.tiles or None,
        overlap=info.overlap or 0,
        **shared,
    )
    return dataclasses.replace(call, model=again)


@also_on_datasets()
def validate(
    data: xr.DataArray,
    model: AnyModel = None,
    *,
    hide: Any = 0.1,
    seed: Seed = 0,
    where: Any = None,
    max_distance: float | None = None,
    max_gap: int | None = None,
    tolerance: float | None = None,
    adaptive: bool = True,
    denoise: bool = False,
    noise: Noise = None,
    level: float | None = None,
    bounds: Bounds = None,
    transform: str | None = None,
    joint: Joint = None,
    screen: ScreenOption = None,
    dims: Dims = None,
    trend: str | None = DEFAULT_TREND,
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> Validation:
    """Hide some observed cells, fit and fill without them, and score that beside the usual fills.

    A raster of over two million cells is validated on one window of it, and the result says so.
    In a joint stack over time, the hidden gaps get copies of the haze and shadow around the real
    ones, and spoilt cells are not scored. Some clear dates are then also hidden whole, and are
    reported apart.

    Parameters
    ----------
    data : DataArray or Dataset
        Of a Dataset, each variable that is a raster of a quantity. See the manual for the names of
        the results.
    model : None, Family, Model, Fit or JointFit
        As for `interpolate`, but a fit is made again, in the same way, without the hidden cells.
    hide : float or boolean raster
        The share of the observed cells to hide, in shapes like the raster's own gaps, or like
        clouds if it has none. Or the very cells to hide.
    seed : int, SeedSequence or Generator
        For where those shapes fall.
    where, max_distance, max_gap, tolerance, adaptive, level, bounds, transform, joint, screen
        As for `krige`.
    denoise : bool
        With `joint` over time, score the ground. What was hidden has its date's own effect too, so
        the intervals are widened by that of a clear date.
    noise : float or DataArray, optional
        As for `krige`. A hidden value has its noise too, so the intervals are widened by that.
    dims, trend, covariates, boundary, progress
        As for `fit`.

    Returns
    -------
    Validation
        It prints as a table with a verdict.

    Examples
    --------
    >>> import xrlattice as xl
    >>> model = xl.Model(xl.PowerRSD(1, power=2), alpha={(1, 0): 0.25, (0, 1): 0.24})
    >>> rmse = model.simulate((60, 60), seed=0).lattice.validate(model).table.rmse
    >>> bool(rmse["xrlattice"] < rmse["gdal"])
    True
    """
    return _validate(Call(**locals()))


def _validate(call: Call) -> Validation:
    call = with_gaps_of_noise(call)
    level, random = level_of(call.level) or DEFAULT_LEVEL, options.seed_sequence(call.seed)
    (raster, stack), data, width = raster_for(call), call.data, read_screen(call.screen)
    hiding, masks = steps.read_hide(raster, call.hide), read_masks(raster, call.where, call.max_gap)
    window = steps.sample_window(raster, hiding, call.tuning.validated_pixels)
    whole = {d: slice(n) for d, n in zip(raster.grid.dims, raster.grid.shape, strict=True)}
    coords = label.coords_without(data.isel(whole).isel(window), (), mapped=True)

    def labelled(values: Any, attrs: Any = None) -> xr.DataArray:
        shape = np.broadcast_shapes(values.shape, (*raster.stack_shape, *[1] * len(whole)))
        return xr.DataArray(
            np.broadcast_to(values, shape), coords, raster.values.stored.dims, attrs=attrs
        )

    truth = steps.read(raster.values, window, checked=True)
    fillable = steps.is_set(steps.read(masks[WHERE], window)) if masks else np.ones((), bool)
    if isinstance(hiding, Layer):
        hidden = steps.is_set(steps.read(hiding, window)) & ~np.isnan(truth)
    else:
        hidden = steps.hidden_like_gaps(raster, truth, fillable, hiding, random)
    boundaries = steps.boundary_in(raster, window)
    spoilt, haze, rims = steps.screened(
        stack, truth, hidden, wraps_of([*boundaries.values()]), random
    )
    distrusted = spoilt & (width is None)
    if width:
        widened = with_wider_gaps(read_raster(labelled(truth), raster.grid.dims, boundaries), width)
        distrusted = ~np.isnan(truth) & widened.values.decoded().isnull().values
    trusted = hidden & ~spoilt & ~distrusted
    if not trusted.any():
        raise ValueError(
            f"There is nothing to score: hide= covers none of the "
            f"{(np.isfinite(truth) & ~spoilt & ~distrusted).sum():,} observed cells that are "
            "trusted. Hide more, or check the mask, the data and screen=."
        )

    hazy = np.where(hidden, np.nan, (truth + haze).clip(np.nanmin(truth), np.nanmax(truth)))
    beside = stack and stack.with_covariates(call.covariates)
    regressors = beside.covariates if beside else options.read_covariates(raster, call.covariates)
    sensors = {k: v for k, v in (call.covariates or {}).items() if str(k) not in regressors}
    noise = with_noise(raster, call.noise).noise
    deviations = noise and np.sqrt(steps.read(noise, window))
    rest = dataclasses.replace(
        call,
        noise=None if deviations is None else labelled(deviations),
        joint=stack.dims if stack and stack.dims else None,
        dims=raster.grid.dims,
        boundary=boundaries,
        where=labelled(fillable) if masks else None,
        max_gap=None,  # `where` has it, and the hidden gaps may be of any size
    )

    def scored(data: Array, cells: Array) -> tuple[Plan, steps.Cells]:
        covariates, removed = dict(sensors), np.isnan(data) & ~np.isnan(truth)
        for name, layer in regressors.items():
            values = steps.read(layer, window, checked=True)
            if stack:
                values = steps.under_hidden_cells(stack, values, truth, removed, random)
            covariates[name] = xr.DataArray(values, dims=layer.stored.dims)
        left = labelled(data.astype(raster.dtype))
        plan = plan_for(
            _refitted(dataclasses.replace(rest, data=left, covariates=covariates or None))
        )
        checked(raster, dataclasses.replace(plan.raster.transform, name=None), stay_lazy=True)
        outputs = plan.with_settings(as_observed=True).run(Krige(), "validate", "Validating")
        if plan.raster.noise is not None and not stack:  # the hidden values have theirs too
            given = with_noise(
                read_raster(labelled(truth), raster.grid.dims, boundaries).transformed(
                    plan.raster.transform
                ),
                rest.noise,
            )
            assert given.noise is not None
            outputs = {
                **outputs,
                "std_error": np.sqrt(outputs["std_error"] ** 2 + given.noise.stored.values),
            }
        return plan, steps.scored(plan.raster, truth, cells, data, outputs, level)

    plan, cells = scored(hazy, trusted)
    errors = np.full(truth.shape, np.nan)
    errors[trusted] = cells.methods["xrlattice"]["error"]
    if np.isnan(errors).all():
        raise ValueError(
            f"There is nothing to score: none of the {hidden.sum():,} hidden cells was filled. "
            "Check where=, max_distance= and max_gap=."
        )
    maps = {
        "hidden": labelled(hidden, label.described("whether the cell was hidden")),
        "error": labelled(errors, label.described("prediction less value", label.units_of(data))),
    }
    attrs: dict[Any, Any] = {
        "level": level,
        "n_obs": int(np.isfinite(truth).sum()),
        "distrusted_share": distrusted.sum() / np.isfinite(truth).sum(),
        "screen": "auto" if width is None else f"{width:g}",
        "lattice_dims": json.dumps(raster.grid.names),
    }
    if window:
        place = ", ".join(f"{dim} {part.start:,} to {part.stop:,}" for dim, part in window.items())
        attrs["sample"] = f"{truth.size / data.size:.1%} of the raster: the cells {place}"
    results = steps.tables(cells).assign(
        {k: v.transpose(*data.dims).copy() for k, v in maps.items()}
    )
    usable = ~np.isnan(truth) & ~spoilt & ~distrusted & fillable
    # A mask says which cells to hide, and then no others are.
    dates = None if isinstance(hiding, Layer) else steps.hidden_dates(stack, usable, random)
    if dates is not None and call.max_distance is None:
        whole_dates = scored(np.where(dates, np.nan, truth), dates & usable)[1]
        results = results.assign(steps.date_tables(whole_dates))
        attrs["hidden_dates"] = int(dates.sum())
    results = results.assign(rims.data_vars).assign_attrs(rims.attrs)
    return Validation(results.assign_attrs(attrs | label.transform_attrs(plan.raster)))

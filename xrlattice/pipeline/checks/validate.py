"""Hide observed cells, fill them without their values, and score that beside the usual fills."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrlattice.core.geometry import distance_to_data, wraps_of
from xrlattice.core.types import Array
from xrlattice.joint.layers.moments import Moments
from xrlattice.joint.layers.stack import Stack
from xrlattice.joint.screen.evidence import learn_screen
from xrlattice.joint.screen.rim_copies import RINGS, study_rims
from xrlattice.joint.screen.trust import haze_in
from xrlattice.labelled.inputs.joint import JointRaster
from xrlattice.labelled.inputs.times import times_along
from xrlattice.labelled.raster.decode import Meaning
from xrlattice.labelled.raster.read import Layer, Raster
from xrlattice.scoring import baselines, holdout, scores
from xrlattice.tiling import subsample

# Over all its slices, a larger raster is validated on a window. Filling this takes seconds.
_MOST_CELLS = 2_000_000
# A window has at least so many pixels, and so room for several clouds.
_LEAST_PIXELS = 128**2
# Of the dates with this share of the clearest one's cells, one in so many is hidden whole.
_CLEAR_SHARE, _DATE_STEP = 0.8, 5


class Cells(NamedTuple):
    """The distance of each hidden cell from its layer's data, and each method's scores there."""

    distances: Array
    methods: Mapping[str, Mapping[str, Array]]


def read_hide(raster: Raster, hide: Any) -> float | Layer:
    if np.ndim(hide):
        return raster.align(hide, "hide=", Meaning.mask)
    if isinstance(hide, bool) or not isinstance(hide, Real) or not 0 < float(hide) <= 0.5:
        raise ValueError(
            f"hide={hide!r} is not valid: it is a share of the observed cells, above 0 and up to "
            "0.5, or a boolean raster. Pass one such as 0.1."
        )
    return float(hide)


def sample_window(raster: Raster, hide: float | Layer, pixels: int | None) -> dict[Hashable, slice]:
    """Choose the window of a huge raster that has most to tell, as slices of stored cells.

    The result is empty if the raster is small enough to be validated whole.
    """
    pixels = pixels or max(_MOST_CELLS // raster.n_slices, _LEAST_PIXELS)
    if raster.n_cells <= pixels:
        return {}
    windows = [
        {dim: slice(*span) for dim, span in zip(raster.grid.dims, window, strict=True)}
        for window in subsample.candidate_windows(raster.grid.shape, pixels)
    ]
    patches = [read(raster.values, window) for window in windows]
    if isinstance(hide, float):
        return windows[subsample.most_telling(patches)[0]]
    pairs = zip(windows, patches, strict=True)
    counts = [
        np.count_nonzero(is_set(read(hide, window)) & ~np.isnan(patch)) for window, patch in pairs
    ]
    return windows[int(np.argmax(counts))]


def read(layer: Layer, window: Mapping[Hashable, slice], *, checked: bool = False) -> Array:
    """Read a window of a layer in its own units. If `checked`, warn of doubtful nodata."""
    decode = layer.decoder.checked if checked else layer.decoder
    return decode(np.asanyarray(layer.stored.isel(window).compute().data))


def boundary_in(raster: Raster, window: Mapping[Hashable, slice]) -> dict[Hashable, str]:
    """Return the boundary of each dim within a window. A dim that it cuts wraps no longer."""
    sizes = {dim: part.stop - part.start for dim, part in window.items()}
    return {
        axis.dim: axis.boundary if sizes.get(axis.dim, axis.size) == axis.size else "plane"
        for axis in raster.grid.axes
    }


def is_set(mask: Array) -> Array:
    return np.nan_to_num(mask) != 0


def _time(raster: Raster) -> tuple[int, Array] | None:
    """Return the axis of the stack that is time with its times, or None if there is none."""
    for axis, dim in enumerate(raster.stack_dims):
        if raster.stack_shape[axis] > 1 and (timing := times_along(raster.source, dim)):
            return axis, timing[0]
    return None


def hidden_like_gaps(
    raster: Raster, truth: Array, fillable: Array | bool, share: float, seed: np.random.SeedSequence
) -> Array:
    """Choose about this `share` of the observed cells to hide, in the shapes of the gaps.

    Gaps that would not be filled, such as land, lend no shapes.
    """
    shape = (-1, *truth.shape[len(raster.stack_dims) :])
    observed, time = ~np.isnan(truth).reshape(shape), _time(raster)
    fillable = np.broadcast_to(fillable, truth.shape).reshape(shape)
    dates = np.indices(raster.stack_shape)[time[0]].ravel() if time else np.zeros(len(observed))
    gaps = holdout.seen_elsewhere(observed) & fillable
    random = np.random.default_rng(seed)
    shapes = holdout.lent_to_clear_dates(gaps, observed, dates, random)
    hidden = holdout.like_gaps(observed, shapes, dates, share, random)
    return (hidden & fillable).reshape(truth.shape)


def under_hidden_cells(
    stack: JointRaster, covariate: Array, truth: Array, hidden: Array, seed: np.random.SeedSequence
) -> Array:
    """Return a joint covariate that shares the `hidden` cells as far as it shares the real gaps."""
    lacking = tuple(k for k, size in enumerate(covariate.shape) if size < truth.shape[k])
    if stack.over_time and len(stack.separate_dims) in lacking:  # no date's clouds hide it
        return covariate
    shape = (-1, *truth.shape[len(stack.raster.stack_dims) :])
    gaps = holdout.seen_elsewhere(~np.isnan(truth).reshape(shape)).reshape(truth.shape)
    masks = hidden.any(lacking), gaps.any(lacking), np.isnan(covariate)
    beside, gaps, missing = (mask.reshape(shape) for mask in masks)
    chosen = holdout.hidden_with_data(beside, gaps, missing, np.random.default_rng(seed))
    return np.where(chosen.reshape(covariate.shape), np.nan, covariate)


def hidden_dates(stack: JointRaster | None, usable: Array, seed: Any) -> Array | None:
    """Choose clear dates to hide whole, as a mask that broadcasts to the `usable` cells.

    They are spread over the series, and each has clear dates on both sides.
    """
    if stack is None or not stack.over_time:
        return None
    axis, order = len(stack.separate_dims), stack.order
    others = tuple(k for k in range(usable.ndim) if k != axis)
    moments = np.zeros(usable.shape[axis], int)
    moments[order.stored // math.prod(order.sizes[1:])] = Moments.of(order.data_layout).of_layers
    counts = np.bincount(moments, usable.sum(others))
    clear = np.flatnonzero(
        counts >= min(_CLEAR_SHARE * counts.max(), np.median(counts[counts > 0]))
    )
    if len(clear) < _DATE_STEP:
        return None
    first = np.random.default_rng([*seed.generate_state(4), 2]).integers(
        min(_DATE_STEP, len(clear) - 2)
    )
    return np.expand_dims(np.isin(moments, clear[1:-1][first::_DATE_STEP]), others)


class Screened(NamedTuple):
    """The cells that a learnt screen distrusts, the haze for the hidden gaps, and a report."""

    distrusted: Array
    haze: Array
    report: xr.Dataset


def screened(
    stack: JointRaster | None, truth: Array, hidden: Array, wraps: Sequence[bool], seed: Any
) -> Screened:
    """Learn which cells are spoilt, and copy the haze around real gaps to the `hidden` ones.

    Only a joint stack over time can tell. In any other raster nothing is distrusted or hazy.
    """
    distrusted, haze = np.zeros(truth.shape, bool), np.zeros(truth.shape)
    if stack is None or not stack.over_time:
        return Screened(distrusted, haze, xr.Dataset())
    flips: Any = (..., *stack.raster.grid.flips)
    order, tallies = stack.order, []
    random = np.random.default_rng([*seed.generate_state(4), 1])
    for index in np.ndindex(*stack.separate_shape):
        values, made = (order.to_layers(array[index][flips]) for array in (truth, hidden))
        screen = learn_screen(values, order.data_layout)
        spoilt = screen.distrusted(values, wraps)
        rims = study_rims(screen, values, spoilt, made, random)
        hazy = haze_in(Stack(values, order.data_layout, wraps).without(spoilt), screen)
        if hazy is not None:
            places = list(map(np.arange, values.shape[1:]))
            spoilt[hazy.layers] |= (hazy.at(places) > 0) & ~np.isnan(values[hazy.layers])
        for out, layers in ((distrusted, spoilt), (haze, rims.copies)):
            out[index] = order.to_stored(layers, len(wraps))[flips]
        tallies.append(rims[:-1])
    sums, counts, cells, on_rims = map(sum, zip(*tallies, strict=True))
    about = {"long_name": "distance from the gaps", "units": "cells"}
    report = xr.Dataset(
        {"rim_bias": ("rim_distance", sums / np.where(counts > 0, counts, np.nan))},
        {"rim_distance": ("rim_distance", RINGS, about)},
        {"spoilt_rim_share": on_rims / max(cells, 1)},
    )
    return Screened(distrusted, haze, report)


def scored(
    raster: Raster,
    truth: Array,
    hidden: Array,
    rest: Array,
    outputs: Mapping[str, Array],
    level: float,
) -> Cells:
    """Score the `outputs` of `Krige`, and the usual fills, against the `truth` at hidden cells.

    The raster's values are the `rest`, from which all the fills are made.
    """
    ndim, transform = len(raster.grid.dims), raster.transform
    centre, scale = (outputs[name][hidden].astype(float) for name in ("prediction", "std_error"))
    methods = {"xrlattice": scores.of_distributions(truth[hidden], centre, scale, transform, level)}
    fills = {"gdal": baselines.gdal_fill(rest)} if ndim == 2 else {}
    if time := _time(raster):
        fills["linear_time"] = baselines.linear_in_time(rest, time[1], time[0])
    # Cells that `where` or `max_distance` left out count for no method.
    left_out = np.where(np.isnan(centre), np.nan, 0)
    methods |= {k: scores.of_values(truth[hidden], a[hidden] + left_out) for k, a in fills.items()}
    planes, wraps = rest.reshape(-1, *rest.shape[-ndim:]), wraps_of(raster.grid.boundary)
    distances = np.reshape([distance_to_data(~np.isnan(p), wraps) for p in planes], rest.shape)
    return Cells(distances[hidden], methods)


def date_tables(cells: Cells) -> dict[str, Any]:
    """Return the variables with the scores of each method on the dates that were hidden whole."""
    methods = [name for name in cells.methods if name != "gdal"]
    rows = [scores.summed(cells.methods[name]) for name in methods]
    shared = np.isfinite(cells.methods[methods[-1]]["error"])
    return {
        **{
            f"{name}_of_dates": ("date_fill", [row[name] for row in rows])
            for name in scores.COLUMNS
        },
        "xrlattice_rmse_of_dates": scores.summed(cells.methods["xrlattice"], shared)["rmse"],
        "date_fill": np.array(methods, object),
    }


def tables(cells: Cells) -> xr.Dataset:
    """Tabulate the scores of each method: in all, and by octaves of the distance into the gap."""
    # A layer that was hidden whole has no distances.
    octaves = np.ceil(np.log2(cells.distances))
    ends = np.unique(octaves)
    variables: dict[str, Any] = {}
    overall = [scores.summed(method) for method in cells.methods.values()]
    apart = [
        [scores.summed(method, octaves == end) for end in ends] for method in cells.methods.values()
    ]
    for name in scores.COLUMNS:
        variables[name] = "fill", [row[name] for row in overall]
        values = [[octave[name] for octave in row] for row in apart]
        variables[f"{name}_by_distance"] = ("fill", "distance"), values
    kriged = cells.methods["xrlattice"]
    errors = [kriged["error"][(octaves == end) & np.isfinite(kriged["error"])] for end in ends]
    variables["bias_by_distance"] = "distance", [e.mean() if len(e) else np.nan for e in errors]
    shared = [
        scores.summed(kriged, np.isfinite(method["error"])) for method in cells.methods.values()
    ]
    variables["xrlattice_rmse"] = "fill", [row["rmse"] for row in shared]
    about = {"long_name": "greatest distance from the data", "units": "cells"}
    methods = np.array(list(cells.methods), object)
    return xr.Dataset(variables, {"fill": methods, "distance": ("distance", 2**ends, about)})

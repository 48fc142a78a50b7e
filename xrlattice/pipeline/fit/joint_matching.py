"""Match a `JointFit` to the layers of a raster."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.types import Array
from xrlattice.labelled.inputs.dates import AddedDates
from xrlattice.labelled.inputs.joint import Joint, JointRaster, is_joint, joint_names, read_joint
from xrlattice.labelled.raster.dims import Dims
from xrlattice.labelled.raster.grid import Boundary
from xrlattice.labelled.raster.read import read_raster
from xrlattice.labelled.results.joint_fit import JointFit
from xrlattice.labelled.results.joint_table import labels_of
from xrlattice.pipeline.fit.joint_fit import Learnt
from xrlattice.pipeline.fit.matching import positions, require_same_cells


def read_for(
    fit: JointFit, data: xr.DataArray, joint: Joint, dims: Dims, boundary: Boundary
) -> JointRaster:
    """Read the data as a stack that is joint along the fit's dims.

    One of those may have become a scalar coordinate.
    """
    joint_dims = [dim for dim in getattr(data, "dims", ()) if str(dim) in fit._joint_dims]
    if (
        is_joint(joint)
        and joint is not True
        and set(map(str, joint_names(joint))) != set(fit._joint_dims)
    ):
        raise ValueError(
            f"joint={joint!r} differs from the JointFit's dims, {fit._joint_dims}. Leave it out."
        )
    if joint_dims:
        return read_joint(data, joint_dims, dims, boundary)
    return JointRaster.of(read_raster(data, dims, boundary), ())


def _are_later(labels: Array, known: Array) -> Array:
    try:
        return np.asarray(labels > max(known))
    except TypeError:  # they are of different kinds, which the matching then reports
        return np.zeros(len(labels), bool)


def _places(fit: JointFit, stack: JointRaster, dim: Hashable) -> Array:
    """Return the positions in the fit of the data's slices along one of the fit's dims.

    A date after the fit's last has the position −1.
    """
    data, known = stack.raster.source, fit._n_used
    data_dim = next((name for name in [*data.dims, *data.coords] if str(name) == dim), None)
    size = data.sizes.get(data_dim, 1)
    places: Any = None
    if data_dim in data.coords and dim in known.coords and data[data_dim].dims in [(), (data_dim,)]:
        labels = labels_of(data, data_dim)
        new = np.zeros(size, bool)
        if stack.over_time and data_dim == stack.dims[0] and dim in fit._joint_dims:
            new = _are_later(labels, known[dim].values)
        if (found := positions(known.indexes[dim], labels[~new], dim)) and new.any():
            places = np.full(size, -1)
            places[~new] = found
            return places
        places = found or None
    elif size == known.sizes[dim]:
        places = list(range(size))
    if dim in fit._separate_dims and known.sizes[dim] == 1:
        return np.zeros(size, int)
    if places is None or (dim in fit._joint_dims and len(set(places)) < len(places)):
        raise ValueError(
            f"The JointFit has {known.sizes[dim]} slices along {dim!r}, and the data's {size} are "
            "not all among them. It serves the layers that it was fitted to, or some of them, with "
            "any later dates. Pass other dates as times=, or pass joint= and no model."
        )
    return np.array(places)


def _require_same_covariates(fit: JointFit, stack: JointRaster) -> None:
    needed = [name.partition(".")[2] for name in fit._covariates]
    if set(needed) != set(stack.covariates):
        raise ValueError(
            f"The JointFit has the covariates {needed}, but covariates= gives "
            f"{list(stack.covariates)}. Pass the same ones again, or pass joint= and no model."
        )


def _along(places: dict[str, Array], sizes: Sequence[int], dims: Sequence[Hashable]) -> Array:
    """Return flat positions in an array that has these `sizes` along the dims of the `places`.

    The result broadcasts over the data's `dims`.
    """
    total = np.zeros([1] * len(dims), int)
    for (dim, indices), size in zip(places.items(), sizes, strict=True):
        if size > 1:
            total = total * size + indices.reshape([-1 if str(name) == dim else 1 for name in dims])
    return total


def matched_models(fit: JointFit, stack: JointRaster, added: AddedDates | None) -> list[Learnt]:
    """Return the fit's models for each separate stack, with the data's layer numbers."""
    require_same_cells("JointFit", fit._lattice_dims, fit._cell_size, stack.raster.grid)
    _require_same_covariates(fit, stack)
    order, sizes = stack.order, fit._n_used.sizes
    joint, separate = (
        {dim: _places(fit, added.given if added else stack, dim) for dim in dims}
        for dims in (fit._joint_dims, fit._separate_dims)
    )
    new = np.zeros(order.sizes, bool)
    if added:  # at first, each stands in the place of its nearest date
        joint[str(stack.dims[0])] = joint[str(stack.dims[0])][added.nearest]
        new[added.added] = True
    later = np.zeros(order.sizes, bool)
    if stack.over_time and str(stack.dims[0]) in joint:
        later[joint[str(stack.dims[0])] < 0] = True
        joint[str(stack.dims[0])] = np.maximum(joint[str(stack.dims[0])], 0)
    to_learn = np.zeros(order.count, bool)
    to_learn[: len(order.stored)] = (later & ~new).ravel()[order.stored]
    new |= later

    # Each layer of the data gets its number in the fit, and a mark if it is new.
    in_fit = _along(joint, [sizes[dim] for dim in joint], stack.dims)
    fit_layers = [np.broadcast_to(in_fit, order.sizes).ravel()[order.stored]]
    is_new, count, starts = [new.ravel()[order.stored]], fit._layer_count, {}
    for name, fitted in fit._covariates.items():
        starts[name], count = count, count + math.prod(fitted)
    for name, shape in order.covariates.items():
        in_fit = starts[name] + _along(joint, fit._covariates[name], stack.dims)
        if in_fit.shape != shape:
            raise ValueError(
                f"The {name.replace('.', ' ', 1)} does not have the dims that it had in the "
                "JointFit. Pass the same one again."
            )
        fit_layers.append(in_fit.ravel())
        is_new.append(new[*map(slice, shape)].ravel() & (in_fit.shape[:1] > (1,)))
    numbers, new = np.concatenate(fit_layers), np.concatenate(is_new)
    data_layers = np.full(count, -1)
    data_layers[numbers[~new]] = np.flatnonzero(~new)

    # The ground's models mix the variables, so with other ones they are learnt again.
    same_variables = list(order.covariates) == list(fit._covariates) and all(
        np.array_equal(joint[dim], np.arange(sizes[dim])) for dim in fit._joint_dims[1:]
    )
    same_variables &= tuple(map(str, stack.dims)) == fit._joint_dims
    stacks = _along(separate, [sizes[dim] for dim in separate], stack.separate_dims)
    return [
        Learnt(
            [model.renumbered(data_layers) for owner, model in fit._periods if owner == number],
            fit._grounds.get(number) if same_variables else None,
            to_learn if to_learn.any() else None,
        )
        for number in np.broadcast_to(stacks, stack.separate_shape).ravel()
    ]

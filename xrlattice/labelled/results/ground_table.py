"""The saved form of the ground's models, as variables of a `JointFit`'s Dataset.

Each group of bands of each separate stack is one entry along `group`. Its arrays are padded with
NaN along the dims whose names begin with `ground_`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.types import Array
from xrlattice.joint.ground.dates import Dates
from xrlattice.joint.ground.model import GroundModel
from xrlattice.joint.ground.scale_model import ScaleModel
from xrlattice.joint.ground.steps import StepModel
from xrlattice.joint.ground.terms import Terms

# These are the dims of each array. A `StepModel` or a `ScaleModel` takes its arrays in this order.
_OF_GROUP = {
    "stack": (),
    "variables": ("band",),
    "times": ("date",),
    "shares": ("date",),
    "step": (),
    "periods": ("harmonic",),
    "centres": ("band",),
    "deviations": ("band",),
    "rotation": ("band", "axis"),
}
_OF_STEPS = {
    "usual": ("band",),
    "noises": ("date",),
    "levels": ("date", "band"),
    "spreads": ("date", "band"),
}
_OF_SCALES = {
    "power": ("scale", "axis"),
    "roughness": ("scale", "axis"),
    "terms": ("scale", "axis", "term"),
    "effects": ("scale", "axis"),
    "misfits": ("scale", "axis"),
    "date_effects": ("scale", "date"),
    "cloud_effect": ("scale",),
    "speeds": ("scale", "date"),
    "slopes": ("scale", "axis", "regressor"),
}
_DIMS = _OF_GROUP | _OF_STEPS | _OF_SCALES
_SIGNED = {"times", "centres", "rotation", "levels", "slopes"}


def _arrays(stack: int, model: GroundModel) -> list[Array]:
    dates = model.dates
    fields = [
        stack, model.variables, dates.times, dates.shares, dates.terms.step, dates.terms.periods,
        model.centres, model.deviations, model.rotation,
        *(getattr(model.steps, name) for name in _OF_STEPS),
        *([getattr(scale, name) for scale in model.details] for name in _OF_SCALES),
    ]  # fmt: skip
    return [
        np.array(field, float, ndmin=len(dims))
        for field, dims in zip(fields, _DIMS.values(), strict=True)
    ]


def ground_variables(models: Sequence[Sequence[GroundModel]]) -> dict[str, Any]:
    """Return the variables that hold the models of each separate stack."""
    rows = [_arrays(stack, model) for stack, groups in enumerate(models) for model in groups]
    sizes: dict[str, int] = {}
    for row in rows:
        for dims, array in zip(_DIMS.values(), row, strict=True):
            for dim, size in zip(dims, array.shape, strict=True):
                sizes[dim] = max(sizes.get(dim, 1), size)  # a file cannot hold an empty dim
    variables = {}
    for (name, dims), column in zip(_DIMS.items(), zip(*rows, strict=True), strict=False):
        out = np.full((len(rows), *(sizes[dim] for dim in dims)), np.nan)
        for k, array in enumerate(column):
            out[k : k + 1][:, *map(slice, array.shape)] = array
        variables[f"ground_{name}"] = ("group", *(f"ground_{dim}" for dim in dims)), out
    return variables


def _model(padded: dict[str, Array], regressors: int) -> GroundModel:
    def count(array: Array) -> int:
        return int(np.count_nonzero(~np.isnan(array)))

    terms = Terms(float(padded["step"]), tuple(padded["periods"][: count(padded["periods"])]))
    sizes = {
        "band": count(padded["variables"]),
        "axis": count(padded["variables"]),
        "date": count(padded["times"]),
        "harmonic": len(terms.periods),
        "scale": count(padded["power"][:, 0]),
        "term": terms.count,
        "regressor": regressors,
    }
    arrays = {}
    for name, dims in _DIMS.items():
        shape = tuple(sizes[dim] for dim in dims)
        arrays[name] = array = padded[name][*map(slice, shape)]
        if array.shape != shape or not np.isfinite(array).all():
            raise ValueError(f"its ground_{name} has missing values")
        if name not in _SIGNED and (array < 0).any():
            raise ValueError(f"its ground_{name} has negative values")
    return GroundModel(
        arrays["variables"].astype(int),
        Dates(arrays["times"], arrays["shares"], terms),
        arrays["centres"],
        arrays["deviations"],
        StepModel(*(arrays[name] for name in _OF_STEPS)),
        arrays["rotation"],
        [
            ScaleModel(*fields)
            for fields in zip(*(arrays[name] for name in _OF_SCALES), strict=True)
        ],
    )


def grounds_of(table: xr.Dataset) -> dict[int, list[GroundModel]]:
    """Return the models of each stack that has any. It raises if the table is not whole."""
    by_stack: dict[int, list[GroundModel]] = {}
    if not any(str(name).startswith("ground_") for name in table):
        return by_stack
    columns = {
        name: table[f"ground_{name}"].transpose("group", *(f"ground_{dim}" for dim in dims)).values
        for name, dims in _DIMS.items()
    }
    for group, stack in enumerate(columns["stack"]):
        earlier = by_stack.setdefault(int(stack), [])
        padded = {name: column[group] for name, column in columns.items()}
        earlier.append(_model(padded, sum(len(model.variables) for model in earlier)))
    return by_stack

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

# The dims of each array. Those of a `StepModel` or a `ScaleModel` are in the order of its fields.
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
    found = [
        stack, model.variables, dates.times, dates.shares, dates.terms.step, dates.terms.periods,
        model.centres, model.deviations, model.rotation,
        *(getattr(model.steps, name) for name in _OF_STEPS),
        *([getattr(own, name) for own in model.details] for name in _OF_SCALES),
    ]  # fmt: skip
    return [
        np.array(own, float, ndmin=len(dims))
        for own, dims in zip(found, _DIMS.values(), strict=True)
    ]


def ground_variables(models: Sequence[Sequence[GroundModel]]) -> dict[str, Any]:
    """Return the variables that hold the models of each separate stack."""
    rows = [_arrays(stack, model) for stack, each in enumerate(models) for model in each]
    sizes: dict[str, int] = {}
    for row in rows:
        for dims, array in zip(_DIMS.values(), row, strict=True):
            for dim, size in zip(dims, array.shape, strict=True):
                sizes[dim] = max(sizes.get(dim, 1), size)  # a file cannot hold an empty dim
    found = {}
    for (name, dims), column in zip(_DIMS.items(), zip(*rows, strict=True), strict=False):
        out = np.full((len(rows), *(sizes[dim] for dim in dims)), np.nan)
        for k, array in enumerate(column):
            out[k : k + 1][:, *map(slice, array.shape)] = array
        found[f"ground_{name}"] = ("group", *(f"ground_{dim}" for dim in dims)), out
    return found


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
    own = {}
    for name, dims in _DIMS.items():
        shape = tuple(sizes[dim] for dim in dims)
        own[name] = array = padded[name][*map(slice, shape)]
        if array.shape != shape or not np.isfinite(array).all():
            raise ValueError(f"its ground_{name} has missing values")
        if name not in _SIGNED and (array < 0).any():
            raise ValueError(f"its ground_{name} has negative values")
    return GroundModel(
        own["variables"].astype(int),
        Dates(own["times"], own["shares"], terms),
        own["centres"],
        own["deviations"],
        StepModel(*(own[name] for name in _OF_STEPS)),
        own["rotation"],
        [ScaleModel(*each) for each in zip(*(own[name] for name in _OF_SCALES), strict=True)],
    )


def grounds_of(table: xr.Dataset) -> dict[int, list[GroundModel]]:
    """Return the models of each stack that has any. It raises if the table is not whole."""
    found: dict[int, list[GroundModel]] = {}
    if not any(str(name).startswith("ground_") for name in table):
        return found
    columns = {
        name: table[f"ground_{name}"].transpose("group", *(f"ground_{dim}" for dim in dims)).values
        for name, dims in _DIMS.items()
    }
    for group, stack in enumerate(columns["stack"]):
        earlier = found.setdefault(int(stack), [])
        padded = {name: column[group] for name, column in columns.items()}
        earlier.append(_model(padded, sum(len(own.variables) for own in earlier)))
    return found

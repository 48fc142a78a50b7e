"""The Dataset behind a `JointFit`, which is also its saved form.

Each period of each separate stack is one entry along `period`. Its layers stand along `member`,
which is padded with the layer number −1. The layers of covariates are numbered after the data's.
"""

from __future__ import annotations

import json
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrlattice.core.types import Array
from xrlattice.joint.ground.model import GroundModel
from xrlattice.joint.solve.cross_spectrum import KNOTS, CrossSpectrum
from xrlattice.joint.solve.model import PeriodModel
from xrlattice.labelled.inputs.joint import JointRaster
from xrlattice.labelled.results import saved
from xrlattice.labelled.results.ground_table import ground_variables
from xrlattice.scoring.calibration import Calibration

_PAIRS = ("member", "member_other")
_DIMS = {
    "layers": ("member",),
    "owned": ("member",),
    "means": ("member",),
    "scales": ("member",),
    "mean_covariance": _PAIRS,
    "log_envelope": ("knot",),
    "covariances": ("ring", *_PAIRS),
    "shifts": ("member", "axis"),
    "calibration": ("coefficient",),
    "feature_ranges": ("feature", "end"),
    "n_hidden": (),
    "overlaps": _PAIRS,
}


def _arrays(model: PeriodModel) -> list[Any]:
    spectrum = model.spectrum
    return [
        model.layers, model.owned.astype(int), model.means, model.scales, model.mean_covariance,
        spectrum.log_envelope.ravel(), spectrum.covariances, spectrum.shifts, *model.calibration,
        model.overlaps,
    ]  # fmt: skip


def _padded(arrays: Sequence[Any]) -> Array:
    shape = np.max([np.shape(array) for array in arrays], axis=0).astype(int)
    out = np.full((len(arrays), *shape), -1, np.result_type(*arrays))
    for k, array in enumerate(arrays):
        out[k : k + 1][:, *map(slice, np.shape(array))] = array
    return out


def labels_of(data: xr.DataArray, dim: Hashable) -> Array:
    """Return the labels of a dim in a form that a file can hold. A MultiIndex becomes text."""
    labels = np.atleast_1d(data[dim].values)
    if labels.dtype.kind == "U" or isinstance(data.indexes.get(dim), pd.MultiIndex):
        return saved.name_coord([str(name) for name in labels])
    return labels


def table_of(
    stack: JointRaster,
    periods: Sequence[Sequence[PeriodModel]],
    grounds: Sequence[Sequence[GroundModel]],
    n_used: Array,
) -> xr.Dataset:
    """Build the Dataset of a `JointFit` from the models of each separate stack.

    `n_used` has the number of cells used in each layer of each stack, in the layout's order.
    """
    source, grid, stored = stack.raster.source, stack.raster.grid, stack.order.stored
    numbers = np.append(stored, np.arange(len(stored), stack.order.count))
    dims = [*stack.separate_dims, *stack.dims]
    columns = zip(
        *(_arrays(m.renumbered(numbers)) for models in periods for m in models), strict=True
    )
    variables: dict[str, Any] = {
        name: (("period", *axes), _padded(column))
        for (name, axes), column in zip(_DIMS.items(), columns, strict=True)
    }
    variables["stack"] = ("period", np.repeat(np.arange(len(periods)), list(map(len, periods))))
    variables |= ground_variables(grounds)
    counts = n_used[:, np.argsort(stored)].reshape(stack.raster.stack_shape)
    # Dims are numbered, as the user's names could be any of ours.
    variables["n_used"] = ([f"dim_{k}" for k in range(len(dims))], counts)
    coords = {f"dim_{k}": labels_of(source, d) for k, d in enumerate(dims) if d in source.coords}
    attrs = {
        "lattice_dims": list(grid.names),
        "separate_dims": list(map(str, stack.separate_dims)),
        "joint_dims": list(map(str, stack.dims)),
        "cell_size": list(map(float, grid.cell_size)),
        "covariates": dict(stack.order.covariates),
    }
    attrs = saved.version() | {name: json.dumps(value) for name, value in attrs.items()}
    return xr.Dataset(variables, coords, attrs | {"transform": stack.raster.transform.to_json()})


def covariates_of(table: xr.Dataset) -> dict[str, list[int]]:
    """Return the sizes of each covariate along the joint dims. Format 2 had no covariates."""
    return dict(json.loads(table.attrs.get("covariates", "{}")))


def periods_of(table: xr.Dataset) -> list[tuple[int, PeriodModel]]:
    """Return each period's model with the number of its stack. Raise if the table is not whole."""
    ndim = len(json.loads(table.attrs["lattice_dims"]))
    joint = len(json.loads(table.attrs["joint_dims"]))
    count = np.prod(table["n_used"].shape[table["n_used"].ndim - joint :])
    count += sum(map(np.prod, covariates_of(table).values()))
    has_overlaps = saved.version_of(table) > 3
    dims = {name: axes for name, axes in _DIMS.items() if has_overlaps or name != "overlaps"}
    columns = [table[name].transpose("period", *axes).values for name, axes in dims.items()]
    periods = []
    for stack, *row in zip(table["stack"].values, *columns, strict=True):
        layers, owned, means, scales, of_means, envelope, covariances, shifts, *calibration = row
        n = np.count_nonzero(layers >= 0)
        overlaps = calibration.pop()[:n, :n] if has_overlaps else None
        if any(np.isnan(array).any() for array in row) or layers.max() >= count:
            raise ValueError("its models have missing values, or do not match its layers")
        spectrum = CrossSpectrum(
            envelope.reshape((len(KNOTS),) * ndim), covariances[:, :n, :n], shifts[:n]
        )
        if not (np.linalg.eigvalsh(spectrum.correlations) > -1e-6).all():
            raise ValueError("its covariances are not positive definite")
        if (len(calibration[0]), len(calibration[1])) not in ((4, 3), (6, 5)):  # formats 2 and 3
            raise ValueError("its calibration is not whole")
        model = PeriodModel(
            layers[:n].astype(int), owned[:n] > 0, means[:n], scales[:n], of_means[:n, :n],
            spectrum, Calibration(*calibration), overlaps,
        )  # fmt: skip
        periods.append((int(stack), model))
    return periods

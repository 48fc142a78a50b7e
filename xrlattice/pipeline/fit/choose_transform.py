"""Settle a raster's transform: check the data against it, and choose it if that is asked."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from xrlattice.core.blas import one_blas_thread
from xrlattice.core.exceptions import DataError
from xrlattice.core.geometry import periods_of
from xrlattice.core.threads import thread_map
from xrlattice.core.types import Array
from xrlattice.labelled.inputs.transform import AUTO, Bounds, read_transform, survey
from xrlattice.labelled.raster.read import Raster
from xrlattice.models.observations.transform import Transform
from xrlattice.models.observations.windows import Windows
from xrlattice.pipeline.fit.stack import RasterStack
from xrlattice.scoring.scores import crps
from xrlattice.single.fitting.problem import Problem
from xrlattice.single.fitting.shortlist import general_family
from xrlattice.single.kriging import adaptive
from xrlattice.single.kriging.adaptive import PATCH_CELLS
from xrlattice.single.kriging.field_model import FieldModel
from xrlattice.single.kriging.solver import DEFAULT_TOLERANCE, Accuracy, Kriging

# Patches of so many slices are tried, out of so many that are read.
_SLICES, _SLICES_READ = 3, 8
# A transform is chosen if it lowers the CRPS by this share, and by so many standard errors.
_LEAST_GAIN, _LEAST_ERRORS = 0.015, 1.5
# The errors of cells in so many runs of rows are taken as independent.
_GROUPS = 16


def _losses(stack: RasterStack, patch: Windows, hidden: Array, transform: Transform) -> Array:
    """Return the CRPS at the hidden cells of a patch, by a model that was fitted without them."""
    values, shape = patch.values[0], patch.values.shape[1:]
    scaled = transform.forward(values)
    rest = patch._replace(values=np.where(hidden, np.nan, scaled)[None])
    boundary = tuple("torus" if wrap else "plane" for wrap in patch.wraps)
    spec = dataclasses.replace(stack.spec, boundary=boundary)
    problem = Problem([rest], shape, int(np.isfinite(rest.values).sum()), spec, one_of_many=True)
    family = general_family(spec, "ml")
    problem.require_support(family)
    fitted = problem.search.fit(family, min(1, problem.search.last))
    density = fitted.density.scaled(fitted.profile.multiplier * problem.scaling.scales[0] ** 2)
    system = Kriging(scaled, [], FieldModel.of(density, spec.mean), periods_of(shape, patch.wraps))
    trial = adaptive.trial(system, hidden, Accuracy(DEFAULT_TOLERANCE))
    scale = trial.scale * adaptive.calibrated([trial], transform).factors(trial.features)
    return crps(values[hidden], trial.centre, scale, transform)


def _chosen(raster: Raster, candidates: Sequence[Transform]) -> Transform:
    """Return the first candidate, unless another predicts hidden cells clearly better.

    With too few cells to tell, it is the first.
    """
    stack, rows = RasterStack.of(raster, "constant", None), []
    for patch in stack.telling_patches(PATCH_CELLS, _SLICES_READ)[:_SLICES]:
        for hidden in adaptive.hidden_cells(~np.isnan(patch.values[0])):
            with one_blas_thread(), contextlib.suppress(DataError, ArithmeticError):
                rows.append(
                    thread_map(functools.partial(_losses, stack, patch, hidden), candidates)
                )
    # Each patch counts alike, whatever its units.
    relative = [np.array(row) / row[0].mean() for row in rows if len(row[0]) and row[0].any()]
    if sum(row.shape[1] for row in relative) < _GROUPS:
        return candidates[0]
    losses = np.hstack(relative)
    best = int(losses.mean(axis=1).argmin())
    gains = [part.mean() for part in np.array_split(losses[0] - losses[best], _GROUPS)]
    least = max(_LEAST_GAIN, _LEAST_ERRORS * np.std(gains, ddof=1) / math.sqrt(_GROUPS))
    return candidates[best] if np.mean(gains) > least else candidates[0]


def checked(raster: Raster, transform: Transform, *, stay_lazy: bool) -> Transform:
    """Check that the data suits a transform, and return the transform with its offset.

    Lazy data may be left to be checked when it is read.
    """
    if transform.is_identity or (raster.lazy and (stay_lazy or transform.name != "log")):
        return transform
    return survey(raster, transform).settled(transform)


def transform_for(
    raster: Raster, bounds: Bounds, name: str | None, *, stay_lazy: bool
) -> Transform:
    plain = read_transform(bounds, name)
    if name != AUTO:
        return checked(raster, plain, stay_lazy=stay_lazy)
    surveyed = survey(raster, plain)
    names = [
        None,
        *(["sqrt", "log"] if not surveyed.faults.negative and plain.high > plain.origin else []),
    ]
    names += ["logit"] * math.isfinite(plain.high - plain.low)
    candidates = [surveyed.settled(dataclasses.replace(plain, name=n, chosen=True)) for n in names]
    return _chosen(raster, candidates) if len(candidates) > 1 else candidates[0]

"""Which covariates go with the data at all.

Each further layer has covariances to be learnt, whose errors cost up to a twentieth of the RMSE. So
a covariate joins the model only if its detail at some scale matches that of the data.
"""

from __future__ import annotations

import numpy as np

from xrlattice.core.smoothing import halved
from xrlattice.core.types import Array
from xrlattice.joint.layers.stack import Stack
from xrlattice.joint.solve import pyramid

# This is in standard errors. Among the hundreds of pairs and scales, chance seldom gives as much.
_SIGNIFICANCE = 4.5
# Neighbouring cells are not independent, so products are summed over at least so many blocks.
_LEAST_BLOCKS = 200


def _score(products: Array) -> float:
    """Return how many standard errors the sum of (pair, *lattice) products lies from 0.

    The score is the largest among those of each pair alone and that of all pairs together.
    """
    ndim = products.ndim - 1
    while np.count_nonzero(products.any(axis=0)) >= 2**ndim * _LEAST_BLOCKS:
        products = halved(products, ndim)
    sums = np.concatenate([products, products.sum(axis=0, keepdims=True)])
    sums = sums.reshape(len(sums), -1).astype(float)
    return float((np.abs(sums.sum(axis=1)) / (np.linalg.norm(sums, axis=1) + 1e-300)).max())


def relevant_layers(stack: Stack, informative: Array) -> Array:
    """Return the mask of the `informative` layers, less those of covariates that match nothing."""
    values, layout = stack.values, stack.layout.of_layers(informative)
    if layout.is_data.all():
        return informative
    fields = values[informative]
    axes = tuple(range(1, fields.ndim))
    fields = (fields - np.nanmean(fields, axes, keepdims=True)) / np.nanstd(
        fields, axes, keepdims=True
    )
    steps = pyramid.steps_of(fields.astype(np.float32), pyramid.step_count(fields.shape[1:]))
    data, kept = np.flatnonzero(layout.is_data), layout.is_data.copy()
    for details in map(np.nan_to_num, pyramid.details_of(steps, [False] * len(axes))):
        for variable in np.unique(layout.variables[~kept]):
            layers = np.flatnonzero(layout.variables == variable)
            # Each of the data's layers is paired with the covariate's nearest in time.
            apart = np.abs(np.subtract.outer(layout.dates[data], layout.dates[layers]))
            products = details[data] * details[layers[apart.argmin(axis=1)]]
            kept[layers] = _score(products) > _SIGNIFICANCE
    return np.isin(np.arange(len(values)), np.flatnonzero(informative)[kept])

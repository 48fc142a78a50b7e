"""Extend a model to the dates that have too few cells to learn from, or none."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy

from xrlattice.core.resources import require_memory
from xrlattice.core.types import Array
from xrlattice.joint.cross_spectrum import CrossSpectrum
from xrlattice.joint.layout import Layout
from xrlattice.joint.model import PeriodModel
from xrlattice.joint_fitting.time_lags import TimeKriging
from xrlattice.scoring.predictive import DEFAULT_LEVEL

# The noise of a date's mean goes as this power of 1 / the share of it that is observed.
_DOUBT_POWER = 2
# For each pair of layers: about five matrices for each of twenty shells of frequencies.
MATRIX_BYTES = 800


def with_new_dates(
    model: PeriodModel, layout: Layout, learnt: Array, shares: Array, samples: Callable[[], Array]
) -> PeriodModel:
    """From the model of the `learnt` layers to one with the others whose variable has two of those.

    The learnt ones have these `shares` of their cells, and these `samples` of their covariances.
    """
    counts = np.bincount(layout.variables[learnt], minlength=layout.variables.max() + 1)
    dated = (counts[layout.variables] > 1) & (layout.times is not None)
    if not (dated & ~learnt).any():
        return dataclasses.replace(model, layers=np.flatnonzero(learnt))
    layers = np.flatnonzero(learnt | dated)
    require_memory(
        MATRIX_BYTES * len(layers) ** 2,
        f"Predicting {np.count_nonzero(~learnt):,} empty layers between the same few dates",
        "Add fewer dates at a time.",
    )
    rows, columns = dated[layers], dated[learnt]
    of_dated = model.spectrum.of_layers(columns).covariances
    kriging = TimeKriging(layout.of_layers(dated), learnt[dated], of_dated)

    def regression(covariance: Array, kriging: TimeKriging = kriging) -> tuple[Array, Array]:
        weights, rest = np.eye(len(layers))[:, learnt[layers]], np.zeros((len(layers),) * 2)
        weights[np.ix_(rows, columns)], rest[np.ix_(rows, rows)] = kriging.regression(
            covariance[np.ix_(columns, columns)]
        )
        return weights, rest

    covariances = []
    for covariance, sample in zip(model.spectrum.covariances, samples(), strict=True):
        weights, rest = regression(sample)
        covariances.append(weights @ covariance @ weights.T + rest)
    same_variable = np.equal.outer(layout.variables[layers], layout.variables[learnt])
    averages = same_variable / same_variable.sum(axis=1, keepdims=True)
    scales, levels = averages @ model.scales, averages @ model.means
    changes = (model.means - levels[learnt[layers]]) / model.scales
    # The mean of what is left of a cloudy date says little, and a new date is clear ground.
    doubts = (shares[columns] / shares[layout.is_data[learnt]].max()) ** -_DOUBT_POWER
    of_means = TimeKriging(layout.of_layers(dated), learnt[dated], of_dated, doubts)
    weights, rest = regression(np.outer(changes, changes), of_means)
    # The means are a single short series, so their variance is itself uncertain.
    point = (1 + DEFAULT_LEVEL) / 2
    rest *= (
        scipy.special.stdtrit(kriging.degrees_of_freedom, point) / scipy.special.ndtri(point)
    ) ** 2
    shifts = regression(model.spectrum.shifts @ model.spectrum.shifts.T)[0] @ model.spectrum.shifts
    spectrum = CrossSpectrum(model.spectrum.log_envelope, np.array(covariances), shifts)
    means, owned = levels + scales * (weights @ changes), np.ones(len(layers), bool)
    return PeriodModel(layers, owned, means, scales, rest, spectrum, model.calibration)


def with_added_layers(
    model: PeriodModel, layout: Layout, added: Array, shares: Array
) -> PeriodModel:
    """A fitted model that also owns these empty layers. The `shares` are of all the layout's."""
    members = np.flatnonzero(~model.dated)
    known = model.of_members(members[np.argsort(model.layers[members])])
    layers = np.union1d(model.layers, added)
    found = with_new_dates(
        known,
        layout.of_layers(layers),
        np.isin(layers, known.layers),
        shares[known.layers],
        lambda: known.spectrum.covariances,
    )
    layers = layers[found.layers]
    owned = np.isin(layers, [*model.layers[model.owned], *added])
    return dataclasses.replace(found, layers=layers, owned=owned)

"""Layers of one variable and one moment that share no pixels, such as the halves of an overpass.

Their pixels say nothing of how alike they are. So they are learnt as one layer, and are then near
copies of it in the model.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from xrlattice.core.types import Array
from xrlattice.joint.layout import Layout
from xrlattice.joint.model import PeriodModel

# Dates are one moment within an hour, if that is under this share of their longer steps.
_MOMENT_DAYS, _MOMENT_SHARE = 1 / 24, 0.01
# Neighbouring scenes of one overpass overlap by up to about this share of the smaller.
_OVERLAP = 0.25
# A copy differs by the first of these shares of the variance that the other layers leave
# unexplained. If it is over three minutes later, it may be from another sensor, and has the second.
_OWN_SHARES, _OVERPASS_DAYS = (0.1, 1.0), 3 / 1440


def longer_step(days: Array) -> float:
    """Between overpasses, even if each comes in several parts. It is 0 for a single date."""
    steps = np.diff(np.unique(days))
    return float(np.quantile(steps, 0.9, method="lower")) if len(steps) else 0.0


def moment_of(days: Array) -> float:
    """How far apart two of these dates may be, and still show the same ground."""
    return min(_MOMENT_DAYS, _MOMENT_SHARE * longer_step(days))


def firsts_of(values: Array, layout: Layout, least_cells: int) -> Array:
    """For each layer the first of its twins, which is usually itself."""
    firsts, own = np.arange(len(values)), np.flatnonzero(layout.is_data)
    if layout.times is None:
        return firsts
    times, variables = layout.times[own], layout.variables[own]
    moment = moment_of(times) if layout.cycles else 0
    near = (np.abs(np.subtract.outer(times, times)) <= moment) & (variables[:, None] == variables)
    for later, earlier in own[np.argwhere(np.tril(near, -1))]:
        if firsts[later] == later and firsts[earlier] == earlier:
            ours, theirs = ~np.isnan(values[later]), ~np.isnan(values[firsts == earlier]).all(0)
            most = max(_OVERLAP * min(ours.sum(), theirs.sum()), least_cells)
            firsts[later] = earlier if (ours & theirs).sum() < most else later
    return firsts


def merged(values: Array, informative: Array, firsts: Array) -> tuple[Array, Array]:
    """Each first with the cells of its twins, and whether it is informative."""
    distinct, numbers = np.unique(firsts, return_inverse=True)
    out = values[distinct]
    for layer in np.flatnonzero(firsts != np.arange(len(firsts))):
        np.copyto(out[numbers[layer]], values[layer], where=np.isnan(out[numbers[layer]]))
    return out, np.bincount(numbers, informative) > 0


def parted(model: PeriodModel, layout: Layout, firsts: Array) -> PeriodModel:
    """From the model of the merged layers to that of all of them."""
    numbers = np.unique(firsts, return_inverse=True)[1]
    layers = np.flatnonzero(np.isin(numbers, model.layers))
    rows = np.searchsorted(model.layers, numbers[layers])
    unexplained = 1 / np.einsum("rkk->rk", np.linalg.inv(model.spectrum.covariances))
    assert layout.times is not None
    later = np.abs(layout.times - layout.times[firsts])[layers] > _OVERPASS_DAYS
    own = np.take(_OWN_SHARES, later) * unexplained[:, rows] * (firsts[layers] != layers)
    copies = model.of_members(rows)
    covariances = copies.spectrum.covariances + own[:, :, None] * np.eye(len(rows))
    spectrum = dataclasses.replace(copies.spectrum, covariances=covariances)
    return dataclasses.replace(copies, layers=layers, spectrum=spectrum)

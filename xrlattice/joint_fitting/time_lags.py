"""Layers with too few cells to learn from, placed among the others by their dates.

At each scale, a covariance that depends on the time lag alone is fitted to that of the learnt
layers. The new ones are their kriging predictions in time, plus independent innovations.
"""

from __future__ import annotations

import numpy as np
import scipy

from xrlattice.core.types import Array
from xrlattice.joint.layout import Layout

# In typical steps between dates: the ranges of the rough terms, and of the smooth ones.
_ROUGH_RANGES, _SMOOTH_RANGES = (1.5, 6.0), (2.0, 8.0)
# A cycle is a term if the dates span this many, and it holds this many steps.
_LEAST_CYCLES, _LEAST_STEPS_PER_CYCLE = 1.5, 1.8
# From equal terms. Stopping here keeps a short series from picking one of them by chance.
_ROUNDS = 30
# Variables are taken as this much less correlated than they look, so that copies do no harm.
_OWN_SHARE = 0.05
# Change is not steady through a year, as the fit takes it to be. This share of linear interpolation
# halves the worst losses to that, and costs at most a tenth elsewhere.
_LINEAR_SHARE = 0.3


def _terms(layout: Layout, learnt: Array, noises: Array) -> Array:
    """Covariances between the layers' dates, up to a constant: two noises, a walk and the rest."""
    assert layout.times is not None
    steps = np.diff(np.unique(layout.times[learnt]))
    step = float(np.median(steps)) if len(steps) else 1.0
    lags = np.abs(np.subtract.outer(layout.times, layout.times)) / step
    return np.array(
        [
            np.equal.outer(layout.dates, layout.dates),
            np.equal.outer(layout.dates, layout.dates) * np.sqrt(np.outer(noises, noises)),
            -lags / 2,
            *(np.exp(-lags / length) for length in _ROUGH_RANGES),
            *((1 + lags / length) * np.exp(-lags / length) for length in _SMOOTH_RANGES),
            *(
                np.exp(-2 * np.sin(np.pi * lags * step / cycle) ** 2)
                for cycle in layout.cycles
                if _LEAST_STEPS_PER_CYCLE <= cycle / step <= lags.max() / _LEAST_CYCLES
            ),
        ]
    )


def _noises(variables: Array, learnt: Array, covariances: Array) -> Array:
    """The deviation of what the other dates leave unexplained of each layer, over its mean.

    A hazy date has much, and says little of its neighbours in time. A new one is taken as average.
    """
    noises = np.ones(len(variables))
    for variable in np.unique(variables):
        own = variables[learnt] == variable
        precisions = np.einsum("rkk->rk", np.linalg.inv(covariances[:, own][:, :, own]))
        found = np.exp(-np.log(precisions).mean(axis=0) / 2)
        noises[learnt & (variables == variable)] = found / found.mean()
    return noises


class TimeKriging:
    """Of the layers that are not `learnt`. Each variable must have two learnt dates or more.

    The `doubts` of the learnt ones multiply their noise.
    """

    def __init__(
        self, layout: Layout, learnt: Array, covariances: Array, doubts: Array | float = 1.0
    ) -> None:
        self._learnt, noises = learnt, _noises(layout.variables, learnt, covariances)
        noises[learnt] *= doubts
        self._terms = _terms(layout, learnt, noises)
        members = np.equal.outer(layout.variables, np.unique(layout.variables)).astype(float)
        self._members, self._contrasts = members, scipy.linalg.null_space(members[learnt].T)
        self._same_date = np.equal.outer(layout.dates[learnt], layout.dates[learnt])
        self._counts = members[learnt].sum(axis=0)

    @property
    def degrees_of_freedom(self) -> float:
        return float(self._counts.min() - 1)

    def _fitted(self, covariance: Array) -> Array:
        """Between all layers: a sum of the terms, by restricted maximum likelihood."""
        contrasts, members, learnt = self._contrasts, self._members, self._learnt
        target = contrasts.T @ covariance @ contrasts + 1e-20 * np.eye(contrasts.shape[1])
        shares = members[learnt] / np.sqrt(self._counts)
        between = shares.T @ (contrasts @ target @ contrasts.T * self._same_date) @ shares
        between += _OWN_SHARE * np.diag(np.diag(between))
        terms = self._terms * (members @ between @ members.T)
        own = contrasts.T @ terms[:, learnt][:, :, learnt] @ contrasts
        weights, flat = np.full(len(terms), 1 / len(terms)), own.reshape(len(own), -1)
        for _ in range(_ROUNDS):
            inverse = np.linalg.inv(np.tensordot(weights, own, 1))
            seen, expected = flat @ (inverse @ target @ inverse).ravel(), flat @ inverse.ravel()
            weights *= np.sqrt(np.maximum(seen, 0) / np.maximum(expected, 1e-12))
            weights[0] = max(weights[0], 1e-4 * weights.max())  # dates may repeat
        return np.tensordot(weights, terms, 1)

    def _weights(self, model: Array) -> Array:
        """Those of ordinary kriging, with a free level for each variable."""
        learnt, contrasts = self._learnt, self._contrasts
        level = self._members @ (self._members[learnt] / self._counts).T
        among = model[np.ix_(learnt, learnt)]
        cross = (model[:, learnt] - level @ among) @ contrasts
        return level + np.linalg.solve(contrasts.T @ among @ contrasts, cross.T).T @ contrasts.T

    def regression(self, covariance: Array) -> tuple[Array, Array]:
        """From the learnt layers' covariance: all layers' weights on them, and what those leave."""
        model = self._fitted(covariance)
        # Kriging a random walk is linear interpolation.
        walk = (1e-6 * self._terms[0] + self._terms[2]) * (self._members @ self._members.T)
        weights = (1 - _LINEAR_SHARE) * self._weights(model) + _LINEAR_SHARE * self._weights(walk)
        errors = np.eye(len(model))
        errors[:, self._learnt] -= weights
        return weights, errors @ model @ errors.T

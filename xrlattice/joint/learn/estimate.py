"""Learn a stack's cross-spectrum by stochastic EM: estimate it, redraw the gaps, and repeat."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from xrlattice.core.exceptions import DataError, Status
from xrlattice.core.types import Array
from xrlattice.joint.layers.layout import Layout
from xrlattice.joint.solve import periodogram
from xrlattice.joint.solve.cross_spectrum import TorusSpectrum
from xrlattice.joint.solve.first_guess import first_guess
from xrlattice.joint.solve.model import UNCALIBRATED, PeriodModel
from xrlattice.joint.solve.prediction import Budget, StackKriging
from xrlattice.joint.solve.solver import Cokriging, Gaps
from xrlattice.joint.solve.torus import Torus, ring_count
from xrlattice.models.observations.mean import require_moderate
from xrlattice.scoring.calibration import Calibration
from xrlattice.scoring.holdout import like_gaps, seen_elsewhere

# A layer needs so many observed cells, and this share of the pixels, to have its own covariances.
LEAST_CELLS, _LEAST_SHARE = 30, 0.02
# A round that changes the spectrum by less, in deviance per cell, leaves little RMSE to gain.
_SETTLED = 0.006
# Each draw starts from the last, so a few iterations do. Fifteen gained under 1%.
_ITERATIONS = 4
# They leave out the solver's broadest scale. So few of them overshoot there in a nearly empty
# layer, whose variance would then grow from round to round without bound.
_SCALES = 3
# The share of the observed cells that are hidden, to calibrate the errors on.
_HIDDEN_SHARE = 0.1
# It adds 1% to the errors that are calibrated on.
_CALIBRATION_TOLERANCE = 0.15


class Effort(NamedTuple):
    """So many `rounds` of EM without the hidden cells, and then at most so many with them."""

    calibrates: bool
    rounds: tuple[int, int] = (2, 6)
    budget: Budget | None = None
    """That of the fills which are to be calibrated."""
    settled: float = _SETTLED
    """It stops at a round that changes the spectrum by less."""
    iterations: int = _ITERATIONS


def constant_layers(values: Array) -> Array:
    """The value of each layer that has only one, in enough cells to tell; NaN for the others."""
    flat = values.reshape(len(values), -1)
    low, high = np.fmin.reduce(flat, axis=1), np.fmax.reduce(flat, axis=1)
    return np.where((low == high) & ((~np.isnan(flat)).sum(axis=1) >= LEAST_CELLS), low, np.nan)


def informative_layers(values: Array, layout: Layout) -> Array:
    """Those whose covariances with the others can be learnt."""
    observed = ~np.isnan(values).reshape(len(values), -1)
    if not layout.is_data.all():  # a covariate counts only where there is data to compare it with
        observed &= observed[layout.is_data].any(axis=0)
    counts = observed.sum(axis=1)
    least = max(LEAST_CELLS, _LEAST_SHARE * observed.any(axis=0).sum())
    fullest = counts[layout.is_data].max()
    if fullest < LEAST_CELLS:
        raise DataError(
            f"There are too few cells for joint=: the fullest layer has {fullest} observed, "
            f"and at least one needs {LEAST_CELLS}. Use a larger window, or leave joint= out.",
            Status.too_few_cells,
        )
    informative = (counts >= min(least, fullest)) & np.isnan(constant_layers(values))
    return informative & informative[layout.is_data].any()


class _Learner:
    """The state of the EM, for informative layers: the spectrum, and a draw of all the cells.

    Only the cells that are `kept` set the scale of the data.
    """

    def __init__(self, values: Array, kept: Array, layout: Layout, wraps: Sequence[bool]) -> None:
        require_moderate(float(np.nanmax(np.abs(values))))
        self._values, self._layout, self._wraps = values, layout, wraps
        self._torus = torus = Torus(values.shape[1:], wraps, ring_count(values.shape[1:]))
        self._centres = values.mean(torus.axes, where=kept)
        # The dates of a variable share a scale, so that their covariances can be compared.
        variances, members = (
            values.var(torus.axes, where=kept),
            np.equal.outer(*[layout.variables] * 2),
        )
        self._scales = np.sqrt(members @ variances / members.sum(axis=1))
        self._random = np.random.default_rng(0)
        self._spectrum = periodogram.flat_spectrum(
            len(values), ring_count(torus.window), torus.ndim
        )
        self._fields: Array | None = None

    def learn(
        self, observed: Array, rounds: int, effort: Effort, advance: Callable[[], object]
    ) -> None:
        """From the `observed` cells alone."""
        torus, layout = self._torus, self._layout
        data = (self._values - torus.spread(self._centres)) / torus.spread(self._scales)
        data, observed = (
            torus.placed(np.where(observed, data, 0).astype("f4")),
            torus.placed(observed),
        )
        weights, gaps = observed.mean(axis=0), Gaps(observed, torus)
        if self._fields is None:
            known = torus.cropped(np.where(observed, data, np.float32(np.nan)))
            fields = first_guess(known, layout.variables, torus, learns=True)
            self._spectrum = periodogram.updated(self._spectrum, fields, weights, layout, torus)
            moving = periodogram.with_motion(self._spectrum, fields, weights, layout, torus)
            if moving is not self._spectrum:
                self._spectrum = periodogram.updated(moving, fields, weights, layout, torus)
        else:
            fields = np.where(observed, data, self._fields)
        spectrum, settled = TorusSpectrum(self._spectrum, torus), False
        for _ in range(rounds):
            if not settled:
                noise = self._random.standard_normal(fields.shape, np.float32)
                solver = Cokriging(spectrum, gaps, _SCALES)
                fields = fields + solver.step(fields, effort.iterations, noise)
                self._spectrum = periodogram.updated(self._spectrum, fields, weights, layout, torus)
                before, spectrum = spectrum, TorusSpectrum(self._spectrum, torus)
                settled = spectrum.divergence(before) < effort.settled
            advance()
        self._fields = fields

    @property
    def model(self) -> PeriodModel:
        assert self._fields is not None
        count, torus = len(self._values), self._torus
        somewhere = ~np.isnan(self._values).all(axis=0)
        means = self._centres + self._scales * torus.cropped(self._fields)[:, somewhere].mean(
            axis=1
        )
        return PeriodModel(
            np.arange(count), np.ones(count, bool), means, self._scales, np.zeros((count, count)),
            self._spectrum,
        )  # fmt: skip


def _hidden(values: Array, layout: Layout) -> Array:
    # Bands alone are one date, whose gaps must move together.
    observed, dates = ~np.isnan(values), layout.dates * (layout.times is not None)
    random = np.random.default_rng(1)
    hidden, own = np.zeros_like(observed), layout.is_data
    hidden[own] = like_gaps(
        observed[own], seen_elsewhere(observed[own]), dates[own], _HIDDEN_SHARE, random
    )
    # A layer must still vary without its hidden cells.
    for layer, own, seen in zip(values, hidden, observed, strict=True):
        own &= np.ptp(layer[seen & ~own]) > 0 if (seen & ~own).any() else False
    return hidden


def _calibration(
    values: Array,
    hidden: Array,
    layout: Layout,
    model: PeriodModel,
    wraps: Sequence[bool],
    effort: Effort,
) -> Calibration:
    if not hidden.any():
        return UNCALIBRATED
    rest = np.where(hidden, np.nan, values)
    system = StackKriging(
        rest, layout.variables, model, wraps, _CALIBRATION_TOLERANCE, effort.budget
    )
    errors, variances = (
        ((values - system.prediction) / system.scales)[hidden],
        system.rough_variances,
    )
    features = np.array([own[hidden] for own in system.features(variances)])
    return UNCALIBRATED.updated(errors / variances[hidden] ** 0.5, features, np.nonzero(hidden)[0])


def fit_period(
    values: Array,
    layout: Layout,
    informative: Array,
    wraps: Sequence[bool],
    effort: Effort,
    advance: Callable[[], object],
) -> PeriodModel:
    """The model of the `informative` layers. Calibrating leaves the spectrum as it is."""
    values = values if informative.all() else values[informative]
    learnt, observed = layout.of_layers(informative), ~np.isnan(values)
    hidden, calibration = _hidden(values, learnt), UNCALIBRATED
    learner = _Learner(values, observed & ~hidden, learnt, wraps)
    learner.learn(observed & ~hidden, effort.rounds[0], effort._replace(settled=0), advance)
    if effort.calibrates:
        calibration = _calibration(values, hidden, learnt, learner.model, wraps, effort)
    learner.learn(observed, effort.rounds[1], effort, advance)
    cells = observed.reshape(len(observed), -1).astype(np.float32)
    return dataclasses.replace(
        learner.model,
        layers=np.flatnonzero(informative),
        calibration=calibration,
        overlaps=(cells @ cells.T).astype(float),
    )

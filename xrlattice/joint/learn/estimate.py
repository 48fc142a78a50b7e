"""Learn a stack's cross-spectrum by stochastic EM: estimate it, redraw the gaps, and repeat."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xrlattice.core.exceptions import DataError, Status
from xrlattice.core.types import Array
from xrlattice.joint.errors.model import ErrorModel
from xrlattice.joint.layers.stack import LEAST_CELLS, Stack
from xrlattice.joint.solve import periodogram
from xrlattice.joint.solve.cross_spectrum import TorusSpectrum
from xrlattice.joint.solve.first_guess import first_guess
from xrlattice.joint.solve.model import UNCALIBRATED, PeriodModel
from xrlattice.joint.solve.prediction import Budget, StackKriging
from xrlattice.joint.solve.solver import Cokriging
from xrlattice.joint.solve.torus import Torus, ring_count
from xrlattice.models.observations.mean import require_moderate
from xrlattice.scoring.calibration import Calibration
from xrlattice.scoring.holdout import hidden_with_data, like_gaps, seen_elsewhere

# A layer needs this share of the pixels to have its own covariances.
_LEAST_SHARE = 0.02
# A round that changes the spectrum by less, in deviance per cell, leaves little RMSE to gain.
_SETTLED = 0.006
# Each draw starts from the last, so a few iterations do. Fifteen gained under 1%.
_ITERATIONS = 3
# The draws use so many of the solver's grids. Broader scales keep nearly to the first guess: they
# have few waves, so that noise in them would cost up to 4% of the RMSE.
_LEVELS = 3
# The share of the observed cells that are hidden, to calibrate the errors on.
_HIDDEN_SHARE = 0.1
# This tolerance adds about 1% to the errors that are calibrated on.
_CALIBRATION_TOLERANCE = 0.2


class Effort(NamedTuple):
    """How much work goes into learning a period, and whether it `calibrates` the errors.

    EM takes the first number of `rounds` without the hidden cells, and then at most the second with
    them. Each round redraws the gaps in so many `iterations` of the solver.
    """

    calibrates: bool
    rounds: tuple[int, int] = (2, 6)
    budget: Budget | None = None
    """The budget of the fills whose errors are to be calibrated."""
    settled: float = _SETTLED
    """EM stops at a round that changes the spectrum by less than this, in deviance per cell."""
    iterations: int = _ITERATIONS


def informative_layers(stack: Stack) -> Array:
    """Return a mask of the layers whose covariances with the others can be learnt."""
    observed, layout = stack.observed.reshape(len(stack.values), -1), stack.layout
    if not layout.is_data.all():  # a covariate counts only where there is data to compare it with
        observed = observed & observed[layout.is_data].any(axis=0)
    counts = observed.sum(axis=1)
    least = max(LEAST_CELLS, _LEAST_SHARE * observed.any(axis=0).sum())
    fullest = counts[layout.is_data].max()
    if fullest < LEAST_CELLS:
        raise DataError(
            f"There are too few cells for joint=: the fullest layer has {fullest} observed, "
            f"and at least one needs {LEAST_CELLS}. Use a larger window, or leave joint= out.",
            Status.too_few_cells,
        )
    informative = (counts >= min(least, fullest)) & np.isnan(stack.constants)
    return informative & informative[layout.is_data].any()


class _Learner:
    """The state of the EM, for informative layers: the spectrum, and a draw of all the cells.

    Only the cells that are `kept` set the scale of the data.
    """

    def __init__(self, stack: Stack, kept: Array) -> None:
        values, layout = stack.values, stack.layout
        require_moderate(float(np.nanmax(np.abs(values))))
        self._values, self._layout = values, layout
        self._torus = torus = Torus(values.shape[1:], stack.wraps, ring_count(values.shape[1:]))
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
        """Run up to so many `rounds` of EM on the `observed` cells alone."""
        torus, layout = self._torus, self._layout
        data = (self._values - torus.spread(self._centres)) / torus.spread(self._scales)
        data, observed = (
            torus.placed(np.where(observed, data, 0).astype("f4")),
            torus.placed(observed),
        )
        weights = observed.mean(axis=0)
        if self._fields is None:
            known = torus.cropped(np.where(observed, data, np.float32(np.nan)))
            fields = first_guess(known, layout.variables, torus)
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
                solver = Cokriging(spectrum, observed, _LEVELS)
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


def _hidden(stack: Stack) -> Array:
    """Choose the cells on which the errors are calibrated, and those of covariates under them."""
    values, observed, layout = stack.values, stack.observed, stack.layout
    # Bands alone are one date, whose gaps must move together.
    dates = layout.dates * (layout.times is not None)
    random = np.random.default_rng(1)
    hidden, is_data = np.zeros_like(observed), layout.is_data
    hidden[is_data] = like_gaps(
        observed[is_data], seen_elsewhere(observed[is_data]), dates[is_data], _HIDDEN_SHARE, random
    )
    for variable in np.unique(layout.variables[~is_data]):
        layers = np.flatnonzero(layout.variables == variable)
        of_dates = np.equal.outer(dates[layers], dates[is_data])
        if of_dates.any():
            beside, gaps = (
                np.array([cells[own].any(axis=0) for own in of_dates])
                for cells in (hidden[is_data], ~observed[is_data] & observed[is_data].any(axis=0))
            )
            missing = ~observed[layers]
            hidden[layers] = hidden_with_data(beside, gaps, missing, random) & ~missing
    # A layer must still vary without its hidden cells.
    for layer, of_layer, seen in zip(values, hidden, observed, strict=True):
        of_layer &= np.ptp(layer[seen & ~of_layer]) > 0 if (seen & ~of_layer).any() else False
    return hidden


def _calibration(stack: Stack, hidden: Array, model: PeriodModel, effort: Effort) -> Calibration:
    """Fill the hidden cells by a model that has not seen them, and calibrate on its errors."""
    rest, hidden = stack.without(hidden), hidden.copy()
    hidden[~stack.layout.is_data] = False
    if not hidden.any():
        return UNCALIBRATED
    system = StackKriging(rest, model, _CALIBRATION_TOLERANCE, effort.budget)
    errors = ((stack.values - system.prediction) / system.scales)[hidden]
    foretold = ErrorModel(system)
    scores = errors / foretold.rough_variances[hidden] ** 0.5
    features = np.array([feature[hidden] for feature in foretold.learnt_features()])
    return UNCALIBRATED.updated(scores, features, np.nonzero(hidden)[0])


def fit_period(
    stack: Stack, effort: Effort, advance: Callable[[], object] = lambda: None
) -> PeriodModel:
    """Learn the model of informative layers. Calibrating leaves the spectrum as it is."""
    hidden, calibration = _hidden(stack), UNCALIBRATED
    kept = stack.observed & ~hidden
    learner = _Learner(stack, kept)
    learner.learn(kept, effort.rounds[0], effort._replace(settled=0), advance)
    if effort.calibrates:
        calibration = _calibration(stack, hidden, learner.model, effort)
    learner.learn(stack.observed, effort.rounds[1], effort, advance)
    cells = stack.observed.reshape(len(stack.values), -1).astype(np.float32)
    overlaps = (cells @ cells.T).astype(float)
    return dataclasses.replace(learner.model, calibration=calibration, overlaps=overlaps)

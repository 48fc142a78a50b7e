"""The terms of the ground's covariance in time, in state-space form.

The first block of two states holds a constant, a random walk and a rough term. Each further block
holds the smooth term, or one harmonic of a cycle.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xrlattice.core import compiled
from xrlattice.core.types import Array

# The rough and the smooth term have these ranges, in usual steps between dates. More gain nothing.
_ROUGH_RANGE, _SMOOTH_RANGE = 4.0, 2.5
# The random walk gains a variance of 1 over so many steps.
_WALK_STEPS = 40.0
# A cycle is a term if the dates span so many, and a harmonic if it holds so many steps.
_LEAST_CYCLES, _LEAST_STEPS_PER_CYCLE = 1.37, 3.0
# A cycle has so many harmonics, and its shape lasts for about so many turns.
_HARMONICS, _LASTING_CYCLES = 3, 30.0
# The first three terms share a block, and the harmonics follow the last.
CONSTANT, WALK, ROUGH, SMOOTH = range(4)
_NO_MOMENTS, _NO_DRAWS = np.zeros((0, 1, 1, 2, 2)), np.zeros(0, np.float32)


class Smoothed(NamedTuple):
    """The posterior of each series, and what the likelihood says of two kinds of surprise.

    A spike is a change in one date's value, and a step is one that lasts from that date on. The
    likeliest size of either is its score over its information.
    """

    means: Array
    variances: Array
    spike_scores: Array
    spike_information: Array
    step_scores: Array
    step_information: Array


@dataclasses.dataclass(frozen=True)
class Terms:
    """The usual `step` between a stack's dates, and the `periods` of its harmonics."""

    step: float
    periods: tuple[float, ...]

    @classmethod
    def of(cls, times: Array, cycles: Sequence[float]) -> Terms:
        """Choose the terms for these increasing times, which may show some of the `cycles`."""
        step = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
        periods = [
            cycle / harmonic
            for cycle in cycles
            for harmonic in range(1, _HARMONICS + 1)
            if np.ptp(times) >= _LEAST_CYCLES * cycle
            and cycle / harmonic >= _LEAST_STEPS_PER_CYCLE * step
        ]
        return cls(step, tuple(periods))

    @property
    def count(self) -> int:
        return SMOOTH + 1 + len(self.periods)

    def at(self, times: Array) -> StateSpace:
        """Return the state-space form on these increasing times."""
        lags = np.diff(times, prepend=times[0]) / self.step
        zero, one, rough = 0 * lags, 0 * lags + 1, np.exp(-lags / _ROUGH_RANGE)
        blocks: list[Any] = [
            [[one, rough - 1], [zero, rough]]
        ]  # of the sum, and of the rough term alone
        x = 3**0.5 * lags / _SMOOTH_RANGE  # Matérn 3/2, of a value and its scaled slope
        blocks.append(np.exp(-x) * np.array([[1 + x, x], [-x, 1 - x]]))
        for period in self.periods:
            turns = lags * self.step / period
            cosine, sine = np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)
            blocks.append(
                np.exp(-turns / _LASTING_CYCLES) * np.array([[cosine, sine], [-sine, cosine]])
            )
        transitions = np.ascontiguousarray(np.moveaxis(np.array(blocks), -1, 0))
        transitions[0] = 0
        innovations = np.zeros((self.count, *transitions.shape))
        innovations[CONSTANT, 0, 0, 0, 0] = 1
        innovations[WALK, :, 0, 0, 0] = lags / _WALK_STEPS
        innovations[ROUGH, :, 0] = 1 - transitions[:, 0, 1:, 1:] ** 2
        for block in range(1, len(blocks)):
            matrix = transitions[:, block]
            innovations[ROUGH + block, :, block] = np.eye(2) - matrix @ matrix.swapaxes(1, 2)
        return StateSpace(transitions, innovations)


class Series(NamedTuple):
    """Many series that share their dates.

    `given` is over (3, date, *cells). It has the values, their precisions, which are 0 in gaps, and
    the variance of a further random step into each date. The variances of a series' terms are
    multiplied by its entry in `sizes`.
    """

    given: Array
    sizes: Array


class StateSpace(NamedTuple):
    """The `transitions` into each date, and the `innovations` that each term adds there."""

    transitions: Array
    innovations: Array

    def _run(
        self,
        variances: Array,
        series: Series,
        rows: int,
        moments: Array = _NO_MOMENTS,
        draws: Array = _NO_DRAWS,
    ) -> Array:
        flat = series.given.reshape(3, len(self.transitions), -1)
        out = np.empty((rows, *flat.shape[1:]), np.float32)
        innovations = np.tensordot(variances, self.innovations, 1)
        sizes = np.ascontiguousarray(series.sizes, np.float32).ravel()
        draws = draws.reshape(len(draws), *flat.shape[1:])
        backward = np.ascontiguousarray(self.transitions.swapaxes(2, 3))
        compiled.kalman.smooth(
            self.transitions, backward, innovations, flat, sizes, out, moments, draws
        )
        return out.reshape(rows, *series.given.shape[1:])

    def posterior(self, variances: Array, series: Series) -> Array:
        """Return the means and the variances of the series, whose terms have these `variances`."""
        return self._run(variances, series, 2)

    def smoothed(self, variances: Array, series: Series) -> Smoothed:
        """Return the posterior with the scores of spikes and steps."""
        return Smoothed(*self._run(variances, series, 6))

    def with_evidence(self, variances: Array, series: Series) -> tuple[Smoothed, Array, Array]:
        """Return the `smoothed` series, and each term's sum of squares and degrees of freedom.

        The likelihood is stationary in a term's variance where those two are equal.
        """
        moments = np.zeros((2, *self.transitions.shape))
        smoothed = Smoothed(*self._run(variances, series, 6, moments))
        sums = moments.reshape(2, -1) @ self.innovations.reshape(len(variances), -1).T
        return smoothed, variances * sums[0], variances * sums[1]

    def errors(self, variances: Array, series: Series, noise: Array) -> Array:
        """Turn white `noise` over (draw, date, *cells) into draws of the posterior's errors."""
        draws = np.array(noise, np.float32, order="C")
        self._run(variances, series, 0, draws=draws)
        return draws

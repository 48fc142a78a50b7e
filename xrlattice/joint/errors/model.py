"""The one model of a fill's error: variance = factor² × local + broad.

The local variance is the pyramid's, within the window. The log of its factor is linear in the
`features` of the cell. The broad variance comes from the overview of a large stack, which has the
same model, and it is 0 in a stack of one window.
"""

from __future__ import annotations

import math

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.types import Array
from xrlattice.joint.errors import features
from xrlattice.joint.solve import pyramid
from xrlattice.joint.solve.prediction import StackKriging

# Roughness tells of the errors up to a scale of so many cells, as it does below the least overview.
_ROUGHNESS_SIDE = 4


class ErrorModel:
    """The errors of a `system`, in whose stack the screen took out the `distrusted` cells.

    Variances are standardised, and are 0 at observed cells.
    """

    def __init__(self, system: StackKriging, distrusted: Array | None = None) -> None:
        self._system, self._distrusted = system, distrusted
        self._steps, self._wraps = system.descent.variances, system.torus.wraps

    @cached_property
    def _local_variances(self) -> Array:
        system, total = self._system, pyramid.summed_variances(self._steps, self._wraps)
        if system.surroundings is None:
            total = total + system.torus.spread(system.mean_variances).astype(np.float32)
        return total

    def _from_overview(self, field: int) -> Array:
        if (surroundings := self._system.surroundings) is None:
            return np.zeros((), np.float32)
        return pyramid.handed_down(surroundings.variances[field], self._steps, self._wraps)

    @cached_property
    def _broad_variances(self) -> Array:
        return self._from_overview(0)

    @cached_property
    def rough_variances(self) -> Array:
        """The variances before the window's own calibration."""
        return np.asarray(self._local_variances + self._broad_variances)

    def share_broader_than(self, side: float) -> Array:
        """Return the share of the rough variance that cells so far apart have in common."""
        fine = pyramid.summed_variances(self._steps[: max(round(math.log2(side)), 1)], self._wraps)
        return np.maximum(1 - fine / (self.rough_variances + np.float32(1e-30)), 0)

    @cached_property
    def _pixel_variances(self) -> Array:
        return features.pixel_variances(self._system.standardised(np.float32))

    def learnt_features(self) -> list[Array]:
        """Return the features whose slopes the hidden cells tell."""
        return features.learnt_features(self._system, self.rough_variances, self._pixel_variances)

    def _squared_factors(self) -> Array:
        system, model, learnt = self._system, self._system.model, self.learnt_features()
        squares = model.calibration.factors(learnt) ** 2
        # Hidden cells say nothing of whole layers, which only a saved fit is asked to fill. Their
        # fine scales follow the pixel's roughness halfway.
        if (whole := model.dated | (~system.seen & (system.surroundings is None))).any():
            fine_shares = 1 - self.share_broader_than(_ROUGHNESS_SIDE)[whole]
            squares[whole] = 1 + fine_shares * (np.exp(learnt[0][whole]) - 1) / 2
            squares[model.dated & system.seen] *= 2  # the mean of a few cells is as wrong as they
        return squares

    @cached_property
    def std_errors(self) -> Array:
        """The calibrated standard errors, in the data's units."""
        system, distrusted = self._system, self._distrusted
        variances = self._squared_factors() * self._local_variances + self._broad_variances
        # These two features have fixed slopes, as hidden cells hardly show their causes.
        variances += features.overfitted_variances(system, self._pixel_variances)
        if distrusted is not None and distrusted.any():
            variances *= features.haze_factors(system, distrusted, self.share_broader_than(2))
        return np.asarray(system.scales * np.sqrt(variances))

    @property
    def shared_errors(self) -> Array:
        """The part of the standard errors that goes on beyond the window."""
        return np.asarray(self._system.scales * np.sqrt(self._from_overview(1)))

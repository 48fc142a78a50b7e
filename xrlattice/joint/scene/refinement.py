"""One window of a large stack: the pyramid from the overview, and a few iterations."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.types import Array
from xrlattice.joint.scene.overview import Overview
from xrlattice.joint.solve import periodogram, pyramid
from xrlattice.joint.solve.cross_spectrum import TorusSpectrum
from xrlattice.joint.solve.prediction import Budget, StackKriging

# The default for a stack of several regions. It adds 1% to the RMSE.
SCENE_TOLERANCE = 0.15
# The overview has settled the broad scales, and a window knows less of those. A lower
# tolerance than the default takes one more.
_SCALES = 2


def budget_for(tolerance: float) -> Budget:
    """The pyramid is about one standard error off, and the error falls as 1 / iterations."""
    return Budget(round(1 / tolerance) * (tolerance < 1), _SCALES + (tolerance < SCENE_TOLERANCE))


class Refinement(StackKriging):
    """The window has the oriented cells at these `positions` of a grid of this `shape`.

    Its `cuts` are the cells along which it was cut from the rest. The iterations leave those as the
    pyramid has them, so that windows need nothing from each other.
    """

    def __init__(
        self,
        values: Array,
        variables: Array,
        wraps: Sequence[bool],
        tolerance: float,
        overview: Overview,
        positions: Sequence[Array],
        cuts: Array,
    ) -> None:
        super().__init__(
            values,
            variables,
            overview.model,
            wraps,
            tolerance,
            budget_for(tolerance)._replace(held=cuts),
        )
        self._overview, self._positions = overview, positions

    def _coarse(self, field: int) -> Array:
        """On the cells of the pyramid's coarsest step."""
        size = self._overview.stride // 2
        middles = [
            own[np.minimum(np.arange(0, len(own), size) + size // 2, len(own) - 1)] - 0.5
            for own in self._positions
        ]
        return self._overview.at(field, middles)

    @cached_property
    def descent(self) -> pyramid.Descent:
        details = self._overview.details
        steps = pyramid.steps_of(self.standardised(np.float32), len(details))
        return pyramid.descend(steps, details, self.torus.wraps, self._coarse(0))

    def _spectrum_for(self, start: Array) -> TorusSpectrum:
        """Fields, forests and towns each change in their own way, so a region adapts the model."""
        own, torus = self.model.spectrum.of_layers(self.seen), self.torus
        weights = torus.placed(self.observed[self.seen].mean(axis=0, dtype=np.float32))
        return TorusSpectrum(periodogram.adapted(own, start, weights, torus), torus)

    def _from_overview(self, field: int) -> Array:
        return pyramid.handed_down(self._coarse(field), self.descent.variances, self.torus.wraps)

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        """The variances from the fine steps, and from the overview, which are calibrated."""
        return pyramid.summed_variances(
            self.descent.variances, self.torus.wraps
        ), self._from_overview(1)

    @cached_property
    def rough_variances(self) -> Array:
        return np.add(*self._parts)

    @cached_property
    def std_errors(self) -> Array:
        (fine, broad), factors = self._parts, self.factors(self.rough_variances, self.model.dated)
        return self.scales * np.sqrt(factors**2 * fine + broad)

    @property
    def shared_errors(self) -> Array:
        return self.scales * np.sqrt(self._from_overview(2))

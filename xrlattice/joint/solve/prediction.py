"""Predict the gaps of one period in one window.

The window is a whole small stack, or a region of a large one with its `Surroundings`. Layers with
an observed cell are solved for. The others follow from them by a regression at each frequency.
Fields on the torus are standardised.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.types import Array
from xrlattice.joint.layers.pixel import PixelModel
from xrlattice.joint.layers.stack import Stack
from xrlattice.joint.solve import pyramid
from xrlattice.joint.solve.cross_spectrum import TorusSpectrum
from xrlattice.joint.solve.model import PeriodModel
from xrlattice.joint.solve.solver import Cokriging
from xrlattice.joint.solve.torus import MARGIN_SHARE, Torus

# This is the default for a stack of several regions. It adds 1% to the RMSE.
SCENE_TOLERANCE = 0.15
# The overview has settled the broad scales, and a region knows less of those. A lower tolerance
# than the default takes two more grids.
_REGION_LEVELS = 4


class Budget(NamedTuple):
    """A fixed amount of work: so many `iterations`, on at most so many `levels` of grids."""

    iterations: int
    levels: float = math.inf

    @classmethod
    def for_region(cls, tolerance: float) -> Budget:
        """Return the work that meets a tolerance in a region of a large stack.

        The pyramid is about one standard error off, and the error falls as 1 / iterations.
        """
        levels = _REGION_LEVELS + 2 * (tolerance < SCENE_TOLERANCE)
        return cls(round(1 / tolerance) * (tolerance < 1), levels)


class Surroundings(NamedTuple):
    """What the overview of a large stack knows of one region.

    `fill` is its prediction on the cells of the pyramid's coarsest step. If errors are calibrated,
    `variances` has the variance of that, and of its part that is broader than a region. `details`
    are the models of the pyramid's steps. The region was cut from the rest along its `cuts`, and
    the solver leaves those cells as they start, so that regions need nothing from each other.
    """

    fill: Array
    variances: Sequence[Array]
    details: Sequence[PixelModel]
    cuts: Array


class UnseenLayers(NamedTuple):
    """The regression of the layers with no observed cell on the seen ones.

    `spectrum` is that of the unseen layers. For each shell of frequencies, they have `weights` on
    the seen layers, which leave the `covariances` unexplained.
    """

    spectrum: TorusSpectrum
    weights: Array
    covariances: Array


class StackKriging:
    """The kriging of a `stack` of the model's layers. Its parts are computed when needed.

    The solver runs until it meets the `tolerance`, unless it has a `budget`.
    """

    def __init__(
        self,
        stack: Stack,
        model: PeriodModel,
        tolerance: float,
        budget: Budget | None = None,
        surroundings: Surroundings | None = None,
    ) -> None:
        self.stack, self.model, self.tolerance = stack, model, tolerance
        self._budget, self.surroundings = budget, surroundings
        self.values, self.observed, self.seen = stack.values, stack.observed, stack.counts > 0
        # A few iterations at fine scales do not reach across even the least margin.
        share = 0 if budget and budget.levels <= _REGION_LEVELS else MARGIN_SHARE
        self.torus = Torus(
            stack.values.shape[1:], stack.wraps, len(model.spectrum.covariances), share
        )
        self.scales = self.torus.spread(model.scales)

    def with_values(self, values: Array, model: PeriodModel | None = None) -> StackKriging:
        """Return the kriging of other values on this window, taken by itself and converged."""
        return StackKriging(self.stack.with_values(values), model or self.model, self.tolerance)

    @cached_property
    def spectrum(self) -> TorusSpectrum:
        """The cross-spectrum of the seen layers."""
        return TorusSpectrum(self.model.spectrum.of_layers(self.seen), self.torus)

    @cached_property
    def solver(self) -> Cokriging:
        """The solver for the gaps of the seen layers."""
        return Cokriging(self.spectrum, self.torus.placed(self.observed[self.seen]))

    def standardised(self, dtype: Any) -> Array:
        """Return the values less the model's means, over its scales."""
        out = np.empty(self.values.shape, dtype)
        np.subtract(self.values, self.torus.spread(self.model.means), out=out, casting="same_kind")
        out /= self.scales.astype(dtype)
        return out

    @cached_property
    def descent(self) -> pyramid.Descent:
        """The pyramid's standardised fill of all the layers, and its variances."""
        if self.surroundings is None:
            count, base = pyramid.step_count(self.torus.window), None
            models = pyramid.implied_models(self.model.spectrum, self.torus, count)
        else:
            models, base = list(self.surroundings.details), self.surroundings.fill
        steps = pyramid.steps_of(self.standardised(np.float32), len(models))
        return pyramid.descend(steps, models, self.torus.wraps, base)

    @cached_property
    def completed(self) -> Array:
        """The seen layers on the torus, with the conditional mean in their gaps."""
        data = self.torus.placed(self.standardised(float)[self.seen])
        rough = self.torus.continued(self.descent.fill[self.seen])
        start = np.where(self.solver.missing, rough, data)
        return self.solver.solve(start, self.tolerance)

    @cached_property
    def unseen(self) -> UnseenLayers:
        """The regression of the layers with no observed cell on the others."""
        whole = np.tensordot(self.torus.ring_shares, self.model.spectrum.covariances, 1)
        spectrum = TorusSpectrum(self.model.spectrum.of_layers(~self.seen), self.torus)
        cross = whole[:, ~self.seen][:, :, self.seen]
        weights = cross @ self.spectrum.precisions
        rest = spectrum.covariances - weights @ cross.swapaxes(1, 2)
        return UnseenLayers(spectrum, weights, rest)

    @cached_property
    def mean_variances(self) -> Array:
        """The variance of each layer's standardised mean, which is 0 if the layer is seen."""
        return np.where(self.seen, 0, np.maximum(np.diag(self.model.mean_covariance), 0))

    def in_window(self, fields: Array) -> Array:
        """Turn fields of the seen layers on the torus into fields of all layers in the window."""
        torus = self.torus
        lattice: Any = [slice(None)] * torus.ndim
        out = np.empty((*fields.shape[: -1 - torus.ndim], *self.values.shape), fields.dtype)
        out[..., self.seen, *lattice] = torus.cropped(fields)
        if not self.seen.all():
            waves = torus.mixed(self.unseen.weights, self.spectrum.aligned(fields))
            out[..., ~self.seen, *lattice] = torus.cropped(self.unseen.spectrum.shifted(waves))
        return out

    def _refined(self, budget: Budget) -> Array:
        """Return the pyramid's fill after a fixed number of iterations."""
        torus, fill, held = self.torus, self.descent.fill, self.observed[self.seen]
        if not budget.iterations or not self.seen.any():
            return fill
        start = torus.continued(fill[self.seen])
        if self.surroundings is not None:
            held = held | self.surroundings.cuts
        solver = Cokriging(self.spectrum, torus.placed(held), budget.levels)
        return fill + self.in_window(solver.step(start, budget.iterations))

    @cached_property
    def prediction(self) -> Array:
        """All the layers with their gaps filled, in the data's units."""
        fill = self._refined(self._budget) if self._budget else self.in_window(self.completed)
        out = self.scales * fill
        out += self.torus.spread(self.model.means)
        return out

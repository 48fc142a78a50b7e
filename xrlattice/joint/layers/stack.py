"""The observations of one window of a stack: their values, their mask, and what each layer is."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.types import Array
from xrlattice.joint.layers.layout import Layout

LEAST_CELLS = 30
"""A layer needs so many observed cells to tell whether it varies, and how it goes with others."""


@dataclasses.dataclass(frozen=True)
class Stack:
    """The `values` of one window, over (layer, *lattice), with NaN in gaps.

    The layers are in the order of the `layout`. Along the dims that it `wraps`, the window is a
    torus.
    """

    values: Array
    layout: Layout
    wraps: Sequence[bool]

    @cached_property
    def observed(self) -> Array:
        """The mask of the cells that have a value."""
        return ~np.isnan(self.values)

    @cached_property
    def counts(self) -> Array:
        """The number of observed cells in each layer."""
        return np.array([np.count_nonzero(layer) for layer in self.observed])

    def with_values(self, values: Array) -> Stack:
        """Return the same layers with other values, which may be on a coarser lattice."""
        return dataclasses.replace(self, values=values)

    def without(self, cells: Array) -> Stack:
        """Return the stack with gaps at these cells too."""
        return self.with_values(np.where(cells, np.nan, self.values))

    def of_layers(self, layers: Array | slice) -> Stack:
        """Return the stack of these layers alone."""
        return Stack(self.values[layers], self.layout.of_layers(layers), self.wraps)

    @property
    def data(self) -> Stack:
        """The stack without its covariates."""
        return self.of_layers(slice(self.layout.is_data.sum()))

    @cached_property
    def constants(self) -> Array:
        """The value of each layer that has only one, in enough cells to tell; NaN for the rest."""
        flat = self.values.reshape(len(self.values), -1)
        low, high = np.fmin.reduce(flat, axis=1), np.fmax.reduce(flat, axis=1)
        return np.where((low == high) & (self.counts >= LEAST_CELLS), low, np.nan)

    @cached_property
    def spreads(self) -> Array:
        """For each constant layer, the deviation of its variable's other dates.

        Where a date was seen to be dry, it may still have rained in its gaps.
        """
        spreads, variables = np.zeros(len(self.values)), self.layout.variables
        varies = np.isnan(self.constants)
        for variable in np.unique(variables[~varies]):
            others = self.values[(variables == variable) & varies & (self.counts > 0)]
            variances = [np.nanvar(layer) for layer in others]
            spreads[variables == variable] = np.sqrt(np.mean(variances)) if variances else 0
        return spreads

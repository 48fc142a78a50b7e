"""The layers of a stack as moments in time. The granules of one overpass are one moment."""

from __future__ import annotations

import dataclasses

import numpy as np

from xrlattice.core.types import Array
from xrlattice.joint.layers.layout import Layout

MOMENT_DAYS = 1 / 24
"""Dates within an hour of each other may be one moment."""
# Such dates are one moment if the time between them is under this share of the longer steps.
_MOMENT_SHARE = 0.01


def longer_step(days: Array) -> float:
    """Return the time between overpasses, even if each comes in parts. It is 0 for one date."""
    steps = np.diff(np.unique(days))
    return float(np.quantile(steps, 0.9, method="lower")) if len(steps) else 0.0


def moment_length(days: Array) -> float:
    """Return how far apart two of these dates may be, and still show the same ground."""
    return min(MOMENT_DAYS, _MOMENT_SHARE * longer_step(days))


def moment_numbers(times: Array, *, are_dates: bool, like: Array | None = None) -> Array:
    """Number the moments in order of time, and return the number of each of these times.

    How long a moment lasts is told from the times themselves, or from those that they are `like`.
    """
    distinct, places = np.unique(times, return_inverse=True)
    length = moment_length(distinct if like is None else like) * are_dates
    numbers, start = [-1], -np.inf
    for time in distinct.tolist():
        is_new = time - start > length
        start = time if is_new else start
        numbers.append(numbers[-1] + is_new)
    return np.array(numbers[1:])[places]


@dataclasses.dataclass(frozen=True)
class Moments:
    """The `times` at which a stack's moments begin, and the moment of each layer.

    `of_layers` has the number of each layer's moment, which is −1 for a static covariate.
    """

    layout: Layout
    times: Array
    of_layers: Array

    @classmethod
    def of(cls, layout: Layout) -> Moments:
        assert layout.times is not None
        timed, numbers = ~layout.is_static, np.full(len(layout.times), -1)
        numbers[timed] = moment_numbers(layout.times[timed], are_dates=bool(layout.cycles))
        times = np.full(numbers.max() + 1, np.inf)
        np.minimum.at(times, numbers[timed], layout.times[timed])
        return cls(layout, times, numbers)

    def places(self, variables: Array) -> tuple[Array, tuple[Array, Array]]:
        """Return the layers of these increasing variables, and the moment and the band of each."""
        layers = np.flatnonzero(np.isin(self.layout.variables, variables))
        bands = np.searchsorted(variables, self.layout.variables[layers])
        return layers, (self.of_layers[layers], bands)

    def mosaic(self, values: Array, variables: Array) -> Array:
        """Turn (layer, *lattice) values into (moment, band, *lattice) ones.

        Where the layers of a moment overlap, the first one counts.
        """
        layers, places = self.places(variables)
        out = np.full((len(self.times), len(variables), *values.shape[1:]), np.nan, values.dtype)
        for layer, moment, band in zip(layers, *places, strict=True):
            np.copyto(out[moment, band], values[layer], where=np.isnan(out[moment, band]))
        return out

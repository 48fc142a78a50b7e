"""Which date and variable each layer is, and the periods into which a long stack is cut."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from xrlattice.core.types import Array

# Up to so many layers, mixing them costs less than their transforms.
MOST_LAYERS = 80
# A long stack is cut into periods of so many layers, and each also sees this share more each way.
_PERIOD_LAYERS, _OVERLAP_SHARE = 52, 0.1
# With fewer, the dates at a period's ends would be filled from one side alone.
_LEAST_OVERLAP_DATES = 2
# A matrix of K layers is learnt well from this many times K cells.
_CELLS_PER_LAYER = 8


@dataclasses.dataclass(frozen=True)
class Layout:
    """For each layer the number of its date and of its variable. They stand in order of date.

    A stack that is not over time has no `times`, and each layer is a variable of its own. `cycles`
    are the lengths of a day and a year, if the times are dates.
    """

    dates: Array
    variables: Array
    times: Array | None = None
    cycles: tuple[float, ...] = ()

    def of_layers(self, layers: Array) -> Layout:
        times = None if self.times is None else self.times[layers]
        return Layout(self.dates[layers], self.variables[layers], times, self.cycles)

    @property
    def most_in_period(self) -> int:
        """A bound on the informative layers of one period."""
        of_one_date = int(np.bincount(self.dates).max())
        return min(max(MOST_LAYERS, 3 * _LEAST_OVERLAP_DATES * of_one_date), len(self.dates))

    def periods(self, informative: Array, cells: int) -> Iterator[tuple[Array, Array]]:
        """Masks of the layers in each period, and of those that it fills.

        Only the `informative` layers count toward its size, as the others cost next to nothing.
        """
        dates, sizes = np.unique(self.dates[informative], return_counts=True)
        supported = cells / _CELLS_PER_LAYER
        count, overlap = 1, 0
        if sizes.sum() > min(MOST_LAYERS, supported):
            length = min(_PERIOD_LAYERS, supported / (1 + 2 * _OVERLAP_SHARE)) / sizes.mean()
            overlap = max(round(_OVERLAP_SHARE * length), _LEAST_OVERLAP_DATES)
            count = math.ceil(len(dates) / max(length, overlap))
        # A date with nothing to learn from goes with the last informative one before it.
        ranks = np.maximum(np.searchsorted(dates, self.dates, "right") - 1, 0)
        for start, stop in itertools.pairwise(np.linspace(0, len(dates), count + 1).round()):
            owned = (ranks >= start) & (ranks < stop)
            near = informative & (ranks >= start - overlap) & (ranks < stop + overlap)
            yield owned | near, owned


@dataclasses.dataclass(frozen=True)
class LayerOrder:
    """The `sizes` of the joint dims, and the stored number of each layer of the `layout`."""

    sizes: tuple[int, ...]
    stored: Array
    layout: Layout

    @property
    def _in_order(self) -> bool:
        return bool((np.diff(self.stored) > 0).all())

    def to_layers(self, array: Array) -> Array:
        """From (*joint dims, *lattice)."""
        array = array.reshape(-1, *array.shape[len(self.sizes) :])
        return array if self._in_order else array[self.stored]

    def to_stored(self, array: Array, ndim: int) -> Array:
        """From (..., layer, *lattice)."""
        array = array if self._in_order else array.take(np.argsort(self.stored), -1 - ndim)
        return array.reshape(*array.shape[: -1 - ndim], *self.sizes, *array.shape[-ndim:])

"""The dates on which the ground was seen, and how other times lie among them."""

from __future__ import annotations

import dataclasses

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.types import Array
from xrlattice.joint.ground.terms import StateSpace, Terms


@dataclasses.dataclass(frozen=True)
class Dates:
    """Increasing `times`, with the `shares` of the scene that each of them shows."""

    times: Array
    shares: Array
    terms: Terms

    @cached_property
    def space(self) -> StateSpace:
        return self.terms.at(self.times)

    @cached_property
    def lags(self) -> Array:
        """The time since the date before, in usual steps."""
        return np.diff(self.times, prepend=self.times[0]) / self.terms.step

    @cached_property
    def clearer(self) -> Array:
        """Whether each date is in the clearer half."""
        return np.asarray(self.shares >= np.median(self.shares) * (1 - 1e-6))

    def places(self, times: Array) -> Array:
        """Return the place of each of these times among the dates, or −1 if it is not one."""
        following = self.intervals(times)
        return np.where(self.times[following] == times, following, -1)

    def intervals(self, times: Array) -> Array:
        """Return the place of the first date from each time on, or else that of the last."""
        return np.minimum(np.searchsorted(self.times, times), len(self.times) - 1)

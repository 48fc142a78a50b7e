"""Fit a family by climbing through the families nested in it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from xrlattice.core.exceptions import SingularModelError
from xrlattice.core.threads import thread_map
from xrlattice.core.types import Array
from xrlattice.families.density import Density, Limits
from xrlattice.families.family import Family
from xrlattice.fitting.likelihoods.base import Likelihood
from xrlattice.fitting.optimise import Optimum, Point, minimise, remaining_gain

# A stage is taken to gain at most this many times what its first step promises, plus a margin.
_OPTIMISM = 3.0
_MARGIN = 10.0


class Stage(NamedTuple):
    """A likelihood, and the deviance that is not worth another step on it.

    A stage that `confirms` is the same function as the one before, unless their values differ.
    """

    likelihood: Likelihood
    tolerance: float
    max_steps: int = 150
    confirms: bool = False


class NestedSearch:
    """Fits of any families to one data set, each made once.

    The `stages` fit the same data ever more closely, and the last is the one reported. The first
    is cheap, and takes the search over nested families and starting points.
    """

    def __init__(self, stages: Sequence[Stage], ndim: int, limits: Limits) -> None:
        self.stages, self.ndim, self.limits = stages, ndim, limits
        self.likelihood, self.last = stages[-1].likelihood, len(stages) - 1
        self._fits: dict[tuple[Family, int], Optimum] = {}
        self._entries: dict[tuple[Family, int], Point | None] = {}

    def fit(self, family: Family, stage: int | None = None) -> Optimum:
        stage = self.last if stage is None else stage
        if (family, stage) not in self._fits:
            self._fits[family, stage] = (
                self._refine(family, stage) if stage else self._search(family)
            )
        return self._fits[family, stage]

    def hessian(self, density: Density) -> Array:
        """The expected Hessian of the reported deviance, from the cheapest stage that equals it."""
        return self.stages[self.last - self.stages[-1].confirms].likelihood.hessian(density)

    def reached(self, family: Family) -> int:
        """The last stage at which a family has been fitted; −1 for none."""
        return max((stage for fitted, stage in self._fits if fitted == family), default=-1)

    def hope(self, family: Family, stage: int) -> float:
        """An optimistic deviance at a stage, from the fit at the stage before."""
        if self.stages[stage].confirms:
            return self.fit(family, stage - 1).deviance - _MARGIN
        entry = self._entry(family, stage)
        if entry is None:
            return -math.inf
        gain = _OPTIMISM * remaining_gain(entry, self.limits)
        if self.stages[stage].tolerance < 0.1 and self.fit(family, stage - 1).converged:
            gain = min(gain, _MARGIN)  # that fit saw all the data; a flat ridge promises too much
        least = 0.1 if stage == self.last else 0.5
        return entry.profile.deviance - gain - _MARGIN * max(self.stages[stage].tolerance, least)

    def _entry(self, family: Family, stage: int) -> Point | None:
        """The fit of the stage before, under this stage's likelihood."""
        if (family, stage) not in self._entries:
            before, likelihood = self.fit(family, stage - 1).point, self.stages[stage].likelihood
            same = likelihood is self.stages[stage - 1].likelihood
            self._entries[family, stage] = before if same else Point.at(likelihood, before.density)
        return self._entries[family, stage]

    def _descend(self, start: Point | Density | None, stage: int) -> Optimum | None:
        likelihood, tolerance, max_steps, _ = self.stages[stage]
        point = Point.at(likelihood, start) if isinstance(start, Density) else start
        return minimise(likelihood, point, self.limits, tolerance, max_steps) if point else None

    def _descend_all(self, first: Point | None, family: Family, stage: int) -> list[Optimum | None]:
        """From the `first` start, and from the family's others."""
        others = family._other_starts(self.ndim, lambda f: self.fit(f, stage).density, self.limits)
        return thread_map(lambda start: self._descend(start, stage), [first, *others])

    def _search(self, family: Family) -> Optimum:
        if smaller_ones := family._starts_from(self.ndim):
            smaller = min(smaller_ones, key=lambda f: self.fit(f, 0).deviance)
            starts = [family._embed(smaller, self.fit(smaller, 0).density)]
        else:
            starts = [family._seed(self.ndim, length) for length in (0, 2)]
        points = [Point.at(self.stages[0].likelihood, start) for start in starts]
        lowest = min(points, key=lambda point: point.profile.deviance if point else math.inf)
        return _best(
            [self._descend(lowest, 0)] if self.last else self._descend_all(lowest, family, 0)
        )

    def _refine(self, family: Family, stage: int) -> Optimum:
        before, entry = self.fit(family, stage - 1), self._entry(family, stage)
        if (
            entry
            and self.stages[stage].confirms
            and abs(entry.profile.deviance - before.deviance) < 0.02
        ):
            return Optimum(entry, before.converged)
        found = (
            self._descend_all(entry, family, stage) if stage == 1 else [self._descend(entry, stage)]
        )
        if stage < self.last and any(found):
            return _best(found)
        for smaller in family._nested(self.ndim):
            if any(found) and self._beaten(smaller, family, _best(found)):
                continue
            rival = self.fit(smaller, stage)
            if not any(found) or rival.deviance < _best(found).deviance:
                found.append(self._descend(family._embed(smaller, rival.density), stage))
        return _best(found if any(found) else [self._descend(family._seed(self.ndim, 0), stage)])

    def _beaten(self, smaller: Family, family: Family, best: Optimum) -> bool:
        """Whether a nested family falls too far behind, at some stage, to be worth finishing."""
        for stage in range(1, self.last + 1):
            ours = best if stage == self.last else self.fit(family, stage)
            if self.hope(smaller, stage) > ours.deviance + _MARGIN * self.stages[stage].tolerance:
                return True
        return False


def _best(optima: Sequence[Optimum | None]) -> Optimum:
    found = [optimum for optimum in optima if optimum]
    if not found:
        raise SingularModelError
    return min(found, key=lambda optimum: optimum.deviance)

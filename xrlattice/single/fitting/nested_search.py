"""Fit a family from the fits of the families nested in it, on ever closer likelihoods."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrlattice.core.exceptions import SingularModelError
from xrlattice.core.threads import thread_map
from xrlattice.core.types import Array
from xrlattice.models.families.density import Density, Limits
from xrlattice.models.families.family import Family, Sum
from xrlattice.single.fitting.likelihoods.base import Likelihood
from xrlattice.single.fitting.optimise import Optimum, Point, minimise, remaining_gain

# A stage is taken to gain at most this many times what its first step predicts, plus a margin.
_GAIN_FACTOR = 3.0
# A difference in deviance or BIC of 10 is decisive.
_MARGIN = 10.0


class Stage(NamedTuple):
    """A likelihood, and the deviance that is not worth another step on it.

    A stage that `confirms` is the same function as the one before, unless their values differ.
    """

    likelihood: Likelihood
    tolerance: float
    max_steps: int = 150
    confirms: bool = False
    stall: float = 0.01


class NestedSearch:
    """`NestedSearch` fits any families to one data set, and makes each fit only once.

    The `stages` fit the same data ever more closely, and the last is the one reported. The first
    is cheap, and takes the search over nested families and starting points.
    """

    def __init__(self, stages: Sequence[Stage], ndim: int, limits: Limits) -> None:
        self.stages, self.ndim, self.limits = stages, ndim, limits
        self.likelihood, self.last = stages[-1].likelihood, len(stages) - 1
        self._fits: dict[tuple[Family, int], Optimum] = {}
        self._starts: dict[tuple[Family, int], Point | None] = {}
        self._from_first: dict[tuple[Family, int], Optimum | None] = {}

    def fit(self, family: Family, stage: int | None = None) -> Optimum:
        stage = self.last if stage is None else stage
        if (family, stage) not in self._fits:
            self._fits[family, stage] = (
                self._refine(family, stage) if stage else self._search(family)
            )
        return self._fits[family, stage]

    def fit_from(self, family: Family, start: Density, slack: float) -> Optimum:
        """Descend from a start nearby, until less than `slack` of deviance is left to gain.

        A search that has begun gives a better start. If the descent fails, the search goes on.
        """
        reached = self.reached(family)
        if reached == self.last:
            return self.fit(family)
        start = self.likelihood.prepared(
            self.fit(family, reached).density if reached > 0 else start
        )
        count = start.chart().shape[1]
        density, optimum = start.moved(np.zeros(count), self.limits), None
        # The first stage is too crude to improve on the start.
        stages = range(min(max(reached, 0) + 1, self.last), self.last + 1)
        for likelihood, stage in {self.stages[k].likelihood: k for k in stages}.items():
            # A sample's tolerance is half of what its own noise gains on each parameter.
            noise = count * self.stages[stage].tolerance * (likelihood is not self.likelihood)
            if (optimum := self._minimise(density, stage, max(slack, noise))) is None:
                break
            density = optimum.point.density
        return optimum if optimum and optimum.converged else self.fit(family)

    def hessian(self, density: Density) -> Array:
        """Return the reported deviance's expected Hessian, from the cheapest stage equal to it."""
        likelihood = self.stages[self.last - self.stages[-1].confirms].likelihood
        return likelihood.hessian(likelihood.prepared(density))

    def reached(self, family: Family) -> int:
        """Return the last stage at which a family has been fitted, or −1 if there is none."""
        return max((stage for fitted, stage in self._fits if fitted == family), default=-1)

    def least_deviance(self, family: Family, stage: int) -> float:
        """Estimate a lower bound on the deviance at a stage, from the fit at the stage before."""
        if self.stages[stage].confirms:
            return self.fit(family, stage - 1).deviance - _MARGIN
        start = self._start(family, stage)
        if start is None:
            return -math.inf
        gain = _GAIN_FACTOR * remaining_gain(start, self.limits)
        if self.stages[stage].tolerance < 0.1 and self.fit(family, stage - 1).converged:
            # That fit saw all the data, and on a flat ridge a step predicts too much.
            gain = min(gain, _MARGIN)
        least = 0.1 if stage == self.last else 0.5
        return start.profile.deviance - gain - _MARGIN * max(self.stages[stage].tolerance, least)

    def most_deviance(self, family: Family, stage: int) -> float:
        """Return an upper bound on the deviance at a stage, from the fit at the stage before."""
        start = self._start(family, stage)
        return start.profile.deviance if start else math.inf

    def _start(self, family: Family, stage: int) -> Point | None:
        """Return the fit of the stage before, evaluated under this stage's likelihood."""
        if (family, stage) not in self._starts:
            before, likelihood = self.fit(family, stage - 1).point, self.stages[stage].likelihood
            same = likelihood is self.stages[stage - 1].likelihood
            self._starts[family, stage] = before if same else Point.at(likelihood, before.density)
        return self._starts[family, stage]

    def _minimise(
        self, start: Point | Density | None, stage: int, slack: float = 0.0
    ) -> Optimum | None:
        likelihood, tolerance, max_steps, _, stall = self.stages[stage]
        tolerance = max(tolerance, slack)
        point = Point.at(likelihood, start) if isinstance(start, Density) else start
        return (
            minimise(likelihood, point, self.limits, tolerance, max_steps, stall) if point else None
        )

    def _minimise_all(
        self, first: Point | None, family: Family, stage: int
    ) -> list[Optimum | None]:
        """Minimise from the `first` start, and from each of the family's other starts."""
        others = family._other_starts(self.ndim, lambda f: self._plain_fit(f, stage), self.limits)
        optima = thread_map(lambda start: self._minimise(start, stage), [first, *others])
        self._from_first[family, stage] = optima[0]
        return optima

    def _plain_fit(self, family: Family, stage: int) -> Density:
        """Return the fit from a family's first start, to which a sum can add a term.

        A better optimum from another start may already be imitating that term.
        """
        best = self.fit(family, stage)
        is_sum = isinstance(family, Sum)
        return (best if is_sum else self._from_first.get((family, stage)) or best).density

    def _search(self, family: Family) -> Optimum:
        if smaller_families := family._starts_from(self.ndim):
            smaller = min(smaller_families, key=lambda f: self.fit(f, 0).deviance)
            starts = [family._embed(smaller, self.fit(smaller, 0).density)]
        else:
            starts = [family._seed(self.ndim, length) for length in (0, 2)]
        points = [Point.at(self.stages[0].likelihood, start) for start in starts]
        lowest = min(points, key=lambda point: point.profile.deviance if point else math.inf)
        return _best(
            [self._minimise(lowest, 0)] if self.last else self._minimise_all(lowest, family, 0)
        )

    def _refine(self, family: Family, stage: int) -> Optimum:
        before, start = self.fit(family, stage - 1), self._start(family, stage)
        if (
            start
            and self.stages[stage].confirms
            and abs(start.profile.deviance - before.deviance) < 0.02
        ):
            return Optimum(start, before.converged)
        optima = (
            self._minimise_all(start, family, stage)
            if stage == 1
            else [self._minimise(start, stage)]
        )
        if stage < self.last and any(optima):
            return _best(optima)
        for smaller in family._nested(self.ndim):
            if any(optima) and self._is_far_worse(smaller, family, _best(optima)):
                continue
            nested = self.fit(smaller, stage)
            if not any(optima) or nested.deviance < _best(optima).deviance:
                optima.append(self._minimise(family._embed(smaller, nested.density), stage))
        return _best(optima if any(optima) else [self._minimise(family._seed(self.ndim, 0), stage)])

    def _is_far_worse(self, smaller: Family, family: Family, best: Optimum) -> bool:
        """Return whether a nested family is so much worse at some stage that its fit can stop."""
        for stage in range(1, self.last + 1):
            larger_fit = best if stage == self.last else self.fit(family, stage)
            if (
                self.least_deviance(smaller, stage)
                > larger_fit.deviance + _MARGIN * self.stages[stage].tolerance
            ):
                return True
        return False


def _best(optima: Sequence[Optimum | None]) -> Optimum:
    successes = [optimum for optimum in optima if optimum]
    if not successes:
        raise SingularModelError
    return min(successes, key=lambda optimum: optimum.deviance)

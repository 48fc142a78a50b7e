"""Fit a family by climbing through the families nested in it."""

from __future__ import annotations

import math
from collections.abc import Sequence

from xrlattice.families.base import Density, Family, Limits
from xrlattice.numerics.likelihood import Likelihood, SingularModelError
from xrlattice.numerics.optimise import Optimum, minimise, remaining_gain, try_evaluate

_MAX_STEPS = 150
_SKETCH_STEPS = 40
# A stage is taken to gain at most this many times what its first step promises, plus the margin.
_OPTIMISM = 3.0
_MARGIN = 10.0


class Ladder:
    """Fits of any families to one data set, each made once.

    `stages` are ever better likelihoods of the same data; the last is the one reported. The first
    is cheap, and takes the search over nested families and starting points.
    """

    def __init__(self, stages: Sequence[Likelihood], ndim: int, limits: Limits) -> None:
        self.stages, self.ndim, self.limits = stages, ndim, limits
        self._fits: dict[tuple[Family, int], Optimum] = {}
        self._hopes: dict[tuple[Family, int], float] = {}

    def fit(self, family: Family, stage: int = -1) -> Optimum:
        stage %= len(self.stages)
        if (family, stage) not in self._fits:
            found = self._refine(family, stage) if stage else self._search(family)
            self._fits[family, stage] = found
        return self._fits[family, stage]

    @property
    def max_effort(self) -> int:
        return len(self.stages) - 1

    def hope(self, family: Family, effort: int) -> float:
        """An optimistic deviance after `effort` stages beyond the first; the true one at the last."""
        if effort >= self.max_effort:
            return self.fit(family).deviance
        return self._hope(family, effort + 1)

    def _hope(self, family: Family, stage: int) -> float:
        """An optimistic deviance at a stage, from the fit at the stage before."""
        if (family, stage) in self._fits:
            return self._fits[family, stage].deviance
        if (family, stage) not in self._hopes:
            rough, hope = self.fit(family, stage - 1), -math.inf
            if self.stages[stage].confirms:
                hope = rough.deviance
            elif evaluated := try_evaluate(self.stages[stage], rough.density):
                gain = remaining_gain(rough.density, *evaluated[1](), self.limits)
                hope = evaluated[0].deviance - _OPTIMISM * gain - _MARGIN
            self._hopes[family, stage] = hope
        return self._hopes[family, stage]

    def _descend(self, start: Density, stage: int, known: Optimum | None = None) -> Optimum | None:
        likelihood = self.stages[stage]
        evaluated = try_evaluate(likelihood, start)
        if evaluated is None:
            return None
        if known and likelihood.confirms and abs(evaluated[0].deviance - known.deviance) < 0.02:
            return Optimum(start, evaluated[0], known.converged)
        sketch = likelihood.is_sketch
        return minimise(
            likelihood,
            start,
            self.limits,
            # A sketch's own noise grows with the number of cells that it stands for.
            tolerance=max(1e-4 * likelihood.n_used, 0.05) if sketch else likelihood.tolerance,
            max_steps=_SKETCH_STEPS if sketch else _MAX_STEPS,
            evaluated=evaluated,
        )

    def _search(self, family: Family) -> Optimum:
        nested = family._nested(self.ndim)
        if nested:
            smaller = min(nested, key=lambda f: self.fit(f, 0).deviance)
            start = family._embed(smaller, self.fit(smaller, 0).density)
        else:
            start = family._seed(self.ndim, 0)
        others = family._other_starts(self.ndim, lambda f: self.fit(f, 0).density, self.limits)
        return _best([self._descend(density, 0) for density in [start, *others]])

    def _refine(self, family: Family, stage: int) -> Optimum:
        rough = self.fit(family, stage - 1)
        best = self._descend(rough.density, stage, rough)
        for smaller in family._nested(self.ndim):
            if best and self._beaten(smaller, family, best, stage):
                continue
            rival = self.fit(smaller, stage)
            if not best or rival.deviance < best.deviance:
                best = _best([best, self._descend(family._embed(smaller, rival.density), stage)])
        return _best([best or self._descend(family._seed(self.ndim, 0), stage)])

    def _beaten(self, smaller: Family, family: Family, best: Optimum, stage: int) -> bool:
        """Whether a nested family is too far behind, at some stage so far, to be worth finishing."""
        for earlier in range(1, stage + 1):
            ours = best if earlier == stage else self.fit(family, earlier)
            if self._hope(smaller, earlier) > ours.deviance + _MARGIN * (stage - earlier):
                return True
        return False


def _best(optima: Sequence[Optimum | None]) -> Optimum:
    found = [optimum for optimum in optima if optimum]
    if not found:
        raise SingularModelError
    return min(found, key=lambda optimum: optimum.deviance)

"""Pick a family by BIC, finishing only the fits that may still have the least."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

from xrlattice.core.exceptions import DataError, SingularModelError
from xrlattice.core.threads import thread_map
from xrlattice.models.families.family import Family
from xrlattice.models.families.rational import CAR, RSD, Noise, PowerRSD
from xrlattice.models.observations.spec import ModelSpec
from xrlattice.single.fitting.criteria import criteria
from xrlattice.single.fitting.problem import Problem

# On few cells a large family is slow to fit and hardly ever wins, so it is not tried.
_CELLS_PER_PARAMETER = 60
# Families with up to so many more parameters than the smallest are always tried, such as RSD(1, 1).
_FEW_PARAMETERS = 5


def default_families(spec: ModelSpec, method: str = "ml") -> list[Family]:
    """Return the families that `fit()` picks from, smallest first.

    In 3-D most are of first order, as second-order stencils are large there.
    """
    if method != "ml" or spec.finite:
        return [CAR(1), CAR(2), CAR(3)]
    p = 2 if len(spec.dims) < 3 else 1
    families = [Noise(), CAR(1), PowerRSD(1), RSD(1, 1), CAR(2), PowerRSD(p), RSD(p, p)]
    return list(dict.fromkeys([*families, PowerRSD(p, p), PowerRSD(p, p) + PowerRSD(p)]))


def noisy_families(spec: ModelSpec) -> list[Family]:
    """Return the families that `krige(denoise=True)` picks from."""
    fields = [CAR(1), PowerRSD(1), PowerRSD(2 if len(spec.dims) < 3 else 1)]
    return list(dict.fromkeys(field + Noise() for field in fields))


def general_family(spec: ModelSpec, method: str) -> Family:
    """Return the family that tiles get when none is named."""
    if method != "ml" or spec.finite:
        return CAR(2)
    return PowerRSD(2, 2) if len(spec.dims) < 3 else PowerRSD(1, 1)


def _supported(problem: Problem, family: Family) -> bool:
    try:
        problem.require_support(family)
    except DataError:
        return False
    return True


class _Candidates:
    """The stage that each family has reached on one problem, and the least BIC it may end with."""

    def __init__(self, problem: Problem, last_stage: int | None) -> None:
        self._problem, self._search = problem, problem.search
        self._last = self._search.last if last_stage is None else last_stage
        self._bounds: dict[tuple[Family, int], float] = {}
        self._failed: set[Family] = set()

    def _stage(self, family: Family) -> int:
        """Return the stage that a family has reached, up to the last one that is compared.

        It may be further on than `advance` took it, because a larger family needed its fit.
        """
        return min(self._search.reached(family), self._last)

    def finished(self, family: Family) -> bool:
        return family in self._failed or self._stage(family) == self._last

    def advance(self, family: Family) -> None:
        """Fit a family's next stage. The very first is too crude to judge by."""
        try:
            self._search.fit(family, min(max(self._stage(family) + 1, 1), self._last))
            self.least_bic(family)
        except SingularModelError:
            self._failed.add(family)

    def least_bic(self, family: Family) -> float:
        """Return the BIC of a finished fit, or an estimated lower bound for an unfinished one."""
        if family in self._failed:
            return math.inf
        search, stage = self._search, self._stage(family)
        if (family, stage) not in self._bounds:
            deviance = (
                search.fit(family, stage).deviance
                if stage == self._last
                else search.least_deviance(family, stage + 1)
            )
            counts = self._problem.n_params(family), search.likelihood.n_used
            self._bounds[family, stage] = criteria(deviance, *counts)["bic"]
        return self._bounds[family, stage]

    def most_bic(self, family: Family) -> float:
        """Return an upper bound on the BIC.

        That of an unfinished fit is only sought where the next stage has all the data, and is
        infinite otherwise.
        """
        search, stage = self._search, self._stage(family)
        if self.finished(family):
            return self.least_bic(family)
        if search.stages[stage + 1].likelihood is not search.likelihood:
            return math.inf
        counts = self._problem.n_params(family), search.likelihood.n_used
        return criteria(search.most_deviance(family, stage + 1), *counts)["bic"]


def best_family(
    problems: Sequence[Problem],
    families: Sequence[Family],
    advance: Callable[[], object] = lambda: None,
    last_stage: int | None = None,
) -> Family:
    """Return the family with the least BIC, summed over the problems.

    With `last_stage` the fits stop there, and the result is only a good guess.
    """
    # A slice with a few cells must not hold the whole stack to a small family.
    typical = sorted(problems, key=lambda problem: problem.n_obs)[len(problems) // 2]
    affordable = max(
        typical.n_obs / _CELLS_PER_PARAMETER, typical.n_params(families[0]) + _FEW_PARAMETERS
    )
    families = [
        f for f in families if _supported(typical, f) and typical.n_params(f) <= affordable
    ] or families[:1]
    problems = [p for p in problems if all(_supported(p, f) for f in families)] or problems

    searches = [_Candidates(problem, last_stage) for problem in problems]
    for family in families:
        thread_map(functools.partial(_Candidates.advance, family=family), searches)
        advance()
    # Best first: only the family with the lowest bound goes on to its next stage.
    while True:
        best = min(families, key=lambda family: sum(c.least_bic(family) for c in searches))
        rivals = [sum(c.least_bic(f) for c in searches) for f in families if f != best]
        decided = sum(c.most_bic(best) for c in searches) < min(rivals, default=math.inf)
        if decided or all(search.finished(best) for search in searches):
            return best
        thread_map(functools.partial(_Candidates.advance, family=best), searches)

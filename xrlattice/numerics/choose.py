"""Pick a family by BIC, finishing only the fits that can still win."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from xrlattice.families.base import Family
from xrlattice.families.rational import CAR, RSD, Noise, PowerRSD
from xrlattice.numerics.estimate import Problem, Setting
from xrlattice.numerics.likelihood import SingularModelError
from xrlattice.numerics.status import DataError
from xrlattice.numerics.threads import thread_map

# On few cells a large family is slow to fit and hardly ever wins, so it is not tried.
_CELLS_PER_PARAMETER = 60
_FEW_PARAMETERS = 5


def default_families(setting: Setting, method: str = "ml") -> list[Family]:
    """What `fit()` picks from, smallest first. Second-order stencils are large in 3-D."""
    if method != "ml" or setting.finite:
        return [CAR(1), CAR(2), CAR(3)]
    p = 2 if len(setting.dims) < 3 else 1
    families = [Noise(), CAR(1), PowerRSD(1), RSD(1, 1), CAR(2), PowerRSD(p), RSD(p, p)]
    return list(dict.fromkeys([*families, PowerRSD(p, p), PowerRSD(p, p) + PowerRSD(p)]))


def noisy_families(setting: Setting) -> list[Family]:
    """What `krige(denoise=True)` picks from."""
    fields = [CAR(1), PowerRSD(1), PowerRSD(2 if len(setting.dims) < 3 else 1)]
    return list(dict.fromkeys(field + Noise() for field in fields))


def general_family(setting: Setting, method: str) -> Family:
    """What tiles get when no family is named."""
    if method != "ml" or setting.finite:
        return CAR(2)
    return PowerRSD(2, 2) if len(setting.dims) < 3 else PowerRSD(1, 1)


def _supported(problem: Problem, family: Family) -> bool:
    try:
        problem.require_support(family)
    except DataError:
        return False
    return True


def best_family(
    problems: Sequence[Problem],
    families: Sequence[Family],
    advance: Callable[[], object] = lambda: None,
    last_stage: int | None = None,
) -> Family:
    """The family with the least summed BIC. With `last_stage`, a good guess at it."""
    # A slice with a few cells must not hold the whole stack to a small family.
    typical = sorted(problems, key=lambda problem: problem.n_obs)[len(problems) // 2]
    affordable = max(
        typical.n_obs / _CELLS_PER_PARAMETER, typical.n_params(families[0]) + _FEW_PARAMETERS
    )
    families = [
        f for f in families if _supported(typical, f) and typical.n_params(f) <= affordable
    ] or families[:1]
    problems = [p for p in problems if all(_supported(p, f) for f in families)] or problems

    depth = max(problem.ladder.last for problem in problems)

    def total(family: Family, stage: int) -> float:
        def bic(problem: Problem) -> float:
            ladder = problem.ladder
            penalty = problem.n_params(family) * math.log(ladder.likelihood.n_used)
            try:
                if stage == last_stage:
                    return ladder.fit(family, stage).deviance + penalty
                return ladder.hope(family, stage) + penalty
            except SingularModelError:
                return math.inf

        return sum(thread_map(bic, problems))

    # Best first: only the family with the best hope goes on to its next stage.
    finish = depth if last_stage is None else last_stage
    hopes = {}
    for family in families:
        hopes[family] = (total(family, min(1, finish)), min(1, finish))
        advance()
    while True:
        leader = min(hopes, key=hopes.__getitem__)
        stage = hopes[leader][1] + 1
        if stage > finish:
            return leader
        hopes[leader] = (total(leader, stage), stage)

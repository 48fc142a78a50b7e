"""Fit the model of a fine field to coarse cells that are its means."""

from __future__ import annotations

import numpy as np

from xrlattice.core.types import Array
from xrlattice.models.families.density import Density
from xrlattice.models.families.family import Family
from xrlattice.models.families.rational import PowerRSD
from xrlattice.models.observations.spec import ModelSpec
from xrlattice.models.observations.windows import Windows
from xrlattice.single.fitting.problem import Problem

# Coarse cells tell no more of the fine scales than one power law, with a range and a stretch.
_DEFAULT = PowerRSD(1)
# That is fitted with up to so many fine cells along a coarse one, as the cost grows with them.
_MOST_SIDE = 4
# Means hardly tell a rough field from a white one, which would make the errors many times too
# large. Images and terrain have at least this power.
_LEAST_POWER = 1.15
# The exact likelihood of more coarse cells would take seconds, and tell no more of the fine ones.
_EXACT_CELLS = 300


def _fitted(part: Windows, spec: ModelSpec, family: Family, block: Array) -> Density:
    count, sides = int(np.isfinite(part.values).sum()), tuple(block.astype(int).tolist())
    problem = Problem([part], part.values.shape[1:], count, spec, _EXACT_CELLS, sides)
    problem.require_support(family)
    start, search = family._plain_start(2), problem.search
    best = search.fit(family) if start is None else search.fit_from(family, start, 0.1)
    return best.density.scaled(best.profile.multiplier * problem.scaling.scales[0] ** 2)


def fine_density(part: Windows, spec: ModelSpec, family: Family | None, ratios: Array) -> Density:
    """Fit a family, or else the default one, on cells that are so many times finer."""
    if family is not None:
        return _fitted(part, spec, family, np.maximum(ratios.round(), 1))
    block = np.clip(ratios.round(), 1, _MOST_SIDE)
    *alpha, power, scale = _fitted(part, spec, _DEFAULT, block).values
    if power < _LEAST_POWER:
        power = _LEAST_POWER
        *alpha, scale = _fitted(part, spec, PowerRSD(1, power=power), block).values
    # On finer cells the long waves keep their power, if each weight grows as the square of that.
    finer = ratios / block
    weights = np.maximum(alpha, 1e-3) * finer**2
    centre = max(1 - 2 * sum(np.maximum(alpha, 1e-3)), 1e-9) + 2 * weights.sum()
    values = [*weights / centre, power, scale * finer.prod() / centre**power]
    return _DEFAULT._density(2, np.array(values))

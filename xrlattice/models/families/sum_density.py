"""Sums of independent fields."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import numpy as np
import scipy

from xrlattice.core.caching import cached_property
from xrlattice.core.types import Array, Axes
from xrlattice.models.families.density import Constraints, Density, Limits, Peak


class SumDensity(Density):
    """The density of a sum of independent fields.

    Its local coordinates are those of each part in turn.
    """

    def __init__(self, parts: Sequence[Density]) -> None:
        self.parts = tuple(parts)

    @cached_property
    def _bounds(self) -> Array:
        return np.cumsum([0, *(part.chart().shape[1] for part in self.parts)])

    @property
    def values(self) -> Array:
        return np.concatenate([part.values for part in self.parts])

    def chart(self) -> Array:
        return scipy.linalg.block_diag(*[part.chart() for part in self.parts])

    def constraints(self, limits: Limits) -> Constraints:
        return Constraints.join(
            [
                part.constraints(limits).placed(start, self._bounds[-1])
                for part, start in zip(self.parts, self._bounds, strict=False)
            ]
        )

    def moved(self, step: Array, limits: Limits) -> Density:
        steps = np.split(step, self._bounds[1:-1])
        return SumDensity([p.moved(s, limits) for p, s in zip(self.parts, steps, strict=True)])

    def at_limit(self, limits: Limits) -> bool:
        return any(part.at_limit(limits) for part in self.parts)

    @property
    def ndim(self) -> int:  # type: ignore[override]
        return self.parts[0].ndim

    def __call__(self, axes: Axes) -> Array:
        return functools.reduce(np.add, (part(axes) for part in self.parts))

    def log_jacobian(self, axes: Axes) -> Array:
        terms = [part(axes) for part in self.parts]
        total = sum(terms)
        out = np.empty((self._bounds[-1], *terms[0].shape))
        for part, f, (start, stop) in zip(
            self.parts, terms, itertools.pairwise(self._bounds), strict=True
        ):
            np.multiply(part.log_jacobian(axes), f / total, out=out[start:stop])
        return out

    def peaks(self) -> list[Peak]:
        return [peak for part in self.parts for peak in part.peaks()]

    def denominator(self, axes: Axes) -> Array:
        return functools.reduce(np.multiply, (part.denominator(axes) for part in self.parts))

    def scaled(self, factor: float) -> SumDensity:
        return SumDensity([part.scaled(factor) for part in self.parts])

    @property
    def intrinsic(self) -> bool:
        return any(part.intrinsic for part in self.parts)

    @property
    def has_zeros(self) -> bool:
        return all(part.has_zeros for part in self.parts)

    @property
    def nugget(self) -> float:
        return sum(part.nugget for part in self.parts)

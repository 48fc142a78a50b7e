"""Sums of independent fields."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from xrlattice.families.base import (
    Array,
    Axes,
    Constraints,
    Density,
    Family,
    Fitted,
    Limits,
    Peak,
    block_diagonal,
)
from xrlattice.families.caching import cached_property

# A term at this share of the others changes no deviance.
_NEGLIGIBLE = 1e-10


class SumDensity(Density):
    """Local coordinates are those of each part in turn."""

    def __init__(self, parts: Sequence[Density]) -> None:
        self.parts = tuple(parts)

    @cached_property
    def _bounds(self) -> Array:
        return np.cumsum([0, *(part.chart().shape[1] for part in self.parts)])

    @property
    def values(self) -> Array:
        return np.concatenate([part.values for part in self.parts])

    def chart(self) -> Array:
        return block_diagonal([part.chart() for part in self.parts])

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


@dataclasses.dataclass(frozen=True, repr=False)
class Sum(Family):
    """The family of ``a + b``."""

    terms: tuple[Family, ...]

    def __post_init__(self) -> None:
        flat = (t for term in self.terms for t in (term.terms if isinstance(term, Sum) else [term]))
        object.__setattr__(self, "terms", tuple(flat))
        if len({term._ndim() for term in self.terms} - {None}) > 1:
            raise ValueError(f"The terms of {self!r} differ in their number of dims.")

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def _ndim(self) -> int | None:
        return max(term._ndim() or 0 for term in self.terms) or None

    def _is_intrinsic(self) -> bool:
        return any(term._is_intrinsic() for term in self.terms)

    def _has_noise(self) -> bool:
        return any(term._has_noise() for term in self.terms)

    def _reach(self, ndim: int) -> tuple[int, ...]:
        return tuple(map(max, zip(*(term._reach(ndim) for term in self.terms), strict=True)))

    def _names(self, dims: Sequence[str]) -> list[str]:
        numbered = enumerate(self.terms, 1)
        return [f"term{i}.{name}" for i, term in numbered for name in term._names(dims)]

    def _values(self, ndim: int, keywords: Mapping[str, Any]) -> Array:
        raise TypeError(
            f"The sum {self!r} takes no keywords. Make a Model of each term and add the models."
        )

    def _density(self, ndim: int, values: Array) -> SumDensity:
        sizes = [len(term._plain_names(ndim)) for term in self.terms]
        pieces = np.split(values, np.cumsum(sizes)[:-1])
        return SumDensity([t._density(ndim, v) for t, v in zip(self.terms, pieces, strict=True)])

    def _seed(self, ndim: int, length: float) -> SumDensity:
        return SumDensity([term._seed(ndim, length) for term in self.terms])

    def _without(self, index: int) -> Family:
        rest = self.terms[:index] + self.terms[index + 1 :]
        return rest[0] if len(rest) == 1 else Sum(rest)

    def _nested(self, ndim: int) -> list[Family]:
        return list(dict.fromkeys(self._without(i) for i in reversed(range(len(self.terms)))))

    def _joined(self, rest: Density, index: int, length: float, share: float) -> SumDensity:
        """`rest` and a seed of term `index`, which is `share` of it at the seed's own scale."""
        ndim = rest.ndim
        seed = self.terms[index]._seed(ndim, length)
        frequency = 1 / length if length and seed.peaks() else 0.75 * np.pi
        axes = [np.array([frequency / np.sqrt(ndim)])] * ndim
        seed = seed.scaled(share * (rest(axes) / seed(axes)).item())
        parts = list(rest.parts) if isinstance(rest, SumDensity) else [rest]
        return SumDensity([*parts[:index], seed, *parts[index:]])

    def _embed(self, family: Family, density: Density) -> SumDensity:
        index = max(i for i in range(len(self.terms)) if self._without(i) == family)
        return self._joined(density, index, 0, _NEGLIGIBLE)

    def _other_starts(self, ndim: int, fitted: Fitted, limits: Limits) -> Iterator[Density]:
        # The term with the fewest parameters joins the fit of the rest: as a broad field under
        # their fine detail, and as fine detail on top of them.
        sizes = [len(term._plain_names(ndim)) for term in self.terms]
        index = len(sizes) - 1 - int(np.argmin(sizes[::-1]))
        rest = fitted(self._without(index))
        if self.terms[index]._seed(ndim, 1).peaks() or self.terms[index]._seed(ndim, 9).peaks():
            yield self._joined(rest, index, max(limits.extent / 16, 2), 1.0)
        yield self._joined(rest, index, 0.5, 0.3)

    def _contains(self, other: Family, ndim: int) -> bool:
        theirs = other.terms if isinstance(other, Sum) else (other,)
        return any(
            all(big._contains(small, ndim) for big, small in zip(ours, theirs, strict=True))
            for ours in itertools.permutations(self.terms, len(theirs))
        )

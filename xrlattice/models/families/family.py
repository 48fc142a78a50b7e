"""A family, which is a set of densities that can be fitted, and the sum of families."""

from __future__ import annotations

import dataclasses
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from xrlattice.core.types import Array
from xrlattice.models.families.density import Density, Limits
from xrlattice.models.families.sum_density import SumDensity

# A term at this share of the others changes no deviance.
_NEGLIGIBLE = 1e-10


Fitted = Callable[["Family"], Density]
"""A function that gives the fit of a smaller family to the data at hand."""


@dataclasses.dataclass(frozen=True, repr=False)
class Family(ABC):
    """A set of spectral densities that can be fitted. Add two families to sum their fields."""

    @abstractmethod
    def _names(self, dims: Sequence[str]) -> list[str]:
        """Return the names of the parameters on a lattice with these dims."""

    @abstractmethod
    def _density(self, ndim: int, values: Array) -> Density:
        """Return the density at these parameter values, and refuse them if they are not valid."""

    @abstractmethod
    def _values(self, ndim: int, keywords: Mapping[str, Any]) -> Array:
        """Return the parameter vector that the keywords of `Model` describe."""

    @abstractmethod
    def _seed(self, ndim: int, length: float) -> Density:
        """Return a plain member whose correlation reaches about `length` cells.

        A length of 0 gives white noise.
        """

    def _plain_names(self, ndim: int) -> list[str]:
        """Return the names of the parameters, for uses in which the dims' names do not matter."""
        return self._names("zyx"[-ndim:])

    def _nested(self, ndim: int) -> list[Family]:
        """Return the next smaller families, whose fits this one must not lose to."""
        return []

    def _starts_from(self, ndim: int) -> list[Family]:
        """Return those of the nested families whose fits are worth starting from."""
        return self._nested(ndim)

    def _embed(self, family: Family, density: Density) -> Density:
        """Express a density of one of the `_nested` families as a member of this one."""
        raise NotImplementedError

    def _other_starts(self, ndim: int, fitted: Fitted, limits: Limits) -> Iterator[Density]:
        """Yield starting points besides the best nested fit, for a likelihood with many optima."""
        return iter(())

    def _plain_start(self, ndim: int) -> Density | None:
        """Return a start from which a descent ends where a search would, if the family has one."""
        return None

    def _contains(self, candidate: Family, ndim: int) -> bool:
        """Return whether each member of `candidate` is in this family, or a limit of members."""
        return self == candidate or any(f._contains(candidate, ndim) for f in self._nested(ndim))

    def _reach(self, ndim: int) -> tuple[int, ...]:
        """Return the longest lag along each dim."""
        return (0,) * ndim

    def _is_intrinsic(self) -> bool:
        """Return whether the family's members have no mean, and so must be fitted on contrasts."""
        return False

    def _require_ndim(self, ndim: int) -> None:
        if self._ndim() not in (None, ndim):
            raise ValueError(
                f"{self!r} has {self._ndim()} dims, but the lattice has {ndim}. Pass dims= to name "
                "as many."
            )

    def _has_noise(self) -> bool:
        """Return whether white noise is one of the family's terms."""
        return False

    def _ndim(self) -> int | None:
        """Return the number of dims if the family fixes it, or else None."""
        return None

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Family:
        return cls(**fields)

    def __add__(self, other: Family) -> Family:
        return Sum((self, other)) if isinstance(other, Family) else NotImplemented

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            text = repr(list(value) if field.name in ("p", "q") and np.ndim(value) else value)
            if field.default is dataclasses.MISSING:
                shown.append(text)
            elif value != field.default:
                shown.append(text if field.name == "q" else f"{field.name}={text}")
        return f"{type(self).__name__}({', '.join(shown)})"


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
        """Return the sum of `rest` and a seed of the term at `index`.

        The seed is scaled to be this `share` of `rest`, at a frequency that suits its `length`.
        """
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

    def _contains(self, candidate: Family, ndim: int) -> bool:
        candidate_terms = candidate.terms if isinstance(candidate, Sum) else (candidate,)
        return any(
            all(
                big._contains(small, ndim)
                for big, small in zip(matched_terms, candidate_terms, strict=True)
            )
            for matched_terms in itertools.permutations(self.terms, len(candidate_terms))
        )


def positive_number(name: str, value: Any) -> float:
    """Return `value` as a float, and refuse it unless it is finite and above zero."""
    if isinstance(value, bool | str) or np.ndim(value) or not np.isrealobj(value) or value is None:
        raise TypeError(f"{name}={value!r} is not a number. Pass a positive number.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name}={value} is not valid: it must be positive and finite.")
    return float(value)


def check_keywords(family: Family, keywords: Mapping[str, Any], allowed: Sequence[str]) -> None:
    for name in keywords:
        if name not in allowed:
            raise TypeError(
                f"{family!r} has no parameter {name!r}. Its keywords are {', '.join(allowed)}."
            )

"""Products of one 1-D density per dim."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from xrlattice.core.types import Array, Axes
from xrlattice.models.families.density import Constraints, Density, Limits, Peak
from xrlattice.models.families.family import Family, check_keywords, positive_number


def along(values: Array, axis: int, ndim: int) -> Array:
    """Reshape values whose last axis runs over one dim's frequencies to broadcast over all dims."""
    return values.reshape(
        *values.shape[:-1], *(values.shape[-1] if k == axis else 1 for k in range(ndim))
    )


def axis_peak(frequency: float, width: float, axis: int, ndim: int) -> Peak:
    """Return a peak that is narrow along one axis, and a ridge across the other dims."""
    on_axis = np.arange(ndim) == axis
    return Peak(on_axis * frequency, np.where(on_axis, width, np.pi))


class Product(Density):
    """The product of one 1-D density for each dim.

    Each factor's last parameter, which is a scale, is held at 1, and one `scale` serves for all.
    """

    def __init__(self, factors: Sequence[Density], scale: float) -> None:
        self.scale = scale * math.prod(factor.values[-1] for factor in factors)
        self.factors = [factor.scaled(1 / factor.values[-1]) for factor in factors]
        self.ndim = len(factors)
        self._bounds = np.cumsum([0, *(factor.chart().shape[1] - 1 for factor in factors)])

    @property
    def values(self) -> Array:
        return np.concatenate([*(factor.values[:-1] for factor in self.factors), [self.scale]])

    def __call__(self, axes: Axes) -> Array:
        spectra = [factor([axis]) for factor, axis in zip(self.factors, axes, strict=True)]
        return self.scale * functools.reduce(np.multiply.outer, spectra)

    def denominator(self, axes: Axes) -> Array:
        return functools.reduce(
            np.multiply.outer, [f.denominator([a]) for f, a in zip(self.factors, axes, strict=True)]
        )

    def peaks(self) -> list[Peak]:
        return [
            axis_peak(at[0], width[0], k, self.ndim)
            for k, f in enumerate(self.factors)
            for at, width in f.peaks()
        ]

    @property
    def has_zeros(self) -> bool:
        return any(factor.has_zeros for factor in self.factors)

    def log_jacobian(self, axes: Axes) -> Array:
        out = np.ones((self._bounds[-1] + 1, *map(len, axes)))
        for k, (factor, axis) in enumerate(zip(self.factors, axes, strict=True)):
            out[self._bounds[k] : self._bounds[k + 1]] = along(
                factor.log_jacobian([axis])[:-1], k, self.ndim
            )
        return out

    def chart(self) -> Array:
        charts = [factor.chart()[:-1, :-1] for factor in self.factors]
        return scipy.linalg.block_diag(*[*charts, np.array([[self.scale]])])

    def _shared(self, limits: Limits) -> Limits:
        return dataclasses.replace(limits, factors=self.ndim)

    def constraints(self, limits: Limits) -> Constraints:
        size = self._bounds[-1] + 1
        factor_bounds = [factor.constraints(self._shared(limits)) for factor in self.factors]
        parts = [
            c._replace(normals=c.normals[:, :-1]).placed(start, size)
            for c, start in zip(factor_bounds, self._bounds, strict=False)
        ]
        return Constraints.join([*parts, Constraints.box(size, -1, math.inf, math.inf, 3.0)])

    def moved(self, step: Array, limits: Limits) -> Product:
        steps = zip(self.factors, np.split(step, self._bounds[1:]), strict=False)
        return Product(
            [f.moved(np.append(s, 0), self._shared(limits)) for f, s in steps],
            self.scale * math.exp(step[-1]),
        )

    def scaled(self, factor: float) -> Product:
        return Product(self.factors, self.scale * factor)

    def at_limit(self, limits: Limits) -> bool:
        return any(factor.at_limit(self._shared(limits)) for factor in self.factors)


@dataclasses.dataclass(frozen=True, repr=False, init=False)
class Separable(Family):
    """The product of 1-D families, one per dim, so that correlations multiply too.

    A `Model` takes `factors`, a 1-D `Model` per dim. Their scales are gathered into its own.

    Parameters
    ----------
    *factors : Family
        In the order of the lattice dims.

    Examples
    --------
    >>> import xrlattice as xl
    >>> rows, columns = (xl.Model(xl.ARMA(1, 0), phi={(1,): phi}) for phi in (0.5, 0.8))
    >>> model = xl.Model(xl.Separable(xl.ARMA(1, 0), xl.ARMA(1, 0)), factors=[rows, columns])
    >>> round(model.correlation().sel(lag_y=1, lag_x=1).item(), 9)
    0.4
    """

    factors: tuple[Family, ...]

    def __init__(self, *factors: Family) -> None:
        if not 1 <= len(factors) <= 3 or not all(
            isinstance(f, Family) and f._ndim() in (None, 1) for f in factors
        ):
            raise ValueError(
                f"Separable takes one 1-D family for each of 1 to 3 dims, not {factors}."
            )
        if any(factor._is_intrinsic() for factor in factors):
            raise ValueError(
                "A factor of Separable cannot be intrinsic: not even increments would have a "
                "variance. Use CAR."
            )
        object.__setattr__(self, "factors", factors)

    @classmethod
    def _from_fields(cls, fields: dict[str, Any]) -> Family:
        return cls(*fields["factors"])

    def __repr__(self) -> str:
        return f"Separable({', '.join(map(repr, self.factors))})"

    def _ndim(self) -> int:
        return len(self.factors)

    def _reach(self, ndim: int) -> tuple[int, ...]:
        self._require_ndim(ndim)
        return tuple(factor._reach(1)[0] for factor in self.factors)

    def _names(self, dims: Sequence[str]) -> list[str]:
        self._require_ndim(len(dims))
        pairs = zip(dims, self.factors, strict=True)
        return [
            *(f"{dim}.{name}" for dim, factor in pairs for name in factor._names([dim])[:-1]),
            "scale",
        ]

    def _values(self, ndim: int, keywords: Mapping[str, Any]) -> Array:
        check_keywords(self, keywords, ["factors", "scale"])
        scale = positive_number("scale", keywords.get("scale", 1.0))
        if "factors" not in keywords:
            return self._seed(ndim, 0).scaled(scale).values
        models = list(keywords["factors"])
        if tuple(getattr(model, "family", None) for model in models) != self.factors:
            raise ValueError(
                f"factors= must be one Model of each of the families {self.factors}, in that order."
            )
        return Product([model._on(["x"]) for model in models], scale).values

    def _density(self, ndim: int, values: Array) -> Product:
        self._require_ndim(ndim)
        pieces = np.split(
            values, np.cumsum([len(factor._plain_names(1)) - 1 for factor in self.factors])
        )
        factors = [
            factor._density(1, np.append(piece, 1.0))
            for factor, piece in zip(self.factors, pieces, strict=False)
        ]
        return Product(factors, positive_number("scale", values[-1]))

    def _seed(self, ndim: int, length: float) -> Product:
        return Product([factor._seed(1, length) for factor in self.factors], 1.0)

    def _replacing(self, index: int, factor: Family) -> Separable:
        return Separable(*self.factors[:index], factor, *self.factors[index + 1 :])

    def _nested(self, ndim: int) -> list[Family]:
        return [
            self._replacing(k, smaller)
            for k, factor in enumerate(self.factors)
            for smaller in factor._nested(1)
        ]

    def _starts_from(self, ndim: int) -> list[Family]:
        return [
            self._replacing(k, smaller)
            for k, factor in enumerate(self.factors)
            for smaller in factor._starts_from(1)
        ]

    def _embed(self, family: Family, density: Density) -> Product:
        assert isinstance(family, Separable)
        assert isinstance(density, Product)
        triples = zip(self.factors, family.factors, density.factors, strict=True)
        return Product(
            [
                part if factor == nested else factor._embed(nested, part)
                for factor, nested, part in triples
            ],
            density.scale,
        )

    def _contains(self, candidate: Family, ndim: int) -> bool:
        if not isinstance(candidate, Separable):
            return candidate._plain_names(ndim) == ["scale"] and all(
                f._contains(candidate, 1) for f in self.factors
            )
        return all(
            factor._contains(candidate_factor, 1)
            for factor, candidate_factor in zip(self.factors, candidate.factors, strict=True)
        )

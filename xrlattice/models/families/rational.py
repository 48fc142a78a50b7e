"""The families whose density is scale · B / A^power."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from xrlattice.core.types import Array
from xrlattice.models.families import lags
from xrlattice.models.families.density import Density, Limits
from xrlattice.models.families.family import Family, Fitted, check_keywords, positive_number
from xrlattice.models.families.lags import Order, OrderLike
from xrlattice.models.families.rational_density import POWER_RANGE, RationalDensity
from xrlattice.models.families.stencil import Layout, Stencil, layout_of

# In cells. From a field of this range, real tiles reach their best optimum more often than from a
# fit to their neighbours.
_PLAIN_LENGTH = 2


class Form(NamedTuple):
    """The orders of A and B, the power (None if it is fitted) and the symmetry."""

    p: Order
    q: Order
    power: float | None
    symmetry: str | None


@dataclasses.dataclass(frozen=True, repr=False)
class RationalFamily(Family):
    """A family given by its `Form`; subclasses only name the fields that users set."""

    def __post_init__(self) -> None:
        for name in {"p", "q"} & vars(self).keys():
            object.__setattr__(self, name, lags.as_order(getattr(self, name)))
        lags.check_symmetry(self._form.symmetry)
        self._ndim()

    @property
    def _form(self) -> Form:
        p, q = getattr(self, "p", 0), getattr(self, "q", 0)
        return Form(p, q, getattr(self, "power", 1.0), getattr(self, "symmetry", None))

    def _ndim(self) -> int | None:
        return lags.order_ndim(self._form.p, self._form.q)

    def _has_noise(self) -> bool:
        return not (self._form.p or self._form.q)

    def _layouts(self, ndim: int) -> tuple[Layout, Layout]:
        p, q, _, symmetry = self._form
        return (
            layout_of(lags.groups_of(p, ndim, symmetry), ndim),
            layout_of(lags.groups_of(q, ndim, symmetry), ndim),
        )

    def _reach(self, ndim: int) -> tuple[int, ...]:
        p, q, _, symmetry = self._form
        return lags.reach(
            lags.groups_of(p, ndim, symmetry) + lags.groups_of(q, ndim, symmetry), ndim
        )

    def _names(self, dims: Sequence[str]) -> list[str]:
        a, b = self._layouts(len(dims))
        return [
            *lags.coefficient_names("alpha", a.groups),
            *lags.coefficient_names("beta", b.groups),
            *(["power"] if self._form.power is None else []),
            "scale",
        ]

    def _values(self, ndim: int, keywords: Mapping[str, Any]) -> Array:
        a, b = self._layouts(ndim)
        fixed = self._form.power
        offered = {"alpha": a.groups, "beta": b.groups, "power": hasattr(self, "power"), "scale": 1}
        check_keywords(self, keywords, [name for name, has in offered.items() if has])
        power = keywords.get("power", fixed)
        if power is None:
            raise TypeError(f"{self!r} leaves the power open. Pass power= to the model.")
        if fixed is not None and power != fixed:
            raise ValueError(f"power={power!r} contradicts {self!r}. Leave one of them out.")
        return np.concatenate(
            [
                lags.coefficient_values("alpha", a.groups, keywords.get("alpha", {})),
                lags.coefficient_values("beta", b.groups, keywords.get("beta", {})),
                [positive_number("power", power)] if fixed is None else [],
                [positive_number("scale", keywords.get("scale", 1.0))],
            ]
        )

    def _density(self, ndim: int, values: Array) -> RationalDensity:
        a_layout, b_layout = self._layouts(ndim)
        p, q = len(a_layout.groups), len(b_layout.groups)
        a, b = Stencil(a_layout, -values[:p]), Stencil(b_layout, values[p : p + q])
        a.require_positive("A", "Make the alpha values smaller.")
        b.require_positive("B", "Make the beta values smaller.")
        fixed = self._form.power
        power = _checked_power(values[-2]) if fixed is None else fixed
        return RationalDensity(a, b, power, positive_number("scale", values[-1]), fixed is None)

    def _seed(self, ndim: int, length: float) -> RationalDensity:
        a, b = self._layouts(ndim)
        fixed = self._form.power
        # A(λ) is about A(0) + |λ|² / 2d, whose correlation decays over 1 / sqrt(2d A(0)) cells.
        at_origin = 1 / (1 + 2 * ndim * length**2)
        power = fixed or (2.0 if length else 1.0)
        return RationalDensity(
            Stencil.smooth(a, at_origin), Stencil.smooth(b, 1.0), power, 1.0, fixed is None
        )

    def _nested(self, ndim: int) -> list[Family]:
        form = self._form
        forms = [form._replace(power=1.0)] if form.power is None else []
        if form.q:
            forms.append(form._replace(q=lags.smaller_order(form.q)))
        if form.p:
            forms.append(form._replace(p=lags.smaller_order(form.p)))
        return [family for family in dict.fromkeys(map(_plainest, forms)) if family != self]

    def _starts_from(self, ndim: int) -> list[Family]:
        return [f for f in self._nested(ndim) if isinstance(f, RationalFamily) and f._form.p]

    def _plain_start(self, ndim: int) -> Density | None:
        return self._seed(ndim, _PLAIN_LENGTH)

    def _other_starts(self, ndim: int, fitted: Fitted, limits: Limits) -> Iterator[Density]:
        # A free power and a numerator can stand in for each other, which makes several optima.
        if self._form.power is None and self._form.q:
            yield self._seed(ndim, _PLAIN_LENGTH)

    def _embed(self, family: Family, density: Density) -> RationalDensity:
        assert isinstance(density, RationalDensity)
        a, b = self._layouts(density.ndim)
        fixed = self._form.power
        power = fixed or density.power
        return RationalDensity(
            density.a.regrouped(a), density.b.regrouped(b), power, density.scale, fixed is None
        )

    def _contains(self, candidate: Family, ndim: int) -> bool:
        if (
            not isinstance(candidate, RationalFamily)
            or candidate._is_intrinsic() != self._is_intrinsic()
        ):
            return False
        layouts = candidate._layouts(ndim)
        same_power = self._form.power in (None, candidate._form.power) or not layouts[0].groups
        return same_power and all(map(_spans, self._layouts(ndim), layouts))


def _spans(large: Layout, small: Layout) -> bool:
    """Return whether each group of lags in `small` is a union of groups in `large`."""
    return all(
        set(group) == {lag for part in large.groups if set(part) <= set(group) for lag in part}
        for group in small.groups
    )


def _checked_power(power: Any) -> float:
    if positive_number("power", power) > POWER_RANGE[1]:
        raise ValueError(f"power={power} is too large: the limit is {POWER_RANGE[1]:g}.")
    return float(power)


def _plainest(form: Form) -> Family:
    p, q, power, symmetry = form
    if not p:
        return DC(q, symmetry=symmetry) if q else Noise()
    if power != 1:
        return PowerRSD(p, q, power, symmetry=symmetry)
    return RSD(p, q, symmetry=symmetry) if q else CAR(p, symmetry=symmetry)


@dataclasses.dataclass(frozen=True, repr=False)
class Noise(RationalFamily):
    """White noise: f = scale. As a term of a sum it is the nugget.

    Examples
    --------
    >>> import xrlattice as xl
    >>> xl.CAR(1) + xl.Noise()
    CAR(1) + Noise()
    """


@dataclasses.dataclass(frozen=True, repr=False)
class CAR(RationalFamily):
    """Conditional autoregression: f = scale / A, with A(λ) = 1 − 2 Σ α_u cos(u·λ).

    Parameters
    ----------
    p : int or list of lags
        The number of distance shells, or the lags themselves.
    symmetry : {None, "reflection", "complete"}
        Tie the coefficients of lags that differ in signs, or also in the order of their steps.

    Examples
    --------
    >>> import xrlattice as xl
    >>> xl.CAR([(1, 0), (0, 2)], symmetry="reflection")
    CAR([(1, 0), (0, 2)], symmetry='reflection')
    """

    p: OrderLike
    symmetry: str | None = dataclasses.field(default=None, kw_only=True)


@dataclasses.dataclass(frozen=True, repr=False)
class DC(RationalFamily):
    """Direct correlation: f = scale · B, with B(λ) = 1 + 2 Σ β_u cos(u·λ).

    Parameters
    ----------
    q : int or list of lags
        The number of distance shells, or the lags themselves.
    symmetry : {None, "reflection", "complete"}
        As for `CAR`.

    Examples
    --------
    >>> import xrlattice as xl
    >>> model = xl.Model(xl.DC(1), beta={(1, 0): 0.3})
    >>> round(model.correlation().sel(lag_y=1, lag_x=0).item(), 6)
    0.3
    """

    q: OrderLike
    symmetry: str | None = dataclasses.field(default=None, kw_only=True)


@dataclasses.dataclass(frozen=True, repr=False)
class RSD(RationalFamily):
    """Rational spectral density: f = scale · B / A.

    Parameters
    ----------
    p, q : int or list of lags
        The orders of A and of B.
    symmetry : {None, "reflection", "complete"}
        As for `CAR`.

    Examples
    --------
    >>> import xrlattice as xl
    >>> xl.RSD(2, 2)
    RSD(2, 2)
    """

    p: OrderLike
    q: OrderLike
    symmetry: str | None = dataclasses.field(default=None, kw_only=True)


@dataclasses.dataclass(frozen=True, repr=False)
class PowerRSD(RationalFamily):
    """f = scale · B / A^power: the lattice form of the Matérn model, for smooth fields.

    Parameters
    ----------
    p, q : int or list of lags
        The orders of A and of B.
    power : float, optional
        A fixed power. By default it is fitted.
    symmetry : {None, "reflection", "complete"}
        As for `CAR`.

    Examples
    --------
    >>> import xrlattice as xl
    >>> xl.PowerRSD(1, power=2)
    PowerRSD(1, power=2.0)
    """

    p: OrderLike
    q: OrderLike = 0
    power: float | None = None
    symmetry: str | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.p:
            raise ValueError("PowerRSD needs an order p of 1 or more. For p = 0 use DC(q).")
        if self.power is not None:
            object.__setattr__(self, "power", _checked_power(self.power))


@dataclasses.dataclass(frozen=True, repr=False)
class SAR(RationalFamily):
    """Symmetric simultaneous autoregression: A applied to the field is white, so f = scale / A².

    Parameters
    ----------
    p : int or list of lags
        The number of distance shells, or the lags themselves.
    symmetry : {None, "reflection", "complete"}
        As for `CAR`.

    Examples
    --------
    >>> import xrlattice as xl
    >>> xl.Model(xl.SAR(1), alpha={(1, 0): 0.25}).spectrum((8, 8)).max().item()
    4.0
    """

    p: OrderLike
    symmetry: str | None = dataclasses.field(default=None, kw_only=True)
    power: ClassVar[float] = 2.0

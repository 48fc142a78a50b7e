"""Unilateral ARMA models: f = scale · |Q|² / |P|²."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.types import Array, Axes
from xrlattice.models.families import lags
from xrlattice.models.families.density import Constraints, Density, Limits, Peak
from xrlattice.models.families.family import Family, check_keywords, positive_number
from xrlattice.models.families.lags import Groups, OrderLike
from xrlattice.models.families.stencil import Stencil, layout_of

# One step may take a polynomial's modulus down to this share, as the bound is only linearised.
_SHRINK = 0.3


class _Polynomial:
    """The polynomial 1 + Σ c_u exp(iu·λ), over lags that all lie in one half-space."""

    def __init__(self, groups: Groups, ndim: int, coefficients: Array) -> None:
        self.groups, self.ndim, self.coefficients = groups, ndim, coefficients
        self.lags = np.array([group[0] for group in groups], int).reshape(-1, ndim)

    def waves(self, axes: Axes) -> Array:
        out = np.empty((len(self.lags), *map(len, axes)), complex)
        for wave, lag in zip(out, self.lags, strict=True):
            wave[...] = functools.reduce(
                np.multiply.outer,
                [np.exp(1j * u * axis) for u, axis in zip(lag, axes, strict=True)],
            )
        return out

    def __call__(self, axes: Axes) -> Array:
        return 1 + np.tensordot(self.coefficients, self.waves(axes), 1)

    @cached_property
    def square(self) -> Stencil:
        """The stencil that is the polynomial's squared modulus, divided by its mean."""
        points = np.vstack([np.zeros((1, self.ndim), int), self.lags])
        weights = np.append(1, self.coefficients)
        sums: dict[lags.Lag, float] = {}
        for i, j in zip(*np.triu_indices(len(points), 1), strict=True):
            lag = lags.forward(tuple((points[i] - points[j]).tolist()))
            sums[lag] = sums.get(lag, 0.0) + weights[i] * weights[j] / (weights @ weights)
        return Stencil(
            layout_of(tuple((lag,) for lag in sums), self.ndim), np.array(list(sums.values()))
        )

    def is_one_sided(self) -> bool:
        """Return whether the polynomial winds round 0 along no dim.

        It must have no zero on the unit torus.
        """
        for steps in self.lags.T:
            low = min(steps.min(initial=0), 0)
            series = np.bincount(np.append(steps, 0) - low, np.append(self.coefficients, 1))
            if np.count_nonzero(np.abs(np.roots(series[::-1])) <= 1) != -low:
                return False
        return True

    def require_stable(self, name: str, condition: str, symbol: str) -> None:
        remedy = f"Make the {symbol} values smaller."
        if self.square.lowest < 1e-14:
            self.square.require_positive(
                f"|{name}|², whose zero means that the model is not {condition},",
                remedy,
                least=1e-14,
            )
        if not self.is_one_sided():
            raise ValueError(
                f"The model is not {condition}: {name}(z) has a root inside the unit circle. "
                f"{remedy}"
            )

    def constraints(self, floor: float) -> Constraints:
        """Return bounds that keep the modulus clear of zero, at its minima and on a coarse grid."""
        if not self.groups:
            return Constraints(np.zeros((0, 0)), np.zeros(0), np.zeros(0, bool))
        waves = np.exp(
            1j
            * np.vstack([self.square.layout.guard_points, self.square.minima.points])
            @ self.lags.T
        )
        values = 1 + waves @ self.coefficients
        modulus = np.abs(values)
        least = math.sqrt(floor * (1 + self.coefficients @ self.coefficients))
        box = np.vstack([np.eye(len(self.lags)), -np.eye(len(self.lags))])
        return Constraints(
            np.vstack([(waves * (values.conj() / modulus)[:, None]).real, box]),
            np.append(
                np.clip(modulus - 1.1 * least, 0, (1 - _SHRINK) * modulus), np.full(len(box), 0.5)
            ),
            np.append(modulus < 1.12 * least, np.zeros(len(box), bool)),
        )

    def moved(self, step: Array, floor: float) -> _Polynomial:
        for _ in range(30):
            moved = _Polynomial(self.groups, self.ndim, self.coefficients + step)
            if moved.square.lowest >= min(floor, self.square.lowest) and moved.is_one_sided():
                return moved
            step = step / 2
        return self


@dataclasses.dataclass(frozen=True, eq=False)
class ArmaDensity(Density):
    """The density scale · |Q|² / |P|² of an ARMA model.

    Its local coordinates are the coefficients of P, those of Q, and log scale.
    """

    p: _Polynomial
    q: _Polynomial
    scale: float

    @property
    def ndim(self) -> int:  # type: ignore[override]
        return self.p.ndim

    @property
    def values(self) -> Array:
        return np.concatenate([0.0 - self.p.coefficients, self.q.coefficients, [self.scale]])

    def __call__(self, axes: Axes) -> Array:
        return self.scale * np.abs(self.q(axes)) ** 2 / self.denominator(axes)

    def denominator(self, axes: Axes) -> Array:
        return np.abs(self.p(axes)) ** 2

    def peaks(self) -> list[Peak]:
        return self.p.square.dips()

    def log_jacobian(self, axes: Axes) -> Array:
        of_p, of_q = (2 * (part.waves(axes) / part(axes)).real for part in (self.p, self.q))
        return np.concatenate([-of_p, of_q, np.ones((1, *map(len, axes)))])

    def chart(self) -> Array:
        return np.diag([*[-1.0] * len(self.p.lags), *[1.0] * len(self.q.lags), self.scale])

    def constraints(self, limits: Limits) -> Constraints:
        size = len(self.values)
        return Constraints.join(
            [
                self.p.constraints(limits.denominator_floor(1)[0]).placed(0, size),
                self.q.constraints(limits.numerator_floor_at_origin).placed(len(self.p.lags), size),
                Constraints.box(size, -1, math.inf, math.inf, 3.0),
            ]
        )

    def moved(self, step: Array, limits: Limits) -> ArmaDensity:
        count = len(self.p.lags)
        p = self.p.moved(step[:count], limits.denominator_floor(1)[0])
        return ArmaDensity(
            p,
            self.q.moved(step[count:-1], limits.numerator_floor_at_origin),
            self.scale * math.exp(step[-1]),
        )

    def scaled(self, factor: float) -> ArmaDensity:
        return dataclasses.replace(self, scale=self.scale * factor)

    def at_limit(self, limits: Limits) -> bool:
        return self.p.square.lowest < 1.26 * limits.denominator_floor(1)[0]


@dataclasses.dataclass(frozen=True, repr=False)
class ARMA(Family):
    """Unilateral ARMA: x(t) = Σ φ_u x(t − u) + ε(t) + Σ θ_u ε(t − u), where ε has variance `scale`.

    Cells are ordered row by row, so the first non-zero step of each lag is positive. A model must
    be stationary and invertible.

    Parameters
    ----------
    p, q : int or list of lags
        The autoregressive and the moving-average order.

    Examples
    --------
    >>> import xrlattice as xl
    >>> xl.Model(xl.ARMA(1, 0), phi={(1,): 0.5}).correlation(2).values.round(9)
    array([0.25, 0.5 , 1.  , 0.5 , 0.25])
    """

    p: OrderLike
    q: OrderLike

    def __post_init__(self) -> None:
        for name in ("p", "q"):
            order = getattr(self, name)
            object.__setattr__(self, name, lags.as_order(order))
            for lag in map(lags.as_lag, order if isinstance(getattr(self, name), tuple) else ()):
                if lag != lags.forward(lag):
                    raise ValueError(
                        f"The lag {lag} points to a later cell. In an ARMA the first non-zero step "
                        "of a lag is positive."
                    )
        self._ndim()

    def _ndim(self) -> int | None:
        return lags.order_ndim(self.p, self.q)

    def _groups(self, ndim: int) -> list[Groups]:
        return [lags.groups_of(order, ndim, None) for order in (self.p, self.q)]

    def _reach(self, ndim: int) -> tuple[int, ...]:
        p, q = self._groups(ndim)
        return lags.reach(p + q, ndim)

    def _names(self, dims: Sequence[str]) -> list[str]:
        p, q = self._groups(len(dims))
        return [*lags.coefficient_names("phi", p), *lags.coefficient_names("theta", q), "scale"]

    def _values(self, ndim: int, keywords: Mapping[str, Any]) -> Array:
        check_keywords(self, keywords, ["phi", "theta", "scale"])
        given = zip(("phi", "theta"), self._groups(ndim), strict=True)
        parts = [
            lags.coefficient_values(name, groups, keywords.get(name, {}), signed=True)
            for name, groups in given
        ]
        return np.concatenate([*parts, [positive_number("scale", keywords.get("scale", 1.0))]])

    def _density(self, ndim: int, values: Array) -> ArmaDensity:
        p_groups, q_groups = self._groups(ndim)
        p = _Polynomial(p_groups, ndim, -values[: len(p_groups)])
        q = _Polynomial(q_groups, ndim, values[len(p_groups) : -1])
        p.require_stable("P", "stationary", "phi")
        q.require_stable("Q", "invertible", "theta")
        return ArmaDensity(p, q, positive_number("scale", values[-1]))

    def _seed(self, ndim: int, length: float) -> ArmaDensity:
        p, q = self._groups(ndim)
        nearest = min(len(p), ndim)
        phi = [length / (1 + length) / max(nearest, 1)] * nearest
        return self._density(ndim, np.array([*phi, *[0.0] * (len(p) + len(q) - nearest), 1.0]))

    def _nested(self, ndim: int) -> list[Family]:
        p, q = lags.as_order(self.p), lags.as_order(self.q)
        return [
            *([ARMA(p, lags.smaller_order(q))] if q else []),
            *([ARMA(lags.smaller_order(p), q)] if p else []),
        ]

    def _embed(self, family: Family, density: Density) -> ArmaDensity:
        ndim = density.ndim
        known = dict(zip(family._plain_names(ndim), density.values, strict=True))
        return self._density(ndim, np.array([known.get(n, 0.0) for n in self._plain_names(ndim)]))

    def _contains(self, candidate: Family, ndim: int) -> bool:
        names = set(candidate._plain_names(ndim))
        comparable = isinstance(candidate, ARMA) or names == {"scale"}
        return comparable and names <= set(self._plain_names(ndim))

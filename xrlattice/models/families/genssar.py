"""Shitan and Peiris's generalised separable autoregression."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from xrlattice.core.types import Array, Axes
from xrlattice.models.families import lags
from xrlattice.models.families.arma import ARMA
from xrlattice.models.families.density import Constraints, Density, Limits, Peak
from xrlattice.models.families.family import Family, check_keywords, positive_number
from xrlattice.models.families.rational import CAR
from xrlattice.models.families.rational_density import POWER_RANGE
from xrlattice.models.families.separable import Separable, along, axis_peak


@dataclasses.dataclass(frozen=True, eq=False)
class _Density(Density):
    """The density of a `GENSSAR` model.

    Its local coordinates are artanh φ along each dim, δ and log scale.
    """

    phi: Array
    delta: float
    scale: float

    @property
    def ndim(self) -> int:  # type: ignore[override]
        return len(self.phi)

    @property
    def values(self) -> Array:
        return np.append(self.phi, [self.delta, self.scale])

    def _factors(self, axes: Axes) -> list[Array]:
        """Return 1 − 2φ cos λ + φ² for each dim, in a form that is accurate near its minimum."""
        return [
            along(
                (1 - abs(phi)) ** 2 + 4 * abs(phi) * (np.cos if phi < 0 else np.sin)(axis / 2) ** 2,
                k,
                self.ndim,
            )
            for k, (phi, axis) in enumerate(zip(self.phi, axes, strict=True))
        ]

    def denominator(self, axes: Axes) -> Array:
        return np.asarray(math.prod(factor**self.delta for factor in self._factors(axes)))

    def __call__(self, axes: Axes) -> Array:
        return self.scale / self.denominator(axes)

    def peaks(self) -> list[Peak]:
        return [
            axis_peak(np.pi * (phi < 0), 1 - abs(phi), k, self.ndim)
            for k, phi in enumerate(self.phi)
            if abs(phi) > 0.5
        ]

    def log_jacobian(self, axes: Axes) -> Array:
        out, factors = np.ones((self.ndim + 2, *map(len, axes))), self._factors(axes)
        for k, (phi, axis) in enumerate(zip(self.phi, axes, strict=True)):
            out[k] = (
                2 * self.delta * (1 - phi**2) * along(np.cos(axis) - phi, k, self.ndim) / factors[k]
            )
        out[-2] = -sum(map(np.log, factors))
        return out

    def chart(self) -> Array:
        return np.diag([*(1 - self.phi**2), 1.0, self.scale])

    def _reach(self, limits: Limits, delta: float) -> float:
        """Return the largest value of artanh φ that the limits allow at this δ."""
        return math.atanh(1 - math.sqrt(limits.denominator_floor(delta * self.ndim)[0]))

    def constraints(self, limits: Limits) -> Constraints:
        size, most, (low, high) = self.ndim + 2, self._reach(limits, self.delta), POWER_RANGE
        on_phi = [
            Constraints.box(size, k, most + z, most - z, 1.0)
            for k, z in enumerate(np.arctanh(self.phi))
        ]
        on_delta = Constraints.box(size, -2, self.delta - low, high - self.delta, 0.5)
        return Constraints.join(
            [*on_phi, on_delta, Constraints.box(size, -1, math.inf, math.inf, 3.0)]
        )

    def moved(self, step: Array, limits: Limits) -> _Density:
        delta = float(np.clip(self.delta + step[-2], *POWER_RANGE))
        most = self._reach(limits, delta)
        phi = np.tanh(np.clip(np.arctanh(self.phi) + step[:-2], -most, most))
        return _Density(phi, delta, self.scale * math.exp(step[-1]))

    def scaled(self, factor: float) -> _Density:
        return dataclasses.replace(self, scale=self.scale * factor)

    def at_limit(self, limits: Limits) -> bool:
        return bool(np.arctanh(np.abs(self.phi)).max() > self._reach(limits, self.delta) - 1e-6)


@dataclasses.dataclass(frozen=True, repr=False)
class GENSSAR(Family):
    """Generalised separable autoregression: f = scale · Π (1 − 2 φ_k cos λ_k + φ_k²)^(−δ).

    A `Model` takes `phi`, one value per dim, and `delta`. At δ = 1, the default, it is
    AR(1) × AR(1).

    Examples
    --------
    >>> import xrlattice as xl
    >>> model = xl.Model(xl.GENSSAR(), phi=(0.9, 0.9), delta=1.8)
    >>> round(model.correlation().sel(lag_y=0, lag_x=1).item(), 3)
    0.992
    """

    def _reach(self, ndim: int) -> tuple[int, ...]:
        return (1,) * ndim

    def _names(self, dims: Sequence[str]) -> list[str]:
        return [
            *lags.coefficient_names("phi", lags.groups_of(1, len(dims), None)),
            "delta",
            "scale",
        ]

    def _values(self, ndim: int, keywords: Mapping[str, Any]) -> Array:
        check_keywords(self, keywords, ["phi", "delta", "scale"])
        phi, groups = keywords.get("phi", {}), lags.groups_of(1, ndim, None)
        if not isinstance(phi, Mapping):
            if np.size(phi) not in (1, ndim):
                raise ValueError(f"phi={phi!r} needs one value for each of the {ndim} dims.")
            phi = dict(
                zip(
                    (group[0] for group in groups), np.broadcast_to(phi, ndim).tolist(), strict=True
                )
            )
        return np.append(
            lags.coefficient_values("phi", groups, phi),
            [positive_number(name, keywords.get(name, 1.0)) for name in ("delta", "scale")],
        )

    def _density(self, ndim: int, values: Array) -> Density:
        if np.abs(values[:-2]).max() >= 1:
            raise ValueError(
                f"phi={values[:-2].tolist()} is not stationary: each value must lie between −1 and "
                "1."
            )
        if positive_number("delta", values[-2]) > POWER_RANGE[1]:
            raise ValueError(f"delta={values[-2]} is too large: the limit is {POWER_RANGE[1]:g}.")
        return _Density(values[:-2], values[-2], positive_number("scale", values[-1]))

    def _seed(self, ndim: int, length: float) -> Density:
        return _Density(np.full(ndim, length / (1 + length)), 1.0, 1.0)

    def _nested(self, ndim: int) -> list[Family]:
        return [Separable(*[ARMA(1, 0)] * ndim)]

    def _embed(self, family: Family, density: Density) -> Density:
        return _Density(density.values[:-1], 1.0, density.values[-1])

    def _contains(self, candidate: Family, ndim: int) -> bool:
        return super()._contains(candidate, ndim) or Separable(*[CAR(1)] * ndim)._contains(
            candidate, ndim
        )

"""The density scale · B / A^power, which the CAR, DC, RSD and power families share."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import scipy

from xrlattice.core.types import Array, Axes
from xrlattice.models.families.density import Constraints, Density, Limits, Peak
from xrlattice.models.families.stencil import Stencil

# Below this range the field is white noise, and above it f spans more decades than float64.
POWER_RANGE = (0.05, 8.0)
# These bound one step in the power and in log scale. A longer one would leave any quadratic model.
MAX_STEPS = (1.0, 3.0)
# So many frequencies tell how far B can be traded for the other parameters.
_ALIASING_FREQUENCIES = 1024


@dataclasses.dataclass(frozen=True, eq=False)
class RationalDensity(Density):
    """The density scale · B / A^power, for stencils A and B.

    Its local coordinates are those of A, those of B, the power if it is free, and log scale.
    """

    a: Stencil
    b: Stencil
    power: float
    scale: float
    free_power: bool

    @property
    def ndim(self) -> int:  # type: ignore[override]
        return self.a.layout.ndim

    @property
    def _size(self) -> int:
        return self.a.free + self.b.size + self.free_power + 1

    @property
    def values(self) -> Array:
        power = [self.power] if self.free_power else []
        return np.concatenate([0.0 - self.a.coefficients, self.b.coefficients, power, [self.scale]])

    @property
    def nugget(self) -> float:
        return 0.0 if self.a.size or self.b.size else self.scale

    def __call__(self, axes: Axes) -> Array:
        f = self.a(axes)
        if self.power != 1:
            np.power(f, self.power, out=f)
        np.divide(self.scale, f, out=f)
        if self.b.size:
            f *= self.b(axes)
        return f

    def peaks(self) -> list[Peak]:
        return self.a.dips()

    def denominator(self, axes: Axes) -> Array:
        return self.a(axes) ** self.power

    def log_jacobian(self, axes: Axes) -> Array:
        out = np.empty((self._size, *map(len, axes)))
        p, q = self.a.free, self.b.size
        a = self.a(axes)
        if p:
            np.multiply(self.a.jacobian(axes), -self.power / a, out=out[:p])
        if q:
            np.multiply(self.b.jacobian(axes), 1 / self.b(axes), out=out[p : p + q])
        if self.free_power:
            out[-2] = -np.log(a)
        out[-1] = 1
        return out

    def chart(self) -> Array:
        last = np.diag([1.0] * self.free_power + [self.scale])
        return scipy.linalg.block_diag(*[-self.a.chart, self.b.chart, last])

    def constraints(self, limits: Limits) -> Constraints:
        size = self._size
        floor, floor_slope = limits.denominator_floor(self.power)
        on_a = self.a.constraints(floor).placed(0, size)
        on_b = self.b.constraints(limits.numerator_floor, limits.numerator_floor_at_origin)
        parts = [on_a, on_b.placed(self.a.free, size)]
        if self.free_power:
            on_a.normals[on_a.slack < 10 * floor, -2] = -floor_slope
            low, high = POWER_RANGE
            parts.append(
                Constraints.box(size, -2, self.power - low, high - self.power, MAX_STEPS[0])
            )
        return Constraints.join(
            [*parts, Constraints.box(size, -1, math.inf, math.inf, MAX_STEPS[1])]
        )

    def moved(self, step: Array, limits: Limits) -> RationalDensity:
        p, q = self.a.free, self.b.size
        power = self.power
        if self.free_power:
            power = min(max(power + step[-2], POWER_RANGE[0]), POWER_RANGE[1])
        return type(self)(
            self.a.moved(step[:p], limits.denominator_floor(power)[0]),
            self.b.moved(step[p : p + q], limits.numerator_floor, limits.numerator_floor_at_origin),
            power,
            self.scale * math.exp(step[-1]),
            self.free_power,
        )

    def scaled(self, factor: float) -> RationalDensity:
        return dataclasses.replace(self, scale=self.scale * factor)

    def aliasing(self, cells: int) -> Array:
        """Return the distances to the twin without B. A B like A only cancels a power of A."""
        p, q = self.a.free, self.b.size
        if not (self.free_power and q):
            return super().aliasing(cells)
        side = round(_ALIASING_FREQUENCIES ** (1 / self.ndim))
        axes = [2 * np.pi * ((np.arange(side) + 0.5) / side - 0.5)] * self.ndim
        others = np.delete(np.arange(self._size), np.s_[p : p + q])
        design, log_b = (
            self.log_jacobian(axes)[others].reshape(len(others), -1).T,
            np.log(self.b(axes)).ravel(),
        )
        step = np.linalg.lstsq(design, log_b)[0]
        lost = cells / 2 * np.mean((log_b - design @ step) ** 2)
        distances = np.abs(self.chart()[:, others] @ step)
        distances[self.a.size : self.a.size + q] = np.abs(self.b.coefficients)
        # The twin fades once it loses more deviance than chance would one time in a hundred.
        return np.asarray(distances * min(scipy.special.chdtri(q, 0.01) / (lost + 1e-12), 1) ** 2)

    def at_limit(self, limits: Limits) -> bool:
        return self.a.lowest < 1.01 * limits.denominator_floor(self.power)[0]

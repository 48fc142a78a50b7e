"""Intrinsic autoregressions: a CAR whose stencil is exactly zero at frequency 0."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.types import Array
from xrlattice.models.families.density import Constraints, Density, Limits, Peak
from xrlattice.models.families.family import Family, positive_number
from xrlattice.models.families.lags import OrderLike
from xrlattice.models.families.rational import RationalFamily
from xrlattice.models.families.rational_density import RationalDensity
from xrlattice.models.families.stencil import Layout, Stencil

# One step may take the stencil down to this share, as the bound is only linearised.
_SHRINK = 0.1


class _Pinned(Stencil):
    """A stencil that is 0 at the origin. Floors bound its ratio to the plainest such one."""

    def __init__(self, layout: Layout, coefficients: Array) -> None:
        super().__init__(
            layout, coefficients / -(layout.corner_basis[0] @ coefficients), pinned=True
        )

    @cached_property
    def _probes(self) -> tuple[Array, Array]:
        """The basis and the plainest stencil, evaluated wherever the ratio to that may be least."""
        layout = self.layout
        curvature = np.linalg.eigh(self._curvature(np.zeros((1, layout.ndim)))[0])[1].T
        directions = np.array(
            [*itertools.product((-2, -1, 0, 1, 2), repeat=layout.ndim), *curvature]
        )
        points = np.vstack([1e-4 * directions, layout.guard_points, self.minima.points])
        points = points[np.abs(points).max(axis=1) > 1e-6]
        basis = 4 * np.sin(points @ layout.lags.T / 2) ** 2 @ layout.members
        return basis, 2 * (np.sin(points / 2) ** 2).mean(axis=1)

    def _ratios(self, coefficients: Array) -> Array:
        basis, plain = self._probes
        return -basis @ coefficients / plain

    @property
    def lowest(self) -> float:
        return float(self._ratios(self.coefficients).min())

    def dips(self) -> list[Peak]:
        zero = np.zeros(self.layout.ndim)
        return [Peak(zero, zero), *super().dips()]

    def require_positive(self, name: str, remedy: str, least: float = 1e-7) -> None:
        if not self.lowest > least:
            raise ValueError(
                f"The stencil {name} must be positive at every frequency but λ = 0, and rise from "
                "there like |λ|² in every direction, but its least ratio to |λ|² is "
                f"{self.lowest:.3g}. {remedy}"
            )

    def constraints(self, floor: float, origin_floor: float = 0.0) -> Constraints:
        basis, plain = self._probes
        ratios = self._ratios(self.coefficients)
        box = np.vstack([np.eye(self.free), -np.eye(self.free)])
        return Constraints(
            np.vstack([-(basis / plain[:, None]) @ self.chart, box]),
            np.append(
                np.clip(ratios - 10 * floor, 0, (1 - _SHRINK) * np.abs(ratios)),
                np.full(len(box), 0.5),
            ),
            np.append(ratios < 10.1 * floor, np.zeros(len(box), bool)),
        )

    def moved(self, step: Array, floor: float, origin_floor: float = 0.0) -> Stencil:
        change = self.chart @ step
        for _ in range(30):
            moved = _Pinned(self.layout, self.coefficients + change)
            if moved.lowest >= min(max(5 * floor, 2e-7), self.lowest):
                return moved
            change /= 2
        return self


@dataclasses.dataclass(frozen=True, eq=False)
class _IntrinsicDensity(RationalDensity):
    @property
    def intrinsic(self) -> bool:
        return True

    def at_limit(self, limits: Limits) -> bool:
        return True


@dataclasses.dataclass(frozen=True, repr=False)
class Intrinsic(RationalFamily):
    """Intrinsic autoregression: f = scale / A, with the α summing to 1/2 so that A(0) = 0.

    The field has no mean and no variance; its increments do. It is fitted on contrasts.

    Parameters
    ----------
    p : int or list of lags
        The number of distance shells, or the lags themselves.
    symmetry : {None, "reflection", "complete"}
        As for `CAR`.

    Examples
    --------
    >>> import xrlattice as xl
    >>> model = xl.Model(xl.Intrinsic(1), alpha={(1, 0): 0.25, (0, 1): 0.25})
    >>> round(model.semivariogram().sel(lag_y=1, lag_x=0).item(), 9)
    1.0
    """

    p: OrderLike
    symmetry: str | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.p:
            raise ValueError("Intrinsic needs an order p of 1 or more.")

    def _is_intrinsic(self) -> bool:
        return True

    def _of(self, stencil: Stencil, scale: float) -> RationalDensity:
        return _IntrinsicDensity(
            _Pinned(stencil.layout, stencil.coefficients),
            Stencil.smooth(self._layouts(stencil.layout.ndim)[1], 1),
            1.0,
            scale,
            False,
        )

    def _values(self, ndim: int, keywords: Mapping[str, Any]) -> Array:
        values = super()._values(ndim, keywords)
        return (
            values
            if "alpha" in keywords
            else np.append(self._seed(ndim, 0).values[:-1], values[-1])
        )

    def _density(self, ndim: int, values: Array) -> RationalDensity:
        layout = self._layouts(ndim)[0]
        total = layout.corner_basis[0] @ values[:-1] / 2
        if abs(total - 0.5) > 1e-9:
            raise ValueError(
                f"The alpha values sum to {total:.10g} over half of the lags. An intrinsic model "
                "needs exactly 0.5, so that A is 0 at the frequency 0. Rescale them, or use CAR."
            )
        density = self._of(Stencil(layout, -values[:-1]), positive_number("scale", values[-1]))
        density.a.require_positive("A", "Give the nearest lags along every dim more weight.")
        return density

    def _seed(self, ndim: int, length: float) -> RationalDensity:
        layout = self._layouts(ndim)[0]
        density = self._of(Stencil.smooth(layout, 0), 1.0)
        if not density.a.lowest > 0:
            density = self._of(Stencil(layout, -np.ones(len(layout.groups))), 1.0)
            density.a.require_positive("A", "List lags that link all the cells.")
        return density

    def _nested(self, ndim: int) -> list[Family]:
        order = self._form.p
        return (
            [Intrinsic(order - 1, symmetry=self.symmetry)]
            if isinstance(order, int) and order > 1
            else []
        )

    def _embed(self, family: Family, density: Density) -> RationalDensity:
        assert isinstance(density, RationalDensity)
        return self._of(density.a.regrouped(self._layouts(density.ndim)[0]), density.scale)

"""Symmetric stencils 1 + 2 Σ c_u cos(u·λ): accurate values near zero, and their minima."""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.compiled.stencil_limits import (
    LINE_STEPS,
    MAX_CHANGE,
    NEWTON_STEPS,
    PEAKED_BELOW,
    SHRINK,
)
from xrlattice.core.types import Array, Axes
from xrlattice.models.families.density import Constraints, Peak
from xrlattice.models.families.lags import Groups, reach

# Only the lowest minima can bind or make a peak, and a flat stencil has countless.
MAX_MINIMA = 12
# Tables of axes up to this long are cached, which saves 5% to 10% of a fit.
_REMEMBERED = 1024


def contract(tensors: Array, tables: list[Array]) -> Array:
    """Multiply each trailing axis of `tensors` by its (coefficient × frequency) table."""
    lead = tensors.shape[: tensors.ndim - len(tables)]
    out, rows = tensors, math.prod(lead)
    for table in tables[:-1]:
        out = table.T @ out.reshape(rows, len(table), -1)
        rows *= table.shape[1]
    out = out.reshape(rows, -1) @ tables[-1]
    return out.reshape(*lead, *(table.shape[1] for table in tables))


def _table(frequencies: bytes, steps: tuple[int, ...], at_pi: bool) -> Array:
    axis = np.frombuffer(frequencies)
    angle = np.outer(steps, axis - np.copysign(np.pi, axis) if at_pi else axis)
    return np.concatenate([np.ones((1, len(axis))), -2 * np.sin(angle / 2) ** 2, np.sin(angle)])


# A fit evaluates its stencils on the same few axes again and again.
_remembered_table = functools.lru_cache(maxsize=256)(_table)


class Layout:
    """The tables that depend only on a stencil's lags, shared by all stencils with those lags."""

    def __init__(self, groups: Groups, ndim: int) -> None:
        self.groups, self.ndim = groups, ndim
        self.lags = np.array([lag for group in groups for lag in group], int).reshape(-1, ndim)
        self.members = np.repeat(np.eye(len(groups)), [len(group) for group in groups], axis=0)
        self.steps = [tuple(np.setdiff1d(np.abs(column), [0]).tolist()) for column in self.lags.T]
        self.corners = np.array(list(itertools.product((0, 1), repeat=ndim)))
        self.corner_signs = 1.0 - 2 * (self.corners @ self.lags.T % 2)
        self.corner_basis = 2 * self.corner_signs @ self.members
        self.tensors = self._tensors()
        reaches = reach(groups, ndim)
        self.search_axes = [
            _uniform((32 if ndim < 3 and max(reaches) < 8 else 16) * r) for r in reaches
        ]
        self.search_tables = self.tables(self.search_axes, self.corners[0])
        self.spacing = np.array([2 * np.pi / len(axis) for axis in self.search_axes])
        self.guard_shape = [min(4 * r + 4, round(500 ** (1 / ndim))) for r in reaches]
        guards = list(map(_uniform, self.guard_shape))
        guards[0] = guards[0][guards[0] <= np.pi]
        self.guard_points = np.stack(np.meshgrid(*guards, indexing="ij"), -1).reshape(-1, ndim)
        self.guard_basis = self.basis(self.guard_points)

    def _tensors(self) -> Array:
        """Expand cos(u·δ) − 1 for each lag in products of one wave along each dim.

        The waves are 1, cos(jδ) − 1 and sin(jδ). The result has a flat row of coefficients per lag.
        """
        tensors = np.zeros((len(self.lags), *(1 + 2 * len(steps) for steps in self.steps)))
        for tensor, lag in zip(tensors, self.lags, strict=True):
            factors = [
                np.concatenate([[1], steps == abs(u), 1j * np.sign(u) * (steps == abs(u))])
                for steps, u in zip(map(np.array, self.steps), lag, strict=True)
            ]
            tensor[...] = functools.reduce(np.multiply.outer, factors).real
            tensor.flat[0] = 0
        return tensors.reshape(len(self.lags), math.prod(tensors.shape[1:]))

    @property
    def tensor_shape(self) -> tuple[int, ...]:
        return tuple(1 + 2 * len(steps) for steps in self.steps)

    def tables(self, axes: Axes, corner: Array) -> list[Array]:
        """Return for each dim the waves that `tensors` multiply, at offsets from a corner."""
        return [
            (_remembered_table if len(axis) <= _REMEMBERED else _table)(
                np.asarray(axis, float).tobytes(), steps, bool(at_pi)
            )
            for axis, steps, at_pi in zip(axes, self.steps, corner, strict=True)
        ]

    def basis(self, points: Array) -> Array:
        """Return 2 Σ cos(u·λ) over each group of lags, at each point."""
        return 2 * np.cos(points @ self.lags.T) @ self.members


def _uniform(count: int) -> Array:
    count = max(count, 1)
    return 2 * np.pi * np.arange(count) / count


layout_of = functools.lru_cache(maxsize=256)(Layout)


class Minima(NamedTuple):
    """The frequencies and the values of a stencil's local minima, lowest first."""

    points: Array
    values: Array


class Stencil:
    """The cosine polynomial 1 + 2 Σ c_u cos(u·λ), with one coefficient per group of lags.

    It is evaluated as its value at the lowest corner of the frequency cube, summed exactly, plus
    terms that vanish there. That keeps its relative accuracy however close to zero it comes. For
    the same reason only one local coordinate changes the value at that corner. A `pinned`
    stencil is 0 at the origin, and lacks that coordinate.
    """

    def __init__(self, layout: Layout, coefficients: Array, *, pinned: bool = False) -> None:
        self.layout, self.coefficients, self._pinned = layout, coefficients, pinned
        self.size, self.free = len(coefficients), len(coefficients) - pinned
        self._per_lag = 2 * layout.members @ coefficients
        self._corner = (
            0 if pinned else int(np.argmin(np.round(layout.corner_basis @ coefficients, 14)))
        )
        signed = self._per_lag * layout.corner_signs[self._corner]
        self.corner_value = 0.0 if pinned else math.fsum([1.0, *signed])
        self._tensor = signed @ layout.tensors
        self._tensor[0] = self.corner_value

    def _tables(self, axes: Axes) -> list[Array]:
        return self.layout.tables(axes, self.layout.corners[self._corner])

    def __call__(self, axes: Axes) -> Array:
        return contract(self._tensor.reshape(self.layout.tensor_shape), self._tables(axes))

    @cached_property
    def chart(self) -> Array:
        """The change of each coefficient (rows) along each local coordinate (columns)."""
        chart = np.eye(self.size)
        at_corner = self.layout.corner_basis[self._corner]
        if at_corner.any():
            pivot = np.argmax(at_corner != 0)
            chart[pivot] = -at_corner / at_corner[pivot]
            chart[pivot, pivot] = 1
            if self._pinned:
                return np.delete(chart, pivot, axis=1)
        return chart

    def jacobian(self, axes: Axes) -> Array:
        layout = self.layout
        signed = 2 * (layout.members @ self.chart).T * layout.corner_signs[self._corner]
        tensors = signed @ layout.tensors
        tensors[:, 0] = signed.sum(axis=1)
        return contract(tensors.reshape(self.free, *layout.tensor_shape), self._tables(axes))

    def at(self, points: Array) -> Array:
        """Return the values at scattered frequencies, which are given along the last axis."""
        layout = self.layout
        angle = (points - np.pi * layout.corners[self._corner]) @ layout.lags.T
        signed = self._per_lag * layout.corner_signs[self._corner]
        return self.corner_value - 2 * np.sin(angle / 2) ** 2 @ signed

    def _curvature(self, points: Array) -> Array:
        lags = self.layout.lags
        return -(lags.T * (np.cos(points @ lags.T) * self._per_lag)[:, None, :]) @ lags

    @cached_property
    def minima(self) -> Minima:
        layout = self.layout
        tensor = (self._per_lag @ layout.tensors).reshape(layout.tensor_shape)
        grid = contract(tensor, layout.search_tables)
        lowest = np.ones(grid.shape, bool)
        for axis, size in enumerate(grid.shape):
            index = np.arange(size)
            lowest &= (grid <= grid.take(index - 1, axis)) & (
                grid <= grid.take(index - size + 1, axis)
            )
        lowest[len(grid) // 2 + 1 :] = False
        cells = np.argwhere(lowest)[np.argsort(grid[lowest], kind="stable")[:MAX_MINIMA]]
        points = cells * layout.spacing
        # Between grid points the stencil can fall by 2% of its weights per dim, which matters only
        # near 0.
        near = (
            1 + self._per_lag.sum() + grid[*cells.T]
            < 0.1 * layout.ndim * np.abs(self._per_lag).sum()
        )
        if near.any():
            points[near] = self._descend(points[near])
        values = self.at(points)
        order = np.argsort(values, kind="stable")
        return Minima(np.pi - (np.pi - points[order]) % (2 * np.pi), values[order])

    def _descend(self, points: Array) -> Array:
        """Run Newton's method from each point, leaving saddles along their falling direction."""
        lags, spacing = self.layout.lags, self.layout.spacing.min()
        rows = np.arange(len(points))
        for _ in range(NEWTON_STEPS):
            slope = -(np.sin(points @ lags.T) * self._per_lag) @ lags
            curvature, directions = np.linalg.eigh(self._curvature(points))
            along = np.einsum("pij,pi->pj", directions, slope)
            move = np.clip(-along / np.maximum(np.abs(curvature), 1e-9), -spacing, spacing)
            move = np.where(curvature < -1e-9, np.copysign(spacing, move), move)
            values = self.at(points)
            predicted = -(along * move + np.minimum(curvature, 0) * move**2).sum(axis=1)
            if (predicted <= 1e-3 * np.abs(values)).all():
                break
            step = np.einsum("pij,pj->pi", directions, move)
            trials = points[:, None] + LINE_STEPS[:, None] * step[:, None]
            best = self.at(trials).argmin(axis=1)
            if not best.any():
                break
            points = trials[rows, best]
        return points

    @property
    def lowest(self) -> float:
        return float(self.minima.values[0]) if self.size else 1.0

    def dips(self) -> list[Peak]:
        """Return the narrow minima, as peaks of the stencil's reciprocal."""
        if not self.size:
            return []
        points, values = self.minima
        points, values = points[values < PEAKED_BELOW], values[values < PEAKED_BELOW]
        curvature = np.maximum(np.einsum("pii->pi", self._curvature(points)), 1e-300)
        widths = np.sqrt(2 * np.maximum(values, 0)[:, None] / curvature)
        return [Peak(point, width) for point, width in zip(points, widths, strict=True)]

    def require_positive(self, name: str, remedy: str, least: float = 0.0) -> None:
        if not self.lowest > least:
            where = ", ".join(
                f"{abs(x) if abs(x) < 1e-9 else x:.4g}" for x in self.minima.points[0].round(9)
            )
            raise ValueError(
                f"The stencil {name} is {self.lowest:.3g} at the frequency λ = ({where}) radians "
                f"per cell, and it must be positive at every frequency. {remedy}"
            )

    def constraints(self, floor: float, origin_floor: float = 0.0) -> Constraints:
        """Return bounds that keep the stencil above `floor`, at its minima and on a coarse grid.

        The grid's first point is λ = 0, where `origin_floor` holds as well.
        """
        layout = self.layout
        if not self.size:
            return Constraints(np.zeros((0, 0)), np.zeros(0), np.zeros(0, bool))
        basis = np.concatenate([layout.guard_basis, layout.basis(self.minima.points)])
        values = 1 + basis @ self.coefficients
        floors = np.full(len(values), floor)
        floors[0] = max(floor, origin_floor)
        slack = np.clip(values - floors, 0, (1 - SHRINK) * np.abs(values))
        box = np.concatenate([np.eye(self.size), -np.eye(self.size)])
        return Constraints(
            np.concatenate([basis @ self.chart, box]),
            np.append(slack, np.full(len(box), MAX_CHANGE)),
            np.append(values < 1.01 * floors, np.zeros(len(box), bool)),
        )

    def moved(self, step: Array, floor: float, origin_floor: float = 0.0) -> Stencil:
        """Return the stencil after a step, drawn toward 1 if the step took it too low anywhere."""
        if not self.size:
            return self
        moved = Stencil(self.layout, self.coefficients + self.chart @ step)
        return moved.raised(max(floor, SHRINK / 2 * self.lowest), origin_floor)

    def raised(self, floor: float, origin_floor: float = 0.0) -> Stencil:
        """Return the stencil with its coefficients shrunk just enough to respect the floors."""
        at_origin = 1 + self._per_lag.sum()
        pairs = [(self.lowest, floor), (at_origin, origin_floor)]
        factor = min([(1 - least) / (1 - value) for value, least in pairs if value < least] or [1])
        if factor == 1:
            return self
        raised = Stencil(self.layout, factor * self.coefficients)
        raised.minima = Minima(self.minima.points, raised.at(self.minima.points))
        return raised

    def regrouped(self, layout: Layout) -> Stencil:
        """Return the same function on a layout that has at least this stencil's lags."""
        known = dict(zip(map(tuple, self.layout.lags), self._per_lag / 2, strict=True))
        return Stencil(layout, np.array([known.get(group[0], 0.0) for group in layout.groups]))

    @classmethod
    def smooth(cls, layout: Layout, at_origin: float) -> Stencil:
        """Return a stencil with equal weights on the nearest lags, and `at_origin` at λ = 0."""
        lengths = np.array([np.dot(group[0], group[0]) for group in layout.groups])
        nearest = (lengths == min(lengths, default=0)).astype(float)
        return cls(layout, nearest * (at_origin - 1) / max(layout.corner_basis[0] @ nearest, 1))

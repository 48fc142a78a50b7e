"""The default families on a plane, packed into plain arrays so that a whole step is compiled.

A step on the general densities is some thousand small calls of numpy, which hold Python's lock.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from xrlattice.core import compiled
from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import UnresolvedSpectrumError
from xrlattice.core.types import Array, Axes
from xrlattice.models.covariance import quadrature
from xrlattice.models.covariance.lag_table import LagTable
from xrlattice.models.families.density import Constraints, Density, Limits
from xrlattice.models.families.rational_density import MAX_STEPS, POWER_RANGE, RationalDensity
from xrlattice.models.families.stencil import MAX_MINIMA, Layout, Minima, Stencil
from xrlattice.models.families.sum_density import SumDensity

Arrays = tuple[Array, Array, Array]


class _Form:
    """The part of a packed density that stays fixed while it is fitted.

    It follows from the `layouts` of each term's A and B, and from whether its power is `free`.
    """

    def __init__(self, layouts: tuple[Layout, ...], free: tuple[bool, ...]) -> None:
        self.layouts, self.free = layouts, free
        most = max(len(layout.lags) for layout in layouts)
        lags, groups = np.zeros((len(layouts), most, 2), int), np.zeros((len(layouts), most), int)
        sizes = np.zeros((len(layouts), 7), int)
        for k, layout in enumerate(layouts):
            count = len(layout.lags)
            lags[k, :count], groups[k, :count] = layout.lags, np.nonzero(layout.members)[1]
            search = map(len, layout.search_axes)
            sizes[k, :6] = count, len(layout.groups), *search, *layout.guard_shape
        sizes[::2, 6] = free
        self.arrays = lags, groups, sizes
        lengths = sizes[::2, 1] + sizes[1::2, 1] + free + 1
        self.stops: list[int] = list(itertools.accumulate(lengths.tolist()))
        self.most_bounds = sum(
            len(stencil_layout.guard_points) + MAX_MINIMA + 2 * len(stencil_layout.groups) + 2
            for stencil_layout in layouts
        )


_form_of = functools.lru_cache(maxsize=64)(_Form)


@dataclasses.dataclass(frozen=True, eq=False)
class PackedDensity(Density):
    """A rational density, or a sum of them. The `state` is that of `compiled.rational_sums`."""

    form: _Form
    state: Arrays
    ndim = 2

    @classmethod
    def of(cls, density: Density) -> Density:
        """Return the density in packed form, or unchanged if it is of another kind."""
        parts = density.parts if type(density) is SumDensity else [density]
        terms = [term for term in parts if type(term) is RationalDensity]
        if density.ndim != 2 or len(terms) < len(parts):
            return density
        stencils = [stencil for term in terms for stencil in (term.a, term.b)]
        form = _form_of(tuple(s.layout for s in stencils), tuple(t.free_power for t in terms))
        coefficients = np.zeros((len(stencils), max(s.size for s in stencils)))
        for row, stencil in zip(coefficients, stencils, strict=True):
            row[: stencil.size] = stencil.coefficients
        rest = np.array([(term.power, term.scale) for term in terms], float)
        state = coefficients, np.empty((len(stencils), MAX_MINIMA, 3)), rest
        compiled.rational_sums.find_minima(form.arrays, state)
        return cls(form, state)

    @cached_property
    def unpacked(self) -> Density:
        stencils = []
        for layout, coefficients, minima in zip(self.form.layouts, *self.state[:2], strict=True):
            stencils.append(Stencil(layout, coefficients[: len(layout.groups)]))
            if layout.groups:
                finite = minima[minima[:, 2] < np.inf]
                stencils[-1].minima = Minima(finite[:, :2], finite[:, 2])
        powers, scales = self.state[2].T.tolist()
        terms = list(
            map(RationalDensity, stencils[::2], stencils[1::2], powers, scales, self.form.free)
        )
        return terms[0] if len(terms) == 1 else SumDensity(terms)

    @property
    def values(self) -> Array:
        return self.unpacked.values

    def scaled(self, factor: float) -> Density:
        return self.unpacked.scaled(factor)

    def _evaluated(self, axes: Axes, count: int) -> tuple[Array, Array]:
        slopes = np.zeros((count, *map(len, axes)))
        return compiled.rational_sums.evaluate(self.form.arrays, self.state, *axes, slopes), slopes

    def __call__(self, axes: Axes) -> Array:
        return self._evaluated(axes, 0)[0]

    def log_jacobian(self, axes: Axes) -> Array:
        values, slopes = self._evaluated(axes, self.form.stops[-1])
        return slopes / values

    def chart(self) -> Array:
        return compiled.rational_sums.chart(self.form.arrays, self.state)

    @staticmethod
    def _floors(powers: Sequence[float], limits: Limits) -> Array:
        """Return a row of floors for each stencil.

        A row has the floor everywhere, the floor at the origin, and the slope of the first of these
        in the power.
        """
        of_b = limits.numerator_floor, limits.numerator_floor_at_origin, 0
        of_a = map(limits.denominator_floor, powers)
        return np.array([row for floor, slope in of_a for row in ((floor, 0, slope), of_b)])

    def constraints(self, limits: Limits) -> Constraints:
        form, powers, (low, high), boxes = self.form, self.state[2][:, 0].tolist(), POWER_RANGE, []
        for stop, free, power in zip(form.stops, form.free, powers, strict=True):
            boxes += [(stop - 2, power - low, high - power, MAX_STEPS[0])] * free
            boxes.append((stop - 1, math.inf, math.inf, MAX_STEPS[1]))
        out, floors = np.zeros((form.most_bounds, form.stops[-1] + 2)), self._floors(powers, limits)
        count = compiled.rational_sums.bound(form.arrays, self.state, floors, np.array(boxes), out)
        return Constraints(out[:count, :-2], out[:count, -2], out[:count, -1] > 0)

    def moved(self, step: Array, limits: Limits) -> PackedDensity:
        rest = self.state[2].copy()
        state = self.state[0].copy(), self.state[1].copy(), rest
        for power_and_scale, stop, free in zip(rest, self.form.stops, self.form.free, strict=True):
            if free:
                power_and_scale[0] = min(
                    max(power_and_scale[0] + step[stop - 2], POWER_RANGE[0]), POWER_RANGE[1]
                )
            power_and_scale[1] *= math.exp(step[stop - 1])
        floors = self._floors(rest[:, 0].tolist(), limits)
        compiled.rational_sums.move(self.form.arrays, state, step, floors)
        return PackedDensity(self.form, state)

    def tabulated(
        self, lags: LagTable, accuracy: quadrature.Accuracy
    ) -> tuple[Array, Callable[[], Array]]:
        """Return a table of the flat γ and then R(0), and a function that gives its derivatives."""
        loops, (order, tolerance, most) = compiled.plane_tables, accuracy
        waves = [(axis.lags, axis.means_at_all_depths(order)) for axis in lags.axes]
        arrays = self.form.arrays, self.state
        values, *sampled = loops.sample(*arrays, quadrature.gauss(order), tolerance, most, *waves)
        if not values.size:
            raise UnresolvedSpectrumError(f"The spectrum needs more than {most:,} frequencies.")
        return loops.tables(values[None], *sampled[2:])[0], lambda: loops.slopes(*arrays, *sampled)

"""Sums of densities scale · B / A^power on a plane: values, derivatives, bounds and steps.

Each term has two stencils, A and then B. The `form` has their padded `lags` and `groups`, and their
`sizes`: the counts of lags and of groups, the shape of the search and that of the guards, and
whether the power is free. The `state` has their padded `coefficients` and `minima`, and the `power`
and `scale` of each term. Local coordinates are those of `families.rational_density`.
"""

from __future__ import annotations

import math

import numpy as np

from xrlattice.core.compiled import plane_stencils
from xrlattice.core.compiled.jit import inner, short_loop
from xrlattice.core.compiled.plane_stencils import Stencil
from xrlattice.core.types import Array

Form = tuple[Array, Array, Array]
State = tuple[Array, Array, Array]

_LOG_SERIES = tuple(2 / k for k in range(19, 0, -2))
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))


@inner
def stencil_of(form: Form, state: State, number: int) -> Stencil:
    lags, groups, sizes = form
    count = sizes[number, 0]
    return lags[number, :count], groups[number, :count], state[0][number, : sizes[number, 1]]


@inner
def first_coordinate(form: Form, term: int) -> int:
    sizes, first = form[2], 0
    for k in range(term):
        first += sizes[2 * k, 1] + sizes[2 * k + 1, 1] + sizes[2 * k, 6] + 1
    return first


@short_loop
def find_minima(form: Form, state: State) -> None:
    for k in range(len(form[2])):
        shape = form[2][k, 2:4]
        plane_stencils.find_minima(stencil_of(form, state, k), shape[0], shape[1], state[1][k])


@inner
def _to_local(stencil: Stencil, changes: Array, factors: Array) -> None:
    """Turn the `changes` of `on_grid` into derivatives in local coordinates, times `factors`."""
    pivot, row, slope = plane_stencils.pivot_row(stencil)
    flat = changes.reshape(len(changes), factors.size)
    for k in range(len(row)):
        if k != pivot:
            for c in range(np.uint64(factors.size)):
                flat[k, c] = (flat[k, c] + row[k] * flat[pivot, c]) * factors[c]
    for c in range(np.uint64(factors.size if len(row) else 0)):
        flat[pivot, c] = (flat[pivot, c] + slope) * factors[c]


@inner
def _logs_and_powers(values: Array, exponent: float) -> tuple[Array, Array]:
    """Return the logs of the values, and their powers, to about 1e-14.

    The C library's functions take five times as long, as they do not vectorise.
    """
    count, root = np.uint64(len(values)), np.float64(0.5**0.5).view(np.int64)
    logs, powers, scales = np.empty(count), np.empty(count), np.empty(count)
    given, fractions, twos = values.view(np.int64), powers.view(np.int64), scales.view(np.int64)
    for c in range(count):
        octaves = (given[c] - root) >> 52
        fractions[c], logs[c] = given[c] - (octaves << 52), np.int32(octaves) * math.log(2)
    for c in range(count):
        ratio, series = (powers[c] - 1) / (powers[c] + 1), 0.0
        for term in _LOG_SERIES:
            series = series * ratio * ratio + term
        logs[c] = logs[c] + ratio * series if values[c] > 0 else np.nan
        whole, series = np.rint(exponent * logs[c] / math.log(2)), 0.0
        for term in _EXP_SERIES:
            series = series * (exponent * logs[c] - whole * math.log(2)) + term
        powers[c], twos[c] = series, (np.int64(np.int32(whole)) + 1023) << 52
    for c in range(count):
        powers[c] *= scales[c]
    return logs, powers


@short_loop
def evaluate(form: Form, state: State, rows: Array, columns: Array, slopes: Array) -> Array:
    """Return f on a tensor grid. Unless they are empty, the zeroed `slopes` get its derivatives."""
    total, cells = np.zeros(len(rows) * len(columns)), np.uint64(len(rows) * len(columns))
    for term in range(len(state[2])):
        a, b = stencil_of(form, state, 2 * term), stencil_of(form, state, 2 * term + 1)
        power, scale, free = state[2][term, 0], state[2][term, 1], form[2][2 * term, 6]
        first = first_coordinate(form, term)
        middle, last = first + len(a[2]), first + len(a[2]) + len(b[2])
        below = plane_stencils.on_grid(a, rows, columns, slopes[first:middle]).ravel()
        above = plane_stencils.on_grid(b, rows, columns, slopes[middle:last]).ravel()
        flat = slopes.reshape(len(slopes), len(total))
        logs, rest = _logs_and_powers(below, -power)
        for c in range(cells):
            rest[c] *= scale
            above[c] *= rest[c]
            total[c] += above[c]
        if len(slopes):
            of_power, of_scale = flat[last], flat[last + free]
            for c in range(cells):
                of_power[c], below[c] = -logs[c] * above[c], -power * above[c] / below[c]
            for c in range(cells):
                of_scale[c] = above[c]
            _to_local(a, slopes[first:middle], below)
            _to_local(b, slopes[middle:last], rest)
    return total.reshape(len(rows), len(columns))


@short_loop
def chart(form: Form, state: State) -> Array:
    """Return the derivatives of the parameters in the local coordinates, as in `Density.chart`."""
    count = first_coordinate(form, len(state[2]))
    out = np.zeros((count, count))
    for number in range(len(form[2])):
        pivot, row, _ = plane_stencils.pivot_row(stencil_of(form, state, number))
        term, sign = number // 2, 2 * (number % 2) - 1
        first = first_coordinate(form, term) + number % 2 * form[2][2 * term, 1]
        for k in range(len(row)):
            out[first + k, first + k] = sign
            out[first + pivot, first + k] = sign * row[k]
        last = first_coordinate(form, term + 1) - 1
        if form[2][2 * term, 6]:
            out[last - 1, last - 1] = 1
        out[last, last] = state[2][term, 1]
    return out


@short_loop
def move(form: Form, state: State, step: Array, floors: Array) -> None:
    """Move the stencils in place. Each has its `floors`: everywhere, and at the origin."""
    for k in range(len(form[2])):
        first = first_coordinate(form, k // 2) + k % 2 * form[2][k - k % 2, 1]
        stencil, shape = stencil_of(form, state, k), form[2][k, 2:4]
        plane_stencils.move(stencil, step[first:], floors[k, 0], floors[k, 1], shape, state[1][k])


@short_loop
def bound(form: Form, state: State, floors: Array, boxes: Array, out: Array) -> int:
    """Write the rows of `plane_stencils.bound` in `out`, which is zeroed, and return how many.

    `floors` also has each floor's slope in the power. A row of `boxes` is a coordinate, how far it
    may fall and rise, and how far in one step.
    """
    count = 0
    for k in range(len(form[2])):
        first = first_coordinate(form, k // 2) + k % 2 * form[2][k - k % 2, 1]
        stencil_bounds = np.zeros((len(out) - count, form[2][k, 1] + 2))
        stencil, shape = stencil_of(form, state, k), form[2][k, 4:6]
        for r in range(
            plane_stencils.bound(
                stencil, floors[k, 0], floors[k, 1], shape, state[1][k], stencil_bounds
            )
        ):
            for j in range(form[2][k, 1]):
                out[count, first + j] = stencil_bounds[r, j]
            out[count, -2], out[count, -1] = stencil_bounds[r, -2], stencil_bounds[r, -1]
            if form[2][k, 6] and stencil_bounds[r, -2] < 10 * floors[k, 0]:
                out[count, first_coordinate(form, k // 2 + 1) - 2] = -floors[k, 2]
            count += 1
    for k in range(len(boxes)):
        for side in range(2):
            room = boxes[k, 1 + side]
            out[count, int(boxes[k, 0])] = 1 - 2 * side
            out[count, -2], out[count, -1] = min(max(room, 0.0), boxes[k, 3]), room < 1e-9
            count += 1
    return count

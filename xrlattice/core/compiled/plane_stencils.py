"""The stencils of `families.stencil` on a plane: their values, their minima and their bounds.

A stencil is a tuple. It has the (lag, dim) `lags`, the `group` of each lag, and the `coefficients`
of the groups. As there, values are taken from the lowest corner of the frequency square.
"""

from __future__ import annotations

import math

import numpy as np

from xrlattice.core.compiled.jit import inner
from xrlattice.core.compiled.stencil_limits import LINE_STEPS, MAX_CHANGE, NEWTON_STEPS, SHRINK
from xrlattice.core.types import Array

Stencil = tuple[Array, Array, Array]


@inner
def _sign(lags: Array, lag: int, corner: int) -> float:
    return float(1 - 2 * ((corner // 2 * lags[lag, 0] + corner % 2 * lags[lag, 1]) % 2))


@inner
def lowest_corner(stencil: Stencil) -> tuple[int, float]:
    """Return the number of the corner at which the stencil is least, and the value there.

    The bits of the number say which dims are at π.
    """
    lags, group, coefficients = stencil
    lowest, least = 0, np.inf
    for corner in range(4):
        value = 1.0
        for lag in range(len(lags)):
            value += 2 * coefficients[group[lag]] * _sign(lags, lag, corner)
        if value < least - 1e-14:
            lowest, least = corner, value
    return lowest, least


@inner
def pivot_row(stencil: Stencil) -> tuple[int, Array, float]:
    """Return the pivot, the chart's row there, and the slope of the lowest corner's value.

    The pivot is the one row in which the chart is not the identity. The slope is with respect to
    the pivot's coefficient.
    """
    lags, group, coefficients = stencil
    corner, row = lowest_corner(stencil)[0], np.zeros(len(coefficients))
    for lag in range(len(lags)):
        row[group[lag]] += 2 * _sign(lags, lag, corner)
    pivot = 0
    while pivot < len(row) - 1 and row[pivot] == 0:
        pivot += 1
    slope = row[pivot] if len(row) else 0.0
    for k in range(len(row)):
        row[k] = 1.0 if k == pivot else -row[k] / slope if slope else 0.0
    return pivot, row, slope


@inner
def _waves(axis: Array, step: int, at_pi: int) -> Array:
    """Return cos − 1 and sin of `step` times each frequency's offset from the corner."""
    out = np.empty((2, len(axis)))
    for i in range(len(axis)):
        half = step * (axis[i] - at_pi * math.copysign(np.pi, axis[i])) / 2
        sine = math.sin(half)
        out[0, i], out[1, i] = -2 * sine * sine, 2 * sine * math.cos(half)
    return out


@inner
def on_grid(stencil: Stencil, rows: Array, columns: Array, changes: Array) -> Array:
    """Return the stencil's values on the tensor grid of these frequencies.

    Unless it is empty, `changes` gains each group's basis less that at the lowest corner.
    """
    lags, group, coefficients = stencil
    corner, least = lowest_corner(stencil)
    out = np.full((len(rows), len(columns)), least)
    for lag in range(len(lags)):
        down = _waves(rows, lags[lag, 0], corner // 2)
        across = _waves(columns, lags[lag, 1], corner % 2)
        sign, coefficient = 2 * _sign(lags, lag, corner), coefficients[group[lag]]
        for i in range(len(rows)):
            cosine, sine = sign * down[0, i], sign * down[1, i]
            whole, into = cosine + sign, out[i]
            for j in range(np.uint64(len(columns))):
                into[j] += coefficient * (cosine + whole * across[0, j] - sine * across[1, j])
            if len(changes):
                into = changes[group[lag], i]
                for j in range(np.uint64(len(columns))):
                    into[j] += cosine + whole * across[0, j] - sine * across[1, j]
    return out


@inner
def value_at(stencil: Stencil, y: float, x: float) -> float:
    lags, group, coefficients = stencil
    corner, value = lowest_corner(stencil)
    y, x = y - np.pi * (corner // 2), x - np.pi * (corner % 2)
    for lag in range(len(lags)):
        sine = math.sin((y * lags[lag, 0] + x * lags[lag, 1]) / 2)
        value -= 4 * coefficients[group[lag]] * _sign(lags, lag, corner) * sine * sine
    return value


@inner
def derivatives_at(
    stencil: Stencil, y: float, x: float
) -> tuple[float, float, float, float, float]:
    """Return the slopes along y and x, and the curvatures along yy, xx and yx."""
    lags, group, coefficients = stencil
    dy = dx = yy = xx = yx = 0.0
    for lag in range(len(lags)):
        u, v, weight = lags[lag, 0], lags[lag, 1], 2 * coefficients[group[lag]]
        sine, cosine = weight * math.sin(y * u + x * v), weight * math.cos(y * u + x * v)
        dy, dx = dy - sine * u, dx - sine * v
        yy, xx, yx = yy - cosine * u * u, xx - cosine * v * v, yx - cosine * u * v
    return dy, dx, yy, xx, yx


@inner
def _descend(stencil: Stencil, y: float, x: float, spacing: float) -> tuple[float, float]:
    """Return the minimum that Newton's method reaches from (y, x).

    It leaves a saddle along its falling direction.
    """
    for _ in range(NEWTON_STEPS):
        dy, dx, yy, xx, yx = derivatives_at(stencil, y, x)
        angle, predicted, down, across = math.atan2(2 * yx, yy - xx) / 2, 0.0, 0.0, 0.0
        for turn in range(2):
            p, q = math.cos(angle + turn * np.pi / 2), math.sin(angle + turn * np.pi / 2)
            slope, curvature = p * dy + q * dx, p * p * yy + q * q * xx + 2 * p * q * yx
            move = min(max(-slope / max(abs(curvature), 1e-9), -spacing), spacing)
            move = math.copysign(spacing, move) if curvature < -1e-9 else move
            predicted -= slope * move + min(curvature, 0.0) * move * move
            down, across = down + p * move, across + q * move
        least, best = value_at(stencil, y, x), 0.0
        if predicted <= 1e-3 * abs(least):
            break
        for multiple in LINE_STEPS:
            value = value_at(stencil, y + multiple * down, x + multiple * across)
            if value < least:
                least, best = value, multiple
        if best == 0:
            break
        y, x = y + best * down, x + best * across
    return y, x


@inner
def _insert(minima: Array, y: float, x: float, value: float) -> None:
    """Insert a point among the `minima`, in order of their values, and drop the highest."""
    place = len(minima)
    while place and value < minima[place - 1, 2]:
        place -= 1
        if place + 1 < len(minima):
            for k in range(3):
                minima[place + 1, k] = minima[place, k]
        minima[place, 0], minima[place, 1], minima[place, 2] = y, x, value


@inner
def _uniform(count: int) -> Array:
    out = np.empty(count)
    for k in range(count):
        out[k] = 2 * np.pi * k / count
    return out


@inner
def find_minima(stencil: Stencil, height: int, width: int, out: Array) -> None:
    """Write the lowest local minima to `out`, searching from a grid of `height` × `width`.

    A row of `out` holds y, x and the value, which is ∞ in spare rows.
    """
    lags, group, coefficients = stencil
    rows, columns, cells = _uniform(height), _uniform(width), np.full(out.shape, np.inf)
    grid, weight = on_grid(stencil, rows, columns, np.empty((0, 0, 0))), 0.0
    for i in range(min(height // 2 + 1, height) if len(lags) else 0):
        for j in range(width):
            beside = min(grid[i, j - 1], grid[i, (j + 1) % width])
            if grid[i, j] <= min(beside, grid[i - 1, j], grid[(i + 1) % height, j]):
                _insert(cells, rows[i], columns[j], grid[i, j])
    for lag in range(len(lags)):
        weight += 2 * abs(coefficients[group[lag]])
    out[:] = np.inf
    for k in range(len(cells)):
        y, x, value = cells[k, 0], cells[k, 1], cells[k, 2]
        if value < np.inf:
            # Between grid points the stencil can fall by 2% of its weights per dim.
            if value < 0.2 * weight:
                y, x = _descend(stencil, y, x, 2 * np.pi / max(height, width))
            y, x = np.pi - (np.pi - y) % (2 * np.pi), np.pi - (np.pi - x) % (2 * np.pi)
            _insert(out, y, x, value_at(stencil, y, x))


@inner
def move(
    stencil: Stencil, step: Array, floor: float, origin_floor: float, shape: Array, minima: Array
) -> None:
    """Take a step in local coordinates, changing the coefficients and the `minima` in place.

    The coefficients then shrink if the stencil falls under a floor. `shape` is that of the grid on
    which minima are sought.
    """
    lags, group, coefficients = stencil
    if not len(lags):
        return
    floor, (pivot, row, _) = max(floor, SHRINK / 2 * minima[0, 2]), pivot_row(stencil)
    for k in range(len(coefficients)):
        coefficients[k] += 0.0 if k == pivot else step[k]
        coefficients[pivot] += row[k] * step[k]
    find_minima(stencil, shape[0], shape[1], minima)
    factor, at_origin = 1.0, 1.0
    for lag in range(len(lags)):
        at_origin += 2 * coefficients[group[lag]]
    for value, least in ((minima[0, 2], floor), (at_origin, origin_floor)):
        factor = min(factor, (1 - least) / (1 - value)) if value < least else factor
    if factor < 1:
        for k in range(len(coefficients)):
            coefficients[k] *= factor
        for k in range(len(minima)):
            if minima[k, 2] < np.inf:
                minima[k, 2] = value_at(stencil, minima[k, 0], minima[k, 1])


@inner
def bound(
    stencil: Stencil, floor: float, origin_floor: float, shape: Array, minima: Array, out: Array
) -> int:
    """Write the linear bounds on a step as rows of the zeroed `out`, and return how many.

    `shape` is that of the grid of guards. A row starts with the normal. It ends with the slack, and
    with 1 if the limit is reached.
    """
    lags, group, coefficients = stencil
    if not len(lags):
        return 0
    pivot, row, _ = pivot_row(stencil)
    guards, count = (shape[0] // 2 + 1) * shape[1], 0
    while count < guards + len(minima) and (count < guards or minima[count - guards, 2] < np.inf):
        constraint, value = out[count], 1.0
        if count < guards:
            y, x = 2 * np.pi * (count // shape[1]) / shape[0], 2 * np.pi * count / shape[1]
        else:
            y, x = minima[count - guards, 0], minima[count - guards, 1]
        for lag in range(len(lags)):
            wave = 2 * math.cos(y * lags[lag, 0] + x * lags[lag, 1])
            constraint[group[lag]] += wave
            value += wave * coefficients[group[lag]]
        for k in range(len(row)):
            constraint[k] += 0.0 if k == pivot else row[k] * constraint[pivot]
        least = floor if count else max(floor, origin_floor)
        constraint[-2] = min(max(value - least, 0.0), (1 - SHRINK) * abs(value))
        constraint[-1] = value < 1.01 * least
        count += 1
    for k in range(2 * len(row)):
        out[count + k, k % len(row)], out[count + k, -2] = 1 - 2 * (k // len(row)), MAX_CHANGE
    return count + 2 * len(row)

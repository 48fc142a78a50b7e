"""Turn a sum of `rational_sums` into its table of γ, as `quadrature` and `lag_table` do.

The `panels` of a dim are rows of a depth and an index. The `rule` has the Gauss nodes, their
weights, and the matrix from values to Legendre coefficients. The `waves` of a dim are its lags,
and the (lag, depth, node) means of exp(iuλ) − 1 over a panel around 0.
"""

from __future__ import annotations

import math

import numpy as np

from xrlattice.core.compiled import plane_stencils, rational_sums
from xrlattice.core.compiled.jit import compiled_loop, inner
from xrlattice.core.compiled.rational_sums import Form, State
from xrlattice.core.compiled.stencil_limits import PEAKED_BELOW
from xrlattice.core.types import Array

Rule = tuple[Array, Array, Array]
Waves = tuple[Array, Array]


@inner
def _near_peak(form: Form, state: State, axis: int, depth: int, index: int) -> bool:
    """Return whether a panel, or its mirror image, lies at a peak that is narrower than itself."""
    for number in range(0, len(form[2]), 2):
        stencil = rational_sums.stencil_of(form, state, number)
        for point in state[1][number]:
            if not point[2] < PEAKED_BELOW:
                break
            slopes = plane_stencils.derivatives_at(stencil, point[0], point[1])
            width = math.sqrt(2 * max(point[2], 0.0) / max(slopes[2 + axis], 1e-300))
            finest = math.ceil(math.log2(np.pi / max(width, 1e-12)))
            if depth < finest:
                centre = math.floor(point[axis] / np.pi * 2.0**finest) + 0.5
                for side in (-0.5, 0.5):
                    near = math.floor(centre / 2.0 ** (finest - depth) + side)
                    near = (near + (1 << depth)) % (2 << depth) - (1 << depth)
                    if index == near or index == -1 - near:
                        return True
    return False


@inner
def _split(panels: Array, chosen: Array, deepest: int) -> Array:
    out, count = np.empty((2 * len(panels), 2), np.int64), 0
    for k in range(len(panels)):
        halves = 1 + int(chosen[k] and panels[k, 0] < deepest)
        for half in range(halves):
            out[count, 0], out[count, 1] = panels[k, 0] + halves - 1, halves * panels[k, 1] + half
            count += 1
    return out[:count]


@inner
def _graded(form: Form, state: State, axis: int, deepest: int) -> Array:
    """Return the panels of one dim, halved toward the peaks. The first dim covers [0, π] only."""
    panels, depth = np.ones((2 + 2 * axis, 2), np.int64), 1
    for k in range(len(panels)):
        panels[k, 1] = k - 2 * axis
    while True:
        chosen = np.zeros(len(panels), np.bool_)
        for k in range(len(panels)):
            chosen[k] = panels[k, 0] == depth and _near_peak(form, state, axis, depth, panels[k, 1])
        finer, depth = _split(panels, chosen, deepest), depth + 1
        if len(finer) == len(panels):
            return panels
        panels = finer


@inner
def _nodes(panels: Array, rule: Rule) -> Array:
    order = len(rule[0])
    out = np.empty(len(panels) * order)
    for k in range(len(out)):
        depth, index = panels[k // order, 0], panels[k // order, 1]
        out[k] = (2 * index + 1 + rule[0][k % order]) * np.pi / (2 << depth)
    return out


@inner
def _too_coarse(values: Array, rule: Rule, tolerance: float) -> Array:
    """Return which panels along the first dim have last Legendre terms that are too large."""
    order, legendre = len(rule[0]), rule[2]
    out = np.zeros(len(values) // order, np.bool_)
    for panel in range(len(out)):
        for j in range(values.shape[1]):
            mean = second_last = last = 0.0
            for k in range(order):
                value = values[panel * order + k, j]
                mean += legendre[0, k] * value
                second_last += legendre[order - 2, k] * value
                last += legendre[order - 1, k] * value
            if max(abs(last), abs(second_last) / 4) > tolerance * abs(mean):
                out[panel] = True
                break
    return out


@inner
def _weights(panels: Array, rule: Rule, waves: Waves, length: float) -> Array:
    """Return for each node the real and imaginary weights of exp(iuλ) − 1, and its plain weight."""
    order, (lags, means) = len(rule[0]), waves
    out = np.empty((len(panels) * order, 2 * len(lags) + 1))
    for p in range(len(panels)):
        radius = np.pi / (2 << panels[p, 0])
        for u in range(len(lags)):
            half = (2 * panels[p, 1] + 1) * radius * lags[u] / 2
            shift = complex(-2 * math.sin(half) ** 2, math.sin(2 * half))
            for k in range(order):
                row, weight = out[p * order + k], radius / length * rule[1][k]
                wave = weight * (means[u, panels[p, 0], k] * (1 + shift) + shift)
                row[u], row[len(lags) + u], row[-1] = wave.real, wave.imag, weight
    return out


@compiled_loop
def sample(
    form: Form, state: State, rule: Rule, tolerance: float, most: int, down: Waves, across: Waves
) -> tuple[Array, Array, Array, Array, Array]:
    """Sample the spectrum on panels that are halved until they meet the `tolerance`.

    Return the values, the nodes of each dim, and the weights of each. The values and the weights
    are empty if that would take over `most` nodes.
    """
    deepest = down[1].shape[1] - 1
    first, second = _graded(form, state, 0, deepest), _graded(form, state, 1, deepest)
    while True:
        rows, columns = _nodes(first, rule), _nodes(second, rule)
        if len(rows) * len(columns) > most:
            nothing = np.empty((0, 0))
            return nothing, rows, columns, nothing, nothing
        values = rational_sums.evaluate(form, state, rows, columns, np.empty((0, 0, 0)))
        count = len(first) + len(second)
        first = _split(first, _too_coarse(values, rule, tolerance), deepest)
        second = _split(second, _too_coarse(values.T, rule, tolerance), deepest)
        if len(first) + len(second) == count:
            weights = _weights(first, rule, down, np.pi), _weights(second, rule, across, 2 * np.pi)
            return values, rows, columns, weights[0], weights[1]


@compiled_loop
def tables(values: Array, down: Array, across: Array) -> Array:
    """Return for each sampled spectrum a row with the flat γ and then R(0).

    `down` and `across` are the weights of the two dims.
    """
    count, nodes = len(values), len(down)
    height, width = down.shape[1] // 2, across.shape[1] // 2
    sums = np.dot(values.reshape(count * nodes, len(across)), across).reshape(count, nodes, -1)
    # Π exp(iuλ) − 1 telescopes, so that no term cancels against R(0).
    left, right = np.empty((height, 2 * nodes)), np.empty((2 * nodes, width))
    for i in range(nodes):
        for u in range(height):
            left[u, i], left[u, nodes + i] = -down[i, u] - down[i, -1], down[i, height + u]
    out = np.zeros((count, height * width + 1))
    for k in range(count):
        along = np.zeros(height)
        for i in range(nodes):
            for v in range(np.uint64(width)):
                right[i, v], right[nodes + i, v] = sums[k, i, v], sums[k, i, np.uint64(width) + v]
            for u in range(np.uint64(height)):
                along[u] += down[i, u] * sums[k, i, -1]
            out[k, -1] += down[i, -1] * sums[k, i, -1]
        gamma = np.dot(left, right)
        for u in range(height):
            into = out[k, u * width :]
            for v in range(np.uint64(width)):
                into[v] = gamma[u, v] - along[u]
    return out


@compiled_loop
def slopes(
    form: Form, state: State, rows: Array, columns: Array, down: Array, across: Array
) -> Array:
    """Return the derivatives of the table, over (local coordinate, entry)."""
    count = rational_sums.first_coordinate(form, len(state[2]))
    values = np.zeros((count, len(rows), len(columns)))
    rational_sums.evaluate(form, state, rows, columns, values)
    return tables(values, down, across)

"""The Kalman smoother of many series that share their dates, and draws of its errors.

A series is the sum of the first states of several independent blocks of two states. The backward
pass is that of de Jong (1989), which inverts no matrix, and the draws are those of de Jong and
Shephard (1995). Arrays of series are float32 over (date, series).
"""

from __future__ import annotations

import math

import numpy as np

from xrlattice.core.compiled.jit import compiled_loop, inlined
from xrlattice.core.compiled.lanes import LANES, as_lanes
from xrlattice.core.types import Array

# So many registers of series are read at a time, which fills a line of the processor's cache.
_GROUPS = 4
# A date whose variance is under this share of its prior one tells the earlier dates nothing more.
_LEAST_VARIANCE = 1e-11


@inlined
def _propagate(matrix: Array, steps: Array, t: int, blocks: int) -> None:
    """Replace a symmetric matrix M by A M Aᵀ, where A has the 2 × 2 blocks of `steps`."""
    for i in range(np.uint64(blocks)):
        a, b, c, d = steps[t, i, 0, 0], steps[t, i, 0, 1], steps[t, i, 1, 0], steps[t, i, 1, 1]
        for j in range(i, np.uint64(blocks)):
            m, n, o, p = matrix[i, j, 0], matrix[i, j, 1], matrix[i, j, 2], matrix[i, j, 3]
            m, n, o, p = a * m + b * o, a * n + b * p, c * m + d * o, c * n + d * p
            e, f, g, h = steps[t, j, 0, 0], steps[t, j, 0, 1], steps[t, j, 1, 0], steps[t, j, 1, 1]
            matrix[i, j, 0], matrix[i, j, 1] = m * e + n * f, m * g + n * h
            matrix[i, j, 2], matrix[i, j, 3] = o * e + p * f, o * g + p * h


@inlined
def _advance(state: Array, steps: Array, t: int, blocks: int) -> None:
    """Replace a vector v by A v."""
    for i in range(np.uint64(blocks)):
        first, second = state[i, 0], state[i, 1]
        state[i, 0] = steps[t, i, 0, 0] * first + steps[t, i, 0, 1] * second
        state[i, 1] = steps[t, i, 1, 0] * first + steps[t, i, 1, 1] * second


@inlined
def _add_square(matrix: Array, vector: Array, factor: float, blocks: int) -> None:
    """Add factor × v vᵀ to a symmetric matrix, of which only the upper blocks are kept."""
    for i in range(np.uint64(blocks)):
        first, second = factor * vector[i, 0], factor * vector[i, 1]
        for j in range(i, np.uint64(blocks)):
            matrix[i, j, 0] += first * vector[j, 0]
            matrix[i, j, 1] += first * vector[j, 1]
            matrix[i, j, 2] += second * vector[j, 0]
            matrix[i, j, 3] += second * vector[j, 1]


@inlined
def _multiply(matrix: Array, vector: Array, out: Array, blocks: int) -> float:
    """Put M v in `out`, and return vᵀ M v."""
    total = 0.0
    for i in range(np.uint64(blocks)):
        first = second = 0.0
        for j in range(i):
            first += matrix[j, i, 0] * vector[j, 0] + matrix[j, i, 2] * vector[j, 1]
            second += matrix[j, i, 1] * vector[j, 0] + matrix[j, i, 3] * vector[j, 1]
        for j in range(i, np.uint64(blocks)):
            first += matrix[i, j, 0] * vector[j, 0] + matrix[i, j, 1] * vector[j, 1]
            second += matrix[i, j, 2] * vector[j, 0] + matrix[i, j, 3] * vector[j, 1]
        out[i, 0], out[i, 1] = first, second
        total += first * vector[i, 0] + second * vector[i, 1]
    return total


@inlined
def _dot(left: Array, right: Array, blocks: int) -> float:
    total = 0.0
    for i in range(np.uint64(blocks)):
        total += left[i, 0] * right[i, 0] + left[i, 1] * right[i, 1]
    return total


@inlined
def _observe(information: Array, product: Array, gain: float, weight: float, blocks: int) -> None:
    """Take the backward matrix N through an observation, given the `product` N k."""
    for i in range(np.uint64(blocks)):
        first, second = gain * product[i, 0], gain * product[i, 1]
        for j in range(i, np.uint64(blocks)):
            information[i, j, 0] += weight - first - gain * product[j, 0]
            information[i, j, 1] -= gain * product[j, 1]
            information[i, j, 2] -= second


@compiled_loop
def smooth(
    transitions: Array,
    backward: Array,
    innovations: Array,
    given: Array,
    sizes: Array,
    out: Array,
    moments: Array,
    draws: Array,
) -> None:
    """Smooth the series, and draw their errors if `draws` is not empty.

    `transitions` and `innovations` are over (date, block, 2, 2), and lead to each date from the one
    before. `backward` has the transposed transitions.
    Each series multiplies the innovations by its one of the `sizes`. `given` has the
    values, their precisions, which are 0 in gaps, and a further variance of the first state's step.

    `out` gets the mean and the variance. With six rows it also gets the score and the information
    of the likelihood for a change in one value, and then those for a step in the first state.
    Unless it is empty, `moments` gains the sums over the series of the squared scores of each
    block's innovations, and of their information, over (2, date, block, 2, 2). `draws`, over
    (draw, date, series), come in as white noise and go out as errors.
    """
    dates, blocks, width = len(transitions), transitions.shape[1], _GROUPS * LANES
    read, written = np.zeros((3, dates, width)), np.zeros((6, dates, width))
    drawn, batch_sizes = np.zeros((len(draws), dates, width)), np.zeros(width)
    inputs = as_lanes(read.reshape(3, dates, _GROUPS, LANES))
    outputs = as_lanes(written.reshape(6, dates, _GROUPS, LANES))
    errors = as_lanes(drawn.reshape(len(draws), dates, _GROUPS, LANES))
    size_lanes = as_lanes(batch_sizes.reshape(_GROUPS, LANES))
    squares, vectors = (
        np.zeros((blocks, blocks, 4, LANES)),
        np.zeros((len(draws) + 3, blocks, 2, LANES)),
    )
    matrix, states = as_lanes(squares), as_lanes(vectors)
    state, product, column = states[-1], states[-2], states[-3]
    columns = as_lanes(np.zeros((dates, blocks, 2, LANES)))
    filtered = as_lanes(np.zeros((dates, 4, LANES)))
    totals = np.zeros((2, dates, blocks, 4, LANES))
    sums = as_lanes(totals)
    for start in range(0, given.shape[2], width):
        count = np.uint64(min(width, given.shape[2] - start))
        if count < width:
            read[:] = 0
        for p in range(count):
            batch_sizes[p] = sizes[np.uint64(start) + p]
        for row in range(3):
            for t in range(dates):
                for p in range(count):
                    read[row, t, p] = given[row, t, np.uint64(start) + p]
        for draw in range(len(draws)):
            for t in range(dates):
                for p in range(count):
                    drawn[draw, t, p] = draws[draw, t, np.uint64(start) + p]
        for group in range(np.uint64(-(-np.int64(count) // LANES))):
            size = size_lanes[group]
            squares[:], vectors[:] = 0, 0
            for t in range(np.uint64(dates)):
                _propagate(matrix, transitions, t, blocks)
                _advance(state, transitions, t, blocks)
                matrix[0, 0, 0] += inputs[2, t, group]
                mean = variance = 0.0
                for i in range(np.uint64(blocks)):
                    matrix[i, i, 0] += size * innovations[t, i, 0, 0]
                    matrix[i, i, 1] += size * innovations[t, i, 0, 1]
                    matrix[i, i, 2] += size * innovations[t, i, 1, 0]
                    matrix[i, i, 3] += size * innovations[t, i, 1, 1]
                    first = second = 0.0
                    for j in range(i):
                        first += matrix[j, i, 0]
                        second += matrix[j, i, 1]
                    for j in range(i, np.uint64(blocks)):
                        first += matrix[i, j, 0]
                        second += matrix[i, j, 2]
                    column[i, 0] = columns[t, i, 0] = first
                    column[i, 1] = columns[t, i, 1] = second
                    mean += state[i, 0]
                    variance += first
                precision = inputs[1, t, group]
                gain = precision / (precision * variance + 1.0)
                surprise = gain * (inputs[0, t, group] - mean)
                for i in range(np.uint64(blocks)):
                    state[i, 0] += surprise * column[i, 0]
                    state[i, 1] += surprise * column[i, 1]
                _add_square(matrix, column, 0.0 - gain, blocks)
                filtered[t, 0], filtered[t, 1] = mean, variance
                filtered[t, 2], filtered[t, 3] = gain, surprise

            squares[:], vectors[:] = 0, 0
            for later in range(dates):
                t = np.uint64(dates - 1 - later)  # type: ignore[assignment]
                for i in range(np.uint64(blocks)):
                    column[i, 0], column[i, 1] = columns[t, i, 0], columns[t, i, 1]
                variance, gain = filtered[t, 1], filtered[t, 2]
                kept = 1.0 - gain * variance
                explained = _multiply(matrix, column, product, blocks)
                left = kept * (variance - kept * explained)
                if len(draws):
                    # The drawn value counts as an exact observation for the earlier dates.
                    floor = _LEAST_VARIANCE * variance + 1e-150
                    left = math.sqrt(left * left + floor * floor)
                    deviation = math.sqrt(left)
                    for i in range(np.uint64(blocks)):
                        product[i, 0] = 1.0 - kept * product[i, 0]
                        product[i, 1] = 0.0 - kept * product[i, 1]
                    _add_square(matrix, product, 1.0 / left, blocks)
                    overlap, inverse = _dot(column, product, blocks), 1.0 / deviation
                    for draw in range(np.uint64(len(draws))):
                        draw_state, noise = states[draw], errors[draw, t, group]
                        known = _dot(column, draw_state, blocks)
                        errors[draw, t, group] = kept * known + deviation * noise
                        noise = noise * inverse
                        known = gain * (known + noise * overlap)
                        for i in range(np.uint64(blocks)):
                            draw_state[i, 0] += noise * product[i, 0] - known
                            draw_state[i, 1] += noise * product[i, 1]
                        _advance(draw_state, backward, t, blocks)
                    explained = _multiply(matrix, column, product, blocks)
                known, weight = _dot(column, state, blocks), gain + gain * gain * explained
                score = filtered[t, 3] - gain * known
                for i in range(np.uint64(blocks)):
                    state[i, 0] += score
                _observe(matrix, product, gain, weight, blocks)
                outputs[0, t, group] = filtered[t, 0] + known + variance * score
                outputs[1, t, group], outputs[2, t, group] = left, score
                outputs[3, t, group], outputs[4, t, group] = weight, state[0, 0]
                outputs[5, t, group] = matrix[0, 0, 0]
                if len(moments):
                    for i in range(np.uint64(blocks)):
                        for j in range(4):
                            sums[0, t, i, j] += size * state[i, j // 2] * state[i, j % 2]
                            sums[1, t, i, j] += size * matrix[i, i, j]
                _propagate(matrix, backward, t, blocks)
                _advance(state, backward, t, blocks)
        for row in range(len(out)):
            for t in range(dates):
                for p in range(count):
                    out[row, t, np.uint64(start) + p] = written[row, t, p]
        for draw in range(len(draws)):
            for t in range(dates):
                for p in range(count):
                    draws[draw, t, np.uint64(start) + p] = drawn[draw, t, p]
    if len(moments):
        flat, parts = moments.reshape(-1), totals.reshape(-1, LANES)
        for k in range(len(flat)):
            for lane in range(LANES):
                flat[k] += parts[k, lane]

"""A fill from coarse to fine, by the pixel's conditional at each resolution.

Each step of the pyramid has the means of pairs of cells of the one before. Its detail is what the
next coarser step, enlarged, leaves over. The details of a pixel's layers are one Gaussian vector,
and those of different pixels and steps are taken as independent. So a fill and its variance need no
iteration. Arrays are over (layer, *lattice), of about unit variance, with NaN in gaps.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xrlattice.core.smoothing import doubled, halved
from xrlattice.core.types import Array
from xrlattice.joint.layers.pixel import (
    PixelModel,
    learn_detail_model,
    learn_pixel_model,
    spread_pixels,
)
from xrlattice.joint.solve.cross_spectrum import CrossSpectrum, envelope_on
from xrlattice.joint.solve.torus import Torus

# A coarse cell is observed if it has this share of the data that one with any usually has.
_OBSERVED_SHARE = 0.45
# Steps beyond this one keep its density of data. Larger blocks with data have cloud too, so they
# say no more of how dense the data is.
_DENSITY_STEP = 3
# The coarsest step has at most so many cells along each dim.
_TOP_SIDE = 4
# Each step is learnt from so many pixels, in so many rounds of EM. Twice the rounds gain 1%.
_PIXELS, _ROUNDS = 4000, 10


class Descent(NamedTuple):
    """The result of filling a pyramid from its coarsest step down.

    `fill` is on the finest cells. `variances` has the variance that each step adds, finest first.
    `squares` are the squared scores of the finest details against their conditionals, and are 0 in
    gaps.
    """

    fill: Array
    variances: list[Array]
    squares: Array


def step_count(shape: Sequence[int]) -> int:
    return max(math.ceil(math.log2(max(shape) / _TOP_SIDE)), 0) + 1


def block_sums(values: Array, stride: int) -> tuple[Array, Array]:
    """Return the sums of the values, and their counts, as shares of blocks of this side."""
    ndim, observed = values.ndim - 1, ~np.isnan(values)
    sums = [np.where(observed, values, 0), observed.astype(np.float32), np.ones(values.shape[1:])]
    for _ in range(stride.bit_length() - 1):
        sums = [halved(field, ndim) for field in sums]
    return sums[0] / sums[2], sums[1] / sums[2]


def block_means(sums: Array, shares: Array, density: Array | None = None) -> tuple[Array, Array]:
    """Return the means of the blocks that have enough data, and each layer's density of data.

    `sums` and `shares` are the means over each block of the values, with 0 in gaps, and of their
    weights. Unless it is given, the `density` is the mean share of the blocks that have any data. A
    block that falls well short of it is NaN.
    """
    if density is None:
        axes = tuple(range(1, sums.ndim))
        touched = np.count_nonzero(shares, axes, keepdims=True)
        density = shares.sum(axes, keepdims=True) / np.maximum(touched, 1).astype(np.float32)
    return sums / np.where(shares > _OBSERVED_SHARE * density, shares, np.float32(np.nan)), density


def steps_of(values: Array, count: int) -> list[Array]:
    """Return the first `count` steps of the pyramid. The first is the values themselves."""
    ndim, observed = values.ndim - 1, ~np.isnan(values)
    sums, counts = np.where(observed, values, np.float32(0)), observed.astype(np.float32)
    steps, sizes, density = [values], np.ones(values.shape[1:], np.float32), None
    for step in range(1, count):
        sums, counts, sizes = (halved(field, ndim) for field in (sums, counts, sizes))
        kept = density if step > _DENSITY_STEP else None
        means, density = block_means(sums / sizes, counts / sizes, kept)
        steps.append(means)
    return steps


def descend(
    steps: Sequence[Array],
    models: Sequence[PixelModel],
    wraps: Sequence[bool],
    base: Array | None = None,
) -> Descent:
    """Fill the steps from the coarsest down, each as the detail of the fill so far.

    The coarsest step is modelled as it is, or as the detail of a `base` on the same cells.
    """
    variances: list[Array] = []
    fill = np.zeros(steps[-1].shape, np.float32) if base is None else base
    for values, model in zip(reversed(steps), reversed(models), strict=True):
        if variances:
            fill = doubled(fill, values.shape[1:], wraps)
        fill, variance, squares = model.completed(values, fill)
        variances.insert(0, variance)
    return Descent(fill, variances, squares)


def summed_variances(variances: Sequence[Array], wraps: Sequence[bool]) -> Array:
    """Add up the variances of the steps on the finest cells.

    A cell that is observed at its step takes no error from coarser ones.
    """
    total = variances[-1]
    for step_variance in reversed(variances[:-1]):
        total = doubled(total, step_variance.shape[1:], wraps)
        total += step_variance
        total *= step_variance > 0
    return total


def handed_down(variance: Array, variances: Sequence[Array], wraps: Sequence[bool]) -> Array:
    """Carry a `variance` of the base down to the finest cells, without adding those of the steps.

    As in `summed_variances`, it does not reach a cell that is observed at its step.
    """
    total = variance * (variances[-1] > 0)
    for step_variance in reversed(variances[:-1]):
        total = doubled(total, step_variance.shape[1:], wraps)
        total *= step_variance > 0
    return total


def details_of(steps: Sequence[Array], wraps: Sequence[bool]) -> Iterator[Array]:
    """Yield the detail of each step but the coarsest, finest first."""
    for values, coarser in itertools.pairwise(steps):
        known = ~np.isnan(coarser)
        total, mass = (
            doubled(field, values.shape[1:], wraps)
            for field in (np.where(known, coarser, np.float32(0)), known.astype(np.float32))
        )
        yield values - total / np.where(mass > 0.5, mass, np.float32(np.nan))


def learnt_models(steps: Sequence[Array], wraps: Sequence[bool]) -> list[PixelModel]:
    """Learn the model of each step by EM.

    Each step leans on the next finer one, which has more cells. The coarsest gets the model of the
    values themselves.
    """

    def sample(values: Array) -> Array:
        return spread_pixels(values.reshape(len(values), -1), _PIXELS)

    whole = learn_pixel_model(sample(steps[0]), 2 * _ROUNDS)
    models = [whole]
    for details in map(sample, details_of(steps, wraps)):
        models.append(learn_detail_model(details, models[-1].covariance, _ROUNDS))
    return [*models[1:], whole]


def implied_models(spectrum: CrossSpectrum, torus: Torus, count: int) -> list[PixelModel]:
    """Return the models that a cross-spectrum implies for `count` steps, with means of 0."""
    power = envelope_on(torus, spectrum.log_envelope) / torus.all_frequencies
    power[torus.origin] = 0
    shells = np.tensordot(torus.ring_shares, spectrum.covariances, 1)
    models, nodes = [], np.ix_(*torus.nodes)
    for step in range(count):
        # The gains of a mean of pairs, of enlarging that, and the mean square of the second.
        angles = [axis * 2**step for axis in nodes]
        pair, linear, square = (
            torus.by_ring(math.prod(map(gain, angles)))
            for gain in (
                lambda a: np.cos(a / 2),
                lambda a: 0.75 * np.cos(a / 2) + 0.25 * np.cos(1.5 * a),
                lambda a: 0.625 + 0.375 * np.cos(2 * a),
            )
        )
        detail = power if step == count - 1 else power * (1 - 2 * pair * linear + pair**2 * square)
        detail = detail + 1e-9 * power.max() / 4**step
        blur = spectrum.alignment(np.average(torus.squared_radius, weights=detail))
        covariance = np.tensordot(np.bincount(torus.shell, detail), shells, 1) * blur
        models.append(PixelModel(np.zeros(len(blur)), covariance))
        power = power * pair**2
    return models

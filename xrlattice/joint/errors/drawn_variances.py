"""Variances of the errors in gaps, and of η at observed cells, from a few draws.

A few draws give a noisy variance. So it is divided by a cheap approximation that has all its sharp
features, and only that ratio is smoothed.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.smoothing import local_mean
from xrlattice.core.threads import thread_map, thread_sum
from xrlattice.core.types import Array
from xrlattice.joint.errors.draws import ErrorDraws
from xrlattice.joint.layers.pixel import PixelModel
from xrlattice.joint.solve.prediction import StackKriging
from xrlattice.models.covariance.simulate import child_seeds
from xrlattice.single.kriging.solver import DEFAULT_TOLERANCE

# Small stacks get as many draws as make up this many cells, and so next to exact variances.
_DRAWN_CELLS, _MOST_DRAWS = 1_000_000, 250
# A tolerance under the default brings more draws in proportion, up to so many times.
_MOST_GROWTH = 16
# With so many, standard errors are within about a fifth in root mean square.
LEAST_DRAWS = 8
# The ratio is smoothed over so many cells.
_RATIO_SCALES = (2.0,)
# How much the ratio truly varies within that smoothing, relative to its size.
_RATIO_SPREAD = 0.12


def draw_seeds(system: StackKriging, least: int) -> list[np.random.SeedSequence]:
    """Return the seeds of at least `least` draws, or more for a small stack or a low tolerance.

    They are fixed, so that errors are the same in every run.
    """
    count = _DRAWN_CELLS * least // LEAST_DRAWS // (len(system.values) * system.torus.size)
    growth = np.clip(DEFAULT_TOLERANCE / system.tolerance, 1, _MOST_GROWTH)
    return child_seeds(
        np.random.SeedSequence(0), round(growth * np.clip(count, least, _MOST_DRAWS))
    )


class DrawnVariances:
    """The variances of a period's standardised layers, estimated from at least `least` draws."""

    def __init__(self, system: StackKriging, least: int = LEAST_DRAWS) -> None:
        self._system, self._solver, self._torus = system, system.solver, system.torus
        self._draws, self._seeds = ErrorDraws(system), draw_seeds(system, least)
        diagonal = np.diag(self._solver.spectrum.cell_precision)
        self._diagonal = self._torus.spread(diagonal.astype(np.float32))

    def _mean_square(self, function: Callable[[Array], Array]) -> Array:
        def squares(part: slice) -> Array:
            return (function(self._draws.of_seen(self._seeds[part])) ** 2).sum(axis=0)

        groups = self._draws.batches(len(self._seeds))
        parts = (part for group in groups for part in thread_map(squares, group))
        return functools.reduce(np.add, parts) / len(self._seeds)

    def _denoised(self, ratios: Array, cells: Array, noise: Array | float) -> Array:
        """Shrink ratios in the window toward their local mean, as far as their `noise` warrants."""
        torus, axes = self._torus, self._torus.axes
        level = (ratios * cells).sum(axes, keepdims=True) / np.maximum(
            cells.sum(axes, keepdims=True), 1
        )
        smooth = local_mean(ratios, cells, _RATIO_SCALES, torus.wraps, level)
        return smooth + (ratios - smooth) / (1 + (noise / _RATIO_SPREAD) ** 2)

    @cached_property
    def _by_pixel(self) -> Array:
        """The variance of each gap cell and the precision of each observed one, pixel by pixel.

        Both treat the pixel as if it stood alone, and are relative to their values with all its
        other layers observed.
        """
        observed, precision = (
            self._system.observed[self._system.seen],
            self._solver.spectrum.cell_precision,
        )
        model = PixelModel(np.zeros(len(precision)), np.linalg.inv(precision))
        ratios = model.conditional(np.where(observed, np.float32(0), np.nan))[1] * self._diagonal
        return np.where(observed, 1 / ratios, ratios)

    @cached_property
    def of_gaps(self) -> Array:
        """The error variance of every layer in the window, which is 0 at observed cells."""
        system, solver, torus = self._system, self._solver, self._torus
        seen, diagonal = system.seen, self._diagonal

        def explained(errors: Array) -> Array:
            """Return the part of each error that its neighbours' errors predict.

            The variance of the rest is known, and needs no draws.
            """
            out = system.in_window(errors)
            out[:, seen] -= torus.cropped(solver.spectrum.times_precision(errors)) / diagonal
            return out

        drawn = self._mean_square(explained)
        known = torus.spread(self._draws.innovation_variances + system.mean_variances).astype("f4")
        known[seen] = 1 / diagonal
        rough = np.ones(drawn.shape, np.float32)
        rough[seen] = torus.cropped(solver.rough_variances)
        rough[system.observed] = 1
        noise = (2 / len(self._seeds)) ** 0.5
        ratios = self._denoised((drawn + known) / rough, ~system.observed, noise)
        return np.where(system.observed, 0, np.maximum(ratios * rough, known))

    @cached_property
    def _rough_precisions(self) -> Array:
        """An approximation of `precisions`, to first order in the gaps of a cell's own layer."""
        torus, spectrum = self._torus, self._solver.spectrum
        sizes = np.einsum("bkk->bk", spectrum.precisions) / np.diag(spectrum.cell_precision)
        kernel = torus.fields(
            (sizes.mean(axis=1)[torus.shell] * spectrum.reciprocal).astype(complex)
        )
        kernel = ((kernel / kernel.flat[0]) ** 2).astype(np.float32)
        lost = torus.cropped(torus.convolved(self._solver.missing.astype(np.float32), kernel))
        return self._diagonal * self._by_pixel * np.exp(-1.5 * lost)

    @cached_property
    def weights(self) -> Array:
        """The seen layers' data times its precision matrix, which is η over its variance."""
        weights = self._solver.spectrum.times_precision(self._system.completed)
        return self._torus.cropped(weights).astype(np.float32)

    @property
    def rough_scores(self) -> Array:
        """The ratio of η to its standard deviation in the seen layers, within a fifth or so."""
        return self.weights / np.sqrt(self._rough_precisions)

    @cached_property
    def precisions(self) -> Array:
        """The reciprocal of each observed cell's variance given all others, in the seen layers."""
        system, solver, torus = self._system, self._solver, self._torus
        spectrum, observed = solver.spectrum, system.observed[system.seen]

        # Q times a whole field is the sum of two independent parts, from its data and its errors.
        def squares(part: slice) -> Array:
            seeds = self._seeds[part]
            of_errors = spectrum.times_precision(self._draws.of_seen(seeds))
            whole = spectrum.with_precision_as_covariance(self._draws.noise(seeds))
            return (torus.cropped(np.array([whole - of_errors, of_errors])) ** 2).sum(axis=1)

        kept, lost = sum(
            thread_sum(squares, group) for group in self._draws.batches(len(self._seeds))
        )
        share, rough = kept / (kept + lost + 1e-30), self._rough_precisions
        noise = 2 * (1 - np.minimum(rough / self._diagonal, share)) / len(self._seeds) ** 0.5
        ratios = self._denoised(
            np.where(observed, self._diagonal * share / rough, 1), observed, noise
        )
        return np.minimum(np.maximum(ratios, 1e-6) * rough, self._diagonal)

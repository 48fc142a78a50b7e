"""The conditional mean, solved for the gap cells alone: Q_gg x_g = −Q_go x_o.

Q is the precision on a torus, and is applied by FFT. The start and the preconditioner are one
sparse factor, whose sweep is already within about a quarter of a standard error. So the solver is
safe to stop at any step.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.core.linalg import conjugate_gradients
from xrlattice.core.threads import spans, thread_map, workers
from xrlattice.core.types import Array
from xrlattice.covariance import quadrature
from xrlattice.families.density import Spectrum
from xrlattice.vecchia.gap_factor import GapFactor

# Five are usual. A spectrum with near zeros needs far more, and the data solver may do better.
MAX_ITERATIONS = 100
# The error left is about half of the last step, and the margin has a share of the tolerance too.
_STEP_SHARE = 0.7
# Steps are also short where the solver stalls, but there the residual stays above this many.
_RESIDUAL_SHARE = 20
# Rounding moves a step by about 1e-7 of this: the largest variance in a gap over the least.
_SINGLE_SPREAD = 1e6
# Frequencies per thread's span, which then stays in the processor's cache.
_BLOCK = 40_000


class Filled(NamedTuple):
    fields: Array
    converged: bool


def precision_on_torus(spectrum: Spectrum, shape: Sequence[int]) -> Array:
    """1 / f at the frequencies of `rfftn`, as the matrix of a single layer. It is 0 at a pole."""
    first, *rest = (
        quadrature.fourier_nodes(n, half=k == len(shape) - 1)[0] for k, n in enumerate(shape)
    )
    out = np.zeros([len(first), *map(len, rest)])

    def fill(span: tuple[int, int]) -> None:
        f = quadrature.evaluate(spectrum, [first[slice(*span)], *rest])
        np.divide(1, f, out=out[slice(*span)], where=f > 0)

    thread_map(fill, spans(len(first), max(_BLOCK * len(first) // out.size, 1)))
    return out[None, None]


class GapSolver:
    """Fills K layers on a torus, each with gaps of its own.

    `precision` is (K, K, *frequencies of `rfftn`), and there is a factor for each layer. Errors are
    judged at the cells that `wanted`, over (K, *torus), marks.
    """

    def __init__(self, precision: Array, factors: Sequence[GapFactor], wanted: Array) -> None:
        self._precision, self._factors, self._shape = precision, factors, wanted.shape
        # Each factor's vector has a spare entry in front, which stays 0.
        size, starts = wanted[0].size, np.cumsum([0, *(len(f.deviations) for f in factors)])
        self._parts = [slice(*pair) for pair in itertools.pairwise(starts)]
        self._cells = np.concatenate(
            [np.append(0, k * size + f.cells) for k, f in enumerate(factors)]
        )
        self._spare = starts[:-1]
        # Steps are small beside the data, so float32 serves for them, in units that it can hold.
        self._unit = np.abs(precision).max()
        self._single = (precision / self._unit).astype(
            np.result_type(precision.flat[0].item(), "f4")
        )
        spread = self._unit * max(factor.deviations.max() for factor in factors) ** 2
        self._step_dtype = np.float32 if spread < _SINGLE_SPREAD else np.float64
        errors = np.concatenate([factor.rough_errors for factor in factors])
        judged = wanted.ravel()[self._cells] & (errors > 0)
        self._weights = judged / np.where(judged, errors, 1) / math.sqrt(max(judged.sum(), 1))

    def _times_precision(self, fields: Array) -> Array:
        axes = range(1, fields.ndim)
        waves = scipy.fft.rfftn(fields, axes=axes, workers=workers())
        precision = self._precision if fields.dtype == np.float64 else self._single
        if len(waves) == 1:
            waves *= precision[0]
        else:
            waves = np.einsum("ij...,j...->i...", precision, waves)
        return scipy.fft.irfftn(waves, self._shape[1:], axes, overwrite_x=True, workers=workers())

    def _at_gaps(self, fields: Array) -> Array:
        vector = fields.take(self._cells)
        vector[self._spare] = 0
        return vector

    def _put(self, fields: Array, vector: Array) -> Array:
        for part in self._parts:
            own = slice(part.start + 1, part.stop)
            fields.reshape(-1)[self._cells[own]] = vector[own]
        return fields

    def _roughness(self, eta: Array) -> float:
        """The data's scale over the model's, from a sample of Qx."""
        sample = np.abs(eta.reshape(len(eta), -1)[:, :: eta[0].size // 10_000 | 1]).mean(axis=1)
        diagonal = np.einsum("ii...->i...", self._precision).real.reshape(len(eta), -1).mean(axis=1)
        return float(np.mean(sample / np.sqrt(diagonal * 2 / np.pi)))

    def solve(self, fields: Array, tolerance: float) -> Filled:
        """Fill zero-mean fields, which are 0 in their gaps, in place.

        The `tolerance` is the root mean square error, in standard errors.
        """
        start = np.concatenate(
            [f.fill(field) for f, field in zip(self._factors, fields, strict=True)]
        )
        eta = self._times_precision(self._put(fields, start))
        # Data that is smoother than the model says, or far rougher, is held to its own scale.
        roughness = self._roughness(eta)
        tolerance *= min(roughness, max(1, 1e-4 * roughness))
        residual, scratch, largest = (
            -self._at_gaps(eta),
            np.zeros(self._shape, self._step_dtype),
            [0.0],
        )

        def precondition(vector: Array) -> Array:
            each = zip(self._factors, self._parts, strict=True)
            images, sizes = zip(
                *(f.covariance_times(vector[part]) for f, part in each), strict=True
            )
            largest[0] = max(sizes)
            return np.concatenate(images)

        def times_precision(vector: Array) -> Array:
            size = np.linalg.norm(vector) or 1.0
            image = self._at_gaps(self._times_precision(self._put(scratch, vector / size)))
            return image * np.float64(size * (self._unit if image.dtype == np.float32 else 1))

        steps = conjugate_gradients(times_precision, precondition, residual)
        change, step = np.zeros(len(start)), 0.0
        for solution, _ in itertools.islice(steps, MAX_ITERATIONS):
            step = float(np.linalg.norm((solution - change) * self._weights))
            change[:] = solution
            if step <= _STEP_SHARE * tolerance and largest[0] <= _RESIDUAL_SHARE * tolerance:
                break
        converged = step <= _STEP_SHARE * tolerance and largest[0] <= _RESIDUAL_SHARE * tolerance
        return Filled(self._put(fields, start + change), converged)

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
from xrlattice.models.covariance import quadrature
from xrlattice.models.families.density import Spectrum
from xrlattice.single.vecchia.gap_factor import GapFactor

# Five steps are usual. A spectrum with near zeros needs far more, and may suit the data solver.
MAX_ITERATIONS = 100
# The error left is about half of the last step, and the margin has a share of the tolerance too.
_STEP_SHARE = 0.7
# Steps are also short where the solver stalls, but there the residual stays above this many.
_RESIDUAL_SHARE = 20
# Rounding moves a step by about 1e-7 of this: the largest variance in a gap over the least.
_SINGLE_SPREAD = 1e6
# A thread's span of so many frequencies stays in the processor's cache.
_BLOCK = 40_000


class Filled(NamedTuple):
    fields: Array
    converged: bool


def precision_on_torus(spectrum: Spectrum, shape: Sequence[int]) -> Array:
    """Return 1 / f at the frequencies of `rfftn`. It is 0 at a pole."""
    first, *rest = (
        quadrature.fourier_nodes(n, half=k == len(shape) - 1)[0] for k, n in enumerate(shape)
    )
    out = np.zeros([len(first), *map(len, rest)])

    def fill(span: tuple[int, int]) -> None:
        f = quadrature.evaluate(spectrum, [first[slice(*span)], *rest])
        np.divide(1, f, out=out[slice(*span)], where=f > 0)

    thread_map(fill, spans(len(first), max(_BLOCK * len(first) // out.size, 1)))
    return out


class GapSolver:
    """`GapSolver` fills a field on a torus, and judges errors at the cells that `wanted` marks.

    Vectors are the factor's, with a spare 0 in front.
    """

    def __init__(self, precision: Array, factor: GapFactor, wanted: Array) -> None:
        self._precision, self._factor, self._shape = precision, factor, wanted.shape
        # Steps are small beside the data, so float32 serves for them, in units that it can hold.
        self._unit = precision.max()
        self._single = (precision / self._unit).astype(np.float32)
        spread = self._unit * factor.deviations.max() ** 2
        self._step_dtype = np.float32 if spread < _SINGLE_SPREAD else np.float64
        errors = factor.rough_errors
        judged = (self._at_gaps(wanted) > 0) & (errors > 0)
        self._weights = judged / np.where(judged, errors, 1) / math.sqrt(max(judged.sum(), 1))

    def _times_precision(self, field: Array) -> Array:
        waves = scipy.fft.rfftn(field, workers=workers())
        waves *= self._precision if field.dtype == np.float64 else self._single
        return scipy.fft.irfftn(waves, self._shape, overwrite_x=True, workers=workers())

    def _at_gaps(self, field: Array) -> Array:
        vector = np.zeros(len(self._factor.cells) + 1, field.dtype)
        field.take(self._factor.cells, out=vector[1:], mode="clip")
        return vector

    def _put(self, field: Array, vector: Array) -> Array:
        field.reshape(-1)[self._factor.cells] = vector[1:]
        return field

    def _roughness(self, eta: Array) -> float:
        """Estimate the ratio of the data's scale to the model's, from a sample of `eta` = Qx."""
        sample = np.abs(eta.ravel()[:: eta.size // 10_000 | 1]).mean()
        return float(sample / np.sqrt(self._precision.mean() * 2 / np.pi))

    def solve(self, field: Array, tolerance: float) -> Filled:
        """Fill a zero-mean field, which is 0 in its gaps, in place.

        The `tolerance` is the root mean square error, in standard errors.
        """
        start = self._factor.fill(field)
        eta = self._times_precision(self._put(field, start))
        # Data that is smoother than the model says, or far rougher, is held to its own scale.
        roughness = self._roughness(eta)
        tolerance *= min(roughness, max(1, 1e-4 * roughness))
        residual, scratch = -self._at_gaps(eta), np.zeros(self._shape, self._step_dtype)
        largest = [0.0]

        def precondition(vector: Array) -> Array:
            image, largest[0] = self._factor.covariance_times(vector)
            return image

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
        return Filled(self._put(field, start + change), converged)

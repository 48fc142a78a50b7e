"""Cokriging of all the gap cells of a stack at once: Q_gg x_g = −Q_go x_o.

It is solved by conjugate gradients, with the preconditioner of `multilevel`.
"""

from __future__ import annotations

import collections
import functools
import itertools
import math

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import warn
from xrlattice.core.linalg import conjugate_gradients
from xrlattice.core.types import Array
from xrlattice.joint.solve.cross_spectrum import TorusSpectrum
from xrlattice.joint.solve.multilevel import Multilevel

# Ten to thirty iterations are usual, and sixty if some layers are nearly empty.
MAX_ITERATIONS = 400
# The error left is about the change over this many steps, or over this share of a slow solve's.
_STEPS_JUDGED, _SHARE_JUDGED = 3, 1 / 5
# Below this tolerance, the rounding of float32 would show.
_SINGLE_TOLERANCE = 0.01


class Cokriging:
    """The solver for the cells that are not `observed`, in all the layers under one `spectrum`.

    Fields are over (layer, *torus), and may have a dim of draws in front. With fewer `levels` of
    grids, the first iterations leave the broad scales as they start.
    """

    def __init__(self, spectrum: TorusSpectrum, observed: Array, levels: float = math.inf) -> None:
        self.spectrum, self.torus, self.missing = spectrum, spectrum.torus, ~observed
        self._levels = levels

    @cached_property
    def _multilevel(self) -> Multilevel:
        return Multilevel(self.spectrum, ~self.missing, self._levels)

    def _times_precision(self, fields: Array) -> Array:
        out = self.spectrum.times_precision(fields)
        out *= self.missing
        return out

    @cached_property
    def rough_variances(self) -> Array:
        """The preconditioner's diagonal, which grows into a gap as the error variance does."""
        return self._multilevel.diagonal()

    @cached_property
    def _weights(self) -> Array:
        """The weights that make a norm the root mean square over the window's gaps.

        That is measured in rough standard errors.
        """
        judged = self.torus.placed(self.torus.cropped(self.missing))
        judged = judged if judged.any() else self.missing
        variances = np.where(judged, self.rough_variances, np.inf)
        return (variances * max(int(np.count_nonzero(judged)), 1)) ** -0.5

    def _residual(self, start: Array, noise: Array | None) -> Array:
        residual = -self._times_precision(start) if start.any() else start
        if noise is None:
            return residual
        return residual + self.missing * self.spectrum.with_precision_as_covariance(noise)

    def step(self, start: Array, iterations: int, noise: Array | None = None) -> Array:
        """Return the change that so many iterations make to standardised float32 fields."""
        # Most of a draw lies in its finest waves, and these few iterations must get them right.
        inverse = functools.partial(self._multilevel.applied, fine_first=noise is not None)
        steps = conjugate_gradients(self._times_precision, inverse, self._residual(start, noise))
        last = collections.deque(itertools.islice(steps, iterations), 1)
        return last[0][0] if last else np.zeros_like(start)

    def solve(self, start: Array, tolerance: float, noise: Array | None = None) -> Array:
        """Return the conditional mean given the observed cells of `start`.

        With white `noise`, the result is a conditional draw. The `tolerance` is the root mean
        square error, in standard errors.
        """
        # Steps are small beside the data, so only the data may need float64.
        residual = self._residual(start, noise)
        dtype = np.float32 if tolerance >= _SINGLE_TOLERANCE else np.float64
        size = float(np.abs(residual).max())
        if not size:
            return start
        residual = (residual / size).astype(dtype)
        allowed = tolerance / size * (start.size / self.missing.size) ** 0.5
        steps = conjugate_gradients(self._times_precision, self._multilevel.applied, residual)
        recent = collections.deque([np.zeros_like(residual)])
        change, converged = recent[0], True
        for count, (change, _) in enumerate(itertools.islice(steps, MAX_ITERATIONS), 1):
            weighted = change * self._weights
            converged = count >= _STEPS_JUDGED and np.linalg.norm(weighted - recent[0]) <= allowed
            if converged or np.abs(residual).max() <= 10 * np.finfo(dtype).eps ** 1.5:
                return np.asarray(start + size * change)
            recent.append(weighted)
            if len(recent) > min(max(_STEPS_JUDGED, _SHARE_JUDGED * count), 4 * _STEPS_JUDGED):
                recent.popleft()
        if not converged:
            warn(
                "The joint fill did not converge: the stack is too smooth for the width of its "
                "gaps. The filled values may be off by a few tenths of their standard error. Raise "
                "tolerance=, or coarsen the stack.",
                RuntimeWarning,
            )
        return np.asarray(start + size * change)

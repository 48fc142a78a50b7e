"""Cokriging of all the gap cells of a stack at once: Q_gg x_g = −Q_go x_o, by conjugate gradients.

The preconditioner is a sum over scales. Each term filters by the covariance at its own scale,
between tapers that confine it to the gaps which are deep enough to hold such waves. Between layers
it inverts Q as the gaps see it on average: two layers are coupled as far as their gaps coincide.
"""

from __future__ import annotations

import collections
import itertools
from typing import NamedTuple

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import warn
from xrlattice.core.linalg import conjugate_gradients
from xrlattice.core.types import Array
from xrlattice.joint.solve.cross_spectrum import TorusSpectrum
from xrlattice.joint.solve.torus import Torus
from xrlattice.models.observations.distances import depths

# Ten to twenty iterations are usual, and sixty for rain.
MAX_ITERATIONS = 400
# For each scale: the depth in cells at which its taper is full, the squared radius of the longest
# waves that it amplifies, and its highest frequency. The finest alone needed two to four times the
# iterations.
_SCALES = [(1, 0.5, np.inf), (5, 0.04, 1.0), (16, 0.003, 0.35), (52, 0.00025, 0.1)]
# A scale is worth its transforms if this share of the gap cells is that deep.
_LEAST_DEEP_SHARE = 0.005
# The error left is about the change over this many steps, or over this share of a slow solve's.
_STEPS_JUDGED, _SHARE_JUDGED = 3, 1 / 5
# Below this tolerance, the rounding of float32 would show.
_SINGLE_TOLERANCE = 0.01


class Gaps:
    """The gaps of the layers on a torus, with what the solver needs to know of their shapes."""

    def __init__(self, observed: Array, torus: Torus) -> None:
        self.observed, self.missing, self._torus = observed, ~observed, torus
        self._tapers: dict[float, tuple[Array, Array]] = {}
        self._depths, self._layers = depths(observed, [True] * torus.ndim)

    def reach(self, depth: float) -> bool:
        """Return whether enough of the window's gap cells are nearly this far from their data."""
        inside = self._torus.cropped(self._depths)
        return bool(np.sum(inside > 0.7 * depth) > _LEAST_DEEP_SHARE * np.count_nonzero(inside))

    def taper(self, depth: float) -> tuple[Array, Array]:
        """Return each layer's taper, which rises from 0 at its data to 1 at this depth in a gap.

        The second array is a (layer, layer) matrix of how far any two tapers coincide.
        """
        if depth not in self._tapers:
            taper = np.sin(np.float32(np.pi / 2) * np.minimum(self._depths / depth, 1)) ** 2
            flat = self._torus.cropped(taper).reshape(len(taper), -1)
            rows = self._layers
            shared = (flat @ flat.T).astype(float)[np.ix_(rows, rows)] + np.eye(len(rows))
            self._tapers[depth] = taper[rows], shared / np.sqrt(np.outer(*[np.diag(shared)] * 2))
        return self._tapers[depth]


def _sizes(spectrum: TorusSpectrum) -> Array:
    """Return the size of the precision matrix at each frequency, so that shells can be compared."""
    logs = np.log(np.einsum("bkk->bk", spectrum.precisions))
    return np.exp(logs.mean(axis=1))[spectrum.torus.shell]


class _Scale(NamedTuple):
    spectrum: TorusSpectrum
    matrices: Array
    gains: Array
    taper: Array


class Cokriging:
    """The solver for the `gaps` of all the layers under one `spectrum`.

    Fields are over (layer, *torus), and may have a dim of draws in front. With fewer `scales`, the
    first iterations leave the broad ones as they start.
    """

    def __init__(self, spectrum: TorusSpectrum, gaps: Gaps, scales: int = len(_SCALES)) -> None:
        self.spectrum, self.torus, self.gaps = spectrum, spectrum.torus, gaps
        self._fine, self._broad = _SCALES[: min(scales, 2)], _SCALES[2:scales]

    @cached_property
    def _scales(self) -> list[_Scale]:
        spectrum, torus = self.spectrum, self.torus
        # The margin alone is as deep as the second scale.
        scales = self._fine + [scale for scale in self._broad if self.gaps.reach(scale[0])]
        radii, typical = (
            np.bincount(torus.shell, values)[::-1] / torus.counts[::-1]
            for values in (torus.squared_radius, _sizes(spectrum) * spectrum.reciprocal)
        )
        typical = np.maximum(np.maximum.accumulate(typical), 1e-12 * typical.max())
        floors = [np.inf, *np.interp([radius for _, radius, _ in scales], radii, typical)]
        terms = []
        for (depth, _, cutoff), pair in zip(scales, itertools.pairwise(floors), strict=True):
            truncated = spectrum.below(cutoff)
            sizes = _sizes(truncated)
            finer, capped = (sizes / (sizes * truncated.reciprocal + floor) for floor in pair)
            taper, shared = self.gaps.taper(depth)
            terms.append(
                _Scale(
                    truncated, np.linalg.inv(truncated.precisions * shared), capped - finer, taper
                )
            )
        return terms

    def _precondition(self, residual: Array) -> Array:
        first, *rest = (spectrum.filtered(residual, *scale) for spectrum, *scale in self._scales)
        for other in rest:
            first += other
        return first

    def _times_precision(self, fields: Array) -> Array:
        out = self.spectrum.times_precision(fields)
        out *= self.gaps.missing
        return out

    @cached_property
    def rough_variances(self) -> Array:
        """The preconditioner's diagonal, which grows into a gap as the error variance does."""
        total = np.zeros(self.gaps.missing.shape, np.float32)
        for spectrum, matrices, gains, taper in self._scales:
            diagonal = np.diag(spectrum.at_one_cell(matrices, gains))
            total += taper**2 * self.torus.spread(diagonal).astype(np.float32)
        return total

    @cached_property
    def _weights(self) -> Array:
        """The weights that make a norm the root mean square over the window's gaps.

        That is measured in rough standard errors.
        """
        judged = self.torus.placed(self.torus.cropped(self.gaps.missing))
        judged = judged if judged.any() else self.gaps.missing
        variances = np.where(judged, self.rough_variances, np.inf)
        return (variances * max(int(np.count_nonzero(judged)), 1)) ** -0.5

    def _residual(self, start: Array, noise: Array | None) -> Array:
        residual = -self._times_precision(start) if start.any() else start
        if noise is None:
            return residual
        return residual + self.gaps.missing * self.spectrum.with_precision_as_covariance(noise)

    def between(self, first: Array, second: Array) -> Array:
        """Return the likeliest point on the line between two fills of the same data."""
        apart = (second - first) * self.gaps.missing
        pull = self._times_precision(apart)
        share = -float(np.vdot(pull, first)) / (float(np.vdot(pull, apart)) + 1e-30)
        return np.asarray(first + min(max(share, 0), 1) * apart)

    def step(self, start: Array, iterations: int, noise: Array | None = None) -> Array:
        """Return the change that so many iterations make to standardised float32 fields."""
        residual = self._residual(start, noise)
        steps = conjugate_gradients(self._times_precision, self._precondition, residual)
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
        allowed = tolerance / size * (start.size / self.gaps.missing.size) ** 0.5
        steps = conjugate_gradients(self._times_precision, self._precondition, residual)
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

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
from xrlattice.core.geometry import distance_to_data
from xrlattice.core.linalg import conjugate_gradients
from xrlattice.core.threads import thread_map
from xrlattice.core.types import Array
from xrlattice.joint.cross_spectrum import TorusSpectrum
from xrlattice.kriging.gap_solver import Filled

# Ten to twenty are usual, and sixty for rain.
MAX_ITERATIONS = 400
# For each scale: the depth in cells at which its taper is full, and the squared radius of the
# longest waves that it amplifies. The finest alone needed two to four times the iterations.
_SCALES = [(1, 0.5), (5, 0.04), (16, 0.003), (52, 0.00025)]
# A scale is worth its transforms if this share of the gap cells is that deep.
_LEAST_DEEP_SHARE = 0.005
# The error left is about the change over this many steps, or less.
_STEPS_JUDGED = 3
# Below this tolerance, the rounding of float32 would show.
_SINGLE_TOLERANCE = 0.01


class _Scale(NamedTuple):
    taper: Array
    matrices: Array
    gains: Array


class Cokriging:
    """For the cells that are `observed`, over (layer, *torus). Fields may have a dim in front."""

    def __init__(self, spectrum: TorusSpectrum, observed: Array, depths: Array) -> None:
        self.spectrum, self.observed, self.depths = spectrum, observed, depths
        self.torus, self.gaps = spectrum.torus, ~observed

    @cached_property
    def _scales(self) -> list[_Scale]:
        spectrum, torus = self.spectrum, self.torus
        inside = torus.cropped(self.depths)
        least = _LEAST_DEEP_SHARE * np.count_nonzero(inside)
        # The margin alone is as deep as the second scale.
        scales = _SCALES[:2] + [s for s in _SCALES[2:] if np.sum(inside > 0.7 * s[0]) > least]
        # How large each band's precision matrix is, so that it can be compared across bands.
        sizes = np.exp(np.log(np.einsum("bkk->bk", spectrum.precisions)).mean(axis=1))[torus.band]
        stiffness = sizes * spectrum.reciprocal
        radii, typical = (
            np.bincount(torus.band, values)[::-1] / torus.counts[::-1]
            for values in (torus.squared_radius, stiffness)
        )
        floors = np.interp([radius for _, radius in scales], radii, np.maximum.accumulate(typical))
        capped = sizes / (stiffness + np.maximum(floors, 1e-12 * typical.max())[:, None])
        found = []
        for (depth, _), gains in zip(scales, np.diff(capped, axis=0, prepend=0), strict=True):
            taper = np.sin(np.float32(np.pi / 2) * np.minimum(self.depths / depth, 1)) ** 2
            flat = torus.cropped(taper).reshape(len(taper), -1)
            shared = (flat @ flat.T).astype(float) + np.eye(len(flat))
            shared /= np.sqrt(np.outer(np.diag(shared), np.diag(shared)))
            found.append(_Scale(taper, np.linalg.inv(spectrum.precisions * shared), gains))
        return found

    def _precondition(self, residual: Array) -> Array:
        def term(scale: _Scale) -> Array:
            out = self.spectrum.filtered(residual * scale.taper, scale.matrices, scale.gains)
            out *= scale.taper
            return out

        first, *rest = map(term, self._scales)
        for other in rest:
            first += other
        return first

    def _times_precision(self, fields: Array) -> Array:
        out = self.spectrum.times_precision(fields)
        out *= self.gaps
        return out

    @cached_property
    def rough_variances(self) -> Array:
        """The preconditioner's diagonal, which grows into a gap as the error variance does."""
        total = np.zeros(self.gaps.shape, np.float32)
        for taper, matrices, gains in self._scales:
            own = np.diag(self.spectrum.at_one_cell(matrices, gains))
            total += taper**2 * self.torus.spread(own).astype(np.float32)
        return total

    @cached_property
    def _weights(self) -> Array:
        """Those of a root mean square over the window's gaps, in rough standard errors."""
        judged = self.torus.placed(self.torus.cropped(self.gaps))
        judged = judged if judged.any() else self.gaps
        variances = np.where(judged, self.rough_variances, np.inf)
        return (variances * max(int(np.count_nonzero(judged)), 1)) ** -0.5

    def solve(
        self,
        start: Array,
        tolerance: float,
        noise: Array | None = None,
        most: int = MAX_ITERATIONS,
    ) -> Filled:
        """The conditional mean given the observed cells of `start`; with white `noise`, a draw.

        The `tolerance` is the root mean square error, in standard errors.
        """
        dtype = np.float32 if tolerance >= _SINGLE_TOLERANCE else np.float64
        # Steps are small beside the data, so only the data needs float64.
        residual = -self._times_precision(start.astype(float)) if start.any() else start
        if noise is not None:
            residual = residual + self.gaps * self.spectrum.with_precision_as_covariance(noise)
        size = float(np.abs(residual).max())
        if not size:
            return Filled(start, True)
        residual = (residual / size).astype(dtype)
        allowed = tolerance / size * (start.size / self.gaps.size) ** 0.5
        steps = conjugate_gradients(self._times_precision, self._precondition, residual)
        recent = collections.deque([np.zeros_like(residual)], _STEPS_JUDGED)
        change, converged = recent[0], True
        for count, (change, _) in enumerate(itertools.islice(steps, most), 1):
            weighted = change * self._weights
            converged = count >= _STEPS_JUDGED and np.linalg.norm(weighted - recent[0]) <= allowed
            if converged or np.abs(residual).max() <= 10 * np.finfo(dtype).eps ** 1.5:
                return Filled(start + size * change, True)
            recent.append(weighted)
        return Filled(start + size * change, bool(converged))


def depths_of(observed: Array) -> Array:
    """In each layer of a torus, the distance to its nearest observed cell."""
    masks = {mask.tobytes(): mask for mask in observed}  # bands often share their gaps
    wraps = [True] * (observed.ndim - 1)
    found = thread_map(lambda m: distance_to_data(m, wraps, _SCALES[2][0]), masks.values())
    by_mask = dict(zip(masks, found, strict=True))
    return np.array([by_mask[mask.tobytes()] for mask in observed], np.float32)

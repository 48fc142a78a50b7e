"""The torus that holds a window of a stack, with its frequencies sorted into rings of one scale.

Fields are over (..., layer, *torus), and waves over (..., layer, frequency).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from xrlattice.core.geometry import filter_modes
from xrlattice.core.threads import spans, thread_map
from xrlattice.core.types import Array
from xrlattice.models.covariance.quadrature import fourier_nodes

# The keys are numbers of dims. The margin keeps opposite edges apart, and 28 cells were no better
# on real stacks.
_LEAST_MARGIN = {1: 128, 2: 16, 3: 8}
# Larger windows have deeper gaps on their edges, so their margin is this share of their side.
MARGIN_SHARE = 1 / 10
# A ring's matrix changes into the next one's in so many steps. A single step costs 1% of the RMSE.
_STEPS_PER_RING = 3
# The finest ring's squared radius, as 2 Σ (1 − cos λ). Each next ring has half the radius.
_FINEST = 4.0
# Mixing so many cells takes about half a millisecond, which repays a second thread.
_SHARED_CELLS = 300_000


def ring_count(shape: Sequence[int]) -> int:
    """Return the number of octaves down to about the longest wave of a window of this shape."""
    return max(int(math.log2(max(shape) / math.pi)), 0) + 1


def squared_radii(count: int) -> Array:
    return _FINEST / 4.0 ** np.arange(count)


def wavelengths(count: int) -> Array:
    """Return the wavelength of each of `count` rings, in cells along an axis."""
    return np.pi / np.arcsin(np.sqrt(squared_radii(count)) / 2)


class Torus:
    """A periodic lattice with a window of this `shape` in its corner, and a margin beyond.

    A dim that `wraps` needs no margin. Each shell of frequencies has one matrix, which mixes those
    of two rings by the `ring_shares`.
    """

    def __init__(
        self,
        shape: Sequence[int],
        wraps: Sequence[bool],
        rings: int,
        margin_share: float = MARGIN_SHARE,
    ) -> None:
        self.window, self.wraps, least = tuple(shape), wraps, _LEAST_MARGIN[len(shape)]
        self.shape = tuple(
            n if wrap else scipy.fft.next_fast_len(n + max(least, int(n * margin_share)), True)
            for n, wrap in zip(shape, wraps, strict=True)
        )
        self.filter_modes = filter_modes(wraps)
        self.ndim, self.size = len(shape), math.prod(self.shape)
        self.axes = tuple(range(-self.ndim, 0))
        self.nodes = [
            fourier_nodes(n, half=k == self.ndim - 1)[0] for k, n in enumerate(self.shape)
        ]
        self.all_frequencies = math.prod(map(len, self.nodes))
        self._squared_radius = np.asarray(sum(np.ix_(*(2 - 2 * np.cos(a) for a in self.nodes))))
        octave = np.log2(_FINEST / np.maximum(self._squared_radius, 1e-30)).ravel() / 2
        step = np.round(_STEPS_PER_RING * np.clip(octave, 0, rings - 1))
        self._order = np.argsort(step, kind="stable")
        self._places = np.argsort(self._order)
        steps, self.shell, self.counts = np.unique(
            step[self._order], return_inverse=True, return_counts=True
        )
        self.ring_shares = np.maximum(
            1 - np.abs(steps[:, None] / _STEPS_PER_RING - np.arange(rings)), 0
        )
        stops = 2 * np.cumsum(self.counts)  # of real and imaginary parts
        self._shells = list(map(slice, stops - 2 * self.counts, stops))
        self.origin = int(self._places[0])
        self.squared_radius = self.by_ring(self._squared_radius)
        # A real field cannot be shifted along its Nyquist frequency.
        odd = [np.where(np.isclose(np.abs(axis), np.pi), 0, axis) for axis in self.nodes]
        self.frequencies = self.by_ring(np.stack(np.meshgrid(*odd, indexing="ij")))

    def placed(self, fields: Array) -> Array:
        """Put fields of the window on the torus, with zeros in the margin."""
        out = np.zeros((*fields.shape[: -self.ndim], *self.shape), fields.dtype)
        self.cropped(out)[...] = fields
        return out

    def continued(self, fields: Array) -> Array:
        """Put fields of the window on the torus, and continue them across the margin.

        There the mirror images of opposite edges fade into each other.
        """
        out = self.placed(fields)
        for axis, size in zip(self.axes, self.window, strict=True):
            rows, count = np.moveaxis(out, axis, 0), out.shape[axis] - size
            for k in range(count):
                share = (k + 1) / (count + 1)
                after, before = max(size - 1 - k, 0), min(count - 1 - k, size - 1)
                rows[size + k] = (1 - share) * rows[after] + share * rows[before]
        return out

    def cropped(self, fields: Array) -> Array:
        corner: Any = (..., *map(slice, self.window))
        return np.asarray(fields[corner])

    def spread(self, values: Array) -> Array:
        """Reshape one number for each layer so that it broadcasts against their fields."""
        return values[..., *[None] * self.ndim]

    def by_ring(self, values: Array) -> Array:
        """Flatten values on the frequency grid of `rfftn`, and sort them by shell."""
        return values.reshape(*values.shape[: -self.ndim], -1).take(self._order, -1)

    def by_axis(self, values: Array) -> Array:
        return values.take(self._places, -1).reshape(*values.shape[:-1], *map(len, self.nodes))

    def _forward(self, fields: Array) -> Array:
        waves = scipy.fft.rfft(fields, norm="ortho")
        for axis in self.axes[:-1]:
            waves = scipy.fft.fft(waves, axis=axis, norm="ortho", overwrite_x=True)
        return waves

    def _backward(self, waves: Array) -> Array:
        """Transform waves on the frequency grid back into fields. This may overwrite the waves."""
        for axis in self.axes[:-1]:
            waves = scipy.fft.ifft(waves, axis=axis, norm="ortho", overwrite_x=True)
        return scipy.fft.irfft(waves, self.shape[-1], norm="ortho")

    def waves(self, fields: Array) -> Array:
        return self.by_ring(self._forward(fields))

    def fields(self, waves: Array) -> Array:
        return self._backward(self.by_axis(waves))

    def mixed(self, matrices: Array, waves: Array) -> Array:
        """Multiply the waves at each frequency by the real matrix of its shell."""
        parts = waves.view(waves.real.dtype)
        out = np.empty((*parts.shape[:-2], matrices.shape[1], parts.shape[-1]), parts.dtype)
        matrices = matrices.astype(parts.dtype)

        def multiply(span: tuple[int, int]) -> None:
            for matrix, shell in zip(matrices, self._shells, strict=True):
                columns = slice(max(shell.start, span[0]), min(shell.stop, span[1]))
                np.matmul(matrix, parts[..., columns], out=out[..., columns])

        # The split does not depend on the number of threads. Small arrays are not worth splitting.
        count = parts.shape[-1]
        thread_map(multiply, spans(count, count // 2 + 1 if parts.size > _SHARED_CELLS else count))
        return out.view(waves.dtype)

    def cross_products(self, waves: Array) -> Array:
        """Return the real part of Σ w wᴴ over each shell."""
        parts = waves.view(waves.real.dtype)
        return np.array([parts[:, shell] @ parts[:, shell].T for shell in self._shells], float)

    def convolved(self, fields: Array, kernel: Array) -> Array:
        return self._backward(self._forward(fields) * self._forward(kernel)) * self.size**0.5

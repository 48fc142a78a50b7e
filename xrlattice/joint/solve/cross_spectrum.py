"""The model of a stack: F(λ) = s(λ) D(λ) C(|λ|) D(λ)ᴴ.

The envelope s is shared by the layers, and has their anisotropy. C is a real matrix for each ring
of frequencies. D is diagonal, with the phases of a small shift of each layer.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.threads import spans, thread_map
from xrlattice.core.types import Array
from xrlattice.joint.solve.torus import Torus, squared_radii
from xrlattice.models.families.stencil import contract

# The envelope is a table times this power law, which is about that of land, sea and air. Like the
# knots and the rings, it is part of what a saved JointFit means.
_POWER = 1.3
# The table's frequencies along each dim, in the order of an FFT. They close in on the peak at 0.
_POSITIVE = np.pi * np.array([1 / 64, 1 / 32, 1 / 16, 0.1, 0.15, 0.22, 0.32, 0.46, 0.64, 0.82])
KNOTS = np.concatenate([[0], _POSITIVE, [np.pi], -_POSITIVE[::-1]])
# One thread transforms so many cells at a time, which then stay in the processor's cache.
_PART_CELLS = 200_000


def knot_weights(torus: Torus) -> list[Array]:
    """Return for each dim the (knot, frequency) weights of linear interpolation."""
    return [_knot_weights(tuple(axis.tolist())) for axis in torus.nodes]


@functools.lru_cache(maxsize=32)
def _knot_weights(axis: tuple[float, ...]) -> Array:
    return np.array([np.interp(axis, KNOTS, unit, period=2 * np.pi) for unit in np.eye(len(KNOTS))])


def envelope_on(torus: Torus, log_envelope: Array) -> Array:
    # The power law levels off two octaves beyond the last ring.
    floor = squared_radii(torus.ring_shares.shape[1] + 2)[-1]
    table = torus.by_ring(contract(log_envelope, knot_weights(torus)))
    envelope = np.exp(table) * (torus.squared_radius + floor) ** -_POWER
    # Nothing is learnt of the frequency 0, so it has the power of the longest waves.
    envelope[torus.origin] = 0
    envelope[torus.origin] = envelope.max() or 1
    return envelope


def phases_on(torus: Torus, shifts: Array) -> Array:
    angles = (shifts @ torus.frequencies).astype(np.float32)
    phases = np.empty(angles.shape, np.complex64)
    phases.real, phases.imag = np.cos(angles), np.sin(angles)
    return phases


@dataclasses.dataclass(frozen=True)
class CrossSpectrum:
    """The parameters of a cross-spectrum, which do not depend on any torus.

    `log_envelope` is the envelope's table, over the `KNOTS` of each dim. `covariances` are over
    (ring, layer, layer). `shifts` are over (layer, dim), in cells.
    """

    log_envelope: Array
    covariances: Array
    shifts: Array

    def of_layers(self, layers: Array) -> CrossSpectrum:
        covariances = self.covariances[:, layers][:, :, layers]
        return CrossSpectrum(self.log_envelope, covariances, self.shifts[layers])

    def alignment(self, radii: Array) -> Array:
        """Return how much the shifts leave of the tie between two layers at one pixel.

        There is a (layer, layer) matrix for the waves at each of these squared `radii`.
        """
        apart = ((self.shifts[:, None] - self.shifts) ** 2).sum(axis=-1)
        return np.exp(-np.multiply.outer(radii, apart) / (2 * self.shifts.shape[1]))

    @property
    def correlations(self) -> Array:
        deviations = np.sqrt(np.einsum("rkk->rk", self.covariances))
        return self.covariances / deviations[:, :, None] / deviations[:, None, :]


class TorusSpectrum:
    """A cross-spectrum at the frequencies of a torus. The mean of each layer is free."""

    def __init__(self, spectrum: CrossSpectrum, torus: Torus) -> None:
        self._spectrum = spectrum
        self.torus, self.envelope = torus, envelope_on(torus, spectrum.log_envelope)
        self.covariances = np.tensordot(torus.ring_shares, spectrum.covariances, 1)
        self._phases = phases_on(torus, spectrum.shifts)
        self._conjugates = self._phases.conj()
        self.reciprocal = 1 / self.envelope
        self.reciprocal[torus.origin] = 0

    @cached_property
    def precisions(self) -> Array:
        return np.linalg.inv(self.covariances)

    def blurred_precisions(self) -> Array:
        """Return each shell's precision matrix between the layers as they lie, not aligned."""
        radii = np.bincount(self.torus.shell, self.torus.squared_radius) / self.torus.counts
        return self.precisions * self._spectrum.alignment(radii)

    @cached_property
    def _roots(self) -> Array:
        """A square root of each shell's precision matrix.

        It is symmetric once the layers are scaled to unit precision, so that each whitened layer is
        the closest one to its own data.
        """
        scales = np.einsum("bkk->bk", self.precisions)[:, :, None] ** 0.5
        values, vectors = np.linalg.eigh(self.precisions / scales / scales.swapaxes(1, 2))
        return scales * (vectors * np.sqrt(values)[:, None]) @ vectors.swapaxes(1, 2)

    def _in_parts(self, function: Callable[[slice, Any], None], size: int) -> None:
        """Call a function in threads on runs of layers, for fields with `size` elements in all.

        It gets each run both as a slice of the layers and as an index into the fields.
        """
        layers, lattice = len(self._phases), [slice(None)] * self.torus.ndim
        parts = [slice(*span) for span in spans(layers, max(_PART_CELLS * layers // size, 1))]
        thread_map(lambda part: function(part, (..., part, *lattice)), parts)

    def aligned(self, fields: Array, taper: Array | None = None) -> Array:
        """Return the waves of the tapered fields, with the layers' shifts undone."""
        shape = (*fields.shape[: -self.torus.ndim], len(self.envelope))
        out = np.empty(shape, np.result_type(fields, np.complex64))

        def transform(part: slice, index: Any) -> None:
            tapered = fields[index] if taper is None else fields[index] * taper[part]
            np.multiply(self.torus.waves(tapered), self._conjugates[part], out=out[..., part, :])

        self._in_parts(transform, fields.size)
        return out

    def shifted(
        self, waves: Array, gains: Array | float = 1.0, taper: Array | None = None
    ) -> Array:
        """Turn waves into fields by the adjoint of `aligned`, after a gain at each frequency."""
        out = np.empty((*waves.shape[:-1], *self.torus.shape), waves.real.dtype)
        gains = np.asarray(gains, out.dtype)

        def transform(part: slice, index: Any) -> None:
            shifted_waves = waves[..., part, :] * self._phases[part]
            shifted_waves *= gains
            np.multiply(
                self.torus.fields(shifted_waves),
                1 if taper is None else taper[part],
                out=out[index],
            )

        self._in_parts(transform, out.size)
        return out

    def filtered(
        self, fields: Array, matrices: Array, gains: Array, taper: Array | None = None
    ) -> Array:
        return self.shifted(self.torus.mixed(matrices, self.aligned(fields, taper)), gains, taper)

    def times_precision(self, fields: Array) -> Array:
        return self.filtered(fields, self.precisions, self.reciprocal)

    def with_precision_as_covariance(self, noise: Array) -> Array:
        return self.filtered(noise, self._roots, np.sqrt(self.reciprocal))

    def whitened(self, fields: Array) -> Array:
        return self.filtered(fields, self._roots.swapaxes(1, 2), np.sqrt(self.reciprocal))

    def at_one_cell(self, matrices: Array, gains: Array) -> Array:
        """Return a filter's matrix at lag 0, between the aligned layers."""
        return np.tensordot(
            np.bincount(self.torus.shell, gains) / self.torus.all_frequencies, matrices, 1
        )

    @cached_property
    def cell_precision(self) -> Array:
        return self.at_one_cell(self.precisions, self.reciprocal)

    def divergence(self, other: TorusSpectrum) -> float:
        """Return the deviance per cell that is lost by using the `other` spectrum's matrices.

        The two envelopes play no part.
        """
        ratios = other.precisions @ self.covariances
        count = ratios.shape[1]
        losses = np.log(np.einsum("bkk->b", ratios) / count) - np.linalg.slogdet(ratios)[1] / count
        return float(np.average(losses, weights=self.torus.counts))

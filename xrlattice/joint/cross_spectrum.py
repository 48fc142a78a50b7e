"""The model of a stack: F(λ) = s(λ) D(λ) C(|λ|) D(λ)ᴴ.

The envelope s is shared by the layers, and has their anisotropy. C is a real matrix for each ring
of frequencies. D is diagonal, with the phases of a small shift of each layer.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.types import Array
from xrlattice.families.stencil import contract
from xrlattice.joint.torus import Torus, squared_radii

# The envelope is a table times this power law, which is about that of land, sea and air.
_POWER = 1.3
# The table's frequencies along each dim, in the order of an FFT. They close in on the peak at 0.
_POSITIVE = np.pi * np.array([1 / 64, 1 / 32, 1 / 16, 0.1, 0.15, 0.22, 0.32, 0.46, 0.64, 0.82])
KNOTS = np.concatenate([[0], _POSITIVE, [np.pi], -_POSITIVE[::-1]])


def knot_weights(torus: Torus) -> list[Array]:
    """Along each dim, the (knot, frequency) weights of linear interpolation."""
    return [
        np.array([np.interp(axis, KNOTS, unit, period=2 * np.pi) for unit in np.eye(len(KNOTS))])
        for axis in torus.nodes
    ]


def envelope_on(torus: Torus, log_envelope: Array) -> Array:
    # The power law levels off two octaves beyond the last ring.
    floor = squared_radii(torus.ring_shares.shape[1] + 2)[-1]
    table = torus.by_ring(contract(log_envelope, knot_weights(torus)))
    envelope = np.exp(table) * (torus.squared_radius + floor) ** -_POWER
    # Nothing is learnt of the frequency 0, so it has the power of the longest waves.
    envelope[torus.origin] = 0
    envelope[torus.origin] = envelope.max()
    return envelope


def phases_on(torus: Torus, shifts: Array) -> Array:
    angles = (shifts @ torus.frequencies).astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)


@dataclasses.dataclass(frozen=True)
class CrossSpectrum:
    """Over the knots of each dim; over (ring, layer, layer); and over (layer, dim), in cells."""

    log_envelope: Array
    covariances: Array
    shifts: Array

    def of_layers(self, layers: Array) -> CrossSpectrum:
        covariances = self.covariances[:, layers][:, :, layers]
        return CrossSpectrum(self.log_envelope, covariances, self.shifts[layers])

    @property
    def correlations(self) -> Array:
        deviations = np.sqrt(np.einsum("rkk->rk", self.covariances))
        return self.covariances / deviations[:, :, None] / deviations[:, None, :]


class TorusSpectrum:
    """A cross-spectrum at the frequencies of a torus. The mean of each layer is free."""

    def __init__(self, spectrum: CrossSpectrum, torus: Torus) -> None:
        self.torus, self.envelope = torus, envelope_on(torus, spectrum.log_envelope)
        self.covariances = np.tensordot(torus.ring_shares, spectrum.covariances, 1)
        self._phases = phases_on(torus, spectrum.shifts)
        self._conjugates = self._phases.conj()
        self.reciprocal = 1 / self.envelope
        self.reciprocal[torus.origin] = 0

    @cached_property
    def precisions(self) -> Array:
        return np.linalg.inv(self.covariances)

    @cached_property
    def _roots(self) -> Array:
        """Symmetric, so that each whitened layer is the closest one to its own data."""
        scales = np.einsum("bkk->bk", self.precisions)[:, :, None] ** 0.5
        values, vectors = np.linalg.eigh(self.precisions / scales / scales.swapaxes(1, 2))
        return scales * (vectors * np.sqrt(values)[:, None]) @ vectors.swapaxes(1, 2)

    def aligned(self, fields: Array) -> Array:
        """The waves of the fields, with the layers' shifts undone."""
        waves = self.torus.waves(fields)
        waves *= self._conjugates
        return waves

    def shifted(self, waves: Array, gains: Array | float = 1.0) -> Array:
        """The inverse of `aligned`, after a gain at each frequency. It overwrites the waves."""
        waves *= self._phases
        waves *= np.asarray(gains, waves.real.dtype)
        return self.torus.fields(waves)

    def filtered(self, fields: Array, matrices: Array, gains: Array) -> Array:
        return self.shifted(self.torus.mixed(matrices, self.aligned(fields)), gains)

    def times_precision(self, fields: Array) -> Array:
        return self.filtered(fields, self.precisions, self.reciprocal)

    def with_precision_as_covariance(self, noise: Array) -> Array:
        return self.filtered(noise, self._roots, np.sqrt(self.reciprocal))

    def whitened(self, fields: Array) -> Array:
        return self.filtered(fields, self._roots.swapaxes(1, 2), np.sqrt(self.reciprocal))

    def at_one_cell(self, matrices: Array, gains: Array) -> Array:
        """A filter's matrix at lag 0, between the aligned layers."""
        return np.tensordot(np.bincount(self.torus.band, gains) / len(gains), matrices, 1)

    @cached_property
    def cell_precision(self) -> Array:
        return self.at_one_cell(self.precisions, self.reciprocal)

"""Improve a cross-spectrum from the cross-periodogram of a completed stack."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from xrlattice.core.types import Array
from xrlattice.joint.layers.layout import Layout
from xrlattice.joint.solve.cross_spectrum import (
    KNOTS,
    CrossSpectrum,
    envelope_on,
    knot_weights,
    phases_on,
)
from xrlattice.joint.solve.torus import Torus, squared_radii
from xrlattice.models.families.stencil import contract

# A ring is drawn toward the next finer one as if by this many frequencies for each layer.
_FINER_WEIGHT = 2
# A share of each layer's variance that no other explains, so that copies do no harm.
_RIDGE = 1e-3
# From one ring to the next finer, a covariate's power falls at most so many times faster than the
# data's. The layers share one envelope, and the solver copes badly with any that is far from it.
_COVARIATE_FALL = 2.0
# The envelope keeps its last value at a knot as if by this many frequencies.
_KNOT_WEIGHT = 4
# The envelope stays within this factor of its median over the power law, as the solver must cope.
_ENVELOPE_RANGE = math.log(300)
# This prior precision, in 1 / cells², keeps shifts near 0 if the data hardly determine them.
_SHIFT_PRECISION = 10.0
# Detail that is finer than so many cells seldom lasts from one date to the next as it drifts.
_MOTION_BLUR = 5.0
# Over so many pairs of dates or more, a drift must match better than none by so many errors.
_LEAST_PAIRS, _MOTION_SIGNIFICANCE = 4, 4.0


def flat_spectrum(layers: int, rings: int, ndim: int) -> CrossSpectrum:
    covariances = np.broadcast_to(np.eye(layers), (rings, layers, layers))
    return CrossSpectrum(np.zeros((len(KNOTS),) * ndim), covariances, np.zeros((layers, ndim)))


def _ring_sums(waves: Array, torus: Torus) -> tuple[Array, Array]:
    """Return the sum of the cross-products over each ring, and its number of frequencies."""
    counts = torus.counts.copy()
    counts[torus.shell[torus.origin]] -= 1
    # Each octave has more frequencies than the last, which would draw a ring toward the finer.
    radii = np.bincount(torus.shell, torus.squared_radius) / np.maximum(counts, 1)
    rings = squared_radii(torus.ring_shares.shape[1])
    density = (np.clip(radii, rings[-1], rings[0]) / rings[:, None]) ** (torus.ndim / 2)
    shares = torus.ring_shares.T / density
    return np.tensordot(shares, torus.cross_products(waves), 1), shares @ counts


def _with_rough_covariates(covariances: Array, is_data: Array) -> Array:
    """Add noise, in place, to the finer rings of covariates that are far smoother than the data."""
    variances = np.einsum("rkk->rk", covariances)  # a view
    of_data = variances[:, is_data].mean(axis=1)
    for ring in reversed(range(len(variances) - 1)):
        least = variances[ring + 1] * of_data[ring] / of_data[ring + 1] / _COVARIATE_FALL
        variances[ring] = np.maximum(variances[ring], least * ~is_data)
    return covariances


def _ring_covariances(waves: Array, torus: Torus, share: float, is_data: Array) -> Array:
    """Estimate each ring's matrix from prewhitened waves, drawn toward the next finer ring's.

    Only this `share` of the waves counts as independent.
    """
    sums, counts = _ring_sums(waves, torus)
    prior, layers = _FINER_WEIGHT * len(waves) / (2 * share), np.eye(len(waves))
    covariances: list[Array] = []
    for total, count in zip(sums, counts, strict=True):
        if count < 1:  # a short dim that wraps has no such waves
            covariances.append(covariances[-1])
            continue
        variances = np.diag(total) / count + 1e-30
        if covariances:
            growth = variances / np.diag(covariances[-1])
            growth = np.sqrt(np.where(is_data, growth[is_data].mean(), growth))
            target, weight = covariances[-1] * np.outer(growth, growth), prior
        else:  # only a raster with hardly more cells than layers notices this
            target, weight = np.diag(variances), prior**2 / (prior + count) / 10
        covariances.append((total + weight * target) / (count + weight))
    return _with_rough_covariates(np.array(covariances) * (1 + _RIDGE * layers), is_data)


def _envelope_change(ratios: Array, torus: Torus, layers: int) -> Array:
    """Return the change in the envelope's table: the log of the mean ratio near each knot."""
    tables = [weights.T for weights in knot_weights(torus)]
    counted = np.arange(len(ratios)) != torus.origin
    sums = contract(torus.by_axis(np.array([ratios * counted, counted])), tables)
    sums += np.roll(np.flip(sums, torus.axes), 1, torus.axes)  # the frequencies −λ
    total, count = sums + _KNOT_WEIGHT / layers
    return np.log(total / count)


def _shift_change(waves: Array, covariances: Array, torus: Torus, dates: Array) -> Array:
    """Return a Fisher scoring step for the shifts. The layers of one date share their shift."""
    precisions, frequencies = np.linalg.inv(covariances), torus.frequencies
    gradient = 2 * (waves.conj() * torus.mixed(precisions, waves)).imag @ frequencies.T
    moments = np.array(
        [[np.bincount(torus.shell, a * b) for a in frequencies] for b in frequencies]
    )
    members = np.equal.outer(dates, np.unique(dates)).astype(float)
    coupling = members.T @ (precisions * covariances - np.eye(len(waves))) @ members
    size = members.shape[1] * torus.ndim
    information = 2 * np.tensordot(moments, coupling, 1).transpose(2, 0, 3, 1).reshape(size, size)
    step = np.linalg.solve(
        information + _SHIFT_PRECISION * np.eye(size), (members.T @ gradient).ravel()
    )
    return members @ step.reshape(-1, torus.ndim)


def _prewhitened(spectrum: CrossSpectrum, fields: Array, weights: Array, torus: Torus) -> Array:
    """Return the aligned waves of the fields, divided by the root of the envelope.

    Pixels are weighted after that filter, so no power leaks from long waves.
    """
    waves = torus.waves(fields.astype(np.float32))
    waves *= (envelope_on(torus, spectrum.log_envelope) ** -0.5).astype(np.float32)
    waves[:, torus.origin] = 0
    taper = np.sqrt(weights / weights.mean()).astype(np.float32)
    waves = torus.waves(torus.fields(waves) * taper)
    waves[:, torus.origin] = 0
    waves *= phases_on(torus, -spectrum.shifts)
    return waves


def with_motion(
    spectrum: CrossSpectrum, fields: Array, weights: Array, layout: Layout, torus: Torus
) -> CrossSpectrum:
    """Add to the spectrum the shifts of a pattern that drifts steadily, as rain does.

    Such a drift goes too far for scoring to follow. If the dates show none, the very same
    `spectrum` is returned.
    """
    if layout.times is None:
        return spectrum
    data = np.flatnonzero(layout.is_data)
    times, firsts = np.unique(layout.times[data], return_index=True)
    if len(times) <= _LEAST_PAIRS:
        return spectrum
    step = np.quantile(np.diff(times), 0.5, method="lower")
    pairs = np.flatnonzero(np.isclose(np.diff(times), step, rtol=0.1, atol=0))
    if len(pairs) < _LEAST_PAIRS:
        return spectrum
    waves = _prewhitened(spectrum, fields, weights, torus)[data[firsts]]
    waves *= np.exp(-(_MOTION_BLUR**2) / 2 * torus.squared_radius).astype(np.float32)
    waves /= np.linalg.norm(waves, axis=1, keepdims=True) + 1e-30
    correlations = torus.fields(waves[pairs + 1] * waves[pairs].conj()).reshape(len(pairs), -1)
    best = correlations.mean(axis=0).argmax()
    gains = correlations[:, best] - correlations[:, 0]
    if not gains.mean() > _MOTION_SIGNIFICANCE * gains.std(ddof=1) / math.sqrt(len(pairs)):
        return spectrum
    half = np.floor_divide(torus.shape, 2)
    motion = (np.unravel_index(best, torus.shape) + half) % torus.shape - half
    path = np.outer(np.nan_to_num(layout.times - times.mean()) / step, motion)
    return dataclasses.replace(spectrum, shifts=spectrum.shifts - path)


def updated(
    spectrum: CrossSpectrum, fields: Array, weights: Array, layout: Layout, torus: Torus
) -> CrossSpectrum:
    """Estimate the envelope, the shifts and the rings' matrices again from completed `fields`.

    Each pixel counts by its weight, which is 0 in the margin.
    """
    envelope = envelope_on(torus, spectrum.log_envelope)
    waves = _prewhitened(spectrum, fields, weights, torus)
    share = float(weights.mean() ** 2 / np.mean(weights**2))

    def rings(waves: Array, is_data: Array = layout.is_data) -> Array:
        return _ring_covariances(waves, torus, share, is_data)

    # The envelope takes over what the data's rings have in common, so they can be interpolated.
    data = waves[: layout.is_data.sum()]
    covariances = rings(data, np.ones(len(data), bool))
    sizes = np.exp(np.linalg.slogdet(covariances)[1] / len(data))
    in_shells = np.tensordot(torus.ring_shares, covariances * (sizes[0] / sizes)[:, None, None], 1)
    ratios = (data.conj() * torus.mixed(np.linalg.inv(in_shells), data)).real.mean(axis=0)
    table = spectrum.log_envelope + _envelope_change(ratios, torus, len(data))
    table = np.clip(table - np.median(table), -_ENVELOPE_RANGE, _ENVELOPE_RANGE)
    waves *= np.sqrt(envelope / envelope_on(torus, table)).astype(np.float32)

    in_shells = np.tensordot(torus.ring_shares, rings(waves), 1)
    change = _shift_change(waves, in_shells, torus, layout.dates)
    waves *= phases_on(torus, -change)
    return CrossSpectrum(table, rings(waves), spectrum.shifts + change)

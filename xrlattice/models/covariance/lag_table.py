"""Integrate a spectrum to its semivariogram γ(u) = R(0) − R(u) and its variance R(0).

The two are kept apart everywhere: near the stationarity limit R(0) swamps γ in float64.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import scipy

from xrlattice.core.types import Array, Axes
from xrlattice.models.covariance import quadrature
from xrlattice.models.covariance.quadrature import AxisRule, QuadratureValues
from xrlattice.models.families.density import Spectrum

# This stands in for the variance of an intrinsic field in the compiled loops.
UNBOUNDED = 1e100

# So many Gauss nodes integrate a panel's polynomial times a slow wave to rounding.
_OVERSAMPLING = 40
# The recurrence of the Bessel functions is stable above the highest degree, which is 13.
_BESSEL_FROM = 16.0
# On a torus, an FFT replaces the (period × lag) matrix before that grows large.
_FFT_FROM_LAGS = 400
# A transform is kept for later use up to so many lags, with so many panels: a few megabytes.
_REMEMBERED_LAGS, _REMEMBERED_PANELS = 260, 100


def _expm1_i(angle: Array) -> Array:
    """Return exp(i · angle) − 1, without cancellation."""
    out = np.empty(angle.shape, complex)
    out.real, out.imag = -2 * np.sin(angle / 2) ** 2, np.sin(angle)
    return out


@functools.cache
def _oversampled(order: int) -> tuple[Array, Array]:
    """Return fine nodes, and weights that integrate against each Lagrange polynomial of a panel."""
    _, weights, to_legendre = quadrature.gauss(order)
    fine, fine_weights, _ = quadrature.gauss(_OVERSAMPLING)
    lagrange = np.polynomial.legendre.legvander(fine, order - 1) @ to_legendre
    return fine, fine_weights[:, None] * lagrange / weights


def _wave_means(omega: Array, order: int) -> Array:
    """Return the mean of exp(iωx) − 1 on [−1, 1] under each Lagrange polynomial, for each ω ≥ 0."""
    means = np.empty((len(omega), order), complex)
    slow = omega < _BESSEL_FROM
    fine, against = _oversampled(order)
    means[slow] = _expm1_i(np.outer(omega[slow], fine)) @ against
    if not slow.all():
        _, weights, to_legendre = quadrature.gauss(order)
        fast = omega[~slow]
        # The spherical Bessel functions come from their recurrence, which is stable while ω >
        # degree.
        bessel = [np.cos(fast) / fast, np.sin(fast) / fast]
        for degree in range(order - 1):
            bessel.append((2 * degree + 1) / fast * bessel[-1] - bessel[-2])
        moments = 2 * 1j ** np.arange(order) * np.stack(bessel[1:], axis=1)
        means[~slow] = moments @ to_legendre / weights - 1
    return means


@functools.lru_cache(maxsize=4096)
def _means_at_all_depths(lag: float, order: int) -> Array:
    means = _wave_means(np.pi * abs(lag) / 2.0 ** np.arange(1, quadrature.MAX_DEPTH + 2), order)
    return means if lag >= 0 else means.conj()


class AxisTransform:
    """Weights that integrate a sampled spectrum against exp(iuλ) − 1, for fixed lags u."""

    def __init__(self, lags: Array) -> None:
        self.lags = np.asarray(lags, float)
        self._means: dict[tuple[int, int], Array] = {}
        self._stacked: dict[int, Array] = {}
        self._panels: dict[tuple[quadrature.Panel, int], Array] = {}
        self.weights = functools.lru_cache(maxsize=4)(self._weights)

    def means_at_all_depths(self, order: int) -> Array:
        """Return the means of exp(iuλ) − 1 on a panel around 0, over (lag, depth, node).

        They are cached, because fits have few lags, and the same ones.
        """
        if order not in self._stacked:
            self._stacked[order] = np.array(
                [_means_at_all_depths(u, order) for u in self.lags.tolist()]
            )
        return self._stacked[order]

    def _add_depths(self, depths: Sequence[int], order: int) -> None:
        distinct, inverse = np.unique(np.abs(self.lags), return_inverse=True)
        omega = np.outer(np.pi / 2.0 ** np.add(depths, 1), distinct)
        means = _wave_means(omega.ravel(), order).reshape(*omega.shape, order)
        means = means.swapaxes(1, 2).take(inverse, axis=2)
        means.imag *= np.sign(self.lags)
        self._means.update(zip(((depth, order) for depth in depths), means, strict=True))

    def _panel_waves(self, new: Sequence[quadrature.Panel], order: int) -> Array:
        if depths := sorted({depth for depth, _ in new if (depth, order) not in self._means}):
            self._add_depths(depths, order)
        shifts = _expm1_i(np.outer(quadrature.panel_bounds(new)[0], self.lags))[:, None]
        waves = np.array([self._means[depth, order] for depth, _ in new])
        waves *= 1 + shifts
        waves += shifts
        return waves

    def _weights(self, rule: AxisRule) -> tuple[Array, Array]:
        """Return the plain weights, and a (node × lag) matrix of those for exp(iuλ) − 1."""
        nodes, weights = quadrature.nodes_and_weights(rule)
        if rule.period:
            waves = _expm1_i(np.outer(nodes, self.lags))
        else:
            known, keys = self._panels, [(panel, rule.order) for panel in rule.panels]
            if new := [key for key in keys if key not in known]:
                added = self._panel_waves([panel for panel, _ in new], rule.order)
                known = known | dict(zip(new, added, strict=True))  # other threads may be reading
                self._panels = (
                    known if len(known) <= _REMEMBERED_PANELS else {k: known[k] for k in keys}
                )
            waves = np.concatenate([known[key] for key in keys])
        waves *= weights[:, None]
        return weights, waves

    def _by_fft(self, rule: AxisRule) -> bool:
        return bool(rule.period) and len(self.lags) > _FFT_FROM_LAGS

    def _fft(self, rule: AxisRule, values: Array) -> Array:
        """Return Σ values · exp(iuλ) along axis 1, for weighted values on a torus."""
        waves = scipy.fft.ifft(values, rule.period, axis=1, norm="forward")
        return waves[:, self.lags.astype(int) % rule.period]

    def integrate(self, rule: AxisRule, values: Array) -> Array:
        """Integrate real (row, node) values against exp(iuλ) − 1."""
        if not self._by_fft(rule):
            return (values @ self.weights(rule)[1].view(float)).view(complex)
        values = values * quadrature.nodes_and_weights(rule)[1]
        values[:, 0] = 0
        return self._fft(rule, values) - values.sum(axis=1, keepdims=True)

    def carry(self, rule: AxisRule, values: Array, *, real: bool) -> Array:
        """Integrate complex (row, node, column) values against exp(iuλ).

        If `real`, return only the real part.
        """
        if self._by_fft(rule):
            waves = self._fft(rule, values * quadrature.nodes_and_weights(rule)[1][:, None])
            return waves.real if real else waves
        weights, waves = self.weights(rule)
        whole = (waves + weights[:, None]).T
        if not real:
            return whole @ values
        parts = np.concatenate([values.real, values.imag], axis=1)
        return np.concatenate([whole.real, -whole.imag], axis=1) @ parts


@functools.lru_cache(maxsize=32)
def _remembered(lags: bytes) -> AxisTransform:
    return AxisTransform(np.frombuffer(lags))


def transform_for(lags: Array) -> AxisTransform:
    """Return the transform for these lags, from a cache if they are few.

    The tiles of a raster ask for the same few lags again and again, and so share the weights.
    """
    lags = np.asarray(lags, float)
    return _remembered(lags.tobytes()) if len(lags) <= _REMEMBERED_LAGS else AxisTransform(lags)


class LagTable:
    """The linear map from a sampled spectrum to γ on a tensor grid of lags, and to R(0)."""

    def __init__(self, lags: Sequence[Array | AxisTransform]) -> None:
        self.axes = [a if isinstance(a, AxisTransform) else transform_for(a) for a in lags]
        self.shape = tuple(len(axis.lags) for axis in self.axes)

    def _weights(self, rules: Sequence[AxisRule]) -> list[tuple[Array, Array]]:
        return [axis.weights(rule) for axis, rule in zip(self.axes, rules, strict=True)]

    def __call__(self, rules: Sequence[AxisRule], values: Array) -> tuple[Array, Array]:
        """Return γ and R(0), for sampled values that may be stacked along leading axes."""
        lead = values.shape[: -len(rules)]
        total, change = values, None
        # Π exp(iuλ) − 1 telescopes, so that no term cancels against R(0).
        for k in reversed(range(len(rules))):
            weights = quadrature.nodes_and_weights(rules[k])[1]
            total = total.reshape(-1, len(weights))
            axis_change = self.axes[k].integrate(rules[k], total)[:, :, None]
            if change is None:
                change = axis_change
            else:
                change = change.reshape(len(total), len(weights), -1)
                change = self.axes[k].carry(rules[k], change, real=k == 0)
                change += axis_change if k else axis_change.real
            total = total @ weights
        assert change is not None
        return -change.real.reshape(*lead, *self.shape), total.reshape(lead)

    def adjoint(self, rules: Sequence[AxisRule], on_gamma: Array, on_variance: float) -> Array:
        """Return the derivative in the sampled values of Σ on_gamma · γ + on_variance · R(0)."""
        *earlier, (last_weights, last_waves) = self._weights(rules)
        change, total = -on_gamma.astype(complex), np.array([on_variance])
        for weights, waves in earlier:
            change = change.reshape(len(total), waves.shape[1], -1)
            total = (np.outer(total, weights) + (change.sum(axis=2) @ waves.T).real).ravel()
            change = (waves + weights[:, None]) @ change
        change = change.reshape(len(total), -1)
        out = change.conj().view(float) @ last_waves.view(float).T + np.outer(total, last_weights)
        return out.reshape(*(len(weights) for weights, _ in earlier), -1)


def inverse_correlations(
    spectrum: Spectrum, lags: Sequence[Array]
) -> tuple[Array, float, QuadratureValues]:
    """Return the correlations of the spectrum 1 / f at the `lags`, its mean, and its samples."""
    sampled = on_plane(Reciprocal(spectrum))
    gamma, precision = semivariogram(sampled, lags)
    return 1 - gamma / precision, precision, sampled


def semivariogram(sampled: QuadratureValues, lags: Sequence[Array]) -> tuple[Array, float]:
    """Return γ on the tensor grid of `lags`, and the integral of the spectrum."""
    gamma, variance = LagTable(lags)(*sampled)
    return gamma, float(variance)


def on_plane(spectrum: Spectrum) -> QuadratureValues:
    return quadrature.sample(spectrum, (None,) * spectrum.ndim, quadrature.precise(spectrum.ndim))


def mean_value(sampled: QuadratureValues) -> float:
    values = sampled.values
    for rule in reversed(sampled.rules):
        values = values @ quadrature.nodes_and_weights(rule)[1]
    return float(values)


class Reciprocal(Spectrum):
    """The spectrum 1 / f, whose covariances are the inverse covariances of f."""

    def __init__(self, spectrum: Spectrum) -> None:
        self._spectrum, self.ndim = spectrum, spectrum.ndim

    def __call__(self, axes: Axes) -> Array:
        return 1 / self._spectrum(axes)

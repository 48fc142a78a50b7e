"""Gaussian draws with a given spectrum, as sums of waves with random amplitudes.

Along a dim of the plane, the smooth part of the spectrum goes through an FFT on a padded grid. Its
peaks, whose correlations would wrap around any padding, are summed directly on Gauss nodes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xrlattice.core.geometry import Periods
from xrlattice.core.threads import spans, thread_map, workers
from xrlattice.core.types import Array
from xrlattice.models.covariance import quadrature
from xrlattice.models.covariance.quadrature import AxisRule
from xrlattice.models.families.density import Spectrum

# With less, even short correlations would wrap round a small grid.
_MIN_PADDING = 32
# Narrower panels would wrap round the padding, so they are peaks. The unit is 1 / padding.
_PEAK_WIDTH = 9.0
# The window falls over this width, so that its own transform dies out within the padding.
_BLUR = 4.0
# A wave may turn by so many radians across a piece with 8 Gauss nodes, and with 4.
_PHASE_8, _PHASE_4 = 13.0, 3.0
# A thread's span has so many values, which then stay in the processor's cache.
_BLOCK = 60_000


class Waves(NamedTuple):
    """The frequencies of one dim and their weights. The first `uniform` belong to an FFT."""

    nodes: Array
    weights: Array
    fft_size: int
    uniform: int


def _gauss_nodes(lows: Array, highs: Array, longest_lag: float) -> tuple[Array, Array]:
    """Return nodes and weights on the intervals, dense enough to follow the longest lag's wave."""
    nodes, weights = [np.zeros(0)], [np.zeros(0)]
    for low, high in zip(lows, highs, strict=True):
        phase = (high - low) * longest_lag
        pieces = max(math.ceil(phase / _PHASE_8), 1)
        x, w, _ = quadrature.gauss(4 if phase < _PHASE_4 else 8)
        radius = (high - low) / (2 * pieces)
        nodes.append((low + radius * (2 * np.arange(pieces)[:, None] + 1 + x)).ravel())
        weights.append(np.tile(w * radius / (2 * np.pi), pieces))
    return np.concatenate(nodes), np.concatenate(weights)


def _waves(rule: AxisRule, size: int, half: bool) -> Waves:
    """Return the waves of a dim of `size` cells; if `half`, only those of frequency 0 or more."""
    if rule.period:
        nodes, weights = quadrature.fourier_nodes(size, half=half)
        return Waves(nodes, weights, size, len(nodes))
    centre, radius = quadrature.panel_bounds([panel for panel in rule.panels if panel[1] >= 0])
    lows, highs = centre - radius, centre + radius
    fft_size = scipy.fft.next_fast_len(size + max(size // 2, _MIN_PADDING), real=True)
    padding = fft_size - size
    narrow = 2 * radius < _PEAK_WIDTH / padding
    blur = _BLUR / padding

    def window(nodes: Array) -> Array:
        """Return a weight that is 1 on the peaks, and falls smoothly to 0 away from them."""
        rest = np.ones(len(nodes))
        for sign in (1, -1):
            for low, high in _merged(lows[narrow], highs[narrow]):
                if sign < 0 and (low < 1e-12 or high > np.pi - 1e-12):
                    continue
                gap = np.maximum(low - sign * np.abs(nodes), sign * np.abs(nodes) - high)
                gap = np.minimum(gap, 2 * np.pi - (high - low) - gap)
                rest *= np.where(gap <= 0, 0, scipy.special.ndtr(gap / blur - 4.5))
        return 1 - rest

    def mirrored(nodes: Array, weights: Array) -> tuple[Array, Array]:
        return (nodes, 2 * weights) if half else (np.append(nodes, -nodes), np.tile(weights, 2))

    nodes, weights = quadrature.fourier_nodes(fft_size, half=half)
    if not narrow.any():
        return Waves(nodes, weights, fft_size, len(nodes))
    spread = _merged(lows[narrow] - 8.5 * blur, highs[narrow] + 8.5 * blur)
    cut = np.array(
        [
            (max(a, low), min(b, high))
            for a, b in zip(lows, highs, strict=True)
            for low, high in spread
        ]
    )
    starts, stops = cut[cut[:, 0] < cut[:, 1]].T
    extra, extra_weights = mirrored(*_gauss_nodes(starts, stops, size + padding / 2))
    if size < 4 * _MIN_PADDING:
        direct = mirrored(*_gauss_nodes(lows, highs, size + 1))
        if len(direct[0]) < len(nodes) + len(extra):
            return Waves(*direct, 0, 0)
    weights = np.append(weights * (1 - window(nodes)), extra_weights * window(extra))
    return Waves(np.append(nodes, extra), weights, fft_size, len(nodes))


def _merged(lows: Array, highs: Array) -> list[tuple[float, float]]:
    """Join sorted intervals where they touch or overlap."""
    merged: list[tuple[float, float]] = []
    for low, high in zip(lows, highs, strict=True):
        if merged and low <= merged[-1][1] + 1e-12:
            low = merged.pop()[0]
        merged.append((low, high))
    return merged


class Simulator:
    """A source of Gaussian draws with this spectrum, on a grid of this `shape`.

    An intrinsic field is drawn with a mean of zero.
    """

    def __init__(self, spectrum: Spectrum, shape: Sequence[int], periods: Periods) -> None:
        self.shape, self._intrinsic = tuple(shape), spectrum.intrinsic
        ndim = len(shape)
        rules = [AxisRule((), 0, period, False) for period in periods]
        if not all(periods):
            accuracy = quadrature.working(ndim)._replace(
                max_nodes=quadrature.precise(ndim).max_nodes
            )
            # A long torus dim need not be resolved to find where the others' peaks lie.
            brief = tuple(period and min(period, 256) for period in periods)
            refined = quadrature.sample(spectrum, brief, accuracy).rules
            rules = [
                plain if plain.period else graded
                for plain, graded in zip(rules, refined, strict=True)
            ]
        self.waves = [
            _waves(rule, n, k == ndim - 1)
            for k, (rule, n) in enumerate(zip(rules, shape, strict=True))
        ]
        first, *rest = self.waves
        self.amplitude = np.empty([len(wave.nodes) for wave in self.waves])
        self._spans = spans(
            len(first.nodes), max(_BLOCK * len(first.nodes) // self.amplitude.size, 1)
        )

        def fill(span: tuple[int, int]) -> None:
            part = slice(*span)
            power = quadrature.evaluate(
                spectrum, [first.nodes[part], *(wave.nodes for wave in rest)]
            )
            for weights in np.ix_(first.weights[part], *(wave.weights for wave in rest)):
                power *= weights
            np.sqrt(np.maximum(power, 0), out=self.amplitude[part])

        thread_map(fill, self._spans)

    def draw(self, seed: np.random.SeedSequence) -> Array:
        field = np.empty(self.amplitude.shape, complex)

        def fill(job: tuple[tuple[int, int], np.random.SeedSequence]) -> None:
            part = slice(*job[0])
            np.random.Generator(np.random.SFC64(job[1])).standard_normal(
                out=field[part].view(float)
            )
            field[part] *= self.amplitude[part]

        thread_map(fill, zip(self._spans, child_seeds(seed, len(self._spans)), strict=True))
        for axis in range(len(self.shape)):
            field = self._synthesise(field, axis)
        return field - field.mean() if self._intrinsic else field

    def _synthesise(self, field: Array, axis: int) -> Array:
        """Sum the waves of one dim. The last dim takes the real part."""
        nodes, _, fft_size, uniform = self.waves[axis]
        size, last = self.shape[axis], axis == len(self.shape) - 1
        field = field.reshape(math.prod(self.shape[:axis]), len(nodes), -1)
        if not uniform:
            out = np.zeros((len(field), size, field.shape[2]), float if last else complex)
        elif last:
            field[:, 1 : (fft_size + 1) // 2] /= 2
            out = scipy.fft.irfft(field[:, :uniform], fft_size, 1, "forward", workers=workers())
        else:
            out = scipy.fft.ifft(field[:, :uniform], axis=1, norm="forward", workers=workers())
        out, extra = out[:, :size], field[:, uniform:]
        if last:
            extra = np.ascontiguousarray(extra[:, :, 0]).view(float)

        def add(span: tuple[int, int]) -> None:
            waves = np.exp(1j * np.outer(np.arange(*span), nodes[uniform:]))
            if last:
                out[:, slice(*span), 0] += extra @ waves.conj().view(float).T
            else:
                out[:, slice(*span)] += waves @ extra

        if extra.size:
            thread_map(add, spans(size, 256))
        return out.reshape(self.shape) if last else out


def child_seeds(seed: np.random.SeedSequence, count: int) -> list[np.random.SeedSequence]:
    """Return child seeds as `seed.spawn` does, but the same ones at every call."""
    return [
        np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, i)) for i in range(count)
    ]

"""Piecewise-polynomial approximation of a spectrum on panels that close in on its peaks.

Covariances are the exact Fourier integrals of this approximation. Its error is *relative* to the
spectrum at every frequency, so covariance matrices stay positive definite, and the number of
nodes does not grow with the lags asked for.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from xrlattice.core.exceptions import UnresolvedSpectrumError
from xrlattice.core.geometry import Periods
from xrlattice.core.types import Array, Axes
from xrlattice.models.families.density import Density, Peak, Spectrum

Panel = tuple[int, int]
"""A (depth, index) pair: the interval from index · w to (index + 1) · w, with w = π / 2**depth."""

# Panels of π / 2³⁰ resolve a range longer than any raster.
MAX_DEPTH = 30


class Accuracy(NamedTuple):
    """The settings of a quadrature.

    `order` is the number of nodes per panel, `tolerance` bounds the relative size of the last
    Legendre terms, and `max_nodes` caps the nodes of the whole grid.
    """

    order: int
    tolerance: float
    max_nodes: int


def rough(ndim: int) -> Accuracy:
    """Return an accuracy that is enough to find starting values."""
    return Accuracy(6, 3e-2, 150_000) if ndim < 3 else Accuracy(4, 0.3, 600_000)


def working(ndim: int) -> Accuracy:
    """Return an accuracy that is enough for a likelihood."""
    return Accuracy(8, 3e-3, 600_000) if ndim < 3 else Accuracy(6, 4e-2, 3_000_000)


def precise(ndim: int) -> Accuracy:
    """Return the accuracy for reported covariances and for kriging."""
    return Accuracy(14, 1e-6, 24_000_000) if ndim < 3 else Accuracy(8, 2e-3, 40_000_000)


@functools.cache
def gauss(order: int) -> tuple[Array, Array, Array]:
    """Return Gauss nodes and weights on [−1, 1], and a matrix for Legendre coefficients.

    The matrix takes values at the nodes to the coefficients of the polynomial through them.
    """
    nodes, weights = np.polynomial.legendre.leggauss(order)
    polynomials = np.polynomial.legendre.legvander(nodes, order - 1).T
    return nodes, weights, (np.arange(order) + 0.5)[:, None] * polynomials * weights


class AxisRule(NamedTuple):
    """The frequencies of one dim: Gauss nodes on panels, or a torus's Fourier frequencies.

    The first dim is `half`: it covers [0, π] only, since a spectrum is even.
    """

    panels: tuple[Panel, ...]
    order: int
    period: int | None
    half: bool


def panel_bounds(panels: Sequence[Panel]) -> tuple[Array, Array]:
    """Return the centre and the half-width of each panel."""
    depth, index = np.array(panels).T
    radius = np.pi / 2.0 ** (depth + 1)
    return (2 * index + 1) * radius, radius


@functools.lru_cache(maxsize=512)
def nodes_and_weights(rule: AxisRule) -> tuple[Array, Array]:
    """Return the frequencies of a rule, and their weights, which sum to one."""
    if rule.period is not None:
        return fourier_nodes(rule.period, half=rule.half)
    nodes, weights, _ = gauss(rule.order)
    centre, radius = panel_bounds(rule.panels)
    length = np.pi if rule.half else 2 * np.pi
    nodes = centre[:, None] + np.outer(radius, nodes)
    return nodes.ravel(), np.outer(radius / length, weights).ravel()


def fourier_nodes(size: int, *, half: bool) -> tuple[Array, Array]:
    """Return the frequencies of `numpy.fft.fft`, or if `half` of `rfft`, and their weights.

    The weights sum to one.
    """
    nodes = 2 * np.pi * (np.fft.rfftfreq(size) if half else np.fft.fftfreq(size))
    weights = np.full(len(nodes), 1 / size)
    if half:
        weights[1 : (size + 1) // 2] *= 2
    return nodes, weights


def _halves(panel: Panel) -> list[Panel]:
    depth, index = panel
    return [(depth + 1, 2 * index), (depth + 1, 2 * index + 1)]


@functools.lru_cache(maxsize=2048)
def _graded(spots: frozenset[Panel], half: bool) -> tuple[Panel, ...]:
    """Return panels that halve down to each spot, and to its mirror image."""
    split: set[Panel] = set()
    for depth, index in spots:
        for above in range(1, depth):
            centre = (index + 0.5) / 2 ** (depth - above)
            for near in {math.floor(centre - 0.5), math.floor(centre + 0.5)}:
                wrapped = (near + 2**above) % 2 ** (above + 1) - 2**above
                split |= {(above, wrapped), (above, -1 - wrapped)}
    panels = []
    pending = [(1, 1), (1, 0)] if half else [(1, 1), (1, 0), (1, -1), (1, -2)]
    while pending:
        panel = pending.pop()
        if panel in split:
            pending += _halves(panel)[::-1]
        else:
            panels.append(panel)
    return tuple(panels)


def _spots(peaks: list[Peak], axis: int, max_depth: int) -> frozenset[Panel]:
    spots = set()
    for frequency, width in peaks:
        depth = min(math.ceil(math.log2(np.pi / max(width[axis], 1e-12))), max_depth)
        if depth > 1:
            spots.add((depth, math.floor(frequency[axis] / np.pi * 2**depth)))
    return frozenset(spots)


def _panel_errors(values: Array, axis: int, order: int) -> Array:
    """Return the worst relative size of the last Legendre terms on each panel of one axis."""
    rows = gauss(order)[2][[0, -2, -1]]
    before, after = math.prod(values.shape[:axis]), math.prod(values.shape[axis + 1 :])
    if after == 1:
        terms = (rows @ values.reshape(-1, order).T)[:, :, None]
    else:
        terms = (rows @ values.reshape(-1, order, after)).swapaxes(0, 1)
    mean, second_last, last = np.abs(terms)
    errors = np.maximum(last, second_last / 4) / (mean + 1e-300)
    return errors.reshape(before, -1, after).max(axis=(0, 2))


class QuadratureValues(NamedTuple):
    """A spectrum's values on the tensor grid of one rule per dim."""

    rules: tuple[AxisRule, ...]
    values: Array

    @property
    def axes(self) -> list[Array]:
        return [nodes_and_weights(rule)[0] for rule in self.rules]

    def jacobian(self, density: Density) -> Array:
        """Return the derivatives of the values in the local coordinates of their density."""
        jacobian = evaluate(density, self.axes, density.log_jacobian)
        jacobian *= self.values
        return jacobian


def evaluate(
    spectrum: Spectrum, axes: Axes, function: Callable[[Axes], Array] | None = None
) -> Array:
    """Evaluate the spectrum, or a `function` of it, on the tensor grid of `axes`.

    The result is zero at a pole, because contrasts have no weight there.
    """
    function = function or spectrum
    if not spectrum.intrinsic or not all((axis == 0).any() for axis in axes):
        return function(axes)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = function(axes)
    values[..., *np.ix_(*(axis == 0 for axis in axes))] = 0
    return values


def sample(spectrum: Spectrum, periods: Periods, accuracy: Accuracy) -> QuadratureValues:
    """Grade panels toward the known peaks, then halve those that are still too coarse."""
    order, tolerance, max_nodes = accuracy
    peaks = spectrum.peaks()
    # What lies closer to a pole than this weighs less than the tolerance, in any increment.
    max_depth = MAX_DEPTH
    if spectrum.ndim == 3:
        max_depth = 2 * order + 4
    elif spectrum.intrinsic:
        max_depth = 2 * order
    rules = [
        AxisRule(
            () if period else _graded(_spots(peaks, k, max_depth), k == 0), order, period, k == 0
        )
        for k, period in enumerate(periods)
    ]
    while True:
        axes = [nodes_and_weights(rule)[0] for rule in rules]
        if math.prod(map(len, axes)) > max_nodes and not all(periods):
            raise UnresolvedSpectrumError(
                "The spectrum has ridges too narrow to integrate on the plane: it would take more "
                f"than {max_nodes:,} frequencies. Move the coefficients away from their limit."
            )
        values = evaluate(spectrum, axes)
        refined = list(rules)
        for k, rule in enumerate(rules):
            if rule.period is None:
                coarse = _panel_errors(values, k, order) > tolerance
                panels = [
                    piece
                    for panel, split in zip(rule.panels, coarse, strict=True)
                    for piece in (_halves(panel) if split and panel[0] < max_depth else [panel])
                ]
                refined[k] = rule._replace(panels=tuple(panels))
        if refined == rules:
            return QuadratureValues(tuple(rules), values)
        rules = refined

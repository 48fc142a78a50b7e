"""The likelihood of data whose covariance a fixed transform diagonalises: exact on a torus."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy

from xrlattice.core.exceptions import SingularModelError
from xrlattice.core.threads import spans, thread_map, thread_sum, workers
from xrlattice.core.types import Array
from xrlattice.models.covariance import quadrature
from xrlattice.models.families.density import Density
from xrlattice.single.fitting.likelihoods.base import Derivatives, Kind, Likelihood, Profile

# The Jacobian of a thread's span of so many frequencies stays in the processor's cache.
_BLOCK = 40_000


class Whittle(Likelihood):
    """Whittle's likelihood, Σ w (log f + I / f) over a tensor grid of frequencies.

    `power` is (pair, *grid): w times the cross-periodogram of each pair of columns, in the order
    of a lower triangle. The constant is no column: it only fits the frequency 0, which it empties.
    With `contrasts` that frequency is left out. The last axis has no negative frequencies.
    """

    kind = Kind.exact_torus

    def __init__(
        self,
        axes: list[Array],
        weights: list[Array],
        power: Array,
        origin: Array | None,
        contrasts: bool = False,
    ) -> None:
        self._contrasts = contrasts
        self.axes, self.weights, self.power = axes, weights, power
        self._origin = origin
        self._pairs = np.tril_indices(math.isqrt(2 * len(power)))
        self.cells = round(math.prod(w.sum() for w in weights))
        self.n_used = self.cells - contrasts
        self.size = power[0].size
        self._spans = spans(len(axes[0]), max(_BLOCK * len(axes[0]) // self.size, 1))

    @classmethod
    def on_torus(
        cls, fields: Sequence[Array], *, constant: bool, contrasts: bool = False
    ) -> Whittle:
        """Build the exact likelihood of complete (column, *lattice) fields on a torus.

        The fields are the data, and then each regressor but the constant.
        """
        shape = fields[0].shape
        rules = [quadrature.fourier_nodes(n, half=k == len(shape) - 1) for k, n in enumerate(shape)]
        weights = [w * n for (_, w), n in zip(rules, shape, strict=True)]
        waves = [scipy.fft.rfftn(field, workers=workers()) for field in fields]
        origin = np.array([wave.flat[0].real for wave in waves]) / fields[0].size
        pairs = list(zip(*np.tril_indices(len(fields)), strict=True))
        power = np.empty((len(pairs), *waves[0].shape))
        factor = np.broadcast_to(weights[-1] / fields[0].size, waves[0].shape)

        def multiply(span: tuple[int, int]) -> None:
            part = slice(*span)
            for out, (i, j) in zip(power, pairs, strict=True):
                a, b = waves[i][part], waves[j][part]
                np.multiply(a.real * b.real + a.imag * b.imag, factor[part], out=out[part])

        thread_map(multiply, spans(len(waves[0]), max(_BLOCK * len(waves[0]) // waves[0].size, 1)))
        if constant or contrasts:
            power.reshape(len(power), -1)[:, 0] = 0
        return cls(
            [nodes for nodes, _ in rules], weights, power, origin if constant else None, contrasts
        )

    def reduced(self, order: int, panels_per_pi: int) -> Whittle:
        """Return this sum with log f and 1 / f as piecewise polynomials of `order` nodes."""
        axes, weights, power = [], [], self.power
        for k, (axis, weight) in enumerate(zip(self.axes, self.weights, strict=True)):
            nodes, blocks = _interpolation(axis, order, panels_per_pi)
            power = np.moveaxis(power, k + 1, -2) if power.ndim > 2 else power[..., None]
            pieces = thread_map(functools.partial(_project, power), blocks)
            power = np.concatenate(pieces, axis=-2)
            power = np.moveaxis(power, -2, k + 1) if len(self.axes) > 1 else power[..., 0]
            axes.append(nodes)
            weights.append(np.concatenate([matrix @ weight[part] for part, matrix in blocks]))
        return Whittle(axes, weights, np.ascontiguousarray(power), self._origin, self._contrasts)

    def _block(self, span: tuple[int, int]) -> tuple[list[Array], Array, Array]:
        part = slice(*span)
        weights = self.weights[0][part]
        for weight in self.weights[1:]:
            weights = np.multiply.outer(weights, weight)
        power = self.power[:, part].reshape(len(self.power), -1)
        return [self.axes[0][part], *self.axes[1:]], weights.ravel(), power

    def __call__(self, density: Density) -> tuple[Profile, Derivatives]:
        def spectrum(axes: list[Array], weights: Array) -> tuple[Array, Array]:
            f = quadrature.evaluate(density, axes).ravel()
            if self._contrasts and not any(axis[0] for axis in axes):
                weights, f[0] = np.append(0, weights[1:]), 1
            if not f.min() > 0:
                raise SingularModelError
            return f, weights

        def sums(span: tuple[int, int]) -> Array:
            axes, weights, power = self._block(span)
            f, weights = spectrum(axes, weights)
            return np.append(power @ (1 / f), weights @ np.log(f))

        *lower, log_determinant = thread_sum(sums, self._spans)
        products = np.empty((self._pairs[0][-1] + 1,) * 2)
        products[self._pairs] = products[self._pairs[::-1]] = lower
        # log N turns orthonormal contrasts into increments over one cell, as on the plane.
        profile = Profile.of(
            products,
            log_determinant + self._contrasts * math.log(self.cells),
            self.n_used,
            self.solves_for_scale,
        )

        def derivatives() -> tuple[Array, Array]:
            rows, columns = self._pairs
            standardiser = profile.standardiser
            mix = standardiser[rows] * standardiser[columns] * (2 - (rows == columns))

            def slopes(span: tuple[int, int]) -> tuple[Array, Array]:
                axes, weights, power = self._block(span)
                f, weights = spectrum(axes, weights)
                jacobian = quadrature.evaluate(density, axes, density.log_jacobian).reshape(
                    -1, len(f)
                )
                gradient = jacobian @ (weights - mix @ power / f)
                jacobian *= np.sqrt(np.abs(weights))
                return gradient, jacobian @ jacobian.T

            return thread_sum(slopes, self._spans)

        return self._with_constant(profile, density), derivatives

    def _with_constant(self, profile: Profile, density: Density) -> Profile:
        """Put the constant, which the means of the columns decide, first among the coefficients."""
        if self._origin is None:
            return profile
        overall, means = self._origin[0], self._origin[1:]
        at_origin = quadrature.evaluate(density, [np.zeros(1)] * density.ndim).item()
        spread = np.vstack([-means, np.eye(len(means))])
        covariance = spread @ profile.coefficient_covariance @ spread.T
        covariance[0, 0] += profile.multiplier * at_origin / self.cells
        coefficients = np.append(overall - means @ profile.coefficients, profile.coefficients)
        return Profile(profile.deviance, profile.multiplier, coefficients, covariance)


def _project(power: Array, block: tuple[slice, Array]) -> Array:
    return block[1] @ power[..., block[0], :]


def _interpolation(
    axis: Array, order: int, panels_per_pi: int
) -> tuple[Array, list[tuple[slice, Array]]]:
    """Split an axis into runs of frequencies, and return their nodes and Lagrange weights.

    The runs are shorter near 0. Each has its slice of the axis, and a matrix of weights.
    """
    spacing = np.abs(axis[axis != 0]).min(initial=np.pi)
    edges = [0.0, spacing / 2]
    while edges[-1] <= np.pi:
        growth = edges[-1] * (0.25 if order == 1 else 0.5)
        edges.append(edges[-1] + max(min(growth, np.pi / panels_per_pi), spacing))
    panel = np.sign(axis) * np.searchsorted(edges, np.abs(axis))
    cuts = [0, *(np.flatnonzero(np.diff(panel)) + 1), len(axis)]
    reference, _, to_legendre = quadrature.gauss(order)
    nodes, blocks = [], []
    for start, stop in itertools.pairwise(cuts):
        run = axis[start:stop]
        if len(run) <= order:
            nodes.append(run)
            blocks.append((slice(start, stop), np.eye(len(run))))
            continue
        centre, radius = (run[0] + run[-1]) / 2, np.ptp(run) / 2
        legendre = np.polynomial.legendre.legvander((run - centre) / radius, order - 1)
        nodes.append(centre + radius * reference)
        blocks.append((slice(start, stop), (legendre @ to_legendre).T))
    return np.concatenate(nodes), blocks

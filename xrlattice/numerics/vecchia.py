"""Vecchia's likelihood: each cell conditioned on its nearest earlier cells."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrlattice.families.base import Array, Density
from xrlattice.numerics import kernels, panels
from xrlattice.numerics.likelihood import Derivatives, Kind, Likelihood, Profile
from xrlattice.numerics.neighbours import Geometry, Level, levels_of
from xrlattice.numerics.panels import Accuracy, Periods, Sampled
from xrlattice.numerics.threads import beside, spans, thread_map, thread_sum

NEIGHBOURS = 30
# If the commonest patterns hold fewer cells than both of these, more are kept, up to the second.
_MIN_SHARE, _MIN_CELLS = 0.4, 48_000
_SMALL_RASTER = 12_000
_PATTERN_RANGE = (1_500, 8_000)
_CELLS_PER_PATTERN = 100
_FIRST_SAMPLE, _GROWTH = 100, 4
_ERROR_PATTERNS = 400
# A pattern's curvature costs about ten times its gradient.
_METRIC_SHARE = 1 / 16
_GATHER_ROWS = 8192
_TASK_PATTERNS = 250


class Piece(NamedTuple):
    """Windows of a raster, read at every `stride`-th cell.

    `fields` is (column, window, *lattice): the data, NaN where missing, then each regressor but
    the constant. With `below`, coarser levels than that are left to another piece.
    """

    fields: Array
    wraps: tuple[bool, ...]
    stride: int = 1
    below: int | None = None


@dataclasses.dataclass(frozen=True)
class Patterns:
    """Neighbour patterns, each with rows that have the cross-products of all its cells' data."""

    offsets: Array
    sizes: Array
    strides: Array
    counts: Array
    row_counts: Array
    rows: Array
    weights: Array

    @functools.cached_property
    def geometry(self) -> Geometry:
        return Geometry.of(self.offsets, self.sizes, self.strides)

    @functools.cached_property
    def starts(self) -> Array:
        return np.append(0, np.cumsum(self.row_counts))

    @property
    def inflation(self) -> float:
        """How many times noisier a deviance is for being estimated from a sample."""
        return float(self.counts @ self.weights / self.counts.sum())

    def weighted(self, weights: Array) -> Patterns:
        """The patterns whose weight is not zero, each counted that many times."""
        keep, on_rows = weights > 0, np.repeat(weights, self.row_counts)
        return Patterns(
            self.offsets[keep],
            self.sizes[keep],
            self.strides[keep],
            (self.counts * weights)[keep],
            self.row_counts[keep],
            self.rows[on_rows > 0] * np.sqrt(on_rows[on_rows > 0])[:, None, None],
            (self.weights * weights)[keep],
        )

    @functools.cached_property
    def _samples(self) -> dict[int, Patterns]:
        return {}

    def sample_sizes(self) -> list[int]:
        """Growing sizes of sample, up to the largest that is much cheaper than the whole."""
        sizes = [_FIRST_SAMPLE]
        while 2.5 * _GROWTH * sizes[-1] <= len(self.counts):
            sizes.append(_GROWTH * sizes[-1])
        return sizes

    def sample(self, size: int) -> Patterns:
        """About `size` patterns, weighted to stand for all. Every level gets a like share."""
        if len(self.counts) <= 1.2 * size:
            return self
        if size not in self._samples:
            self._samples[size] = self._draw(size)
        return self._samples[size]

    def _draw(self, size: int) -> Patterns:
        _, level = np.unique(self.strides, return_inverse=True)
        importance = self.counts / np.bincount(level, self.counts)[level] ** 0.8
        chance = importance * size / importance.sum()
        for _ in range(8):
            chance = np.minimum(chance * size / chance.sum(), 1)
        chance[self.sizes == 0] = 1
        taken = np.diff(np.floor(np.append(0, np.cumsum(chance)) + 0.5)) > 0
        return self.weighted(taken / chance)

    def for_contrasts(self) -> Patterns:
        """With just one of the cells that have no neighbours, to carry the level."""
        weights, alone = (self.sizes > 0).astype(float), np.flatnonzero(self.sizes == 0)
        first = alone[np.argmax(self.strides[alone])]
        weights[first] = 1 / self.counts[first]
        return self.weighted(weights)


def _choose(levels: list[Level]) -> list[Array]:
    """The patterns to keep: the commonest of each level, equally many from each.

    Only the mask decides, so that the deviances of all families compare.
    """
    counts = [np.bincount(level.labels, minlength=len(level.first)) for level in levels]
    orders = [np.lexsort((level.keys, -c)) for level, c in zip(levels, counts, strict=True)]
    depth = max(map(len, orders))
    cells, patterns = np.zeros(depth), np.zeros(depth)
    for count, order in zip(counts, orders, strict=True):
        cells[: len(order)] += count[order]
        patterns[: len(order)] += 1
    budget = np.clip(cells.sum() / _CELLS_PER_PATTERN, *_PATTERN_RANGE)
    covered = np.cumsum(cells)
    last = min(np.searchsorted(np.cumsum(patterns), budget), depth - 1)
    if covered[last] < min(max(_MIN_SHARE * covered[-1], _SMALL_RASTER), _MIN_CELLS):
        last = np.searchsorted(covered, _MIN_CELLS)
    return [order[: last + 1] for order in orders]


def _root(gram: Array) -> Array:
    """Rows whose cross-products are `gram`."""
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    eigenvalues, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    keep = eigenvalues > 1e-15 * eigenvalues[-1]
    return (vectors[:, keep] * np.sqrt(eigenvalues[keep])).T * scale


def _summarise(level: Level, piece: Piece, kept: Array, constant: bool) -> Patterns:
    chosen, sizes = level.neighbours(kept)
    steps = np.append(level.steps, 0)[chosen]
    fields = [level.pad(field[level.view]).ravel() for field in piece.fields]
    width = level.most + 1
    relabel = np.full(len(level.first), -1, np.int32)
    relabel[kept] = np.arange(len(kept))
    labels = relabel[level.labels]
    cells, labels = level.cells[labels >= 0], labels[labels >= 0]
    order = np.argsort(labels.astype(np.min_scalar_type(len(kept))), kind="stable")
    cells, labels = cells[order], labels[order]
    counts = np.bincount(labels, minlength=len(kept))
    starts = np.append(0, np.cumsum(counts))

    def read(start: int, stop: int) -> Array:
        """One row per cell: the variables of each field, then a one for the constant."""
        out = np.zeros((stop - start, len(fields) * width + 1))
        out[:, -1] = 1
        for k, field in enumerate(fields):
            kernels.search.gather(
                field, cells[start:stop], labels[start:stop], steps, sizes, out, k * width
            )
        return out

    def compress(pattern: int) -> Array:
        bounds = starts[pattern] + np.array(spans(counts[pattern], _GATHER_ROWS))
        return _root(
            np.sum([block.T @ block for block in (read(*span) for span in bounds)], axis=0)
        )

    # Patterns stand commonest first, so those worth compressing lead.
    common = int(np.count_nonzero(counts > 3 * len(fields) * width))
    roots = thread_map(compress, range(common))
    flat = np.concatenate([*roots, read(starts[common], starts[-1])])
    row_counts = np.array([*map(len, roots), *counts[common:]], dtype=np.int64)
    rows = flat[:, :-1].reshape(len(flat), len(fields), width)
    if constant:
        rows = np.insert(rows, 1, 0.0, axis=1)
        rows[np.arange(len(rows)), 1, np.repeat(np.maximum(sizes - 1, 0), row_counts)] = flat[:, -1]
    offsets = np.pad(level.offsets, [(0, 1), (0, 0)]).astype(np.int32)[chosen]
    strides = np.full(len(kept), level.stride * piece.stride)
    return Patterns(
        offsets, sizes, strides, counts.astype(float), row_counts, rows, np.ones(len(kept))
    )


def find_patterns(pieces: Sequence[Piece], *, constant: bool) -> Patterns:
    """Reduce the data to patterns. The columns are the data, the constant, the other regressors."""
    found = [
        (level, piece)
        for piece in pieces
        for level in levels_of(
            np.isfinite(piece.fields[0]), piece.wraps, NEIGHBOURS, below=piece.below
        )
        if len(level.cells)
    ]
    kept = _choose([level for level, _ in found])
    parts = [_summarise(*pair, keep, constant) for pair, keep in zip(found, kept, strict=True)]
    names = [field.name for field in dataclasses.fields(Patterns)]
    return Patterns(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


def expected_hessian(patterns: Patterns, table: Array, sampled: Sampled, jacobian: Array) -> Array:
    """Of the deviance, from the patterns' table of γ and the sampled spectrum's derivatives."""
    geometry = patterns.geometry
    of_gamma, of_variance = geometry.lag_table(sampled.rules, jacobian)
    slopes = kernels.conditionals.in_lanes(
        np.column_stack([of_gamma.reshape(len(jacobian), -1), of_variance])
    )

    def part(span: tuple[int, int]) -> Array:
        counts = patterns.counts[slice(*span)]
        factors = np.zeros((len(jacobian), len(counts), geometry.places.shape[1]))
        kernels.conditionals.score_factors(table, slopes, *geometry.part(span), counts, factors)
        flat = factors.reshape(len(jacobian), -1)
        return flat @ flat.T

    return thread_sum(part, spans(len(patterns.counts), _TASK_PATTERNS))


class Vecchia(Likelihood):
    """With `contrasts` the constant is integrated out, which leaves the likelihood of increments.

    The optimiser's curvature comes from the smaller sample `metric`.
    """

    kind = Kind.vecchia

    def __init__(
        self,
        patterns: Patterns,
        periods: Periods,
        accuracy: Accuracy,
        contrasts: bool,
        metric: Patterns | None = None,
    ) -> None:
        self.patterns, self.periods, self.accuracy = patterns, periods, accuracy
        self._contrasts = contrasts
        self._metric = metric or self._metric_for(len(patterns.counts))
        self.n_used = round(patterns.counts.sum()) - contrasts
        self._spans = spans(len(patterns.counts), max(_TASK_PATTERNS, len(patterns.counts) // 32))

    def _metric_for(self, count: int) -> Patterns:
        sizes = self.patterns.sample_sizes()
        cheap = [size for size in sizes if size <= _METRIC_SHARE * count]
        return self.patterns.sample(max(cheap, default=sizes[0]))

    def on_sample(self, size: int) -> Vecchia:
        """A rough and cheap stand-in, from about `size` of the patterns."""
        sample, accuracy = self.patterns.sample(size), panels.rough(len(self.periods))
        return Vecchia(sample, self.periods, accuracy, self._contrasts, self._metric_for(size))

    def curvature(
        self, density: Density, sampled: Sampled, jacobian: Array, table: Array | None = None
    ) -> Array:
        """Roughly, the expected Hessian. The `table` of all the patterns may save some work."""
        if table is None or self._metric is not self.patterns:
            table = self._metric.geometry.table(sampled, intrinsic=density.intrinsic)
        return expected_hessian(self._metric, table, sampled, jacobian)

    def _arguments(self, span: tuple[int, int]) -> tuple[Array, Array, Array, Array, Array, Array]:
        patterns, (start, stop) = self.patterns, span
        return (
            *patterns.geometry.part(span),
            patterns.counts[start:stop],
            patterns.starts[start : stop + 1],
        )

    def __call__(self, density: Density) -> tuple[Profile, Derivatives]:
        geometry, rows = self.patterns.geometry, self.patterns.rows
        sampled = panels.sample(density, self.periods, self.accuracy)
        table = geometry.table(sampled, intrinsic=density.intrinsic)

        def whiten(span: tuple[int, int]) -> tuple[Array, float]:
            products = np.zeros((rows.shape[1],) * 2)
            arguments = self._arguments(span)
            return products, kernels.conditionals.cross_products(table, *arguments, rows, products)

        products, log_determinant = thread_sum(whiten, self._spans)
        products = products + np.tril(products, -1).T
        if self._contrasts:
            log_determinant += np.log(products[1, 1])
        profile = Profile.of(
            products, log_determinant, self.patterns.counts.sum() - self._contrasts
        )

        def derivatives() -> tuple[Array, Array]:
            residuals = np.einsum("c,rcv->rv", profile.standardiser, rows)

            def pull(span: tuple[int, int]) -> Array:
                out = np.zeros_like(table)
                layout, (counts, starts) = geometry.part(span), self._arguments(span)[-2:]
                kernels.conditionals.table_gradient(table, *layout, counts, starts, residuals, out)
                if self._contrasts:
                    kernels.conditionals.table_gradient(
                        table, *layout, 0 * counts, starts, level, out
                    )
                return out

            def slopes() -> tuple[Array, Array]:
                jacobian = sampled.jacobian(density)
                return jacobian, self.curvature(density, sampled, jacobian, table)

            level = rows[:, 1] / np.sqrt(products[1, 1]) if self._contrasts else residuals
            (jacobian, hessian), pulls = beside(slopes, pull, self._spans)
            on_table = np.sum(pulls, axis=0)
            on_gamma = on_table[:-1].reshape(geometry.lag_table.shape)
            on_spectrum = geometry.lag_table.adjoint(sampled.rules, on_gamma, on_table[-1])
            return jacobian.reshape(len(jacobian), -1) @ on_spectrum.ravel(), hessian

        return profile.without_level() if self._contrasts else profile, derivatives

    def hessian(self, density: Density) -> Array:
        accuracy = panels.rough(density.ndim)._replace(max_nodes=8 * self.accuracy.max_nodes)
        sampled = panels.sample(density, self.periods, accuracy)
        patterns = self.patterns.sample(_ERROR_PATTERNS)
        table = patterns.geometry.table(sampled, intrinsic=density.intrinsic)
        return expected_hessian(patterns, table, sampled, sampled.jacobian(density))

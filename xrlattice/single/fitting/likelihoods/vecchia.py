"""Vecchia's likelihood: each cell conditioned on its nearest earlier cells.

Vecchia (1988), "Estimation and model identification for continuous spatial processes", Journal of
the Royal Statistical Society B 50(2), 297-312.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from xrlattice.core import compiled
from xrlattice.core.geometry import Periods
from xrlattice.core.threads import spans, thread_sum
from xrlattice.core.types import Array
from xrlattice.models.covariance import quadrature
from xrlattice.models.covariance.lag_table import UNBOUNDED
from xrlattice.models.covariance.packed import PackedDensity
from xrlattice.models.covariance.quadrature import Accuracy
from xrlattice.models.families.density import Density
from xrlattice.single.fitting.likelihoods.base import Derivatives, Kind, Likelihood, Profile
from xrlattice.single.vecchia.patterns import Patterns

# Standard errors need only two digits, and a pattern's curvature is costly.
_ERROR_PATTERNS = 400
# A pattern's curvature costs about ten times its gradient.
_METRIC_SHARE = 1 / 16
# So many patterns are about a millisecond of work, which outweighs handing it to a thread.
_TASK_PATTERNS = 500


def expected_hessian(patterns: Patterns, table: Array, slopes: Array) -> Array:
    """Return the expected Hessian of the deviance.

    `table` is the patterns' table of γ, and `slopes` has the derivatives of the flat γ.
    """
    geometry = patterns.geometry
    in_lanes = compiled.vecchia_terms.in_lanes(slopes, geometry.lookup)

    def part(span: tuple[int, int]) -> Array:
        counts = patterns.counts[slice(*span)]
        factors = np.zeros((len(slopes), len(counts), geometry.places.shape[1]))
        compiled.vecchia_terms.score_factors(table, in_lanes, *geometry.part(span), counts, factors)
        flat = factors.reshape(len(slopes), -1)
        return flat @ flat.T

    return thread_sum(part, spans(len(patterns.counts), _TASK_PATTERNS))


class Vecchia(Likelihood):
    """Vecchia's likelihood of data that has been reduced to its neighbour `patterns`.

    With `contrasts` the constant is integrated out, which leaves the likelihood of increments. The
    optimiser's curvature comes from the smaller sample `metric`. If it `packs` densities, its
    steps are compiled.
    """

    kind = Kind.vecchia

    def __init__(
        self,
        patterns: Patterns,
        periods: Periods,
        accuracy: Accuracy,
        contrasts: bool,
        packs: bool,
        metric: Patterns | None = None,
    ) -> None:
        self.patterns, self.periods, self.accuracy = patterns, periods, accuracy
        self._contrasts, self._packs = contrasts, packs and not any(periods)
        self._metric = metric or self._metric_for(len(patterns.counts))
        self.n_used = round(patterns.counts.sum()) - contrasts
        self._spans = spans(len(patterns.counts), max(_TASK_PATTERNS, len(patterns.counts) // 32))

    def _metric_for(self, count: int) -> Patterns:
        sizes = self.patterns.sample_sizes()
        cheap = [size for size in sizes if size <= _METRIC_SHARE * count]
        return self.patterns.sample(max(cheap, default=sizes[0]))

    def on_sample(self, size: int) -> Vecchia:
        """Return a rough and cheap stand-in for this likelihood, from about `size` patterns."""
        sample, accuracy = self.patterns.sample(size), quadrature.rough(len(self.periods))
        metric = self._metric_for(size)
        return Vecchia(sample, self.periods, accuracy, self._contrasts, self._packs, metric)

    def prepared(self, density: Density) -> Density:
        return PackedDensity.of(density) if self._packs else density.unpacked

    def _tabulated(self, density: Density, accuracy: Accuracy) -> tuple[Array, Callable[[], Array]]:
        """Return the table of γ, and a function that gives the derivatives of γ.

        The table serves both the patterns and their samples.
        """
        geometry = self.patterns.geometry
        if isinstance(density, PackedDensity):
            table, of_packed = density.tabulated(geometry.lag_table, accuracy)
            return table[geometry.lookup], of_packed
        sampled = quadrature.sample(density, self.periods, accuracy)

        def slopes() -> Array:
            of_gamma, of_variance = geometry.lag_table(sampled.rules, sampled.jacobian(density))
            return np.column_stack([of_gamma.reshape(len(of_gamma), -1), of_variance])

        gamma, variance = geometry.lag_table(*sampled)
        variance = UNBOUNDED * gamma.max() if density.intrinsic else variance
        return np.append(gamma, variance)[geometry.lookup], slopes

    def curvature(self, density: Density) -> Array:
        """Return a rough expected Hessian, from a small sample of the patterns."""
        table, slopes = self._tabulated(self.prepared(density), self.accuracy)
        return expected_hessian(self._metric, table, slopes())

    def _arguments(self, span: tuple[int, int]) -> tuple[Array, ...]:
        patterns, (start, stop) = self.patterns, span
        return (
            *patterns.geometry.part(span),
            patterns.counts[start:stop],
            patterns.starts[start : stop + 1],
        )

    def __call__(self, density: Density) -> tuple[Profile, Derivatives]:
        geometry, rows = self.patterns.geometry, self.patterns.rows
        table, find_slopes = self._tabulated(density, self.accuracy)

        def whiten(span: tuple[int, int]) -> tuple[Array, float]:
            products = np.zeros((rows.shape[1],) * 2)
            arguments = self._arguments(span)
            return products, compiled.vecchia_terms.cross_products(
                table, *arguments, rows, products
            )

        products, log_determinant = thread_sum(whiten, self._spans)
        products = products + np.tril(products, -1).T
        if self._contrasts:
            log_determinant += np.log(products[1, 1])
        profile = Profile.of(
            products,
            log_determinant,
            self.patterns.counts.sum() - self._contrasts,
            self.solves_for_scale,
        )

        def derivatives() -> tuple[Array, Array]:
            residuals = compiled.vecchia_terms.combined(rows, profile.standardiser)

            def pull(span: tuple[int, int]) -> Array:
                out = np.zeros_like(table)
                layout, (counts, starts) = geometry.part(span), self._arguments(span)[-2:]
                compiled.vecchia_terms.table_gradient(
                    table, *layout, counts, starts, residuals, out
                )
                if self._contrasts:
                    compiled.vecchia_terms.table_gradient(
                        table, *layout, 0 * counts, starts, ones, out
                    )
                return out

            ones = rows[:, 1] / np.sqrt(products[1, 1]) if self._contrasts else residuals
            on_table, slopes = thread_sum(pull, self._spans), find_slopes()
            gradient = slopes @ np.bincount(geometry.lookup, on_table)
            return gradient, expected_hessian(self._metric, table, slopes)

        return profile.without_constant() if self._contrasts else profile, derivatives

    def hessian(self, density: Density) -> Array:
        accuracy = quadrature.rough(density.ndim)._replace(max_nodes=8 * self.accuracy.max_nodes)
        table, slopes = self._tabulated(self.prepared(density), accuracy)
        return expected_hessian(self.patterns.sample(_ERROR_PATTERNS), table, slopes())

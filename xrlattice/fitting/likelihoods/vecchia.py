"""Vecchia's likelihood: each cell conditioned on its nearest earlier cells.

Vecchia (1988), "Estimation and model identification for continuous spatial processes", Journal of
the Royal Statistical Society B 50(2), 297-312.
"""

from __future__ import annotations

import numpy as np

from xrlattice import compiled
from xrlattice.core.geometry import Periods
from xrlattice.core.threads import spans, thread_sum
from xrlattice.core.types import Array
from xrlattice.covariance import quadrature
from xrlattice.covariance.quadrature import Accuracy, QuadratureValues
from xrlattice.families.density import Density
from xrlattice.fitting.likelihoods.base import Derivatives, Kind, Likelihood, Profile
from xrlattice.vecchia.patterns import Patterns

# Standard errors need only two digits, and a pattern's curvature is costly.
_ERROR_PATTERNS = 400
# A pattern's curvature costs about ten times its gradient.
_METRIC_SHARE = 1 / 16
# About a millisecond of work, which outweighs handing it to a thread.
_TASK_PATTERNS = 250


def expected_hessian(
    patterns: Patterns, table: Array, sampled: QuadratureValues, jacobian: Array
) -> Array:
    """Of the deviance, from the patterns' table of γ and the sampled spectrum's derivatives."""
    geometry = patterns.geometry
    of_gamma, of_variance = geometry.lag_table(sampled.rules, jacobian)
    slopes = compiled.vecchia_terms.in_lanes(
        np.column_stack([of_gamma.reshape(len(jacobian), -1), of_variance])
    )

    def part(span: tuple[int, int]) -> Array:
        counts = patterns.counts[slice(*span)]
        factors = np.zeros((len(jacobian), len(counts), geometry.places.shape[1]))
        compiled.vecchia_terms.score_factors(table, slopes, *geometry.part(span), counts, factors)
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
        sample, accuracy = self.patterns.sample(size), quadrature.rough(len(self.periods))
        return Vecchia(sample, self.periods, accuracy, self._contrasts, self._metric_for(size))

    def curvature(
        self,
        density: Density,
        sampled: QuadratureValues,
        jacobian: Array,
        table: Array | None = None,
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
        sampled = quadrature.sample(density, self.periods, self.accuracy)
        table = geometry.table(sampled, intrinsic=density.intrinsic)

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
            products, log_determinant, self.patterns.counts.sum() - self._contrasts
        )

        def derivatives() -> tuple[Array, Array]:
            residuals = np.einsum("c,rcv->rv", profile.standardiser, rows)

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
            on_table, jacobian = thread_sum(pull, self._spans), sampled.jacobian(density)
            hessian = self.curvature(density, sampled, jacobian, table)
            on_gamma = on_table[:-1].reshape(geometry.lag_table.shape)
            on_spectrum = geometry.lag_table.adjoint(sampled.rules, on_gamma, on_table[-1])
            return jacobian.reshape(len(jacobian), -1) @ on_spectrum.ravel(), hessian

        return profile.without_constant() if self._contrasts else profile, derivatives

    def hessian(self, density: Density) -> Array:
        accuracy = quadrature.rough(density.ndim)._replace(max_nodes=8 * self.accuracy.max_nodes)
        sampled = quadrature.sample(density, self.periods, accuracy)
        patterns = self.patterns.sample(_ERROR_PATTERNS)
        table = patterns.geometry.table(sampled, intrinsic=density.intrinsic)
        return expected_hessian(patterns, table, sampled, sampled.jacobian(density))

"""The predictions of one period of a stack, and draws of their errors.

Layers with an observed cell are solved for. The others follow from them by a regression at each
frequency. Fields on the torus are standardised.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import warn
from xrlattice.core.linalg import square_root
from xrlattice.core.threads import spans, thread_map, workers
from xrlattice.core.types import Array
from xrlattice.joint.solve import pyramid
from xrlattice.joint.solve.cross_spectrum import TorusSpectrum
from xrlattice.joint.solve.features import features_of, overfitted_variances, pixel_variances
from xrlattice.joint.solve.first_guess import first_guess
from xrlattice.joint.solve.model import PeriodModel
from xrlattice.joint.solve.solver import Cokriging, Gaps
from xrlattice.joint.solve.torus import MARGIN_SHARE, Torus

# Draws of a small stack are solved together, up to about this many cells.
_BATCH_CELLS = 100_000
# Draws that only serve to find a variance need less accuracy than a result.
_DRAW_TOLERANCES = 3
# A draw that stops short lacks its broad scales: at 0.45 block errors are a fifth too small.
_LOOSEST_DRAW = 0.15
# In cells. Roughness tells of the errors up to this scale, as it does below the least overview.
_ROUGHNESS_SIDE = 4


class Budget(NamedTuple):
    """So many `iterations`, with so many of the solver's `scales`. They leave the `held` cells."""

    iterations: int
    scales: int
    held: Array | bool = False


class StackKriging:
    """For `values` over (the model's layer, *lattice). Each part is computed when first needed.

    With a `budget` the prediction is the pyramid's after those iterations, and is not converged.
    """

    def __init__(
        self,
        values: Array,
        variables: Array,
        model: PeriodModel,
        wraps: Sequence[bool],
        tolerance: float,
        budget: Budget | None = None,
    ) -> None:
        self._budget = budget
        self.values, self.model, self.tolerance = values, model, tolerance
        self.draw_tolerance = min(_DRAW_TOLERANCES * tolerance, _LOOSEST_DRAW)
        self._variables, self._wraps = variables, wraps
        self.observed = ~np.isnan(values)
        self.seen = np.array([layer.any() for layer in self.observed])
        # A few iterations at fine scales do not reach across even the least margin.
        share = 0 if budget and budget.scales <= 2 else MARGIN_SHARE
        self.torus = Torus(
            values.shape[1:], wraps, len(model.spectrum.covariances), math.inf, share
        )
        self.scales = self.torus.spread(model.scales)

    def with_values(self, values: Array, model: PeriodModel | None = None) -> StackKriging:
        model = model or self.model
        return StackKriging(values, self._variables, model, self._wraps, self.tolerance)

    @cached_property
    def spectrum(self) -> TorusSpectrum:
        """Of the seen layers."""
        return TorusSpectrum(self.model.spectrum.of_layers(self.seen), self.torus)

    @cached_property
    def solver(self) -> Cokriging:
        return Cokriging(
            self.spectrum, Gaps(self.torus.placed(self.observed[self.seen]), self.torus)
        )

    def _solved(self, start: Array, tolerance: float, noise: Array | None = None) -> Array:
        fields, converged = self.solver.solve(start, tolerance, noise)
        if not converged:
            warn(
                "The joint fill did not converge: the stack is too smooth for the width of its "
                "gaps. The filled values may be off by a few tenths of their standard error. Raise "
                "tolerance=, or coarsen the stack.",
                RuntimeWarning,
            )
        return fields

    def standardised(self, dtype: Any) -> Array:
        out = np.empty(self.values.shape, dtype)
        np.subtract(self.values, self.torus.spread(self.model.means), out=out, casting="same_kind")
        out /= self.scales.astype(dtype)
        return out

    @cached_property
    def completed(self) -> Array:
        """The seen layers on the torus, with the conditional mean in their gaps."""
        values = self.standardised(float)[self.seen]
        start = first_guess(values, self._variables[self.seen], self.torus)
        return self._solved(start, self.tolerance)

    @cached_property
    def descent(self) -> pyramid.Descent:
        """Of all the layers, standardised."""
        count = pyramid.step_count(self.torus.window)
        models = pyramid.implied_models(self.model.spectrum, self.torus, count)
        return pyramid.descend(
            pyramid.steps_of(self.standardised(np.float32), count), models, self._wraps
        )

    @cached_property
    def rough_variances(self) -> Array:
        """The pyramid's, in the standardised gaps."""
        total = pyramid.summed_variances(self.descent.variances, self._wraps)
        return total + self.torus.spread(self.mean_variances).astype(np.float32)

    def share_broader_than(self, side: float) -> Array:
        """The share of those that cells so far apart have in common."""
        steps = self.descent.variances
        fine = pyramid.summed_variances(steps[: max(round(math.log2(side)), 1)], self._wraps)
        return np.maximum(1 - fine / (self.rough_variances + np.float32(1e-30)), 0)

    @cached_property
    def _pixel_variances(self) -> Array:
        return pixel_variances(self.standardised(np.float32))

    def features(self, variances: Array) -> list[Array]:
        return features_of(
            self.model, self.observed, self.descent, variances, self._pixel_variances, self._wraps
        )

    def factors(self, variances: Array, unseen: Array) -> Array:
        """Of the roots of rough variances. No cell was hidden in the `unseen` layers."""
        features = self.features(variances)
        factors = self.model.calibration.factors(features)
        # Hidden cells say nothing of whole layers, which so follow their pixel's roughness halfway.
        factors[unseen] = np.sqrt((1 + np.exp(features[0][unseen])) / 2)
        added = overfitted_variances(self._pixel_variances, int(np.sum(~self.model.dated)))
        own = added > 0
        factors[:, own] = np.sqrt(
            factors[:, own] ** 2
            + added[own] / np.where(variances[:, own] > 0, variances[:, own], np.inf)
        )
        return factors

    @cached_property
    def std_errors(self) -> Array:
        """The calibrated ones, in the data's units."""
        variances, unseen = self.rough_variances, self.model.dated | ~self.seen
        factors = self.factors(variances, unseen)
        if unseen.any():  # smooth ground is no safer from the broad changes of a whole date
            broad = self.share_broader_than(_ROUGHNESS_SIDE)[unseen]
            factors[unseen] = np.sqrt(broad + (1 - broad) * factors[unseen] ** 2)
        # The mean of such a layer comes from its few cells, and is as wrong as they are.
        factors[self.model.dated & self.seen] *= 2**0.5
        return self.scales * (factors * np.sqrt(variances))

    @property
    def shared_errors(self) -> Array:
        """Their part that goes on beyond the window, and that draws leave out."""
        return self.scales * self.torus.spread(np.sqrt(self.mean_variances))

    @cached_property
    def _unseen(self) -> tuple[TorusSpectrum, Array, Array]:
        """Their spectrum; and for each shell, their weights on the seen layers and what is left."""
        whole = np.tensordot(self.torus.ring_shares, self.model.spectrum.covariances, 1)
        own = TorusSpectrum(self.model.spectrum.of_layers(~self.seen), self.torus)
        cross = whole[:, ~self.seen][:, :, self.seen]
        weights = cross @ self.spectrum.precisions
        return own, weights, own.covariances - weights @ cross.swapaxes(1, 2)

    def in_window(self, fields: Array) -> Array:
        """From the seen layers on the torus to all layers in the window."""
        torus = self.torus
        lattice: Any = [slice(None)] * torus.ndim
        out = np.empty((*fields.shape[: -1 - torus.ndim], *self.values.shape), fields.dtype)
        out[..., self.seen, *lattice] = torus.cropped(fields)
        if not self.seen.all():
            spectrum, weights, _ = self._unseen
            waves = torus.mixed(weights, self.spectrum.aligned(fields))
            out[..., ~self.seen, *lattice] = torus.cropped(spectrum.shifted(waves))
        return out

    def _spectrum_for(self, start: Array) -> TorusSpectrum:
        """That of the iterations from this fill of the seen layers."""
        return self.spectrum

    def _iterated(self, budget: Budget) -> Array:
        torus, fill = self.torus, self.descent.fill
        if not budget.iterations or not self.seen.any():
            return fill
        gaps = Gaps(torus.placed(self.observed[self.seen] | budget.held), torus)
        start = torus.continued(fill[self.seen])
        solver = Cokriging(self._spectrum_for(start), gaps, budget.scales)
        return fill + self.in_window(solver.step(start, budget.iterations))

    @cached_property
    def prediction(self) -> Array:
        fill = self._iterated(self._budget) if self._budget else self.in_window(self.completed)
        out = self.scales * fill
        out += self.torus.spread(self.model.means)
        return out

    def noise(self, seeds: Sequence[np.random.SeedSequence]) -> Array:
        shape = self.solver.gaps.missing.shape
        return np.array([np.random.default_rng(s).standard_normal(shape, "f4") for s in seeds])

    def seen_errors(
        self, seeds: Sequence[np.random.SeedSequence], given: Array | None = None
    ) -> Array:
        """Draws over (draw, seen layer, *torus). At observed cells they are `given`, or else 0."""
        noise = self.noise(seeds)
        start = np.zeros(noise.shape, np.float32)
        if given is not None:
            self.torus.cropped(start)[...] = np.where(self.observed, given, 0)[:, self.seen]
        return self._solved(start, self.draw_tolerance, noise)

    def batches(self, count: int) -> Iterator[list[slice]]:
        """The draws to solve together, in groups with one for each thread."""
        size = max(_BATCH_CELLS // (len(self.values) * self.torus.size), 1)
        parts = [slice(*span) for span in spans(count, size)]
        _ = self.solver.rough_variances  # before the threads ask for it
        return (parts[k : k + workers()] for k in range(0, len(parts), workers()))

    @cached_property
    def mean_variances(self) -> Array:
        return np.where(self.seen, 0, np.maximum(np.diag(self.model.mean_covariance), 0))

    @cached_property
    def innovation_variances(self) -> Array:
        """Of each unseen layer, were all the seen ones complete."""
        out = np.zeros(len(self.seen))
        if not self.seen.all():
            spectrum, _, rest = self._unseen
            out[~self.seen] = np.diag(spectrum.at_one_cell(rest, spectrum.envelope))
        return out

    def _innovations(self, seed: np.random.SeedSequence, of_means: bool) -> Array:
        (spectrum, _, rest), unseen = self._unseen, ~self.seen
        random = np.random.default_rng([*seed.generate_state(4), 1])
        noise = random.standard_normal((unseen.sum(), *self.torus.shape), np.float32)
        roots = np.array([square_root(matrix).T for matrix in rest])
        fields = self.torus.cropped(spectrum.filtered(noise, roots, np.sqrt(spectrum.envelope)))
        root = square_root(self.model.mean_covariance[np.ix_(unseen, unseen)])
        return fields + of_means * self.torus.spread(random.standard_normal(len(root)) @ root)

    def errors(
        self,
        seeds: Sequence[np.random.SeedSequence],
        given: Array | None = None,
        *,
        of_means: bool = True,
    ) -> Iterator[Array]:
        """A draw for each seed, in the window and in the data's units, as are those `given`."""

        def draw(part: slice) -> Array:
            known = None if given is None else given[part] / self.scales
            errors = self.in_window(self.seen_errors(seeds[part], known))
            if not self.seen.all():
                errors[:, ~self.seen] += [self._innovations(s, of_means) for s in seeds[part]]
            return errors

        for group in self.batches(len(seeds)):
            for errors in thread_map(draw, group):
                yield from errors * self.scales

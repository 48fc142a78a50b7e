"""Draws of the errors of a window's fill, under the Gaussian model of its layers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.linalg import square_root
from xrlattice.core.threads import spans, thread_map, workers
from xrlattice.core.types import Array
from xrlattice.joint.solve.prediction import StackKriging

Seeds = Sequence[np.random.SeedSequence]

# Draws of a small stack are solved together, up to about this many cells.
_BATCH_CELLS = 100_000
# Draws that only serve to find a variance need less accuracy than a result.
_ROUGH_TOLERANCES = 3
# A draw that stops short lacks its broad scales: at 0.45 block errors are a fifth too small.
_LOOSEST_TOLERANCE = 0.15


class ErrorDraws:
    """Draws of the errors of a `system`, one for each seed.

    They are `rough` if they only serve to find a variance, and are no result themselves.
    """

    def __init__(self, system: StackKriging, *, rough: bool = True) -> None:
        self._system, self._torus = system, system.torus
        growth = _ROUGH_TOLERANCES if rough else 1
        self._tolerance = min(growth * system.tolerance, _LOOSEST_TOLERANCE)

    def noise(self, seeds: Seeds) -> Array:
        """Return the white noise from which these draws are made."""
        shape = self._system.solver.missing.shape
        return np.array([np.random.default_rng(s).standard_normal(shape, "f4") for s in seeds])

    def of_seen(self, seeds: Seeds, given: Array | None = None) -> Array:
        """Draw standardised errors over (draw, seen layer, *torus).

        At observed cells they are those `given`, or else 0.
        """
        system, noise = self._system, self.noise(seeds)
        start = np.zeros(noise.shape, np.float32)
        if given is not None:
            self._torus.cropped(start)[...] = np.where(system.observed, given, 0)[:, system.seen]
        return system.solver.solve(start, self._tolerance, noise)

    def batches(self, count: int) -> Iterator[list[slice]]:
        """Split so many draws into groups, each with one batch for every thread."""
        size = max(_BATCH_CELLS // (len(self._system.values) * self._torus.size), 1)
        parts = [slice(*span) for span in spans(count, size)]
        _ = self._system.solver.rough_variances  # before the threads ask for it
        return (parts[k : k + workers()] for k in range(0, len(parts), workers()))

    @cached_property
    def innovation_variances(self) -> Array:
        """The variance that each unseen layer would have, were all the seen ones complete."""
        seen = self._system.seen
        out = np.zeros(len(seen))
        if not seen.all():
            spectrum, _, covariances = self._system.unseen
            out[~seen] = np.diag(spectrum.at_one_cell(covariances, spectrum.envelope))
        return out

    def _innovations(self, seed: np.random.SeedSequence, of_means: bool) -> Array:
        """Draw the part of the unseen layers that the seen ones do not explain."""
        system, torus = self._system, self._torus
        (spectrum, _, covariances), unseen = system.unseen, ~system.seen
        random = np.random.default_rng([*seed.generate_state(4), 1])
        noise = random.standard_normal((unseen.sum(), *torus.shape), np.float32)
        roots = np.array([square_root(matrix).T for matrix in covariances])
        fields = torus.cropped(spectrum.filtered(noise, roots, np.sqrt(spectrum.envelope)))
        root = square_root(system.model.mean_covariance[np.ix_(unseen, unseen)])
        return fields + of_means * torus.spread(random.standard_normal(len(root)) @ root)

    def of_all(
        self, seeds: Seeds, given: Array | None = None, *, of_means: bool = True
    ) -> Iterator[Array]:
        """Yield the errors of all the layers in the window, in the data's units.

        Any errors that are `given` at the observed cells are in those units too.
        """
        system = self._system

        def draw(part: slice) -> Array:
            known = None if given is None else given[part] / system.scales
            errors = system.in_window(self.of_seen(seeds[part], known))
            if not system.seen.all():
                errors[:, ~system.seen] += [self._innovations(s, of_means) for s in seeds[part]]
            return errors

        for group in self.batches(len(seeds)):
            for errors in thread_map(draw, group):
                yield from errors * system.scales

"""The data of one slice or tile, standardised and ready to be fitted."""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.exceptions import DataError
from xrlattice.core.geometry import periods_of
from xrlattice.core.threads import spans, thread_map
from xrlattice.models.covariance.steepness import MAX_STEEPNESS
from xrlattice.models.families.density import Limits
from xrlattice.models.families.family import Family
from xrlattice.models.observations.mean import Scaling, thinned
from xrlattice.models.observations.requirements import (
    count_parameters,
    observed_columns,
    require_cells,
    require_support,
    require_variation,
)
from xrlattice.models.observations.spec import ModelSpec
from xrlattice.models.observations.windows import Windows
from xrlattice.single.fitting.likelihoods import dense
from xrlattice.single.fitting.likelihoods.observed import Observed, Sensor
from xrlattice.single.fitting.nested_search import NestedSearch
from xrlattice.single.fitting.schedule import finite_grid_stages, likelihood_stages

# A fit leaves out the cells whose noise variance is over so many times the median.
_MOST_NOISE_RATIO = 4
# Compiled steps save a fit 0.4 s, and take 20 s to compile. People start with a raster of up to so
# many cells, so its fit does without them. The cache has no say, so that results repeat.
_FIRST_TRY_CELLS = 128**2


def _with_one_noise(parts: Sequence[Windows]) -> tuple[Sequence[Windows], float]:
    """Return the parts without their noisiest cells, and the mean noise variance of the others.

    Cells must share their noise to share the work of a likelihood.
    """
    noisy = [(part, part.noise) for part in parts if part.noise is not None]
    variances = np.concatenate([[], *(noise[~np.isnan(part.values)] for part, noise in noisy)])
    if not variances.any():
        return parts, 0.0
    most = _MOST_NOISE_RATIO * np.median(variances)
    kept = [part._replace(values=np.where(v > most, np.nan, part.values)) for part, v in noisy]
    return kept, float(variances[variances <= most].mean())


class Problem:
    """Standardised data, ready to be fitted by any number of families.

    If each value is the mean of a `block` of finer cells, the families are those of the finer ones.
    A problem that is `one_of_many`, such as a tile, is worth compiled steps however small it is.
    """

    def __init__(
        self,
        parts: Sequence[Windows],
        shape: Sequence[int],
        n_obs: int,
        spec: ModelSpec,
        exact_cells: int = dense.MAX_CELLS,
        block: tuple[int, ...] = (),
        *,
        one_of_many: bool = False,
    ) -> None:
        self._packs = one_of_many or math.prod(shape) > _FIRST_TRY_CELLS
        self._exact_cells, (parts, noise) = exact_cells, _with_one_noise(parts)
        self.shape, self.n_obs, self.spec = tuple(shape), n_obs, spec
        # Without gaps or edges no solver iterates, so any spectrum will do.
        periodic = all(spec.torus) and n_obs == math.prod(shape) and not noise
        self.limits = Limits(
            max(shape) * max(block, default=1), math.inf if periodic else MAX_STEEPNESS
        )
        mean = spec.mean
        try:
            require_cells(n_obs)
            columns = np.hstack([observed_columns(p.values, p.regressors, mean) for p in parts])
            self.scaling = Scaling.of(columns, mean.constant, centred=mean.contrasts)
            require_variation(columns, mean)
        except DataError as error:
            error.n_obs = n_obs
            raise
        self.sensor = Sensor(block, noise / self.scaling.scales[0] ** 2)
        self.jacobian = 2 * spec.transform.mean_log_slope(columns[0])
        """Each cell adds this to a deviance, to make it that of the data in its own units."""
        self.parts = [self._standardised(part) for part in parts]
        # Every value counts, except on a huge torus, where that would cost as much as the fit.
        self.checksum = zlib.crc32(
            np.ascontiguousarray(thinned(parts[0].values.reshape(-1), 2**22)).data
        )

    def _standardised(self, part: Windows) -> Windows:
        fields = np.empty((1 + len(part.regressors), *part.values.shape))

        def fill(span: tuple[int, int]) -> None:
            rows = np.s_[:, slice(*span)]
            for k, field in enumerate(part.fields):
                self.scaling.apply(
                    k, np.broadcast_to(field, part.values.shape)[rows], fields[k][rows]
                )

        rows = part.values.shape[1]
        thread_map(fill, spans(rows, max(rows * 200_000 // part.values.size, 1)))
        return part._replace(values=fields[0], regressors=list(fields[1:]))

    @cached_property
    def search(self) -> NestedSearch:
        spec, mean = self.spec, self.spec.mean
        if spec.finite:
            stages = finite_grid_stages(
                np.array(self.parts[0].fields)[:, 0], spec.boundary, constant=mean.constant
            )
        else:
            stages = likelihood_stages(
                self.parts,
                periods_of(self.shape, spec.torus),
                constant=mean.constant,
                contrasts=mean.contrasts,
                exact_cells=self._exact_cells,
                packs=self._packs,
            )
        if any(self.sensor):
            seen = {s.likelihood: Observed(s.likelihood, self.sensor) for s in stages}
            stages = [stage._replace(likelihood=seen[stage.likelihood]) for stage in stages]
        return NestedSearch(stages, len(self.shape), self.limits)

    def n_params(self, family: Family) -> int:
        return count_parameters(family, self.spec)

    def require_support(self, family: Family) -> None:
        require_support(family, self.shape, self.n_obs, self.spec)
        if self.spec.finite and len(self.parts) > 1:
            raise DataError(
                f"The boundary {self.spec.boundary} has no exact likelihood on {self.shape} "
                "cells: the raster must be small enough to fit whole. Use tiles=."
            )

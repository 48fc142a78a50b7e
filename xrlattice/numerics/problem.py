"""The data of one slice or tile, standardised and ready to be fitted."""

from __future__ import annotations

import math
import zlib
from collections.abc import Sequence

import numpy as np

from xrlattice.families.base import Family, Limits
from xrlattice.families.caching import cached_property
from xrlattice.numerics.bounded import bounded_stages
from xrlattice.numerics.checks import (
    count_parameters,
    observed_columns,
    require_cells,
    require_support,
    require_variation,
)
from xrlattice.numerics.ladder import Ladder
from xrlattice.numerics.mean import Scaling, thinned
from xrlattice.numerics.patterns import Piece
from xrlattice.numerics.setting import Setting, Windows
from xrlattice.numerics.stages import likelihood_stages
from xrlattice.numerics.status import DataError
from xrlattice.numerics.steepness import MAX_STEEPNESS
from xrlattice.numerics.threads import spans, thread_map
from xrlattice.numerics.wrapping import periods_of


class Problem:
    """Standardised data, ready to be fitted by any number of families."""

    def __init__(
        self, parts: Sequence[Windows], shape: Sequence[int], n_obs: int, setting: Setting
    ) -> None:
        self.shape, self.n_obs, self.setting = tuple(shape), n_obs, setting
        # Without gaps or edges no solver iterates, so any spectrum will do.
        periodic = all(setting.torus) and n_obs == math.prod(shape)
        self.limits = Limits(max(shape), math.inf if periodic else MAX_STEEPNESS)
        mean = setting.mean
        try:
            require_cells(n_obs)
            columns = np.hstack([observed_columns(p.values, p.regressors, mean) for p in parts])
            self.scaling = Scaling.of(columns, mean.constant, centred=mean.contrasts)
            require_variation(columns, mean)
        except DataError as error:
            error.n_obs = n_obs
            raise
        self.pieces = [self._piece(part) for part in parts]
        # Every value counts, but on a huge torus, where that would cost as much as the fit.
        self.checksum = zlib.crc32(
            np.ascontiguousarray(thinned(parts[0].values.reshape(-1), 2**22)).data
        )

    def _piece(self, part: Windows) -> Piece:
        fields = np.empty((1 + len(part.regressors), *part.values.shape))

        def fill(span: tuple[int, int]) -> None:
            rows = np.s_[:, slice(*span)]
            for k, field in enumerate([part.values, *part.regressors]):
                self.scaling.apply(
                    k, np.broadcast_to(field, part.values.shape)[rows], fields[k][rows]
                )

        rows = part.values.shape[1]
        thread_map(fill, spans(rows, max(rows * 200_000 // part.values.size, 1)))
        return Piece(fields, self.setting.wraps(self.shape, part), part.stride, part.below)

    @cached_property
    def ladder(self) -> Ladder:
        setting, mean = self.setting, self.setting.mean
        if setting.finite:
            stages = bounded_stages(
                self.pieces[0].fields[:, 0], setting.boundary, constant=mean.constant
            )
        else:
            stages = likelihood_stages(
                self.pieces,
                periods_of(self.shape, setting.torus),
                constant=mean.constant,
                contrasts=mean.contrasts,
            )
        return Ladder(stages, len(self.shape), self.limits)

    def n_params(self, family: Family) -> int:
        return count_parameters(family, self.setting)

    def require_support(self, family: Family) -> None:
        require_support(family, self.shape, self.n_obs, self.setting)
        if self.setting.finite and len(self.pieces) > 1:
            raise DataError(
                f"The boundary {self.setting.boundary} has no exact likelihood on {self.shape} "
                "cells: the raster must be small enough to fit whole. Use tiles=."
            )

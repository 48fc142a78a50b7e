"""One fit per tile."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from xrlattice.families.base import Array
from xrlattice.numerics.estimate import Estimate
from xrlattice.numerics.methods import Estimator
from xrlattice.numerics.problem import Problem
from xrlattice.numerics.setting import Windows
from xrlattice.numerics.status import DataError, Status
from xrlattice.parallel import graphs, tiles
from xrlattice.parallel.frame import Frame, box, cells_of
from xrlattice.parallel.graphs import Source
from xrlattice.parallel.tiles import Index, Span

_MAX_RESULT_CHUNKS = 64


@dataclasses.dataclass(frozen=True)
class TileFits:
    """Fits the tiles of one group, and packs each `Estimate` into a column of numbers."""

    frame: Frame
    estimator: Estimator
    tile: tuple[int, ...]
    overlap: tuple[int, ...]

    @property
    def windows(self) -> list[list[Span]]:
        """Along each dim, the cells that each tile's fit sees."""
        each = zip(self.frame.shape, self.tile, self.overlap, strict=True)
        return [
            [tiles.widened(s, margin, n, False) for s in tiles.spans_of(tiles.edges(n, size))]
            for n, size, margin in each
        ]

    @property
    def groups(self) -> list[list[list[Span]]]:
        windows = self.windows
        sizes = tiles.group_sizes([len(axis) for axis in windows], self.tile)
        return [
            [axis[i : i + size] for i in range(0, len(axis), size)]
            for axis, size in zip(windows, sizes, strict=True)
        ]

    def _missing(self, status: Status, n_obs: int) -> Estimate:
        return Estimate.missing(self.estimator.family, self.frame.setting, status, n_obs)

    def _fit(self, arrays: Sequence[Array], spans: Sequence[Span]) -> Estimate:
        frame = self.frame
        values, *covariates = (np.ascontiguousarray(frame.flip(array)) for array in arrays)
        cells = frame.oriented(cells_of(spans))
        origin = np.array([axis.mean() for axis in frame.positions(cells)])
        # A longitude wraps only if the tile goes all the way round.
        cut = [
            cyclic and n < whole
            for cyclic, n, whole in zip(frame.cyclic, values.shape, frame.shape, strict=True)
        ]
        boundary = tuple(
            "plane" if open_ else kind
            for open_, kind in zip(cut, frame.setting.boundary, strict=True)
        )
        n_obs = int(np.count_nonzero(np.isfinite(values)))
        try:
            part = Windows(values[None], frame.regressors(cells, origin, covariates))
            return self.estimator(
                Problem(
                    [part],
                    values.shape,
                    n_obs,
                    dataclasses.replace(frame.setting, boundary=boundary),
                )
            )
        except DataError as error:
            return self._missing(error.status, n_obs)
        except (ArithmeticError, ValueError):  # one tile's numerical trouble must not end the run
            return self._missing(Status.failed, n_obs)

    def __call__(self, index: Index, group: Index, arrays: Sequence[Array]) -> Array:
        members = [axis[g] for axis, g in zip(self.groups, group, strict=True)]
        within = [(axis[0][0], axis[-1][1]) for axis in members]
        decoded = self.frame.decode(arrays)
        fits = (
            self._fit([a[box(spans, within)] for a in decoded], spans)
            for spans in itertools.product(*members)
        )
        columns = [
            np.concatenate([np.ravel(value) for value in vars(fit).values()]) for fit in fits
        ]
        return np.array(columns, float).T.reshape(-1, *map(len, members))

    def run(self, arrays: Sequence[Any], *, lazy: bool, progress: bool | None) -> dict[str, Any]:
        """Each field of `Estimate`, over (*stack, *tiles, *its own dims)."""
        ndim, groups = len(self.tile), self.groups
        shapes = {
            name: np.shape(value) for name, value in vars(self._missing(Status.failed, 0)).items()
        }
        windows = [[(members[0][0], members[-1][1]) for members in axis] for axis in groups]
        sides = [len(axis[0]) * size for axis, size in zip(groups, self.tile, strict=True)]
        packed = graphs.map_windows(
            "fit",
            self,
            [Source.of(graphs.as_dask(array, ndim, sides), ndim) for array in arrays],
            windows,
            [None] * ndim,
            layers=sum(map(math.prod, shapes.values())),
            chunks=[[len(members) for members in axis] for axis in groups],
            dtype=float,
        )
        axis = packed.ndim - ndim - 1
        if not lazy:
            packed = graphs.compute(packed, progress, "fit")
        elif math.prod(map(len, groups)) > _MAX_RESULT_CHUNKS:
            # Every field is cut from every chunk, so few chunks keep the graph small.
            merged = [
                len(g[0]) * math.ceil(len(g) / _MAX_RESULT_CHUNKS ** (1 / ndim)) for g in groups
            ]
            packed = graphs.like(packed, merged)
        packed, columns, start = np.moveaxis(packed, axis, -1), {}, 0
        for name, shape in shapes.items():
            size = math.prod(shape)
            if size:
                columns[name] = packed[..., start : start + size].reshape(
                    (*packed.shape[:-1], *shape)
                )
            start += size
        return columns

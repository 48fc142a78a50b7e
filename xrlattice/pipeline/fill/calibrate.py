"""Calibrate a slice's standard errors once, on a few patches of it, for all its windows."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from xrlattice.core.exceptions import DataError, Status
from xrlattice.core.geometry import periods_of
from xrlattice.core.threads import serial
from xrlattice.core.types import Array, Index
from xrlattice.models.observations.frame import VALUES, Frame
from xrlattice.pipeline.fill.overview import OverviewSolution
from xrlattice.scoring.calibration import Calibration
from xrlattice.single.kriging import adaptive
from xrlattice.single.kriging.noisy import kriging_of
from xrlattice.single.kriging.solver import EXACT, Accuracy, Kriging
from xrlattice.single.kriging.tile_models import TileModels
from xrlattice.tiling import spans, subsample
from xrlattice.tiling.run import Input
from xrlattice.tiling.spans import Span

# A slice has a patch for every so many of its cells, up to so many patches.
_CELLS_PER_PATCH, _MOST_PATCHES = 2**20, 3


@dataclasses.dataclass(frozen=True)
class Calibrator:
    """Calibrates the errors of a fill whose tiles have these `edges`.

    Trials need the fill's own `accuracy`: the two solvers measure roughness differently.
    """

    frame: Frame
    edges: Sequence[Sequence[int]]
    accuracy: Accuracy
    decoders: Mapping[str, Callable[[Array], Array]]
    brief: bool
    """Whether to try a patch only once. The slices of a stack are fitted too fast for more."""

    @property
    def _windows(self) -> list[list[Span]]:
        """The windows of the candidate patches, in stored cells.

        They are placed on the oriented grid, so that a flip changes nothing.
        """
        return [
            [
                (n - stop, n - start) if step < 0 else (start, stop)
                for (start, stop), n, step in zip(
                    window, self.frame.shape, self.frame.steps, strict=True
                )
            ]
            for window in subsample.candidate_windows(self.frame.shape, adaptive.PATCH_CELLS)
        ]

    def stored(self, inputs: Mapping[str, Input], index: Index, *, lazy: bool) -> list[Any]:
        """Return the stored values of every layer of the first patch, then of the next.

        They are dask arrays if `lazy`.
        """
        boxes = [[slice(*span) for span in window] for window in self._windows]
        return [
            source.slice_at(index).data[*box] if lazy else source.stored_window(index, box)
            for box in boxes
            for source in inputs.values()
        ]

    def _system(
        self, window: Sequence[Span], layers: Mapping[str, Array], models: TileModels
    ) -> Kriging:
        frame = self.frame
        model, origin = models.at(spans.holding_middle(window, self.edges))
        part = frame.window(layers, spans.cells_of(window), origin)
        shape = part.values.shape[1:]
        wraps = [
            t and n == whole
            for t, n, whole in zip(frame.spec.torus, shape, frame.shape, strict=True)
        ]
        periods = periods_of(shape, wraps)
        system = kriging_of(part.values[0], part.regressors, model, periods, EXACT, part.noise)
        system.require_covariates(system.observed)
        return system

    def _calibration(self, models: TileModels | Status, stored: Sequence[Array]) -> Calibration:
        if not isinstance(models, TileModels):
            return adaptive.calibrated([], self.frame.spec.transform)
        arrays, trials, windows = iter(stored), [], self._windows
        patches = [
            {k: decode(next(arrays)) for k, decode in self.decoders.items()} for _ in windows
        ]
        count = int(np.clip(math.prod(self.frame.shape) // _CELLS_PER_PATCH, 1, _MOST_PATCHES))
        for k in subsample.most_telling([patch[VALUES] for patch in patches])[:count]:
            with contextlib.suppress(DataError):  # the windows meet that again, and report it
                system = self._system(windows[k], patches[k], models)
                left_out = self.frame.left_out(patches[k])
                masks = adaptive.hidden_cells(system.observed, left_out)
                for hidden in masks[: 1 if self.brief else None]:
                    trials.append(adaptive.trial(system, hidden, self.accuracy, left_out))
        return adaptive.calibrated(trials, self.frame.spec.transform)

    def on_demand(self, context: OverviewSolution, *stored: Array) -> OverviewSolution:
        """Return the `context` with a calibration that is computed on first use.

        The first window that has gaps computes it, beside its own solve.
        """
        find = functools.partial(self._calibration, context.models, stored)
        return dataclasses.replace(context, calibration=functools.cache(find))

    def at_once(self, context: OverviewSolution, *stored: Array) -> OverviewSolution:
        """Return the `context` with a calibration that is computed now.

        This runs as a dask task, whose result goes to other processes.
        """
        with serial():
            calibration = self._calibration(context.models, stored)
        return dataclasses.replace(context, calibration=functools.partial(copy.copy, calibration))

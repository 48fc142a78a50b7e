"""The outputs of a task on one window of a stack, gathered from several predictors."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np

from xrlattice.core.types import Array
from xrlattice.pipeline.fill.predictor import Constant, Predictor
from xrlattice.pipeline.fill.tasks import Cells, Task


class LayerOutputs:
    """Gathers a task's outputs for all the layers of a window in `arrays`.

    Each layer is solved once. Its cells may have `weights`, whose rest is left to the ground. The
    `predictions` are then kept, as the ground starts from them.
    """

    def __init__(self, task: Task, cells: Cells, weights: Array | None) -> None:
        self._task, self._cells, self.weights = task, cells, weights
        self.arrays: dict[str, Array] = {}
        self.done = np.zeros(len(cells.values), bool)
        self.predictions = np.full(() if weights is None else cells.values.shape, np.nan)

    def solve(self, predictor: Predictor, members: Array, owned: Array) -> None:
        """Run the task on the layers `members`, and keep the outputs of the `owned` ones.

        If those are all the layers, nothing is copied.
        """
        task, cells, count = self._task, self._cells, len(self.done)
        self.done[members[owned]] = True
        is_whole = len(members) == count and owned.all() and (np.diff(members) > 0).all()
        cells = cells if is_whole else cells.of_layers(operator.itemgetter(members))
        if self.weights is not None and (self.weights[members[owned]] < 1).any():
            cells = cells._replace(share=cells.share * self.weights[members])
        if self.weights is not None:
            self.predictions[members[owned]] = predictor.prediction[owned]
        solved = task.solve(predictor, cells)
        if is_whole:
            self.arrays.update(solved)
            return
        for name, dims in task.outputs.items():
            lead: Any = [slice(None)] * len(dims)
            shape = (*dims, count, *solved[name].shape[len(dims) + 1 :])
            out = self.arrays.setdefault(name, np.empty(shape, solved[name].dtype))
            out[*lead, members[owned]] = solved[name][*lead, owned]

    def solve_constant(
        self, layers: Array, values: Array | float, spreads: Array | float = 0.0
    ) -> None:
        """Run the task on the layers in the mask `layers`, each of which has one value."""
        members, lattice = np.flatnonzero(layers), self._cells.values.shape[1:]
        if len(members):
            values, spreads = (
                np.reshape(by_layer, (-1, *[1] * len(lattice))) for by_layer in (values, spreads)
            )
            constant = Constant(values, (len(members), *lattice), spreads)
            self.solve(constant, members, np.ones(len(members), bool))

    def add(self, predictor: Predictor, weights: Array) -> None:
        """Add the outputs of a predictor of all layers, as if from an overlapping window."""
        task, cells = self._task, self._cells
        cells = cells._replace(owned=np.zeros_like(cells.owned), share=cells.share * weights)
        for name, output in task.solve(predictor, cells).items():
            add = np.hypot if name in task.in_quadrature else np.add
            self.arrays[name] = add(self.arrays[name], output)

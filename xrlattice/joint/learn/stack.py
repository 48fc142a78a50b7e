"""One window of a stack, with the model of each of its periods: given, or learnt from it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.threads import thread_map, workers
from xrlattice.core.types import Array
from xrlattice.joint.layers.layout import Layout
from xrlattice.joint.learn import estimate
from xrlattice.joint.learn.estimate import Effort
from xrlattice.joint.learn.relevance import relevant_layers
from xrlattice.joint.solve.model import PeriodModel


@dataclasses.dataclass(frozen=True)
class Stack:
    """`values` over (layer, *lattice), in the order of the `layout`."""

    values: Array
    layout: Layout
    wraps: Sequence[bool]
    given: Sequence[PeriodModel] | None = None

    @cached_property
    def constants(self) -> Array:
        return estimate.constant_layers(self.values)

    @cached_property
    def spreads(self) -> Array:
        """For each constant layer, the deviation of its variable's other dates.

        Where a date was seen to be dry, it may still have rained in its gaps.
        """
        out, variables = np.zeros(len(self.values)), self.layout.variables
        for variable in np.unique(variables[~np.isnan(self.constants)]):
            others = self.values[(variables == variable) & np.isnan(self.constants)]
            variances = [np.nanvar(layer) for layer in others if not np.isnan(layer).all()]
            out[variables == variable] = np.sqrt(np.mean(variances)) if variances else 0
        return out

    @cached_property
    def _informative(self) -> Array:
        informative = estimate.informative_layers(self.values, self.layout)
        return relevant_layers(self.values, self.layout, informative)

    @cached_property
    def _periods(self) -> list[tuple[Array, Array]]:
        if not self._informative.any():
            return []
        cells = int(
            np.count_nonzero(~np.isnan(self.values[: self.layout.is_data.sum()]).all(axis=0))
        )
        periods = self.layout.periods(self._informative, cells)
        return [
            (np.flatnonzero(own & self._informative), owned & self._informative)
            for own, owned in periods
        ]

    def steps(self, effort: Effort) -> int:
        """How often `models` and `systems` call `advance`."""
        return (
            len(self._periods) * (sum(effort.rounds) + 1) if self.given is None else len(self.given)
        )

    def models(
        self, wanted: Array, effort: Effort, advance: Callable[[], object]
    ) -> Iterator[PeriodModel]:
        """Those of the periods that own a `wanted` layer."""

        def learn(period: tuple[Array, Array]) -> PeriodModel | None:
            layers, owned = period
            if not (wanted & owned).any():
                return None
            model = estimate.fit_period(
                self.values[layers], self.layout.of_layers(layers), self._informative[layers],
                self.wraps, effort, advance,
            )  # fmt: skip
            layers = layers[model.layers]
            return dataclasses.replace(model, layers=layers, owned=owned[layers])

        for model in self.given or ():
            if wanted[model.layers[model.owned]].any():
                yield model
            advance()
        periods = self._periods if self.given is None else []
        for start in range(0, len(periods), workers()):
            for learnt in thread_map(learn, periods[start : start + workers()]):
                if learnt is not None:
                    yield learnt
                advance()

    def refitted(self, model: PeriodModel) -> PeriodModel:
        """The model of these layers as one period; the given `model` if some would have none."""
        found = estimate.fit_period(
            self.values, self.layout, self._informative, self.wraps, Effort(False), lambda: None
        )
        return found if len(found.layers) == len(model.layers) else model

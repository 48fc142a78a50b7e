"""The periods of one window of a stack, each with its model: given, or learnt from the window."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.threads import thread_map, workers
from xrlattice.core.types import Array
from xrlattice.joint.layers.stack import Stack
from xrlattice.joint.learn.estimate import Effort, fit_period, informative_layers
from xrlattice.joint.learn.relevance import relevant_layers
from xrlattice.joint.solve.model import PeriodModel


def _modelled_layers(stack: Stack) -> Array:
    return relevant_layers(stack, informative_layers(stack))


@dataclasses.dataclass(frozen=True)
class Periods:
    """The periods of a `stack`, whose models are `given` or else learnt with this `effort`.

    Layers that are `new` to the given models get periods of their own.
    """

    stack: Stack
    effort: Effort
    given: Sequence[PeriodModel] | None = None
    new: Array | None = None

    @cached_property
    def _members(self) -> list[tuple[Array, Array]]:
        """The layers of each period that is to be learnt, and a mask of those that it fills."""
        is_known = self.given is not None and self.new is None
        if is_known or not (modelled := _modelled_layers(self.stack)).any():
            return []
        pixels = int(np.count_nonzero(self.stack.observed[self.stack.layout.is_data].any(axis=0)))
        to_learn = modelled if self.new is None else modelled & self.new
        return [
            (np.flatnonzero(members & modelled), owned & to_learn)
            for members, owned in self.stack.layout.periods(modelled, pixels)
        ]

    @property
    def steps(self) -> int:
        """The number of times that `models` calls `advance`."""
        return len(self.given or ()) + len(self._members) * (sum(self.effort.rounds) + 1)

    def models(
        self, wanted: Array | bool = True, advance: Callable[[], object] = lambda: None
    ) -> Iterator[PeriodModel]:
        """Yield the models of the periods that fill a `wanted` layer."""
        is_wanted = np.broadcast_to(wanted, len(self.stack.values))

        def learn(period: tuple[Array, Array]) -> PeriodModel | None:
            layers, owned = period
            if not (is_wanted & owned).any():
                return None
            model = fit_period(self.stack.of_layers(layers), self.effort, advance)
            return dataclasses.replace(model, layers=layers, owned=owned[layers])

        for model in self.given or ():
            if is_wanted[model.layers[model.owned]].any():
                yield model
            advance()
        for start in range(0, len(self._members), workers()):
            for learnt in thread_map(learn, self._members[start : start + workers()]):
                if learnt is not None:
                    yield learnt
                advance()


def relearnt(stack: Stack) -> PeriodModel | None:
    """Learn these layers as one period. The result is None if some layer would have no model."""
    return fit_period(stack, Effort(False)) if _modelled_layers(stack).all() else None

"""What a task may ask of the model on one window. Everything is on the model's scale."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from xrlattice.core.types import Array

R = TypeVar("R")


class CellResiduals(NamedTuple):
    """The residuals of cells: η, η over its standard deviation, and the whitened residuals."""

    eta: Array
    standardized: Array
    whitened: Array


class ZoneErrors(NamedTuple):
    """The errors of sums over zones, in two parts.

    `variances` is over (..., zone), and is what the sums would have if the means were known. The
    error of the means is `shared` by all windows. It is given as independent (term, *cells) fields,
    which are summed before they are squared.
    """

    variances: Array
    shared: Array


class Predictor(ABC):
    """A model conditioned on the data of one window.

    Its arrays are over the window's cells, and are valid where they are `wanted`.
    """

    @property
    @abstractmethod
    def prediction(self) -> Array: ...

    @abstractmethod
    def std_errors(self, wanted: Array) -> Array:
        """Return the standard errors of the prediction in the `wanted` gaps."""

    @property
    def factors(self) -> Array:
        """The factors by which `adaptive=True` scales the model's own errors."""
        return np.ones(())

    def beside_factors(self, work: Callable[[], R]) -> R:
        """Return the result of `work`, and maybe compute the `factors` while it runs."""
        return work()

    @abstractmethod
    def errors(self, count: int, entropy: Sequence[int], share: Array) -> Array:
        """Return this window's part of `count` draws of the errors, before the `factors`."""

    @abstractmethod
    def zone_errors(
        self, cover: Any, wanted: Array, weights: Array, share: Array, block: Sequence[int] | None
    ) -> ZoneErrors:
        """Return this window's `share` of the errors of weighted sums over zones.

        If the zones are regular blocks, `block` has their sides.
        """

    def residuals(self, wanted: Array) -> CellResiduals:
        """Return the residuals of the `wanted` observed cells.

        The ground has none, as it is never asked about observed cells.
        """
        raise NotImplementedError

    def p_values(self, level: float) -> Array:
        """Return the p-values of the cells that may be outliers, and 1 at the others."""
        raise NotImplementedError

    def denoised(self, wanted: Array) -> tuple[Array, Array]:
        """Return the prediction and its errors without the noise, at observed cells too."""
        return self.prediction, self.std_errors(wanted)


class Constant(Predictor):
    """A predictor of layers that each have one value, which is NaN for those with no model.

    All the gaps of a layer err together, by its `spread`.
    """

    def __init__(
        self, values: Array | float, shape: Sequence[int], spread: Array | float = 0.0
    ) -> None:
        self._spread = np.asarray(0 * values + spread)
        self._values, self._zeros = (np.broadcast_to(a, shape) for a in (values, 0 * values))

    @property
    def prediction(self) -> Array:
        return self._values

    def std_errors(self, wanted: Array) -> Array:
        return np.broadcast_to(self._spread, self._zeros.shape)

    def errors(self, count: int, entropy: Sequence[int], share: Array) -> Array:
        lead = (count, *[1] * (self._zeros.ndim - self._spread.ndim), *self._spread.shape)
        draws = np.random.default_rng(entropy).standard_normal(lead) * self._spread
        return np.broadcast_to(share * draws, (count, *self._zeros.shape))

    def zone_errors(
        self, cover: Any, wanted: Array, weights: Array, share: Array, block: Sequence[int] | None
    ) -> ZoneErrors:
        return ZoneErrors(np.zeros(()), self.std_errors(wanted)[None])

    def residuals(self, wanted: Array) -> CellResiduals:
        return CellResiduals(*[self._zeros] * 3)

    def p_values(self, level: float) -> Array:
        return 1 + self._zeros

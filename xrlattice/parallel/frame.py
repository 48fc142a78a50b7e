"""What a task needs to know of the raster in order to turn stored windows into oriented ones."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from xrlattice.families.base import Array
from xrlattice.numerics.setting import Setting
from xrlattice.parallel.tiles import Span


@dataclasses.dataclass(frozen=True)
class Frame:
    """Stored cell i along a dim lies at ``starts + i * steps``; a negative step is a flipped dim.

    `decoders` has one entry per input array: the data, the covariates, then any others.
    """

    shape: tuple[int, ...]
    starts: tuple[float, ...]
    steps: tuple[float, ...]
    cyclic: tuple[bool, ...]
    setting: Setting
    decoders: tuple[Callable[[Array], Array], ...]
    check_for_sentinel: Callable[[Array], None]

    @property
    def n_covariates(self) -> int:
        return len(self.setting.mean.regressor_names) - len(self.setting.mean.exponents)

    def decode(self, arrays: Sequence[Array]) -> list[Array]:
        decoded = [decode(array) for decode, array in zip(self.decoders, arrays, strict=False)]
        self.check_for_sentinel(decoded[0])
        return decoded

    def flip(self, array: Array) -> Array:
        """From stored to oriented order along the trailing dims, or back."""
        return np.flip(array, tuple(k for k in range(-len(self.steps), 0) if self.steps[k] < 0))

    def oriented(self, cells: Sequence[Array]) -> list[Array]:
        return [
            axis[:: -1 if step < 0 else 1] for axis, step in zip(cells, self.steps, strict=True)
        ]

    def positions(self, cells: Sequence[Array]) -> list[Array]:
        return [
            start + step * axis
            for axis, start, step in zip(cells, self.starts, self.steps, strict=True)
        ]

    def regressors(
        self, cells: Sequence[Array], origin: Array, covariates: Sequence[Array]
    ) -> list[Array]:
        """On the grid of the stored `cells`, in the order in which those are given."""
        centred = [
            axis - centre for axis, centre in zip(self.positions(cells), origin, strict=True)
        ]
        return self.setting.mean.regressors(centred, covariates)


def box(spans: Sequence[Span], within: Sequence[Span]) -> tuple[slice, ...]:
    """The slices that take `spans` from an array that covers `within`."""
    return tuple(
        slice(a - first, b - first) for (a, b), (first, _) in zip(spans, within, strict=True)
    )


def cells_of(spans: Sequence[Span]) -> list[Array]:
    return [np.arange(*span) for span in spans]

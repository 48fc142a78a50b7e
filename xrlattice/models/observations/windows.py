"""The plain arrays that every estimator takes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from xrlattice.core.types import Array


class Windows(NamedTuple):
    """Oriented windows of one slice, of equal shape. Usually there is one: the whole slice.

    Attributes
    ----------
    values : (window, *lattice), with NaN in gaps
    regressors : those of the mean but the constant, each of which broadcasts to the values
    wraps : along which dims a window goes all the way round a torus
    stride : the windows hold every `stride`-th cell of the raster
    below : subgrids with this stride or more, relative to the windows, are other windows' part
    noise : the known variances of the values' errors, if there are any
    """

    values: Array
    regressors: Sequence[Array]
    wraps: tuple[bool, ...] = ()
    stride: int = 1
    below: int | None = None
    noise: Array | None = None

    @property
    def fields(self) -> list[Array]:
        return [self.values, *self.regressors]

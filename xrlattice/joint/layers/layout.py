"""Which date and variable each layer is, and the periods into which a large stack is cut."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from xrlattice.core.types import Array

# Up to so many layers, mixing them costs less than their transforms.
MOST_LAYERS = 80
# A long stack is cut into periods of so many layers, and each also sees this share more each way.
_PERIOD_LAYERS, _OVERLAP_SHARE = 52, 0.1
# With fewer, the dates at a period's ends would be filled from one side alone.
_LEAST_OVERLAP_DATES = 2
# A matrix of K layers is learnt well from this many times K cells.
_CELLS_PER_LAYER = 8
# With more bands than Sentinel-2 has, a period would be little but overlap. They are then modelled
# in groups of so many, and each group also sees the few that all share.
_MOST_BANDS, _GROUP_BANDS, _SHARED_BANDS = 13, 4, 2


@dataclasses.dataclass(frozen=True)
class Layout:
    """The number of each layer's date and of its variable. The data layers are in order of date.

    A stack that is not over time has no `times`, and each layer is a variable of its own. `cycles`
    are the lengths of a day and a year, if the times are dates. Variables from the
    `first_covariate` on are covariates. A static one has a date of its own, and NaN as its time.
    """

    dates: Array
    variables: Array
    times: Array | None = None
    cycles: tuple[float, ...] = ()
    first_covariate: float = math.inf

    def of_layers(self, layers: Array | slice) -> Layout:
        return dataclasses.replace(
            self,
            dates=self.dates[layers],
            variables=self.variables[layers],
            times=None if self.times is None else self.times[layers],
        )

    @property
    def is_data(self) -> Array:
        return self.variables < self.first_covariate

    @property
    def is_static(self) -> Array:
        return ~self.is_data if self.times is None else np.isnan(self.times)

    @property
    def most_in_period(self) -> int:
        """An upper bound on the number of informative layers in one period."""
        of_one_date = int(np.bincount(self.dates).max())
        return min(max(MOST_LAYERS, 3 * _LEAST_OVERLAP_DATES * of_one_date), len(self.dates))

    def periods(self, informative: Array, cells: int) -> Iterator[tuple[Array, Array]]:
        """Yield for each period a mask of its layers, and a mask of those that it fills.

        Only the `informative` layers count toward a period's size, as the others cost next to
        nothing. Periods are shorter if there are too few `cells` to learn a large matrix from.
        """
        for seen, filled in self._band_groups(informative):
            for members, owned in self._runs_of_dates(informative & seen, cells):
                yield members & seen, owned & filled

    def _band_groups(self, informative: Array) -> Iterator[tuple[Array, Array]]:
        """Yield for each group of bands a mask of the layers that it sees, and of those it fills.

        Each group spans the spectrum. The first fills the shared bands, which tie draws together.
        """
        bands = np.unique(self.variables[informative & self.is_data])
        if self.times is None or len(bands) <= _MOST_BANDS or informative.sum() <= MOST_LAYERS:
            yield np.ones_like(informative), self.is_data
            return
        shared = [part[len(part) // 2] for part in np.array_split(bands, _SHARED_BANDS)]
        rest = np.setdiff1d(bands, shared)
        count = math.ceil(len(rest) / _GROUP_BANDS)
        in_all = ~np.isin(self.variables, rest)
        for group in range(count):
            in_group = np.isin(self.variables, rest[group::count])
            yield in_group | in_all, in_group if group else in_group | in_all

    def _runs_of_dates(self, informative: Array, cells: int) -> Iterator[tuple[Array, Array]]:
        dates = np.unique(self.dates[informative & self.is_data])
        size = np.count_nonzero(informative & ~self.is_static)
        supported = cells / _CELLS_PER_LAYER
        count, overlap = 1, 0
        if size > min(MOST_LAYERS, supported):
            length = min(_PERIOD_LAYERS, supported / (1 + 2 * _OVERLAP_SHARE)) * len(dates) / size
            overlap = max(round(_OVERLAP_SHARE * length), _LEAST_OVERLAP_DATES)
            count = math.ceil(len(dates) / max(length, overlap))
        # A date with nothing to learn from goes with the last informative one before it.
        ranks = np.maximum(np.searchsorted(dates, self.dates, "right") - 1, 0)
        for start, stop in itertools.pairwise(np.linspace(0, len(dates), count + 1).round()):
            owned = (ranks >= start) & (ranks < stop) & self.is_data
            near = (ranks >= start - overlap) & (ranks < stop + overlap) | self.is_static
            yield owned | (near & informative), owned


@dataclasses.dataclass(frozen=True)
class LayerOrder:
    """The mapping between the joint dims of the user's array and the layers of a stack.

    `sizes` are those of the joint dims, and `stored` has the flat position of each data layer along
    them. In the `layout`, the data layers are followed by those of the `covariates`. That maps each
    covariate's name to its sizes, which are 1 along the dims that it lacks.
    """

    sizes: tuple[int, ...]
    stored: Array
    layout: Layout
    covariates: Mapping[str, tuple[int, ...]] = dataclasses.field(default_factory=dict)

    @property
    def count(self) -> int:
        """The number of layers, including those of covariates."""
        return len(self.layout.dates)

    @property
    def data_layout(self) -> Layout:
        return self.layout.of_layers(slice(len(self.stored)))

    def with_covariates(self, covariates: Mapping[str, tuple[int, ...]]) -> LayerOrder:
        given = self.layout
        times = np.zeros(self.count) if given.times is None else given.times
        # The date and the time of each stored position along the first joint dim.
        firsts = np.argsort(self.stored)[:: math.prod(self.sizes[1:])]
        columns = [[given.dates], [given.variables], [times]]
        for sizes in covariates.values():
            next_date, next_variable = (np.concatenate(parts).max() + 1 for parts in columns[:2])
            layers = np.arange(math.prod(sizes))
            if given.times is not None and sizes[0] > 1:
                places, variables = np.divmod(layers, math.prod(sizes[1:]))
                new_columns = given.dates[firsts[places]], variables, times[firsts[places]]
            else:
                new_columns = 0 * layers + next_date, layers, layers * np.nan
            for column, entries, start in zip(
                columns, new_columns, (0, next_variable, 0), strict=True
            ):
                column.append(entries + start)
        dates, variables, times = map(np.concatenate, columns)
        layout = Layout(
            dates,
            variables,
            None if given.times is None else times,
            given.cycles,
            given.variables.max() + 1,
        )
        return LayerOrder(self.sizes, self.stored, layout, covariates)

    def beside(self, layers: Array, covariates: Iterable[Array]) -> Array:
        """Append covariates over (*joint dims, *lattice) to the data's (layer, *lattice) array."""
        covariate_layers = [covariate.reshape(-1, *layers.shape[1:]) for covariate in covariates]
        return np.concatenate([layers, *covariate_layers]) if covariate_layers else layers

    @property
    def _in_order(self) -> bool:
        return bool((np.diff(self.stored) > 0).all())

    def to_layers(self, array: Array) -> Array:
        """Turn a stored (*joint dims, *lattice) array into a (layer, *lattice) one."""
        array = array.reshape(-1, *array.shape[len(self.sizes) :])
        return array if self._in_order else array[self.stored]

    def to_stored(self, array: Array, ndim: int) -> Array:
        """Turn a (..., layer, *lattice) array into a stored (..., *joint dims, *lattice) one."""
        array = array if self._in_order else array.take(np.argsort(self.stored), -1 - ndim)
        return array.reshape(*array.shape[: -1 - ndim], *self.sizes, *array.shape[-ndim:])

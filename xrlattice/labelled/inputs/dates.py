"""`times=` and the periods of `block=`: the dates of a result, and what each is made of."""

from __future__ import annotations

import dataclasses
import datetime
import functools
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xrlattice.core.exceptions import warn
from xrlattice.core.resources import require_memory
from xrlattice.core.types import Array
from xrlattice.joint.layers.moments import longer_step, moment_length, moment_numbers
from xrlattice.labelled.inputs.joint import JointRaster
from xrlattice.labelled.inputs.times import at_positions, nearest, time_coordinate
from xrlattice.labelled.inputs.variables import decoded
from xrlattice.labelled.raster.grid import numeric
from xrlattice.labelled.raster.read import Layer, read_raster

Step: TypeAlias = str | datetime.timedelta | np.timedelta64 | pd.offsets.BaseOffset
Times: TypeAlias = Step | Sequence[Any] | pd.Index | Array | xr.DataArray | None

# So many dates are hourly for ten years. More is a slip, such as "5s" for "5D".
_MOST_DATES = 100_000
# A fill takes at least so many bytes for each cell of a stack, and for each cell of its smallest
# window. These figures refuse too many dates before any of them is made.
_DATA_BYTES, _WINDOW_BYTES, _WINDOW_PIXELS = 40, 130, 80**2
# Data with steps of so many days or more has about one pass a day.
_DAILY = 0.9
_FREQUENCIES = "such as '5D' for five days, 'W' for weeks or 'MS' for months"


@dataclasses.dataclass(frozen=True)
class Dates:
    """`Dates` holds the `labels` of the coordinate `name` along a result's `dim`.

    Each stands for the positions of a stack that are its `members`, of which it may have none.
    """

    dim: Hashable
    name: Hashable
    labels: pd.Index
    members: Sequence[Array]

    @property
    def coords(self) -> dict[Hashable, Any]:
        return {self.name: (self.dim, self.labels)}

    def picked(self, result: xr.DataArray) -> xr.DataArray:
        """Return a result on these dates, by picking the member of each along the dim.

        No date may have several members. One that has none gets NaN, or false.
        """
        positions = np.array([members[0] if len(members) else -1 for members in self.members])
        return at_positions(result, self.dim, positions).assign_coords(self.coords)

    def numbers(self, size: int) -> Array:
        """Return for each position of the stack the number of its date.

        A position that belongs to no date gets a number that no other has.
        """
        out = np.arange(size) + len(self.members)
        for number, members in enumerate(self.members):
            out[members] = number
        return out


def _require_time(stack: JointRaster | None, option: str) -> JointRaster:
    if stack is not None and not stack.over_time:
        raise ValueError(
            f"{option} needs dates, and the joint dims {stack.dims} have none. Give the data a "
            "time coordinate, and name its dim in joint=."
        )
    if stack is None:
        raise ValueError(
            f"{option} needs the dates to be modelled together. Pass joint= with the data's time "
            "dim, as in joint='time'."
        )
    return stack


def own_dates(stack: JointRaster) -> Dates:
    coordinate = time_coordinate(stack.raster.source, stack.dims[0])
    assert coordinate is not None
    index = coordinate.to_index()
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.dtype == object and not isinstance(index, xr.CFTimeIndex):
        index = pd.DatetimeIndex(index)
    return Dates(stack.dims[0], coordinate.name, index, list(np.arange(len(index))[:, None]))


def date_names(stack: JointRaster) -> tuple[str, ...]:
    """Return the text of each stored date, for messages."""
    labels = own_dates(stack).labels if stack.over_time else ()
    return tuple(str(date).removesuffix(" 00:00:00") for date in labels)


def _days(index: pd.Index) -> Array:
    return np.asarray(numeric(xr.DataArray(index, dims="time")))


def _passes(index: pd.Index, wanted: pd.Index) -> Array:
    """Return for each wanted time the position of the data's time that it stands for, or else −1.

    A satellite passes some minutes earlier or later each time, and users name only the day.
    """
    known, days = _days(index), _days(wanted)
    if not len(days):
        return np.zeros(0, int)
    positions = nearest(known, days)
    same = known[positions] == days
    if isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex):
        same = np.abs(known[positions] - days) <= moment_length(known)
        if longer_step(known) >= _DAILY:
            known_days, wanted_days = (
                np.array(times.strftime("%Y%m%d"), float) for times in (index, wanted)
            )
            on_day = nearest(known_days, wanted_days)
            positions, same = (
                np.where(same, positions, on_day),
                same | (known_days[on_day] == wanted_days),
            )
    return np.where(same & (nearest(days, known[positions]) == np.arange(len(days))), positions, -1)


def _mosaics(index: pd.Index, wanted: pd.Index, places: Array) -> list[Array]:
    """Return the positions of the passes that go into each of the `places` that has several.

    They are the passes of its moment, or of its day if only that was asked for. Its own is first.
    """
    known, matched = _days(index), np.flatnonzero(places >= 0)
    are_dates = isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex)
    groups = moment_numbers(known, are_dates=are_dates)
    kinds = [groups]
    if are_dates and longer_step(known) >= _DAILY:
        kinds.append(np.array(index.strftime("%Y%m%d"), int))
    mosaics, free = [], ~np.isin(np.arange(len(known)), places)
    for place, day in zip(places[matched], _days(wanted)[matched], strict=True):
        kind = kinds[0 if day == known[place] and day % 1 else -1]
        if len(others := np.flatnonzero(free & (kind == kind[place]))):
            mosaics.append(np.append(place, others))
            free[others] = False
    return mosaics


def _mosaicked(
    data: xr.DataArray, dim: Hashable, mosaics: Sequence[Array], lattice: Sequence[Hashable]
) -> xr.DataArray:
    """Move the cells of each mosaic's passes to its first one. The clearest pass lies on top."""
    order, parts = np.arange(data.sizes[dim]), [data.variable]
    for mosaic in mosaics:
        passes = data.variable.isel({dim: mosaic})
        ranks = passes.count(lattice) * len(mosaic) - xr.Variable([dim], np.arange(len(mosaic)))
        ranks = ranks.where(passes.notnull(), -np.inf)
        parts.append(passes.where(ranks == ranks.max(dim)).max(dim, keepdims=True))
        order[mosaic[0]], order[mosaic[1:]] = len(order) + len(parts) - 2, -1
    joined = xr.DataArray(xr.Variable.concat(parts, dim))
    return data.copy(data=at_positions(joined, dim, order).data)


def _regular(index: pd.Index, frequency: str, option: str) -> pd.Index:
    """Return dates at this frequency, from the first date of the index to its last.

    They may end with a later one that stands for the last, as a pass on the same day does.
    """
    if not isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex):
        raise ValueError(
            f"{option} is a frequency, but the data's times are {index.dtype} and no dates. Give "
            "the data a coordinate of dates."
        )
    calendar = {"calendar": index.calendar} if isinstance(index, xr.CFTimeIndex) else {}
    steps: Any = xr.date_range if calendar else pd.date_range
    calendar |= {"use_cftime": True} if calendar else {}
    try:
        step = np.diff(_days(steps(index.min(), periods=2, freq=frequency, **calendar))).item()
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(
            f"{option} is no frequency that pandas knows. Pass one {_FREQUENCIES}."
        ) from error
    if not step > 0 or np.ptp(_days(index)) / step > _MOST_DATES:
        raise ValueError(
            f"{option} gives too many dates: the limit is {_MOST_DATES:,}. Pass a longer step, "
            f"{_FREQUENCIES}."
        )
    dates = steps(index.min(), index.max() + datetime.timedelta(1), freq=frequency, **calendar)
    return dates[(dates <= index.max()) | (_passes(index, dates) >= 0)]


def _like(index: pd.Index, times: Any) -> pd.Index:
    """Convert the given times to the same kind as those of the index."""
    times = times.to_index() if isinstance(times, xr.DataArray) and times.ndim else times
    given = pd.Index(times if np.ndim(times) else np.atleast_1d(times))
    if (given.dtype.kind in "biuf") != (index.dtype.kind in "iuf") and len(given):
        raise TypeError(f"the data's times are {index.dtype}, and these {given.dtype}")
    if isinstance(index, xr.CFTimeIndex):
        return xr.CFTimeIndex(
            [
                xr.date_range(str(time), periods=1, calendar=index.calendar, use_cftime=True)[0]
                for time in given
            ]
        )
    if not isinstance(index, pd.DatetimeIndex):
        return pd.to_timedelta(given) if index.dtype.kind == "m" else given
    given = pd.to_datetime(given, format="ISO8601")
    return given.tz_localize(index.tz) if given.tz is None else given.tz_convert(index.tz)


def _frequency_of(step: Any) -> str:
    """Return the text for a step between dates, which serves every calendar."""
    if isinstance(step, np.timedelta64) and np.datetime_data(step.dtype)[0] in "MY":
        return f"{step.astype('m8[M]').astype(int)}MS"
    if type(step) is pd.DateOffset:
        months = 12 * step.kwds.get("years", 0) + step.kwds.get("months", 0)
        if months and step.kwds.keys() <= {"years", "months"}:
            return f"{step.n * months}MS"
        step = pd.Timestamp(0) + step - pd.Timestamp(0)
    if isinstance(step, pd.offsets.BaseOffset):
        return str(step.freqstr)
    return f"{pd.Timedelta(step).total_seconds():.0f}s"


def _wanted(index: pd.Index, times: Any) -> pd.Index:
    if (
        isinstance(times, datetime.timedelta | np.timedelta64) and index.dtype.kind != "m"
    ) or isinstance(times, pd.offsets.BaseOffset):
        times = _frequency_of(times)
    if isinstance(times, str) and not re.fullmatch(r"\d{4}-?\d\d.*[\dZ]", times):
        wanted = _regular(index, times, f"times={times!r}")
    else:
        try:
            wanted = _like(index, times)
        except (ValueError, TypeError) as error:
            reason = str(error).partition(". ")[0]
            raise ValueError(
                f"times= cannot be read as times of the data: {reason}. Pass a list such as "
                f"['2024-05-01', '2024-05-06'], or a frequency {_FREQUENCIES}."
            ) from error
    if not len(wanted) or wanted.hasnans or wanted.has_duplicates:
        fault = "a missing or a repeated time" if len(wanted) else "no time within the data"
        raise ValueError(
            f"times= gives {fault}. Ask for each date once, from {index.min()} to {index.max()}."
        )
    return wanted


def _within_reach(index: pd.Index, wanted: pd.Index) -> Array:
    """Return which wanted dates lie within the data, or up to one usual step beyond its ends.

    Further out, nothing tells how large the errors are. Such dates get a warning, or an error if
    there are no others.
    """
    known, days = np.unique(_days(index)), _days(wanted)
    step = np.median(np.diff(known)) if len(known) > 1 else 0
    inside = (days >= known[0] - step) & (days <= known[-1] + step)
    if not inside.all():
        message = (
            f"{np.count_nonzero(~inside):,} of the {len(wanted):,} dates of times=, such as "
            f"{wanted[~inside][0]}, lie outside the data, which runs from {index.min()} to "
            f"{index.max()}."
        )
        if not inside.any():
            raise ValueError(f"{message} Ask for dates within that.")
        warn(f"{message} They are left NaN.")
    return np.asarray(inside)


@dataclasses.dataclass(frozen=True)
class AddedDates:
    """`AddedDates` holds the `given` stack, and a `stack` that also has the dates of `times=`.

    `dates` says where those lie in the longer stack. For each of its positions, `nearest` has the
    position of the nearest given date, and `added` says whether it is none of the given ones.
    """

    given: JointRaster
    stack: JointRaster
    dates: Dates
    nearest: Array
    added: Array

    def carried(self, layer: Layer) -> Layer:
        """Carry a mask or weights of the given stack over to the longer one.

        A new date takes those of the nearest given date.
        """
        if layer.stored.sizes[self.dates.dim] == 1:
            return layer
        return dataclasses.replace(layer, stored=layer.stored.isel({self.dates.dim: self.nearest}))


def result_times(stack: JointRaster, times: Times) -> pd.Index:
    return _wanted(own_dates(_require_time(stack, "times=")).labels, times)


def moments_in(stack: JointRaster | None) -> pd.Index | None:
    """Return the first date of each moment, if any moment comes in several granules."""
    if stack is None or not stack.over_time:
        return None
    labels = own_dates(stack).labels.sort_values()
    numbers = moment_numbers(_days(labels), are_dates=bool(stack.order.layout.cycles))
    firsts = np.unique(numbers, return_index=True)[1]
    return labels[firsts] if len(firsts) < len(labels) else None


def add_dates(stack: JointRaster | None, times: Times) -> AddedDates:
    stack = _require_time(stack, "times=")
    given, raster = own_dates(stack), stack.raster
    wanted = _wanted(given.labels, times)
    inside = _within_reach(given.labels, wanted)
    places = _passes(given.labels, wanted)
    mosaics, new = _mosaics(given.labels, wanted, places), inside & (places < 0)
    every, places[new] = given.labels.append(wanted[new]), len(given.labels) + np.arange(new.sum())
    order = np.argsort(_days(every), kind="stable")
    every, added = every[order], order >= len(given.labels)
    if not raster.lazy:
        pixels, layers = raster.n_cells, raster.n_slices / len(given.labels) * len(every)
        size = layers * (_DATA_BYTES * pixels + _WINDOW_BYTES * min(pixels, _WINDOW_PIXELS))
        require_memory(size, f"A stack of {len(every):,} dates", "Ask for fewer times= at a time.")
    data = decoded(raster.source)
    if mosaics:
        data = _mosaicked(data, given.dim, mosaics, raster.grid.dims)
    data = at_positions(data, given.dim, np.where(added, -1, order))
    data = data.assign_coords({given.name: (given.dim, every)})
    boundary = dict(zip(raster.grid.dims, raster.grid.boundary, strict=True))
    longer = JointRaster.of(read_raster(data, raster.grid.dims, boundary), stack.dims)
    ranks = np.argsort(order)
    members = [ranks[[place] * (place >= 0)] for place in places.tolist()]
    sources = np.where(added, nearest(_days(given.labels), _days(every)), order)
    return AddedDates(stack, longer, Dates(given.dim, given.name, wanted, members), sources, added)


def split_block(block: Any, stack: JointRaster | None, lattice: Sequence[Hashable]) -> Any:
    """Split `block=` into the frequency of any periods, and what it says of the lattice."""
    if isinstance(block, str):
        raise ValueError(f"block={block!r} must name its dim. Pass block={{'time': {block!r}}}.")
    if not isinstance(block, Mapping):
        return None, block
    if stack and stack.over_time and not isinstance(block.get(stack.dims[0], ""), str):
        raise ValueError(f"block= needs a frequency for {stack.dims[0]!r}, {_FREQUENCIES}.")
    dims = [dim for dim, size in block.items() if isinstance(size, str) and dim not in lattice]
    if not dims:
        return None, block
    dates = own_dates(_require_time(stack, f"block={dict(block)!r}"))
    if dims not in ([dates.dim], [dates.name]):
        raise ValueError(
            f"block= has periods along {dims}, but the data's time is {dates.name!r}. Name only "
            "that."
        )
    return block[dims[0]], {dim: size for dim, size in block.items() if dim != dims[0]}


def _shares_inside(labels: pd.Index, frequency: str, data: pd.Index) -> Array:
    """Return the share of each labelled period that lies within half a step of the data."""
    calendar = {"calendar": labels.calendar} if isinstance(labels, xr.CFTimeIndex) else {}
    steps: Any = functools.partial(xr.date_range, use_cftime=True) if calendar else pd.date_range
    if pd.Grouper(freq=frequency).label == "right":  # as "ME", which is named by its last day
        edges = (
            _days(steps(end=labels[-1], periods=len(labels) + 1, freq=frequency, **calendar)) + 1
        )
    else:
        edges = _days(steps(labels[0], periods=len(labels) + 1, freq=frequency, **calendar))
    known = np.unique(_days(data))
    step = np.median(np.diff(known)) if len(known) > 1 else np.inf
    return np.asarray(
        np.diff(edges.clip(known[0] - step / 2, known[-1] + step / 2)) / np.diff(edges)
    )


def in_periods(dates: Dates, frequency: str, data: pd.Index, *, sums: bool) -> Dates:
    """Group the dates into periods, with the labels that `resample` gives those.

    The `sums` of a period would be far too small if it lay mostly outside the `data`, or if one of
    its dates did. Such a period has no members.
    """
    _regular(dates.labels, frequency, f"The period {frequency!r}")
    order = np.argsort(_days(dates.labels), kind="stable")
    index = dates.labels[order]
    if isinstance(index, pd.DatetimeIndex):
        counts = pd.Series(1, index).resample(frequency).sum()
    else:
        ones = xr.DataArray(np.ones(len(index)), {"time": index})
        counts = ones.resample(time=frequency).sum().fillna(0).to_series()
    parts = np.split(order, np.cumsum(counts.to_numpy(int))[:-1])
    members = [np.array([i for k in part for i in dates.members[k]], int) for part in parts]
    if sums:
        whole = _shares_inside(counts.index, frequency, data) >= 0.5
        whole &= [all(len(dates.members[k]) for k in part) for part in parts]
        members = [
            positions[: len(positions) * kept]
            for positions, kept in zip(members, whole, strict=True)
        ]
    return Dates(dates.dim, dates.name, counts.index, members)

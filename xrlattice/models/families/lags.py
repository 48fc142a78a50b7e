"""Orders, lags and their symmetries."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from xrlattice.core.types import Array

Lag = tuple[int, ...]
Order = int | tuple[Lag, ...]
OrderLike = int | Sequence[Sequence[int]] | Sequence[int]
Groups = tuple[tuple[Lag, ...], ...]
"""Groups of lags that share a coefficient. The first lag of each group names it."""

SYMMETRIES = (None, "reflection", "complete")
# Past this, the search for a stencil's minima and the Fisher matrix grow too costly.
MAX_ORDER = 30
# Each coefficient is a row and a column of the Fisher matrix.
MAX_COEFFICIENTS = 200
# The grid on which minima are sought grows with the product of the longest steps.
MAX_LAG_VOLUME = 4096


def as_lag(lag: Any) -> Lag:
    """Check a lag and return it as a tuple of ints. A bare integer is a 1-D lag."""
    steps = tuple(lag) if isinstance(lag, Iterable) and not isinstance(lag, str) else (lag,)
    if not 1 <= len(steps) <= 3 or not all(isinstance(s, Integral) for s in steps):
        raise ValueError(f"{lag!r} is not a lag. Give 1 to 3 whole numbers, such as (1, 0).")
    if not any(steps):
        raise ValueError(f"The zero lag {lag!r} has no coefficient. Leave it out.")
    return tuple(int(s) for s in steps)


def forward(lag: Lag) -> Lag:
    """Return the one of the pair ±lag whose first non-zero step is positive."""
    return max(lag, tuple(-s for s in lag))


def _nearest_first(lag: Lag) -> tuple[Any, ...]:
    return sum(s * s for s in lag), [-abs(s) for s in lag], [-s for s in lag]


def as_order(order: Any) -> Order:
    """Check an order, and return it as a count of shells or as distinct lags in canonical order."""
    if isinstance(order, Integral) and not isinstance(order, bool):
        if not 0 <= int(order) <= MAX_ORDER:
            raise ValueError(
                f"Order {order} is out of range: an order runs from 0 to {MAX_ORDER}. "
                "For a few long lags, list them instead."
            )
        return int(order)
    if isinstance(order, str) or not isinstance(order, Iterable):
        raise TypeError(f"Order {order!r} is neither a whole number nor a list of lags.")
    lags = sorted({forward(as_lag(lag)) for lag in order}, key=_nearest_first)
    if len({len(lag) for lag in lags}) > 1:
        raise ValueError(f"The lags {lags} differ in length. Give each one step per dim.")
    if len(lags) > MAX_COEFFICIENTS:
        raise ValueError(f"{len(lags)} lags are too many: the limit is {MAX_COEFFICIENTS}.")
    if lags and np.prod(np.maximum(np.abs(lags).max(axis=0), 1.0)) > MAX_LAG_VOLUME:
        raise ValueError(
            f"The lag {lags[-1]} is too long: the product of the longest steps along each dim "
            f"may be at most {MAX_LAG_VOLUME}. Coarsen the raster first."
        )
    return tuple(lags) or 0


def check_symmetry(symmetry: Any) -> None:
    if symmetry not in SYMMETRIES:
        raise ValueError(f"symmetry={symmetry!r} is not known. Use one of {SYMMETRIES}.")


def order_ndim(*orders: Any) -> int | None:
    """Return the number of dims that explicit lags fix, or None if no order lists its lags."""
    lengths = {len(order[0]) for order in orders if isinstance(order, tuple)}
    if len(lengths) > 1:
        raise ValueError(f"The lags {orders} differ in length. Give each one step per dim.")
    return lengths.pop() if lengths else None


@functools.cache
def lags_of(order: Order, ndim: int) -> tuple[Lag, ...]:
    """Return the lags of an order, nearest first, with one of each ± pair."""
    if isinstance(order, tuple):
        if len(order[0]) != ndim:
            raise ValueError(
                f"The lag {order[0]} has {len(order[0])} steps but the lattice has {ndim} dims. "
                "Give one step per dim, or pass dims=."
            )
        return order
    radius = order if ndim == 1 else min(order, 9)
    box = itertools.product(range(-radius, radius + 1), repeat=ndim)
    lags = sorted({forward(lag) for lag in box if any(lag)}, key=_nearest_first)
    shells = sorted({sum(s * s for s in lag) for lag in lags})[:order]
    return tuple(lag for lag in lags if sum(s * s for s in lag) in shells)


def _images(lag: Lag, symmetry: str | None) -> set[Lag]:
    if symmetry is None:
        return {lag}
    orders = itertools.permutations(lag) if symmetry == "complete" else [lag]
    return {
        forward(image) for steps in orders for image in itertools.product(*({s, -s} for s in steps))
    }


@functools.cache
def groups_of(order: Order, ndim: int, symmetry: str | None) -> Groups:
    """Return an order's lags and their images under the symmetry, in groups that it ties."""
    groups = {
        tuple(sorted(_images(lag, symmetry), key=_nearest_first)) for lag in lags_of(order, ndim)
    }
    if len(groups) > MAX_COEFFICIENTS:
        raise ValueError(
            f"Order {order} has {len(groups)} coefficients in {ndim} dims, and the limit is "
            f"{MAX_COEFFICIENTS}. Lower the order or pass symmetry=."
        )
    return tuple(sorted(groups, key=lambda group: _nearest_first(group[0])))


def smaller_order(order: Order) -> Order:
    """Return the order without its farthest shell."""
    if isinstance(order, int):
        return order - 1
    farthest = _nearest_first(order[-1])[0]
    return tuple(lag for lag in order if _nearest_first(lag)[0] < farthest) or 0


def reach(groups: Groups, ndim: int) -> tuple[int, ...]:
    return tuple(max((abs(lag[k]) for g in groups for lag in g), default=0) for k in range(ndim))


def coefficient_names(symbol: str, groups: Groups) -> list[str]:
    return ["_".join([symbol, *map(str, group[0])]) for group in groups]


def coefficient_values(symbol: str, groups: Groups, given: Any, *, signed: bool = False) -> Array:
    """Return one value for each group, from a mapping of lags to values.

    A group that is not given gets 0. Unless `signed`, a lag stands for ±lag.
    """
    if not isinstance(given, Mapping):
        raise TypeError(f"{symbol}={given!r} must map lags to values, such as {{(1, 0): 0.2}}.")
    position = {lag: i for i, group in enumerate(groups) for lag in group}
    by_group: dict[int, float] = {}
    for key, value in given.items():
        lag = as_lag(key) if signed else forward(as_lag(key))
        if lag not in position:
            raise ValueError(
                f"{symbol} has the lag {key!r}, which this family lacks. "
                f"Its lags are {list(position)}; raise the order or list the lags."
            )
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise ValueError(f"{symbol} at lag {key!r} is {value!r}. Give a finite number.")
        if by_group.setdefault(position[lag], float(value)) != value:
            raise ValueError(
                f"{symbol} gives different values to the lags {groups[position[lag]]}, which share "
                "one coefficient with their opposites. Give just one of them."
            )
    return np.array([by_group.get(i, 0.0) for i in range(len(groups))])


def both_signs(group: Sequence[Lag]) -> list[Array]:
    """Return the offsets to all the neighbours that share a coefficient."""
    return [sign * np.array(lag) for lag in group for sign in (1, -1)]

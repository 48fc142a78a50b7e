"""The one policy for slices and tiles that cannot be done.

- A mistake in the call is no `DataError`, so it is raised as it is.
- A slice or tile that raises a `DataError` gets its status or NaN, and the rest go on. One warning
  sums them up. Lazy work has no end at which to count, so it warns at the first.
- If nothing at all could be done, the error is raised: always for a single raster in memory, and
  otherwise unless the data was merely empty or constant.
"""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from xrlattice.core.exceptions import DataError, NoModelError, Status, warn

R = TypeVar("R")


class IncompleteWarning(UserWarning, RuntimeWarning):
    """Some slices or tiles could not be done."""


@dataclasses.dataclass(eq=False)
class Failures:
    """The failures among the `count` units of one call, each at a position along `dims`.

    `outcome` says what the result holds for them. Without one there is no warning, because a later
    step reports the same units.
    """

    title: str
    outcome: str | None
    dims: Sequence[Hashable]
    count: int
    unit: str = "slice"
    lazy: bool = False
    _found: list[tuple[tuple[int, ...], DataError]] = dataclasses.field(default_factory=list)

    def __dask_tokenize__(self) -> Any:
        return self.title, self.count

    def attempt(self, place: tuple[int, ...], work: Callable[[], R]) -> R | DataError:
        """Return the result of the work on one unit, or else record and return its error."""
        try:
            return work()
        except DataError as raised:
            # The error is copied, because its traceback would keep the unit's arrays alive.
            error = type(raised)(str(raised))
            vars(error).update(vars(raised))
        except np.linalg.LinAlgError as raised:
            error = DataError(f"The linear algebra failed: {raised}. Try a simpler model.")
        self._found.append((place, error))
        if self.lazy and self._found[0][1] is error:
            self.report()
        return error

    def report(self) -> None:
        """Raise or warn, if any unit has failed."""
        if not self._found:
            return
        place, first = min(self._found, key=lambda pair: (-pair[1].status, pair[0]))
        alone = self.count == 1 and self.unit == "slice" and not self.lazy
        if (
            len(self._found) == self.count
            and (alone or first.status == Status.failed)
            and not isinstance(first, NoModelError)
        ):
            raise first
        if self.outcome is None:
            return
        counts = collections.Counter(error.status.name for _, error in self._found)
        reasons = ", ".join(f"{n:,} {name}" for name, n in sorted(counts.items()))
        some = "at least one" if self.lazy else f"{len(self._found):,}"
        where = ", ".join(f"{dim}={i}" for dim, i in zip(self.dims, place, strict=False))
        warn(
            f"{self.title} could not do {some} of {self.count:,} {self.unit}s"
            f"{'' if self.lazy else f' ({reasons})'}, {self.outcome}. "
            f"{f'At the position {where}: ' if where else ''}{first}",
            IncompleteWarning,
        )

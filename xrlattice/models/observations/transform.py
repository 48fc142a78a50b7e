"""The bounds of a variable, and the scale on which it is modelled as Gaussian."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy

from xrlattice.core.types import Array

NAMES = (None, "sqrt", "log", "logit")
# The logit's poles lie this share of the range beyond the bounds, so values on those stay finite.
_LOGIT_MARGIN = 0.005
# Unpacking and float32 can leave a value that is on a bound this share of it beyond.
_ROUNDING = 1e-6
# Beyond this, an exponential overflows.
_MAX_EXPONENT = 300.0


class Faults(NamedTuple):
    """The counts of values outside the bounds, and of others that the transform cannot take."""

    outside: int
    negative: int
    zero: int


@dataclasses.dataclass(frozen=True)
class Transform:
    """The square root or log of the data less its `origin`, or its logit, or the data itself.

    The log adds an `offset` if the data touches the origin. `chosen` says that "auto" picked it.
    The way back cuts off at the bounds, so that a value on one has a probability of its own.
    """

    name: str | None = None
    low: float = -math.inf
    high: float = math.inf
    offset: float = 0.0
    chosen: bool = False

    @property
    def is_identity(self) -> bool:
        return self.name is None and self.bounds is None

    @property
    def bounds(self) -> tuple[float | None, float | None] | None:
        """The bounds as the user gives them: None for an open end, or in place of two open ends."""
        low, high = (bound if math.isfinite(bound) else None for bound in (self.low, self.high))
        return None if low is None and high is None else (low, high)

    @property
    def origin(self) -> float:
        return self.low if -math.inf < self.low < 0 else 0.0

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value that a result can have, in the data's units."""
        return max(self.low, self.origin) if self.name in ("sqrt", "log") else self.low, self.high

    @property
    def _poles(self) -> tuple[float, float]:
        if self.name != "logit":
            return self.origin - self.offset, math.inf
        margin = _LOGIT_MARGIN * (self.high - self.low)
        return self.low - margin, self.high + margin

    def has_scale_of(self, other: Transform) -> bool:
        """Return whether both transforms give the same scale, so that they can share a model."""
        return self.name == other.name and (self.name is None or self._poles == other._poles)

    def faults(self, values: Array) -> Faults:
        low, high = self.low - _ROUNDING * abs(self.low), self.high + _ROUNDING * abs(self.high)
        outside = (values < low) | (values > high)
        negative = self.name in ("sqrt", "log") and self.low == -math.inf and values < 0
        zero = self.name == "log" and not self.offset and ~outside & (values <= self.origin)
        return Faults(*(int(np.count_nonzero(faulty)) for faulty in (outside, negative, zero)))

    def require_none(self, faults: Faults, place: str = "") -> None:
        if faults.outside:
            raise ValueError(
                f"{faults.outside:,} values{place} lie outside bounds={self.bounds}, and all must "
                "be within them. Widen the bounds, or clip or mask those values first."
            )
        if faults.negative:
            raise ValueError(
                f"{faults.negative:,} values{place} are negative, which transform={self.name!r} "
                "cannot take. Mask them, or give a lower bound under them in bounds=."
            )
        if faults.zero:
            raise ValueError(
                f"{faults.zero:,} values{place} are {self.origin:g}, which this transform='log' "
                "cannot take, as it was set up without seeing any such. Pass a fit to data that "
                "has them, or use transform='sqrt'."
            )

    def _scaled(self, values: Array) -> Array:
        below, above = self._poles
        if self.name == "sqrt":
            return np.sqrt(values - below)
        if self.name == "log":
            return np.log(values - below)
        return np.log((values - below) / (above - values)) if self.name else values

    def forward(self, values: Array) -> Array:
        """Take values to the model's scale, and refuse any that the transform cannot take."""
        if self.is_identity:
            return values
        self.require_none(self.faults(values), " in one part of the data")
        return self._scaled(np.clip(values, *self.support))

    @property
    def limits(self) -> Array:
        """The ends of the `support` on the model's scale."""
        with np.errstate(divide="ignore"):
            return self._scaled(np.array(self.support))

    def backward(self, scaled: Array) -> Array:
        below, above = self._poles
        least, most = self.limits
        values = scaled
        if self.name == "sqrt":
            values = below + scaled**2
        elif self.name == "log":
            values = below + np.exp(np.minimum(scaled, _MAX_EXPONENT))
        elif self.name == "logit":
            values = below + (above - below) * scipy.special.expit(scaled)
        low, high = self.support
        return np.where(
            scaled <= least, low, np.where(scaled >= most, high, values.clip(low, high))
        )

    def mean_log_slope(self, scaled: Array) -> float:
        """Return the mean log of the slope of `backward`, at these values on the model's scale.

        Twice that, for each cell, is the Jacobian term of a deviance.
        """
        if self.name == "sqrt":
            # The slope vanishes at 0, so a zero counts as all values under the least other one.
            return float(
                np.log(np.maximum(2 * scaled, scaled[scaled > 0].min(initial=1e300))).mean()
            )
        if self.name == "logit":
            both = scipy.special.log_expit(scaled) + scipy.special.log_expit(-scaled)
            return float(both.mean()) + math.log(self._poles[1] - self._poles[0])
        return float(scaled.mean()) if self.name else 0.0

    def __str__(self) -> str:
        parts = [self.name or "none"]
        parts += [f"with an offset of {self.offset:.3g}"] * bool(self.offset)
        parts += [f"within {self.bounds}"] * bool(self.bounds)
        return " ".join(parts) + ", chosen on hidden cells" * self.chosen

    def to_json(self) -> str:
        low, high = self.bounds or (None, None)
        return json.dumps(dataclasses.asdict(self) | {"low": low, "high": high})

    @classmethod
    def from_json(cls, text: str) -> Transform:
        fields: Mapping[str, Any] = json.loads(text)
        low = -math.inf if fields["low"] is None else float(fields["low"])
        high = math.inf if fields["high"] is None else float(fields["high"])
        transform = cls(fields["name"], low, high, float(fields["offset"]), bool(fields["chosen"]))
        valid = transform.name in NAMES and low < high and transform.offset >= 0
        if not valid or (transform.name == "logit" and math.isinf(high - low)):
            raise ValueError(f"its transform is {text}")
        return transform


IDENTITY = Transform()

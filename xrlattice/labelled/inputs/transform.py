"""`bounds=`, `transform=` and `level=`, and what a transform must know of the data."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from xrlattice.core.types import Array
from xrlattice.labelled.inputs import options
from xrlattice.labelled.raster.decode import Decoder
from xrlattice.labelled.raster.read import Raster
from xrlattice.models.observations.mean import thinned
from xrlattice.models.observations.transform import NAMES, Faults, Transform
from xrlattice.tiling import dask_graphs

Bounds = Sequence[float | None] | None
AUTO = "auto"
# A log's offset is this quantile of the positive values, so zeros lie near the small ones.
_OFFSET_QUANTILE = 0.1
# So many of each chunk's values place that quantile well enough.
_SAMPLE = 1000


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


def level_of(level: Any) -> float | None:
    return None if level is None else options.probability("level", level)


def read_transform(bounds: Bounds, transform: str | None) -> Transform:
    """Check `bounds=` and `transform=`, and return their `Transform`.

    For "auto" it has no name yet.
    """
    options.one_of("transform", transform, [*NAMES, AUTO])
    pair = (None, None) if bounds is None else bounds
    if not isinstance(pair, list | tuple | np.ndarray) or np.shape(pair) != (2,):
        pair = (math.nan, math.nan)
    low = -math.inf if pair[0] is None else pair[0]
    high = math.inf if pair[1] is None else pair[1]
    if not (_is_number(low) and _is_number(high) and low < high):
        raise ValueError(
            f"bounds={bounds!r} is not valid: it is (low, high) with low under high, and None for "
            "no bound. Pass one such as (0, None)."
        )
    if transform == "logit" and math.isinf(high - low):
        raise ValueError(
            f"transform='logit' needs both bounds, and bounds={bounds!r}. Pass such as (0, 1)."
        )
    requested = Transform(None if transform == AUTO else transform, float(low), float(high))
    if requested.support[0] >= high:
        raise ValueError(
            f"transform={transform!r} starts at 0, and bounds={bounds!r} end below that. Give a "
            "lower bound too."
        )
    return requested


def with_fitted(fitted: Transform, bounds: Bounds, transform: str | None) -> Transform:
    """Return a fit's transform, with any other bounds that leave its scale as it is.

    Options that would change the scale are refused.
    """
    given = read_transform(fitted.bounds if bounds is None else bounds, transform)
    name = fitted.name if transform in (None, AUTO) else transform
    requested = dataclasses.replace(fitted, name=name, low=given.low, high=given.high)
    if not requested.has_scale_of(fitted):
        raise ValueError(
            f"transform={transform!r} with bounds={bounds!r} differs from the scale of the fit, "
            f"whose transform is {fitted}. Leave them out, or fit again with them."
        )
    return requested


class Survey(NamedTuple):
    """A `Survey` holds the data's `faults` under a log without an offset.

    It also has a sample of the values that such a log can take, less the transform's origin.
    """

    faults: Faults
    positive: Array

    def settled(self, transform: Transform) -> Transform:
        """Return the transform with any offset it needs, and refuse data that it cannot take."""
        outside, negative, zero = self.faults
        transform.require_none(Faults(outside, negative * (transform.name in ("sqrt", "log")), 0))
        if transform.name != "log" or not zero:
            return transform
        offset = np.quantile(self.positive, _OFFSET_QUANTILE) if len(self.positive) else 1.0
        return dataclasses.replace(transform, offset=float(offset))


def _survey_part(decoder: Decoder, log: Transform, stored: Array) -> Survey:
    values = decoder(stored)
    return Survey(log.faults(values), thinned(values[values > log.origin] - log.origin, _SAMPLE))


def _combined(parts: Sequence[Survey]) -> Survey:
    faults, positive = zip(*parts, strict=True)
    return Survey(Faults(*np.sum(faults, axis=0).tolist()), np.concatenate(positive))


def survey(raster: Raster, transform: Transform) -> Survey:
    """Read all the data, chunk by chunk if it is lazy, and return its `Survey`."""
    log = dataclasses.replace(transform, name="log", offset=0.0)
    part = functools.partial(_survey_part, raster.values.decoder, log)
    if raster.lazy:
        combined: Survey = dask_graphs.over_chunks(raster.stored.data, part, _combined).compute()
        return combined
    whole = [slice(None)] * len(raster.grid.shape)
    return _combined([part(raster.values.stored_window(i, whole)) for i in raster.indices()])

"""How far to replace a date's cells with the ground, as haze lies on all of them.

What only one date saw may be haze, or weather that the user wants. It is taken for haze if it is
broad, and large beside the effects of clear dates. Less is needed where a date is mostly cloud,
and in a scene whose clouds have spoilt rims. A clear date of a clean scene is never replaced.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from xrlattice.core.geometry import interpolate_linearly
from xrlattice.core.robust import ramp
from xrlattice.core.smoothing import local_mean
from xrlattice.core.types import Array
from xrlattice.joint.ground.posterior import Posterior
from xrlattice.joint.ground.stack import StackGround

# A date's effect is smoothed over so many cells. What is narrower is left to the screen's patches.
_HAZE_SCALE = 32.0
# A place is cloudy up to the first of these observed shares, and clear from the second on.
_CLEAR_SHARES = (0.3, 0.8)
# So many departures of a clear date are as likely haze as not, in a clean and in a spoilt scene.
# Weather, as in the temperature of land, sea and air, stays under 2.
_CLOUDY_LIMITS, _CLEAR_LIMITS = (5.5, 2.0), (np.inf, 3.5)
# The weight of the ground rises between these multiples of that limit.
_RISE = (0.7, 1.3)
HARDLY_ANY_CLOUD = 0.95
"""A date that shows this share of the scene is never replaced in silence."""


@dataclasses.dataclass(frozen=True)
class Haze:
    """The `weights` of the ground in the `layers` that have any, on blocks of this `stride`.

    The `clear` layers have hardly any cloud, and are nevertheless mostly replaced.
    """

    layers: Array
    weights: Array
    stride: int
    clear: Array

    def taken_out(self, values: Array, positions: Sequence[Array] | None = None) -> Array:
        """Return (layer, *lattice) values without the cells that are wholly replaced."""
        weights = self.at(positions or list(map(np.arange, values.shape[1:])))
        out = values.copy()
        out[self.layers] = np.where(weights > 1 - 1e-6, np.nan, values[self.layers])
        return out

    def at(self, positions: Sequence[Array]) -> Array:
        """Return the weights of the hazy layers at these cells along each dim."""
        places = [
            np.clip((cells + 0.5) / self.stride - 0.5, 0, size - 1)
            for cells, size in zip(positions, self.weights.shape[1:], strict=True)
        ]
        return interpolate_linearly(self.weights, [np.arange(len(self.layers)), *places])


def _clear_shares(posterior: Posterior, stride: int) -> Array:
    """Return, over (date, *blocks), how clear the sky was around the nearest observed cells."""
    cells, scales, width = posterior.shares[0], posterior.scales, (_HAZE_SCALE / stride,)
    ground = np.broadcast_to(cells.max(axis=0), cells.shape)
    around = local_mean(cells, ground, width, scales.wraps, scales.along(posterior.dates.shares))
    overall = (cells * around).sum(scales.axes) / (cells.sum(scales.axes) + np.float32(1e-9))
    return local_mean(around, cells, width, scales.wraps, scales.along(overall))


def _weights(posterior: Posterior, stride: int, doubt: float) -> Array:
    """Return the weight with which the ground replaces the data, over (time, band, *blocks).

    The `doubt` rises from 0 to 1 with the evidence that the scene's rims are spoilt.
    """
    scales, places, cells = posterior.scales, posterior.times.places, posterior.shares[0][:, None]
    errors = (posterior.values - posterior.means)[places]
    cells = cells * ~np.isnan(errors)
    counts = cells.sum(scales.axes, keepdims=True) + np.float32(1e-9)
    effects = scales.joined(
        [posterior.in_bands(smoother.clear_effects, 2) for smoother in posterior.smoothers]
    )
    # Where the ground is uncertain, as at the ends of a series, a clear date departs further.
    effects = effects + posterior.ground.variances[places]
    deviations = np.sqrt((cells * effects).sum(scales.axes, keepdims=True) / counts + 1e-12)
    scores = np.nan_to_num(errors) / deviations
    overall = (cells * scores).sum(scales.axes, keepdims=True) / counts
    broad = local_mean(scores, cells, (_HAZE_SCALE / stride,), scales.wraps, overall)
    cloudy, clear = (
        np.interp(doubt, (0, 1), 1 / np.array(limits)) for limits in (_CLOUDY_LIMITS, _CLEAR_LIMITS)
    )
    reciprocals = np.interp(_clear_shares(posterior, stride), _CLEAR_SHARES, (cloudy, clear))
    out = np.zeros(posterior.values.shape, np.float32)
    # One band is enough: haze shows most in the blue, and shadow in the infrared.
    out[places] = ramp(np.abs(broad).max(axis=1) * reciprocals, *_RISE)[:, None]
    return out


def haze_of(overview: StackGround, stride: int, doubt: float) -> Haze | None:
    """Find the haze from the ground of block means. Return None if no date is hazy."""
    if not overview.modelled.any():
        return None
    weights = overview.in_layers(lambda posterior: _weights(posterior, stride, doubt))
    if not len(layers := np.flatnonzero([layer.any() for layer in weights])):
        return None
    assert overview.weights is not None
    shares, axes = overview.weights[layers], overview.scales.axes
    ground = overview.weights[overview.modelled].max(axis=0).sum()
    clear = shares.sum(axes) > HARDLY_ANY_CLOUD * ground
    replaced = (shares * weights[layers]).sum(axes) / ground
    return Haze(layers, weights[layers], stride, layers[clear & (replaced > 0.5)])

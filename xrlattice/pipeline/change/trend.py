"""The jobs of `time_trend`: the slope of each pixel, and the sums that make a zone's series."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from xrlattice.core.blas import one_blas_thread
from xrlattice.core.exceptions import warn
from xrlattice.core.failures import IncompleteWarning
from xrlattice.core.types import Array, Index
from xrlattice.joint.change.trend import LEAST_FREEDOM, Series, Slopes, TrendModel
from xrlattice.joint.layers.pixel import spread_places
from xrlattice.labelled.inputs.zones import Zones
from xrlattice.models.observations.frame import NOISE, VALUES, Frame
from xrlattice.pipeline.change.series import across_dates, regions_of
from xrlattice.pipeline.fill.placement import OnZones
from xrlattice.tiling.run import Layers, WindowJob
from xrlattice.tiling.tiles import Tile, Tiling

# A window holds about so many values, but at least one neighbourhood.
_WINDOW_VALUES = 2**23
# Pixels borrow their correlation in time within so many cells, from so many of those.
_NEIGHBOURHOOD, _NEIGHBOURS = 48**2, 96


class _Part(NamedTuple):
    """The flat `pixels` of a neighbourhood, their `slopes`, and their `residuals` from the fit.

    The `probabilities` are those of the model's correlations.
    """

    pixels: Array
    slopes: Slopes
    residuals: Array
    probabilities: Array


@dataclasses.dataclass(frozen=True)
class PixelTrends(WindowJob):
    """A job whose outputs have one slot in place of the dates, which come in this `order`."""

    frame: Frame
    order: Array
    model: TrendModel
    title = "time_trend"

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        return dict.fromkeys(["slope", "std_error", "p_value", "n_obs"], ())

    @property
    def regions(self) -> Tiling:
        return regions_of(self.frame.shape, max(_WINDOW_VALUES // len(self.order), _NEIGHBOURHOOD))

    @property
    def tiling(self) -> Tiling:  # type: ignore[override]
        return across_dates(self.regions, [len(self.order)], 1)

    @property
    def window_bytes(self) -> float:
        return 48.0 * np.prod(self.tiling.sides, dtype=float)

    def _series(self, layers: Layers) -> Series:
        def of_pixels(name: str) -> Array:
            layer = np.broadcast_to(layers[name], layers[VALUES].shape)
            return self.frame.flip(layer)[self.order].reshape(len(self.order), -1).T

        return Series.of(of_pixels(VALUES), of_pixels(NOISE) if NOISE in layers else None)

    def _parts(self, series: Series, shape: tuple[int, ...]) -> Iterator[_Part]:
        numbers = np.arange(len(series.values)).reshape(shape)
        for extents in itertools.product(*regions_of(shape, _NEIGHBOURHOOD).extents):
            pixels = numbers[*(slice(*extent.core) for extent in extents)].ravel()
            own = series.at(pixels)
            counts = np.count_nonzero(~np.isnan(own.values), axis=1)
            places = spread_places(counts > self.model.design.shape[1], _NEIGHBOURS)
            with one_blas_thread():
                probabilities, variances = self.model.shared_probabilities(own.at(places))
                slopes, fit = self.model.slopes(own, probabilities, variances)
                yield _Part(pixels, slopes, self.model.residuals(own, fit), probabilities)

    def solve(self, index: Index, tile: Tile, layers: Layers, context: Any) -> Layers:
        series, shape = self._series(layers), layers[VALUES].shape[1:]
        out = np.empty((4, len(series.values)))
        out[3] = np.count_nonzero(~np.isnan(series.values), axis=1)
        for part in self._parts(series, shape):
            out[:3, part.pixels] = part.slopes
        if (np.isnan(out[0]) & (out[3] > 0)).any():
            warn(
                "time_trend leaves some pixels NaN, as they have too few dates: see n_obs. A slope "
                f"needs at least {self.model.design.shape[1] + LEAST_FREEDOM}.",
                IncompleteWarning,
            )
        return dict(zip(self.outputs, self.frame.flip(out.reshape(4, 1, *shape)), strict=True))


@dataclasses.dataclass(frozen=True)
class ZoneSums(PixelTrends):
    """A job that sums over the pixels of each of the `zones` that have a slope.

    Clouds hide other pixels on each date. So a zone's series is the mean line of its pixels, plus
    the mean residual of those that were seen.
    """

    zones: Zones

    @property
    def outputs(self) -> Mapping[str, tuple[int, ...]]:
        sizes = dict.fromkeys(["residuals", "seen", "noise"], len(self.order))
        sizes |= {"probabilities": len(self.model.correlations), "slope": 1, "squares": 1}
        return {name: (size, self.zones.count) for name, size in sizes.items()}

    @property
    def tiling(self) -> Tiling:  # type: ignore[override]
        return across_dates(OnZones(self.zones).tiling(self.regions), [len(self.order)], 1)

    def solve(self, index: Index, tile: Tile, layers: Layers, context: Any) -> Layers:
        series, shape = self._series(layers), layers[VALUES].shape[1:]
        lattice = Tile(tile.place[1:], tile.window[1:], tile.support[1:], tile.core[1:])
        cover, put = OnZones(self.zones).place(self.frame, lattice, layers, 0)
        sums = {name: np.zeros((cover.shape[0], rows)) for name, (rows, _) in self.outputs.items()}
        cover = cover.tocsc()
        for pixels, slopes, residuals, probabilities in self._parts(series, shape):
            known = ~np.isnan(slopes.slopes)
            weights, residuals = cover[:, pixels[known]], residuals[known]
            sums["residuals"] += weights @ np.nan_to_num(residuals)
            sums["squares"] += weights @ np.nansum(residuals**2, axis=1, keepdims=True)
            sums["seen"] += weights @ ~np.isnan(residuals)
            if series.noise is not None:
                sums["noise"] += weights.power(2) @ np.nan_to_num(series.noise[pixels[known]])
            sums["probabilities"] += np.outer(weights.sum(axis=1), probabilities)
            sums["slope"] += weights @ slopes.slopes[known, None]
        return {name: put(total.T)[..., None] for name, total in sums.items()}


def zone_trends(model: TrendModel, *sums: Array) -> Array:
    """Return the four results over (..., zone, 4), from the outputs of `ZoneSums` in their order.

    Each of those is over (..., zone, row).
    """
    residuals, seen, noise, probabilities, slope, squares = (
        a.reshape(-1, a.shape[-1]) for a in sums
    )
    totals = probabilities.sum(axis=1, keepdims=True) + 1e-300
    shown = np.where(seen > 0, seen, np.nan)
    means = residuals / shown + slope / totals * (model.times - model.times.mean())
    # The pixels that were seen are only a sample of the zone's.
    within = squares - np.nansum(residuals**2 / shown, axis=1, keepdims=True)
    within /= seen.sum(axis=1, keepdims=True) + 1e-300
    variances = np.maximum(noise / shown**2, within * (1 / shown - 1 / totals))
    found = model.of_zones(means, seen / totals, variances, probabilities / totals)
    return np.stack([*found, np.count_nonzero(seen, axis=1)], -1).reshape(*sums[0].shape[:-1], 4)

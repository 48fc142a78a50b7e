"""Tell a date that the data lacks from a coarse sensor's image of it.

What that image shows beyond the prediction is put down to three things: the level of the scene, a
mix of the fine patterns of other dates, and a smooth rest. Clear dates are left out in turn, to
learn how far each of the three can be trusted and what error remains.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.robust import ramp
from xrlattice.core.types import Array
from xrlattice.joint.ground.posterior import Estimate
from xrlattice.joint.ground.scales import Scales
from xrlattice.joint.ground.sensor_view import LABEL_BASE, Response, View
from xrlattice.joint.layers.layout import Layout
from xrlattice.joint.solve import pyramid
from xrlattice.scoring.predictive import DEFAULT_LEVEL, normal_point

# A date with this share of the clearest one's cells lends its pattern, but at least so many do.
_CLEAR_SHARE, _LEAST_DATES = 0.8, 3
# Between these shares of a date that are seen, its own cells take over from the sensor.
_OWN_SHARES = (0.1, 0.7)
# The patterns are so many nearest clear dates, and so many principal components of the others.
_NEAREST, _COMPONENTS = 6, 6
# The likeliest of these ridges is raised so, as fine detail follows the coarse only in part.
_RIDGES, _RIDGE_FACTOR = np.geomspace(1e-4, 1e2, 19), 3.0
# So many clear dates teach the blur, and so many are left out in turn.
_BLUR_DATES, _TRIALS = 8, 8
# So many cells of a date tell how alike two dates are, and score a trial.
_CELLS = 4096
# A covariate on the fine grid is averaged over blocks of this side. Its detail is a layer anyway.
_BLOCK = 4


class Sensor(NamedTuple):
    """A sensor's `values` over (data layer, *lattice), and the `labels` of its cells."""

    values: Array
    labels: Array

    @classmethod
    def of_blocks(cls, values: Array) -> Sensor:
        """Return the sensor whose cells are small blocks of these fine values."""
        sums, shares = pyramid.block_sums(values.astype(np.float32), _BLOCK)
        rows, columns = (np.arange(size) // _BLOCK for size in values.shape[1:])
        means = sums / np.where(shares > 0.5, shares, np.float32(np.nan))
        return cls(means[:, rows][..., columns], np.add.outer(rows * float(LABEL_BASE), columns))


def _spaced(count: int, most: int) -> Array:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _ridge_slopes(design: Array, target: Array, count: int) -> Array:
    """Regress the target on (pattern, cell) values, which have `count` independent cells."""
    sizes, axes = np.linalg.eigh(design @ design.T)
    scores, total = axes.T @ (design @ target), target @ target
    ridges = _RIDGES[:, None] * (sizes.mean() + 1e-30)
    left = np.maximum(total - (scores**2 / (sizes + ridges)).sum(axis=1), 1e-9 * total + 1e-300)
    losses = count * np.log(left) + np.log1p(np.maximum(sizes, 0) / ridges).sum(axis=1)
    return np.asarray(axes @ (scores / (sizes + _RIDGE_FACTOR * ridges[losses.argmin()])))


@dataclasses.dataclass(frozen=True)
class _Band:
    """It holds the `fields` of a band's clear dates at these `times`, and how they are `seen`."""

    view: View
    response: Response
    times: Array
    fields: Array
    seen: Array

    @cached_property
    def _products(self) -> Array:
        flat = self.fields.reshape(len(self.fields), -1)
        sample = flat[:, _spaced(flat.shape[1], _CELLS)].astype(float)
        sample -= sample.mean(axis=1, keepdims=True)
        return np.asarray(sample @ sample.T / sample.shape[1])

    def _patterns(self, time: float, usable: Array) -> Array:
        """Return the patterns, as weights of the clear dates and lastly of the prediction."""
        order = usable[np.argsort(np.abs(self.times[usable] - time), kind="stable")]
        nearest, others = order[:_NEAREST], order[_NEAREST:]
        weights = np.zeros((len(nearest) + 1, len(self.times) + 1))
        weights[np.arange(len(nearest)), nearest], weights[:, -1] = 1, -1
        if len(others) < 2:
            return weights
        centring = np.eye(len(others)) - 1 / len(others)
        axes = np.linalg.eigh(centring @ self._products[np.ix_(others, others)] @ centring)[1]
        components = np.zeros((min(_COMPONENTS, len(others) - 1), weights.shape[1]))
        components[:, others] = (centring @ axes[:, -len(components) :]).T / len(others) ** 0.5
        return np.vstack([weights, components])

    def changes(
        self, prediction: Array, values: Array, time: float, usable: Array
    ) -> tuple[Array, float]:
        """Return the three changes that the sensor's `values` ask of a prediction.

        The second result is the variance of the coarse detail that the patterns leave.
        """
        view, response, known = self.view, self.response, ~np.isnan(values)
        seen = np.vstack([self.seen, view.seen(view.coarsened(prediction[None]))])
        misses = (values - response.offsets) / response.gain - seen[-1]
        weights = self._patterns(time, usable)
        *design, target = view.detail(np.vstack([weights @ seen, misses]), known)
        slopes = _ridge_slopes(np.array(design), target, int(known.sum()) - 1)
        mix = (slopes @ weights).astype(np.float32)
        pattern = np.tensordot(mix[:-1], self.fields, 1) + mix[-1] * prediction
        middle = (mix @ seen)[known].mean()
        level, rest = misses[known].mean(), misses - mix @ seen
        rest -= rest[known].mean()
        spread = np.mean(rest[known] ** 2)
        smooth = view.spread(rest, known) * max(1 - response.of_cells / (spread + 1e-30), 0)
        noise = response.of_dates + response.of_cells / known.sum()
        level *= level**2 / (level**2 + noise + 1e-30)
        left = np.mean((target - slopes @ design)[known] ** 2)
        return np.array([np.full_like(smooth, level), pattern - middle, smooth]), float(left)

    def without(self, date: int) -> tuple[Array, Array]:
        """Return a clear date as its neighbours in time predict it, and the other dates."""
        others = np.delete(np.arange(len(self.times)), date)
        place = np.interp(self.times[date], self.times[others], np.arange(len(others)))
        first, second = others[int(place)], others[min(int(place) + 1, len(others) - 1)]
        share = np.float32(place % 1)
        return (1 - share) * self.fields[first] + share * self.fields[second], others


def _shape_of(variances: Array, pattern: Array) -> Array:
    """Return how the error differs between cells: as before, and as far as they were moved."""
    return np.asarray(
        variances / (variances.mean() + 1e-30) + 0.3 * pattern**2 / (np.mean(pattern**2) + 1e-30)
    )


def _learn_band(
    band: _Band, teachers: Array, of_teachers: Array, observed: Array, variances: Array
) -> tuple[Array, float, float] | None:
    """Return the trust in each change, and the error's factor and usual detail, by trials."""
    rows = []
    for k in _spaced(len(teachers), _TRIALS):
        date = teachers[k]
        prediction, others = band.without(date)
        changes, left = band.changes(prediction, of_teachers[k], band.times[date], others)
        cells = np.flatnonzero(observed[date])
        cells = cells[_spaced(len(cells), _CELLS)]
        shape = _shape_of(variances[date], changes[1])
        fields = (band.fields[date] - prediction, shape, np.full_like(shape, left), *changes)
        rows.append(np.array([field.ravel()[cells] for field in fields], float))
    errors, shapes, lefts, *moves = np.hstack(rows)
    trust = np.linalg.lstsq(np.transpose(moves), errors)[0].clip(0, 1)
    after = errors - trust @ moves
    if not after @ after < 0.8 * errors @ errors:  # the ground predicts better than two dates do
        return None
    usual = float(np.median(lefts)) + 1e-30
    scores = after**2 / (shapes * _size(lefts, usual))
    factor = np.quantile(scores, DEFAULT_LEVEL) / normal_point(DEFAULT_LEVEL) ** 2
    return trust, float(factor) * (1 + 1 / len(rows)), usual


def _size(left: Array | float, usual: float) -> Array:
    """Return how large a date's error is beside the usual one, from the detail that is `left`."""
    return np.asarray((left / usual + 1) / 2)


def fused(
    estimate: Estimate,
    observed: Array,
    filled: Array,
    layout: Layout,
    sensor: Sensor,
    scales: Scales,
) -> Estimate:
    """Return the estimate of all the layers, improved on the dates that are hardly `observed`.

    `filled` has the standardised values, with any better fill of their gaps than the estimate.
    """
    assert layout.times is not None
    view = View.of(sensor.labels, scales)
    if view is None or len(view.firsts) < 2:
        return estimate
    coarse = sensor.values.reshape(len(sensor.values), -1)[:, view.firsts]
    has_image, counts = np.isfinite(coarse).sum(axis=1) > 1, observed.sum(scales.axes)
    bands = []
    for variable in np.unique(layout.variables[: len(coarse)]):
        layers = np.flatnonzero(layout.variables == variable)
        shares = counts[layers] / max(counts[layers].max(), 1)
        least = min(_CLEAR_SHARE, np.sort(shares)[-_LEAST_DATES:][0])
        clear = layers[(shares >= least) & (shares > _OWN_SHARES[0])]
        weights = (1 - ramp(shares, *_OWN_SHARES)) * has_image[layers] * ~np.isin(layers, clear)
        if len(teachers := np.flatnonzero(has_image[clear])) > 1 and weights.any():
            fields = np.where(np.isnan(filled[clear]), estimate.means[clear], filled[clear])
            bands.append((layers, weights, clear, teachers, fields.astype(np.float32)))
    if not bands:
        return estimate
    coarsened = [view.coarsened(fields) for *_, fields in bands]
    few = [
        (clear, teachers[_spaced(len(teachers), _BLUR_DATES)]) for _, _, clear, teachers, _ in bands
    ]
    view = view.fitted(
        [own[dates] for own, (_, dates) in zip(coarsened, few, strict=True)],
        [coarse[clear[dates]] for clear, dates in few],
    )
    means, variances = estimate.means.copy(), estimate.variances.copy()
    for (layers, weights, clear, teachers, fields), own in zip(bands, coarsened, strict=True):
        seen, of_teachers = view.seen(own), coarse[clear[teachers]]
        if (response := Response.of(seen[teachers], of_teachers)) is None:
            continue
        band = _Band(view, response, layout.times[clear], fields, seen)
        typical = np.broadcast_to(variances[layers[weights > 0]].mean(axis=0), fields.shape)
        if (learnt := _learn_band(band, teachers, of_teachers, observed[clear], typical)) is None:
            continue
        trust, factor, usual = learnt
        for layer, weight in zip(layers[weights > 0], weights[weights > 0], strict=True):
            changes, left = band.changes(
                means[layer], coarse[layer], layout.times[layer], np.arange(len(clear))
            )
            covered = weight * ~np.isnan(sensor.values[layer])
            after = factor * _size(left, usual) * _shape_of(variances[layer], changes[1])
            means[layer] += weight * np.tensordot(trust, changes, 1)
            variances[layer] += covered * np.minimum(after - variances[layer], 0)
    return Estimate(means, variances)

"""Learn from a sample of a stack how far to trust its cells.

A false alarm costs accuracy too. So a little haze is enough to distrust a rim only in a scene whose
typical date has spoilt rims. Elsewhere it must stand far out from all that the ground does.
"""

from __future__ import annotations

import numpy as np
import scipy

from xrlattice.core.types import Array
from xrlattice.joint.ground.haze import HARDLY_ANY_CLOUD
from xrlattice.joint.layers.layout import Layout
from xrlattice.joint.screen.nearby import distances_from_clouds, observed_cells
from xrlattice.joint.screen.reference import Reference, along_dates, quantile, quantiles
from xrlattice.joint.screen.screen import (
    PATCH_SCORE,
    RIM,
    Screen,
    SensorScreen,
    mean_square,
    patch_scores,
    rim_misfits,
)
from xrlattice.joint.screen.slopes import RimSlopes
from xrlattice.models.observations.distances import distances_to
from xrlattice.models.observations.mean import require_moderate

# With fewer dates, haze on one cannot be told from change on the others.
_LEAST_DATES = 4
# Variables are of one sensor if they share this much of their gaps.
_SHARED_GAPS = 0.5
# Cells within this depth of a gap predict no others, but each date keeps this share of its cells.
_INNER_DEPTH, _INNER_SHARE = 3.0, 1 / 3
# The rims of a date tell something from so many cells on.
_LEAST_RIM_CELLS = 50
# Rims that raise the squared scores by these factors are clean, and spoilt. Clean real stacks reach
# 1.6, as gaps lie on the edges more often and errors are larger there.
_CLEAN_EXCESS, _SPOILT_EXCESS = 1.6, 2.2
# Clean stripes would outweigh the clouds, so gaps that hold a disc of each radius are tested too.
_CLOUD_RADII = (3, 7)
# A scene is also clean or spoilt by these shares of plainly spoilt rims, as haze may lie on only
# some dates.
_PLAIN_SHARES = (0.04, 0.1)
# In a spoilt scene, a date is clean or spoilt if its misfit, or its score, rises so much toward its
# gaps. Most clean gaps on real ground stay under the first of each pair.
_MISFIT_SLOPES, _SCORE_SLOPES = (0.15, 0.45), (0.4, 0.8)
# A rim's misfit may exceed the usual by so much. This pair, like the two patch limits below, is for
# a clean scene and for a spoilt one.
_RIM_LIMITS = (2.5, 0.2)
# The patch score that is cloud, and the same as a multiple of a typical date's 99% point.
_PATCH_LIMITS, _PATCH_MULTIPLES = (8.0, PATCH_SCORE), (3.5, 1.5)
# Patches keep 0.6 to 0.8 of the cells' scores on land. In weather they keep 0.9 or more, and fronts
# reach scores of 13, so the limits rise by this factor.
_SMOOTHNESS, _SMOOTH_FACTOR = (0.82, 0.9), 2.2
# A date is mostly cloud if under this share is observed. It is then judged as in a spoilt scene if
# what is left is so many times as rough as the dates around it.
_CLOUDY_SHARE, _CLOUDY_ROUGHNESS = 0.5, 4.0


def _sensors(values: Array) -> list[Array]:
    gaps = np.isnan(values)
    gaps = (gaps & ~gaps.all(axis=0)).swapaxes(0, 1).reshape(values.shape[1], -1).astype("f4")
    both = gaps @ gaps.T
    either = np.add.outer(*[np.diag(both)] * 2) - both
    labels = scipy.sparse.csgraph.connected_components(both >= _SHARED_GAPS * either)[1]
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _excess(squares: Array, rims: Array, usual: float) -> float:
    """Return the factor by which a typical date's squared scores on the `rims` exceed the `usual`.

    With few dates it is that of a date below the median, as a few may err by chance.
    """
    telling = rims.reshape(len(rims), -1).sum(axis=1) >= _LEAST_RIM_CELLS
    count = np.count_nonzero(telling)
    if count < 2 or not usual > 0:
        return 1.0
    ratios = quantiles(squares[telling], rims[telling]) / usual
    return float(np.quantile(ratios, 0.5 - 0.5 / count**0.5))


def _date_doubts(slopes: RimSlopes, scores: Array) -> Array:
    """Return for each date the doubt that its rims are clean, from 0 to 1.

    The `scores` are over (variable, date, *lattice).
    """
    signed = np.abs([slopes.of_scores(of_variable) for of_variable in scores]).max(axis=0)
    return np.maximum(
        np.interp(slopes.of_misfits(np.log1p(mean_square(scores))), _MISFIT_SLOPES, (0, 1)),
        np.interp(signed, _SCORE_SLOPES, (0, 1)),
    )


def _learn_sensor(values: Array, variables: Array) -> SensorScreen | None:
    distances, observed = distances_from_clouds(values), observed_cells(values)
    depths = np.fmin(_INNER_DEPTH, quantiles(distances, observed, 1 - _INNER_SHARE) - 0.01)
    inner = observed & (distances > along_dates(depths, distances))
    slopes = RimSlopes(observed, distances)
    learnt = {v: Reference.learn(values[:, k], inner, slopes) for k, v in enumerate(variables)}
    kept = {variable: outcome for variable, outcome in learnt.items() if outcome is not None}
    if not kept:
        return None
    references = [reference for reference, _, _ in kept.values()]
    scores, plain_scores = np.array([both for _, *both in kept.values()]).swapaxes(0, 1)
    squares = mean_square(scores)
    inner, rims = (cells & ~np.isnan(squares) for cells in (inner, distances <= RIM))
    scored = inner.reshape(len(inner), -1).any(axis=1)
    if scored.sum() < _LEAST_DATES:
        return None

    misfits, axes = np.log1p(squares), tuple(range(1, squares.ndim))
    usual = max(float(misfits[inner].mean()), 1e-3)
    # A date that the sample hardly saw has the rims of the others.
    prior = np.where(scored | ~rims.any(), usual, misfits[rims].sum() / max(rims.sum(), 1))
    of_rims = (misfits.sum(axes, where=rims) + _LEAST_RIM_CELLS * prior) / (
        rims.sum(axes) + _LEAST_RIM_CELLS
    )
    patches = np.array([patch_scores(of_date) for of_date in scores.swapaxes(0, 1)])
    point, middle = quantile(quantiles(patches, inner, 0.99)[scored]), quantile(squares[inner])
    plainly = (
        np.array(list(map(rim_misfits, squares, rims, of_rims)))[rims] > usual + _RIM_LIMITS[0]
    )
    share, depth = plainly.sum() / max(len(plainly), 1), distances_to(distances > 0)
    wide = [distances_to(depth > radius) <= radius + RIM + 1 for radius in _CLOUD_RADII]
    excess = max(_excess(squares, rims & cells, middle) for cells in [rims, *wide])
    # Averaging a patch takes little from the scores of smooth data, whose fronts stand out most.
    smoothness = quantile(patches[inner]) / max(middle**0.5, 1e-9)
    smoothness = np.interp(smoothness, _SMOOTHNESS, (1, _SMOOTH_FACTOR))
    doubt = max(
        np.interp(excess / smoothness**0.5, (_CLEAN_EXCESS, _SPOILT_EXCESS), (0, 1)),
        np.interp(share, _PLAIN_SHARES, (0, 1)),
    )
    shares = observed.sum(axes) / observed.any(axis=0).sum()
    roughness = np.nan_to_num(np.sqrt(mean_square(np.array([r.roughness for r in references]))))
    cloudy, rough = shares < _CLOUDY_SHARE, roughness > _CLOUDY_ROUGHNESS
    of_dates = np.where(scored, _date_doubts(slopes, plain_scores), 1)
    doubts = np.where(cloudy & rough, 1, doubt * of_dates)

    def between(limits: tuple[float, float]) -> Array:
        return np.asarray(limits[0] * (limits[1] / limits[0]) ** doubts)

    # In a clean scene, a date that is rough all over has weather and not cloud.
    weather = (np.maximum(roughness, 1) * smoothness) ** (1 - doubts)
    return SensorScreen(
        variables=np.array(list(kept)),
        references=references,
        depths=depths,
        usual=usual,
        of_rims=of_rims,
        rim_limits=usual + between(_RIM_LIMITS) + 2 * np.log(weather),
        patch_limits=weather
        * np.maximum(between(_PATCH_LIMITS), between(_PATCH_MULTIPLES) * point),
        cloudless=shares > HARDLY_ANY_CLOUD,
        doubtful=doubts > 0.5,
        doubt=float(doubt),
    )


def learn_screen(values: Array, layout: Layout) -> Screen:
    """Learn the screen of a stack over time from a sample of it, over (layer, *lattice)."""
    require_moderate(float(np.fmax.reduce(np.abs(values), axis=None, initial=0)))
    dates = len(np.unique(layout.dates))
    values = Screen(dates, ()).by_date(values)
    groups = _sensors(values) if dates >= _LEAST_DATES else []
    sensors = [_learn_sensor(values[:, group], group) for group in groups]
    return Screen(dates, [sensor for sensor in sensors if sensor is not None])

"""Observed cells to hide, in the shapes of a raster's own gaps, so that a fill can be scored."""

from __future__ import annotations

import numpy as np
import scipy

from xrlattice.core.types import Array

# Clouds are the highs of noise that is blurred over so many cells.
_CLOUD_BLUR = 6.0
# This share of the cells lies under such clouds, before they are thinned.
_CLOUD_COVER = 0.2
# A layer keeps at least this share of its observed cells, unless more are to be hidden in all.
_KEPT_SHARE = 0.7
# Of so many moves, the one that touches the gaps least is taken, so that stripes stay stripes.
_MOVES = 6
# Gaps that are few are copied again and again, up to so many doublings.
_DOUBLINGS = 12
# A shape with more than this share of the cells to hide is cut up, so that there are several.
_LARGEST_SHARE = 0.5
# A date with under this share of gaps is clear.
_CLEAR_SHARE = 0.05
# Gaps count as scattered if their mask has less correlation than this between neighbours.
_SCATTERED_CORRELATION = 0.2


def clouds(shape: tuple[int, ...], share: float, random: np.random.Generator) -> Array:
    """Draw smooth patches over this share of the cells. They are smaller on a small raster."""
    blur = np.minimum(_CLOUD_BLUR, np.divide(shape, 12))
    noise = scipy.ndimage.gaussian_filter(random.standard_normal(shape), blur, mode="wrap")
    return noise > np.quantile(noise, 1 - share)


def _moved(shapes: Array, avoided: Array, random: np.random.Generator) -> Array:
    """Roll (layer, *lattice) `shapes` at random, so as to keep clear of the `avoided` cells."""
    axes, flat = range(1, shapes.ndim), shapes.any(axis=0, keepdims=True)
    steps = random.integers(shapes.shape[1:], size=(_MOVES, len(axes)))
    near = scipy.ndimage.maximum_filter(avoided.any(axis=0, keepdims=True), 3)
    step = min(steps, key=lambda step: np.count_nonzero(np.roll(flat, step, axes) & near))
    return np.roll(shapes, step, axes)


def _are_scattered(gaps: Array) -> bool:
    """Tell whether neighbouring cells are missing about independently."""
    share = gaps.mean()
    axes = [axis for axis in range(1, gaps.ndim) if gaps.shape[axis] > 1]
    both = max(((gaps & np.roll(gaps, 1, axis)).mean() for axis in axes), default=0)
    return bool(both - share**2 < _SCATTERED_CORRELATION * share * (1 - share))


def _thinned(hidden: Array, share: float, scattered: bool, random: np.random.Generator) -> Array:
    """Keep whole shapes, picked at random, that hold about this share of the `hidden` cells."""
    if share >= 1 or not hidden.any():
        return hidden
    # Chance clusters, on top of the real ones, would make scattered gaps look a fifth harder.
    if scattered:
        return hidden & (random.random(hidden.shape[1:]) < share)
    counts = hidden.sum(axis=0)
    labels, quota = scipy.ndimage.label(counts)[0], share * counts.sum()
    largest = np.bincount(labels.ravel(), counts.ravel())[labels] > _LARGEST_SHARE * quota
    side = max(round((_LARGEST_SHARE * quota / counts.max()) ** (1 / labels.ndim)), 1)
    boxes = np.ravel_multi_index(np.indices(labels.shape) // side, labels.shape)
    labels = np.where(largest, labels.max() + 1 + boxes, labels)
    names, labels = np.unique(labels, return_inverse=True)
    order, sizes = random.permutation(len(names)), np.bincount(labels.ravel(), counts.ravel())
    kept = np.zeros(len(names), bool)
    kept[order] = np.cumsum(sizes[order]) - sizes[order] / 2 <= quota
    return hidden & kept[labels].reshape(counts.shape)


def like_gaps(
    observed: Array, gaps: Array, dates: Array, share: float, random: np.random.Generator
) -> Array:
    """Choose about this `share` of the observed cells of a (layer, *lattice) stack to hide.

    They lie under moved copies of their layer's `gaps`, or of clouds if the stack has none. The
    layers of a date move together, so bands that share their gaps are hidden together too.
    """
    layers = [np.flatnonzero(dates == date) for date in np.unique(dates)]
    shapes, hidden, axes = gaps.copy(), np.zeros_like(observed), tuple(range(1, observed.ndim))
    for bands in layers if not gaps.any() else ():
        shapes[bands] = clouds(observed.shape[1:], max(_CLOUD_COVER, share), random)
    # Layers that are whole, or empty, have no shapes of their own to hide.
    able = observed.any(axis=axes) & shapes.any(axis=axes)
    quota = share * np.count_nonzero(observed[able])
    for _ in range(_DOUBLINGS):
        for bands in layers:
            moved = _moved(shapes[bands] | hidden[bands], gaps[bands] | hidden[bands], random)
            hidden[bands] |= moved & observed[bands]
        if hidden.sum() >= 0.8 * quota:
            break
    thinning = quota / max(int(hidden.sum()), 1)
    for bands in layers:
        lost = (hidden[bands].sum(axis=axes) / np.maximum(observed[bands].sum(axis=axes), 1)).max()
        most = max(1 - _KEPT_SHARE, share) / max(lost, 1e-9)
        hidden[bands] = _thinned(
            hidden[bands], min(thinning, most), _are_scattered(shapes[bands]), random
        )
    return hidden


def lent_to_clear_dates(
    gaps: Array, observed: Array, dates: Array, random: np.random.Generator
) -> Array:
    """Return the gaps, with those of a cloudy date put on each clear one.

    The truth is least hazy on the clear dates.
    """
    layers = [np.flatnonzero(dates == date) for date in np.unique(dates)]
    shares = np.array(
        [gaps[bands].sum() / max((gaps[bands] | observed[bands]).sum(), 1) for bands in layers]
    )
    donors = np.flatnonzero((shares > _CLEAR_SHARE) & (shares < 1 - _CLEAR_SHARE))
    shapes = gaps.copy()
    for date in np.flatnonzero(shares <= _CLEAR_SHARE) if len(donors) else ():
        shapes[layers[date]] = gaps[layers[random.choice(donors)]]
    return shapes


def seen_elsewhere(observed: Array) -> Array:
    """Return the gaps of a stack without the pixels that no layer saw, such as land.

    If that would leave none, return all the gaps.
    """
    gaps = ~observed & observed.any(axis=0)
    return gaps if gaps.any() else ~observed


def hidden_with_data(
    hidden: Array, gaps: Array, missing: Array, random: np.random.Generator
) -> Array:
    """Choose which of the data's `hidden` cells to hide in a covariate too.

    The covariate is then `missing` at as large a share of them as it is in the data's real `gaps`.
    All three masks are over (layer, *lattice).
    """
    if not hidden.any() or not gaps.any():
        return np.zeros_like(hidden)
    wanted, already = missing[gaps].mean(), missing[hidden].mean()
    share = max(wanted - already, 0) / max(1 - already, 1e-9)
    return np.array([_thinned(a[None], share, _are_scattered(a[None]), random)[0] for a in hidden])

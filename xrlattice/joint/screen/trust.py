"""What a stack leaves to be trusted: the screen takes out its rims and patches, and then its haze.

A fit, a fill and a validation all start here, so that they trust the same cells.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from xrlattice.core.blas import one_blas_thread
from xrlattice.core.types import Array
from xrlattice.joint.ground.haze import Haze, haze_of
from xrlattice.joint.ground.stack import StackGround
from xrlattice.joint.layers.stack import Stack
from xrlattice.joint.screen.evidence import learn_screen
from xrlattice.joint.screen.screen import Screen
from xrlattice.joint.solve import pyramid

# Haze is broad, so it is looked for in the means of blocks of this side.
_HAZE_STRIDE = 4
# The screen of new dates sees so many before them, and judges so many of those again.
_CONTEXT_DATES, _REVISED_DATES = 24, 3


def _screen_of_layers(data: Stack, layers: slice) -> Screen:
    with one_blas_thread():
        return learn_screen(data.values[layers], data.layout.of_layers(layers))


def screen_of(stack: Stack, new: Array | None = None) -> Screen:
    """Learn the screen of the data. Covariates are taken on trust.

    Layers that are `new` to a fit get a screen of their own, so that old ones stay as they were.
    """
    data = stack.data
    if new is None:
        return _screen_of_layers(data, slice(None))
    end, dates = int(new.argmax()), data.layout.dates
    with_data = np.unique(dates[:end][data.counts[:end] > 0])
    start, first = (
        int(np.searchsorted(dates, with_data[-count:].min(initial=dates[end])))
        for count in (_CONTEXT_DATES, _REVISED_DATES)
    )
    later = _screen_of_layers(data, slice(start, None)), start, first
    return dataclasses.replace(_screen_of_layers(data, slice(end)), later=later)


def screened(stack: Stack, screen: Screen | None) -> Stack:
    """Return the stack without the cells that the screen distrusts."""
    if screen is None:
        return stack
    distrusted = np.zeros(stack.values.shape, bool)
    distrusted[stack.layout.is_data] = screen.distrusted(stack.data.values, stack.wraps)
    return stack.without(distrusted)


def haze_in(trusted: Stack, screen: Screen) -> Haze | None:
    """Find the haze of a stack that is one window, from the cells that the screen has left."""
    sums, shares = pyramid.block_sums(trusted.values, _HAZE_STRIDE)
    means = trusted.with_values(pyramid.block_means(sums, shares)[0])
    with one_blas_thread():
        return haze_of(StackGround(means, weights=shares), _HAZE_STRIDE, screen.doubt)

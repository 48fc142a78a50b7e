"""What a stack leaves to be trusted: the screen takes out its rims and patches, and then its haze.

A fit, a fill and a validation all start here, so that they trust the same cells.
"""

from __future__ import annotations

import numpy as np

from xrlattice.core.blas import one_blas_thread
from xrlattice.joint.ground.haze import Haze, haze_of
from xrlattice.joint.ground.stack import StackGround
from xrlattice.joint.layers.stack import Stack
from xrlattice.joint.screen.evidence import learn_screen
from xrlattice.joint.screen.screen import Screen
from xrlattice.joint.solve import pyramid

# Haze is broad, so it is looked for in the means of blocks of this side.
_HAZE_STRIDE = 4


def screen_of(stack: Stack) -> Screen:
    """Learn the screen of the data. Covariates are taken on trust."""
    with one_blas_thread():
        return learn_screen(stack.data.values, stack.data.layout)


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

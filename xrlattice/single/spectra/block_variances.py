"""The variance of block means beside a model's, which shows what whiteness tests are blind to."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy

from xrlattice.core.exceptions import UnresolvedSpectrumError
from xrlattice.core.geometry import periods_of
from xrlattice.core.types import Array
from xrlattice.models.families.density import Spectrum
from xrlattice.models.observations.windows import Windows
from xrlattice.single.fitting.block_means import block_means

# By number of dims: a larger block is read at so many evenly spaced cells along each side.
_MOST_CELLS = {1: 64, 2: 16, 3: 4}
# With fewer blocks along the longest dim, their variance says next to nothing.
_LEAST_BLOCKS = 4
# Variances differ if a test at this level says so, for all sizes and slices together, and if they
# are so far apart that an error is wrong by a quarter.
_LEVEL, _LEAST_RATIO = 0.05, 1.25**2


def block_sizes(shape: Sequence[int]) -> Array:
    """Return the sides of the blocks, in cells: 4, 8, 16 and so on."""
    return 2 ** np.arange(2, max(math.floor(math.log2(max(shape) / _LEAST_BLOCKS)), 2) + 1)


def _compared(part: Windows, spectrum: Spectrum, side: int) -> tuple[float, float, float]:
    grid, patches = block_means(part, side, _MOST_CELLS[spectrum.ndim])
    if not patches:
        return math.nan, math.nan, math.nan
    try:
        gammas = grid.semivariograms(spectrum, periods_of(part.values.shape[1:], part.wraps))
    except UnresolvedSpectrumError:
        return math.nan, math.nan, math.nan
    sums = np.zeros(4)
    for patch in patches:
        centring = patch.contrasts(np.eye(len(patch.means)))
        covariance, squares = patch.covariance(centring, *gammas), (patch.means @ centring) ** 2
        sums += centring.trace(), squares.sum(), covariance.trace(), (covariance**2).sum()
    count, found, expected, half_variance = sums.tolist()
    # This is Satterthwaite's approximation of a sum of correlated squares.
    freedom = expected**2 / half_variance
    above = float(scipy.special.chdtrc(freedom, freedom * found / expected))
    return found / count, expected / count, 2 * min(above, 1 - above)


def compare_block_variances(part: Windows, spectrum: Spectrum, sizes: Array) -> Array:
    """Return for each size the variance of the block means, the model's, and a p-value."""
    return np.transpose([_compared(part, spectrum, side) for side in sizes.tolist()])


def differ(found: Array, expected: Array, p_values: Array) -> Array:
    """Mark the slices and sizes at which the variances are surely and widely apart."""
    apart = (found > _LEAST_RATIO * expected) | (expected > _LEAST_RATIO * found)
    return np.asarray(apart & (p_values < _LEVEL / p_values.size))

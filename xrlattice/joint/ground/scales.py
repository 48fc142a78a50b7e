"""Split fields into scales, put them together again, and spread values into gaps.

Each scale has cells twice as wide as the one before, and holds the detail that the next one lacks.
The last scale holds all that is left. The lattice's dims come last in every array.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.smoothing import doubled, halved
from xrlattice.core.types import Array

# The variance of a block without data, which is as good as infinite but keeps sums finite.
_UNKNOWN = np.float32(1e20)


@dataclasses.dataclass(frozen=True)
class Scales:
    """The scales of a lattice of this `shape`, from its own cells to their mean."""

    shape: tuple[int, ...]
    wraps: Sequence[bool]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-self.ndim, 0))

    @cached_property
    def shapes(self) -> list[tuple[int, ...]]:
        count = (max(self.shape) - 1).bit_length() + 1
        return [tuple(-(-size // 2**scale) for size in self.shape) for scale in range(count)]

    def along(self, numbers: Array) -> Array:
        """Give the numbers a dim of size 1 for each dim of the lattice."""
        return np.reshape(numbers, (*np.shape(numbers), *[1] * self.ndim)).astype(np.float32)

    def sums(self, fields: Array, count: int | None = None) -> list[Array]:
        """Return the sums over the cells of the first `count` scales, or of all."""
        totals: list[Array] = [np.asarray(fields, np.float32)]
        for _ in self.shapes[1:count]:
            totals.append(halved(totals[-1], self.ndim))
        return totals

    def enlarged(self, fields: Array, scale: int) -> Array:
        """Interpolate fields to the cells of a `scale` from those of the next broader one."""
        return doubled(fields, self.shapes[scale], self.wraps)

    def split(self, fields: Array, count: int | None = None) -> list[Array]:
        """Split complete fields into `count` scales, or into all."""
        means = [fields]
        for _ in self.shapes[1:count]:
            means.append(self._coarsened(means[-1]))
        pairs = enumerate(itertools.pairwise(means))
        return [*(fine - self.enlarged(broad, k) for k, (fine, broad) in pairs), means[-1]]

    def _coarsened(self, fields: Array) -> Array:
        sizes = halved(np.ones(fields.shape[-self.ndim :], np.float32), self.ndim)
        return np.asarray(halved(fields, self.ndim) / sizes)

    def joined(self, parts: Sequence[Array], first: int = 0) -> Array:
        """Add up the scales from the `first` on, on its cells. This undoes `split`."""
        total = parts[-1].copy()
        for k in reversed(range(len(parts) - 1)):
            total = self.enlarged(total, first + k)
            total += parts[k]
        return total

    def on_finest(self, fields: Array, scale: int) -> Array:
        """Interpolate fields from the cells of a `scale` to those of the lattice."""
        for finer in reversed(range(scale)):
            fields = self.enlarged(fields, finer)
        return fields

    def nearby_sums(self, fields: Array) -> Array:
        """Sum each cell with those that touch it. This works on the cells of any scale."""
        for axis, wraps in zip(self.axes, self.wraps, strict=True):
            rows = np.moveaxis(fields, axis, 0)
            sums = rows.copy(order="K")
            sums[1:] += rows[:-1]
            sums[:-1] += rows[1:]
            if wraps and len(rows) > 2:
                sums[0] += rows[-1]
                sums[-1] += rows[0]
            fields = np.moveaxis(sums, 0, axis)
        return fields

    def kriged(self, values: Array, variances: Sequence[Array]) -> tuple[Array, Array]:
        """Spread values into their gaps, and return them with their variances.

        They are taken as a sum of independent scales with these `variances`, which makes a tree.
        One pass up that tree and one down it then give the conditional mean.
        """
        gaps = np.isnan(values)
        means: list[Array] = [np.where(gaps, np.float32(0), values)]
        noises: list[Array] = [gaps * _UNKNOWN]
        for variance in variances[:-1]:
            precisions = 1 / (noises[-1] + variance)
            noises.append(1 / halved(precisions, self.ndim))
            means.append(halved(precisions * means[-1], self.ndim) * noises[-1])
        mean = left = np.zeros(means[-1].shape, np.float32)
        for scale, variance in reversed(list(enumerate(variances))):
            if scale < len(variances) - 1:
                mean, left = self.enlarged(mean, scale), self.enlarged(left, scale)
            kept = noises[scale] / (noises[scale] + variance)
            mean = means[scale] + kept * (mean - means[scale])
            left = kept * (kept * left + variance)
        return mean, left

    def spread(self, values: Array) -> Array:
        """Fill the gaps smoothly, with a variance that is the same at every scale."""
        return self.kriged(values, [np.ones((), np.float32)] * len(self.shapes))[0]

    def noise(self, scale: int, lead: Sequence[int], random: np.random.Generator) -> Array:
        """Draw white noise on the cells of a scale, that has unit variance once it is enlarged."""
        white = random.standard_normal((*lead, *self.shapes[scale]), np.float32)
        # Along each dim, enlarging keeps this share of the variance, and more at the edges.
        inner, factor = 0.55 + 0.3 / 4**scale if scale else 1.0, 1.0
        for size, wraps in zip(self.shapes[scale], self.wraps, strict=True):
            factor *= inner + (1 - inner) / size * (not wraps or size == 1)
        return white / np.float32(factor**0.5)

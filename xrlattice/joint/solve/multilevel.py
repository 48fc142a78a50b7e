"""The preconditioner of the joint solver: a sum over grids, each half as fine as the last.

It is additive multigrid, of the kind known as BPX. On each grid every pixel solves for its own
gaps, under the precision matrix between the layers at that scale. That matrix is taken as blocks
of layers with the same gaps, less a few factors that all the layers share. By Woodbury's identity
a pixel then needs only a small matrix between those factors. Everything is in float32.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xrlattice.core.caching import cached_property
from xrlattice.core.threads import spans, thread_map
from xrlattice.core.types import Array
from xrlattice.joint.solve.cross_spectrum import TorusSpectrum
from xrlattice.joint.solve.grids import prolonged, restricted
from xrlattice.joint.solve.torus import Torus

# Two layers share a block as far as this power of the overlap of their gaps. 4 and 64 do as well.
_OVERLAP_POWER = 8
# Each observed cell holds a coarse cell over it still, by this share of its own precision. Half
# of it takes as many iterations, but makes the diagonal overstate the errors of scattered gaps.
_STIFFNESS = 0.15
# The finest grid has all frequencies to itself, and so overshoots. The others get this weight.
_COARSE_WEIGHT = 2.0
# Beyond this spread of the finest waves' log precision, a filter saves more than it costs.
_UNEVEN_SPREAD = 1.3
# That filter amplifies no wave more than it does those at this quantile of the precision.
_LEAST_PRECISION = 0.2
# Its weight that converges soonest, and that with which EM's draws of a few iterations do best.
_FILTER_WEIGHT, _FINE_FIRST_WEIGHT = 0.6, 4.0
# No factor has less than this share of the usual precision, so that float32 can invert them.
_LEAST_RATIO = 1e-5
# The coarsest grid has at most so many cells along each dim.
_TOP_SIDE = 2
# The mean of the squared weights by which `prolonged` interpolates along one dim.
_SQUARED_WEIGHTS = 0.625
# One thread solves so many cells at a time, which then stay in the processor's cache.
_PART_CELLS = 100_000


class _Grid(NamedTuple):
    """One grid's approximate inverse: T (blocks + T loadings F loadingsᵀ T) T at each pixel.

    The `taper` T, over (layer, pixel), is 0 where data holds a cell and 1 deep in a gap. F is the
    `factor_covariances`, over (factor, factor, pixel).
    """

    shape: tuple[int, ...]
    taper: Array
    blocks: Array
    loadings: Array
    factor_covariances: Array


def _inverted(matrices: Array) -> Array:
    """Invert positive definite matrices over (row, column, pixel) in place, all at once."""
    for k in range(len(matrices)):
        reciprocal, column = 1 / matrices[k, k], matrices[:, k].copy()
        row = matrices[k] * reciprocal
        matrices -= column[:, None] * row
        matrices[k], matrices[:, k], matrices[k, k] = row, -column * reciprocal, reciprocal
    return matrices


def _pair_products(loadings: Array) -> Array:
    products = loadings[:, :, None] * loadings[:, None]
    return products.reshape(len(loadings), loadings.shape[1] ** 2).astype(np.float32)


def _grid(precision: Array, alike: Array, held: Array) -> _Grid:
    """Prepare a grid whose cells are `held` by shares from 0 to 1, over (layer, *grid).

    `alike` says how far each two layers are in one block.
    """
    shape, held = held.shape[1:], held.reshape(len(held), -1)
    scales = np.sqrt(np.diag(precision))
    precision = precision / scales / scales[:, None]
    values, vectors = np.linalg.eigh(precision * alike)
    root = (vectors / np.sqrt(values)) @ vectors.T
    ratios, factors = np.linalg.eigh(root @ precision @ root)
    # At this rank a pixel's matrix is no larger than its data. A higher one saves next to nothing.
    rank = min(round(math.sqrt(len(held))), len(held) - 1)
    usual = np.exp(np.log(ratios[rank:]).mean())
    ratios = np.clip(ratios[:rank] / usual, _LEAST_RATIO, 1)
    factors = factors[:, :rank] * np.sqrt(1 - ratios)
    factor_precisions = (_pair_products(factors).T @ held).reshape(rank, rank, held.shape[1])
    factor_precisions[np.diag_indices(rank)] += ratios[:, None]
    root = root / (scales[:, None] * math.sqrt(usual))
    blocks, loadings = ((root @ matrix).astype(np.float32) for matrix in (root.T, factors))
    return _Grid(shape, np.sqrt(1 - held), blocks, loadings, _inverted(factor_precisions))


def _prolonging_gains(torus: Torus, level: int, shape: Sequence[int]) -> Array:
    """Return the squared gain at each frequency of `prolonged` to a level's grid of this shape."""
    gains = (
        4 * np.cos(2**level * axis / 2) ** 6 if size > 1 else np.ones(axis.shape)
        for axis, size in zip(np.ix_(*torus.nodes), shape, strict=True)
    )
    return torus.by_ring(np.asarray(math.prod(gains)))


class Multilevel:
    """An approximate inverse of the precision between the cells that are not `observed`.

    It has at most so many `levels` of grids.
    """

    def __init__(self, spectrum: TorusSpectrum, observed: Array, levels: float) -> None:
        self._spectrum, torus = spectrum, spectrum.torus
        gaps = torus.cropped(~observed).reshape(len(observed), -1).astype(np.float32)
        overlaps = (gaps @ gaps.T).astype(float) + np.eye(len(gaps))
        self._alike = (overlaps / np.sqrt(np.outer(*[np.diag(overlaps)] * 2))) ** _OVERLAP_POWER
        matrices, gains = spectrum.blurred_precisions(), spectrum.reciprocal
        finest, counts = spectrum.at_one_cell(matrices, gains), observed.astype(np.float32)
        self._grids = [_grid(finest, self._alike, counts)]
        while len(self._grids) < levels and max(counts.shape[1:]) > _TOP_SIDE:
            gains = gains * _prolonging_gains(torus, len(self._grids) - 1, counts.shape[1:])
            precision, counts = (
                spectrum.at_one_cell(matrices, gains),
                restricted(counts, torus.ndim),
            )
            stiffness = _STIFFNESS * np.diag(finest) / np.diag(precision)
            pulls = counts * torus.spread(stiffness).astype(np.float32)
            self._grids.append(_grid(precision / _COARSE_WEIGHT, self._alike, pulls / (1 + pulls)))

    def _from_level(self, fields: Array, level: int, with_blocks: bool = True) -> Array:
        """Apply the inverses of this level's grid and of all the coarser ones."""
        shape, taper, blocks, loadings, factor_covariances = self._grids[level]
        once = twice = fields.reshape(*fields.shape[: -len(shape)], -1)
        if level:  # on the finest grid the taper is a mask, which the fields have already
            once = once * taper
            twice = once * taper
        if level + 1 < len(self._grids):
            coarse = self._from_level(
                restricted(twice.reshape(fields.shape), len(shape)), level + 1
            )
            out = prolonged(coarse, shape).reshape(once.shape)
        else:
            out = np.zeros_like(once)

        def add_own(span: tuple[int, int]) -> None:
            pixels = (..., slice(*span))
            part, scores = out[pixels], loadings.T @ twice[pixels]
            part += loadings @ np.einsum("ijp,...jp->...ip", factor_covariances[pixels], scores)
            if level:
                part *= taper[pixels]
            if with_blocks:
                part += blocks @ once[pixels]
            part *= taper[pixels]

        count = math.prod(shape)
        thread_map(add_own, spans(count, max(_PART_CELLS * count // out.size, 1)))
        return out.reshape(fields.shape)

    @cached_property
    def _sizes(self) -> Array:
        """The size of the precision matrix at each frequency, so that shells can be compared."""
        logs = np.log(np.einsum("bkk->bk", self._spectrum.precisions))
        return np.exp(logs.mean(axis=1))[self._spectrum.torus.shell]

    @cached_property
    def _is_uneven(self) -> bool:
        """Whether the finest waves differ widely in power, as in striped or resampled data."""
        spectrum = self._spectrum
        fine = (self._sizes * spectrum.reciprocal)[spectrum.torus.squared_radius > 1]
        return bool(np.log(fine).std() > _UNEVEN_SPREAD)

    @cached_property
    def _fine_filter(self) -> tuple[Array, Array, Array]:
        """The matrices, the gains and the mask of a filter in place of the finest grid's blocks."""
        spectrum, finest = self._spectrum, self._grids[0]
        precisions = self._sizes * spectrum.reciprocal
        least = np.quantile(precisions[precisions > 0], _LEAST_PRECISION)
        gains = self._sizes / (precisions + least)
        matrices = np.linalg.inv(spectrum.precisions * self._alike)
        return matrices, gains, finest.taper.reshape(-1, *finest.shape)

    def applied(self, residual: Array, *, fine_first: bool = False) -> Array:
        """Apply the inverse to a residual that is 0 at observed cells.

        A filter can follow the spectrum among the finest waves, but costs a transform. That pays
        where they are uneven. With `fine_first` they are solved ahead of the broader waves.
        """
        single, filters = residual.astype(np.float32, copy=False), fine_first or self._is_uneven
        out = self._from_level(single, 0, with_blocks=not filters)
        if filters:
            matrices, gains, mask = self._fine_filter
            weight = _FINE_FIRST_WEIGHT if fine_first else _FILTER_WEIGHT
            out += self._spectrum.filtered(single, matrices, weight * gains, mask)
        return out.astype(residual.dtype, copy=False)

    def diagonal(self) -> Array:
        """Return roughly the diagonal of the inverse, over (layer, *torus)."""
        total = None
        for shape, taper, blocks, loadings, factor_covariances in reversed(self._grids):
            shared = _pair_products(loadings) @ factor_covariances.reshape(-1, taper.shape[1])
            if total is not None:
                coarser = prolonged(total, shape).reshape(taper.shape)
                shared += _SQUARED_WEIGHTS ** len(shape) * coarser
            total = (taper**2 * (np.diag(blocks)[:, None] + taper**2 * shared)).reshape(-1, *shape)
        return np.asarray(total)

"""A coarse copy of a whole stack, solved as a small one. It carries fills across wide clouds."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Sequence

import numpy as np

from xrlattice.core.exceptions import DataError
from xrlattice.core.geometry import interpolate_linearly
from xrlattice.core.types import Array
from xrlattice.joint.errors.model import ErrorModel
from xrlattice.joint.layers.pixel import PixelModel
from xrlattice.joint.layers.stack import Stack
from xrlattice.joint.learn import estimate
from xrlattice.joint.learn.estimate import Effort
from xrlattice.joint.solve import pyramid
from xrlattice.joint.solve.cross_spectrum import CrossSpectrum, envelope_on
from xrlattice.joint.solve.model import PeriodModel
from xrlattice.joint.solve.prediction import StackKriging, Surroundings
from xrlattice.joint.solve.torus import Torus
from xrlattice.single.kriging.solver import DEFAULT_TOLERANCE

# A patch of the sample holds the waves of so many rings. But the overview has seen all the ground,
# so the correlations of its finest ring have these shares in them.
_SCENE_SHARES = (0.3, 0.6)
# The keys are numbers of dims. A torus of this side resolves the rings that a window has.
_TORUS_SIDES = {1: 4096, 2: 256, 3: 48}


@dataclasses.dataclass(frozen=True)
class Overview:
    """The solved overview of one period, on blocks of this `stride`.

    Its `model` has the fine rings of a sample and the broad ones of the overview. `fields` has the
    coarse prediction, standardised as that model says. If errors are calibrated, it also has the
    variances of the prediction and of its part that is broader than a region. `details` are the
    models of the pyramid's steps that are finer than the `stride`.
    """

    model: PeriodModel
    stride: int
    fields: Array
    details: Sequence[PixelModel]

    def around(self, positions: Sequence[Array], cuts: Array) -> Surroundings:
        """Return what it knows of a region that has the oriented cells at these `positions`."""
        size, places, box = self.stride // 2, [], []
        for cells in positions:
            middles = cells[np.minimum(np.arange(0, len(cells), size) + size // 2, len(cells) - 1)]
            coarse = middles / self.stride + 0.5  # the fields have a border of one cell
            box.append(slice(int(coarse.min()), int(coarse.max()) + 2))
            places.append(coarse - box[-1].start)
        fill, *variances = (
            interpolate_linearly(field[:, *box], [np.arange(len(field)), *places]).astype("f4")
            for field in self.fields
        )
        return Surroundings(fill, variances, self.details, cuts)


def _ring_powers(spectrum: CrossSpectrum, rings: int) -> Array:
    """Return the geometric mean of the spectrum's envelope around each of so many rings.

    The rings must be the spectrum's.
    """
    ndim = spectrum.shifts.shape[1]
    torus = Torus([_TORUS_SIDES[ndim]] * ndim, [True] * ndim, rings)
    logs = np.log(envelope_on(torus, spectrum.log_envelope))
    counts = torus.counts @ torus.ring_shares
    mean_logs = np.bincount(torus.shell, logs) @ torus.ring_shares / np.maximum(counts, 1e-9)
    return np.exp(mean_logs[np.minimum(np.arange(rings), np.flatnonzero(counts)[-1])])


def _spliced(fine: PeriodModel, coarse: PeriodModel, steps: int) -> CrossSpectrum:
    """Return the `fine` spectrum with the `coarse` one's rings beyond its first few.

    The coarse cells are so many `steps` of the pyramid larger. Their rings are rescaled to keep
    their power under the fine envelope.
    """
    ndim, broad = fine.spectrum.shifts.shape[1], coarse.spectrum.covariances
    count, ratios = steps + len(broad), coarse.scales / fine.scales
    fine_powers, coarse_powers = (
        _ring_powers(fine.spectrum, count),
        _ring_powers(coarse.spectrum, len(broad)),
    )
    sizes = 2.0 ** (steps * ndim) * coarse_powers / fine_powers[steps:]
    broad = broad * np.outer(ratios, ratios) * sizes[:, None, None]
    finest = fine.spectrum.covariances[: min(len(_SCENE_SHARES), steps + 1)]
    deviations = np.sqrt(np.einsum("rkk->rk", finest))
    like = coarse.spectrum.correlations[0] * deviations[:, :, None] * deviations[:, None]
    finest = finest + np.reshape(_SCENE_SHARES[: len(finest)], (-1, 1, 1)) * (like - finest)
    # The overview's own finest ring also stands in for any between the two.
    rest = broad[np.maximum(np.arange(len(finest), count) - steps, 0)]
    return dataclasses.replace(fine.spectrum, covariances=np.concatenate([finest, rest]))


def solve_overview(
    blocks: Stack,
    fine: PeriodModel,
    stride: int,
    region_side: int,
    effort: Effort,
) -> Overview:
    """Solve the means of the `fine` model's layers over `blocks` of this `stride`."""
    steps, ndim = stride.bit_length() - 1, len(blocks.wraps)
    coarse = None
    with contextlib.suppress(DataError):
        # A layer with too few blocks is left to the ground.
        if (informative := estimate.informative_layers(blocks)).any():
            blocks = blocks.of_layers(informative)
            fine = fine.of_members(np.flatnonzero(informative))
            coarse = estimate.fit_period(blocks, effort)
    values, wraps = blocks.values, blocks.wraps
    means, scales = (of_layers.reshape(-1, *[1] * ndim) for of_layers in (fine.means, fine.scales))
    # Where the overview has no model, only a layer's mean is known.
    fields = np.zeros((3 if effort.calibrates else 1, *values.shape), np.float32)
    fields[0], fields[1:], model = np.nan_to_num((values - means) / scales), np.isnan(values), fine
    if coarse is not None:
        system = StackKriging(blocks, coarse, DEFAULT_TOLERANCE, effort.budget)
        fields[0] = (system.prediction - means) / scales
        if effort.calibrates:
            errors = ErrorModel(system)
            fields[1] = (errors.std_errors / scales) ** 2
            fields[2] = fields[1] * errors.share_broader_than(region_side / stride)
        overlaps = coarse.overlaps
        if overlaps is not None and fine.overlaps is not None:
            overlaps = np.maximum(overlaps, fine.overlaps)
        model = dataclasses.replace(fine, spectrum=_spliced(fine, coarse, steps), overlaps=overlaps)
    for axis, wrap in enumerate(wraps, 2):
        border = [(int(k == axis),) * 2 for k in range(fields.ndim)]
        fields = np.pad(fields, border, "wrap") if wrap else np.pad(fields, border, "edge")
    rings = max(len(model.spectrum.covariances), 1)
    torus = Torus([_TORUS_SIDES[ndim]] * ndim, [True] * ndim, rings)
    details = pyramid.implied_models(model.spectrum, torus, steps + 1)[:steps]
    return Overview(model, stride, fields, details)

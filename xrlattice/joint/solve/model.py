"""The fitted model of the layers of one period, as plain arrays."""

from __future__ import annotations

import dataclasses

import numpy as np

from xrlattice.core.types import Array
from xrlattice.joint.solve.cross_spectrum import CrossSpectrum
from xrlattice.scoring.calibration import Calibration

# With few hidden cells, the variance goes as the geometric mean of the two roughnesses.
UNCALIBRATED = Calibration.prior(0.25, 0.25, 0.0, 0.0, 0.0)

# Rounding leaves the mean of a learnt layer a variance far below this.
_ROUNDING = 1e-12


@dataclasses.dataclass(frozen=True)
class PeriodModel:
    """The fitted model of one period's layers.

    Its `layers` are numbers in the stack, and `owned` is a mask of those that it fills. The
    `spectrum` is that of the data less its `means`, over its `scales`. A layer's mean is free
    wherever it has an observed cell. Elsewhere it is uncertain by the `mean_covariance`, in scales.
    `overlaps` has the number of pixels that each pair of layers shared. Formats 2 and 3 lack it.
    """

    layers: Array
    owned: Array
    means: Array
    scales: Array
    mean_covariance: Array
    spectrum: CrossSpectrum
    calibration: Calibration = UNCALIBRATED
    overlaps: Array | None = None

    @property
    def is_outdated(self) -> bool:
        """Whether it was saved in format 2, whose calibration was for other features."""
        return len(self.calibration.coefficients) != len(UNCALIBRATED.coefficients)

    @property
    def dated(self) -> Array:
        """A mask of the layers that a fit of format 2 or 3 placed by date, for want of cells."""
        return np.asarray(np.diag(self.mean_covariance) > _ROUNDING)

    def drift(self, times: Array) -> Array | None:
        """Return the velocity of a pattern that moves a cell or more from one date to the next.

        `times` are those of all the stack's layers, and NaN for those without one.
        """
        layer_times = times[self.layers]
        shifts, layer_times = (
            self.spectrum.shifts[~np.isnan(layer_times)],
            layer_times[~np.isnan(layer_times)],
        )
        if len(steps := np.diff(np.unique(layer_times))) < 2:
            return None
        layer_times = layer_times - layer_times.mean()
        velocity = -layer_times @ shifts / (layer_times @ layer_times)
        return np.asarray(velocity) if np.abs(velocity).max() * np.median(steps) >= 1 else None

    def of_members(self, members: Array) -> PeriodModel:
        """Return the model of some of its layers, given as places among its own `layers`."""
        return PeriodModel(
            self.layers[members],
            self.owned[members],
            self.means[members],
            self.scales[members],
            self.mean_covariance[np.ix_(members, members)],
            self.spectrum.of_layers(members),
            self.calibration,
            None if self.overlaps is None else self.overlaps[np.ix_(members, members)],
        )

    def renumbered(self, numbers: Array) -> PeriodModel:
        """Return the model for another stack, in which each layer has its entry of `numbers`.

        A layer whose number is −1 is not in that stack, and is dropped.
        """
        kept = self.of_members(np.flatnonzero(numbers[self.layers] >= 0))
        return dataclasses.replace(kept, layers=numbers[kept.layers])

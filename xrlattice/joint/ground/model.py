"""What is learnt of the ground of bands that are seen together."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from xrlattice.core.types import Array
from xrlattice.joint.ground.completion import LEAST_SHARE
from xrlattice.joint.ground.dates import Dates
from xrlattice.joint.ground.scale_model import ScaleModel
from xrlattice.joint.ground.scales import Scales
from xrlattice.joint.ground.steps import StepModel
from xrlattice.joint.ground.terms import Terms

# A new date is compared with so many before it, to tell what is ordinary on it.
_CONTEXT_DATES = 12


@dataclasses.dataclass(frozen=True)
class GroundModel:
    """The model of some `variables` of a stack, learnt on these `dates`.

    It describes the values less their `centres`, over their `deviations`. The columns of the
    `rotation` mix those into bands that change independently. `details` has the models of the
    finest scales. Those of broader ones, and of the scene's mean, are learnt when they are needed.
    """

    variables: Array
    dates: Dates
    centres: Array
    deviations: Array
    steps: StepModel
    rotation: Array | None = None
    details: Sequence[ScaleModel] = ()
    new_dates: int = 0
    """So many of the last dates are still to be learnt by the models of the details."""

    @classmethod
    def begin(
        cls, variables: Array, values: Array, times: Array, cycles: Sequence[float]
    ) -> GroundModel:
        """Learn all that comes before the scales from (date, band, *lattice) values."""
        shares = date_shares(~np.isnan(values))
        values, times, shares = (of_dates[shares > 0] for of_dates in (values, times, shares))
        dates = Dates(times, shares, Terms.of(times[shares >= LEAST_SHARE * shares.max()], cycles))
        bands = [band[~np.isnan(band)] for band in values.swapaxes(0, 1)]
        centres = np.array([band.mean(dtype=float) for band in bands])
        deviations = np.array([band.std(dtype=float) if np.ptp(band) else 0 for band in bands])
        model = cls(variables, dates, centres, deviations, StepModel(*[np.zeros(0)] * 4))
        steps = StepModel.learn(model.standardised(values), dates.lags, shares)
        return dataclasses.replace(model, steps=steps)

    def continued(self, values: Array, times: Array) -> GroundModel:
        """Return the model with those dates of the values that come after its own."""
        shares = date_shares(~np.isnan(values))
        values, times, shares = (of_dates[shares > 0] for of_dates in (values, times, shares))
        if not (new := times > self.dates.times[-1]).any():
            return self
        own, latest = self.dates, slice(-new.sum() - _CONTEXT_DATES, None)
        dates = Dates(
            np.append(own.times, times[new]), np.append(own.shares, shares[new]), own.terms
        )
        lags = Dates(times, shares, own.terms).lags[latest]
        steps = StepModel.learn(self.standardised(values[latest]), lags, shares[latest], self.steps)
        known = own.places(times[latest])
        return dataclasses.replace(
            self,
            dates=dates,
            steps=self.steps.continued(steps, known, new[latest]),
            details=[model.on_dates(own, dates) for model in self.details],
            new_dates=int(new.sum()),
        )

    def standardised(self, values: Array) -> Array:
        shape = (-1, *[1] * (values.ndim - 2))
        deviations = np.where(self.deviations > 0, self.deviations, 1).reshape(shape)
        return np.asarray((values - self.centres.reshape(shape)) / deviations, np.float32)


def date_shares(cells: Array) -> Array:
    """Return the share of the ground that all bands show, from (date, band, *lattice) weights."""
    flat = cells.reshape(*cells.shape[:2], -1)
    ground = np.maximum(flat.max(axis=0).sum(axis=1, dtype=float), 1e-30)
    return np.asarray((flat.sum(axis=2, dtype=float) / ground).min(axis=1))


def rotation_of(complete: Array, shares: Array, scales: Scales) -> Array:
    """Return the principal axes of the bands' changes between dates, each date counting alike."""
    bands = complete.shape[1]
    total = 1e-9 * np.eye(bands)
    for date in range(1, len(complete) if bands > 1 else 0):
        change = complete[date] - complete[date - 1]
        change -= change.mean(scales.axes, keepdims=True)
        change = (change * shares[date] * shares[date - 1]).reshape(bands, -1)
        products = change @ change.T
        total += products / max(np.trace(products), 1e-20)
    return np.asarray(np.linalg.eigh(total)[1])

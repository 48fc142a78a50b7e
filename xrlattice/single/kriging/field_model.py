"""What kriging is told about a field: its spectrum, and which of its mean is known."""

from __future__ import annotations

from typing import NamedTuple

from xrlattice.core.types import Array
from xrlattice.models.families.density import Spectrum
from xrlattice.models.observations.mean import MeanModel


class KnownMean(NamedTuple):
    """The coefficients of the mean, from a fit, and the covariance of their errors."""

    coefficients: Array
    covariance: Array


class FieldModel(NamedTuple):
    """The spectrum and the mean of a field, as kriging needs them.

    Kriging estimates the regressors' coefficients unless they are `known`. It also estimates a
    constant, on top of any known one, if `free_constant` is true.
    """

    spectrum: Spectrum
    mean: MeanModel
    known: KnownMean | None
    free_constant: bool

    @classmethod
    def of(
        cls,
        spectrum: Spectrum,
        mean: MeanModel,
        known: KnownMean | None = None,
        *,
        borrowed: bool = False,
    ) -> FieldModel:
        """Build a model, and decide whether kriging must estimate its constant.

        A `borrowed` mean was fitted elsewhere, so its constant does not hold here.
        """
        undefined = mean.contrasts or spectrum.intrinsic
        return cls(spectrum, mean, known, undefined or (borrowed if known else mean.constant))

"""Statistical lattice models for xarray rasters. Importing it registers ``DataArray.lattice``."""

from xrlattice import accessor as _accessor  # noqa: F401
from xrlattice.api.fill import interpolate, krige, simulate
from xrlattice.api.fit import fit
from xrlattice.api.fit_result import Fit
from xrlattice.api.model import Model
from xrlattice.api.residuals import outliers, residuals
from xrlattice.families.rational import CAR, DC, RSD, Noise, PowerRSD

__version__ = "0.1.0"

__all__ = [
    "CAR",
    "DC",
    "RSD",
    "Fit",
    "Model",
    "Noise",
    "PowerRSD",
    "fit",
    "interpolate",
    "krige",
    "outliers",
    "residuals",
    "simulate",
]

"""Statistical lattice models for xarray rasters. Importing it registers ``DataArray.lattice``."""

from xrlattice import accessor as _accessor  # noqa: F401
from xrlattice.api.aggregate import aggregate
from xrlattice.api.diagnose import Diagnostics, diagnose
from xrlattice.api.fill import interpolate, krige, simulate
from xrlattice.api.fit import fit
from xrlattice.api.fit_result import Fit
from xrlattice.api.inverse import determinism, inverse_correlation
from xrlattice.api.model import Model
from xrlattice.api.plot import plot_correlation, plot_inverse_correlation, plot_spectrum
from xrlattice.api.residuals import outliers, residuals
from xrlattice.api.selection import Selection, likelihood_ratio_test, select
from xrlattice.api.spectra import correlation, periodogram, spectrum
from xrlattice.families.rational import CAR, DC, RSD, Noise, PowerRSD

__version__ = "0.1.0"

__all__ = [
    "CAR",
    "DC",
    "RSD",
    "Diagnostics",
    "Fit",
    "Model",
    "Noise",
    "PowerRSD",
    "Selection",
    "aggregate",
    "correlation",
    "determinism",
    "diagnose",
    "fit",
    "interpolate",
    "inverse_correlation",
    "krige",
    "likelihood_ratio_test",
    "outliers",
    "periodogram",
    "plot_correlation",
    "plot_inverse_correlation",
    "plot_spectrum",
    "residuals",
    "select",
    "simulate",
    "spectrum",
]

"""Statistical lattice models for xarray rasters. Importing it registers ``.lattice``."""

from xrlattice import accessor as _accessor  # noqa: F401
from xrlattice.api.aggregate import aggregate
from xrlattice.api.anomalies import anomalies
from xrlattice.api.areal import fit_regions
from xrlattice.api.autologistic import Autologistic, fit_autologistic
from xrlattice.api.diagnose import Diagnostics, diagnose
from xrlattice.api.downscale import downscale
from xrlattice.api.fill import interpolate, krige, simulate
from xrlattice.api.fit import fit
from xrlattice.api.inverse_correlation import determinism, inverse_correlation
from xrlattice.api.plot import plot_correlation, plot_inverse_correlation, plot_spectrum
from xrlattice.api.residuals import outliers, residuals
from xrlattice.api.select import Selection, likelihood_ratio_test, select
from xrlattice.api.spectra import correlation, periodogram, spectrum
from xrlattice.api.time_trend import time_trend
from xrlattice.api.validate import validate
from xrlattice.api.varma import varma_orders
from xrlattice.labelled.results.fit import Fit
from xrlattice.labelled.results.joint_fit import JointFit
from xrlattice.labelled.results.model import Model
from xrlattice.labelled.results.validation import Validation
from xrlattice.models.families.arma import ARMA
from xrlattice.models.families.genssar import GENSSAR
from xrlattice.models.families.intrinsic import Intrinsic
from xrlattice.models.families.rational import CAR, DC, RSD, SAR, Noise, PowerRSD
from xrlattice.models.families.separable import Separable

__version__ = "0.1.0"

__all__ = [
    "ARMA",
    "CAR",
    "DC",
    "GENSSAR",
    "RSD",
    "SAR",
    "Autologistic",
    "Diagnostics",
    "Fit",
    "Intrinsic",
    "JointFit",
    "Model",
    "Noise",
    "PowerRSD",
    "Selection",
    "Separable",
    "Validation",
    "aggregate",
    "anomalies",
    "correlation",
    "determinism",
    "diagnose",
    "downscale",
    "fit",
    "fit_autologistic",
    "fit_regions",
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
    "time_trend",
    "validate",
    "varma_orders",
]

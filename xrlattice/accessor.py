"""The `.lattice` accessor, which forwards to the functions of the package."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import xarray as xr

from xrlattice.api.aggregate import aggregate
from xrlattice.api.anomalies import anomalies
from xrlattice.api.areal import fit_regions
from xrlattice.api.autologistic import fit_autologistic
from xrlattice.api.diagnose import diagnose
from xrlattice.api.downscale import downscale
from xrlattice.api.fill import interpolate, krige, simulate
from xrlattice.api.fit import fit
from xrlattice.api.inverse_correlation import determinism, inverse_correlation
from xrlattice.api.plot import plot_correlation, plot_inverse_correlation, plot_spectrum
from xrlattice.api.residuals import outliers, residuals
from xrlattice.api.select import select
from xrlattice.api.spectra import correlation, periodogram, spectrum
from xrlattice.api.time_trend import time_trend
from xrlattice.api.validate import validate
from xrlattice.api.varma import varma_orders

P = ParamSpec("P")
R = TypeVar("R")


def _method(
    function: Callable[Concatenate[Any, P], R],
) -> Callable[Concatenate[Any, P], R]:
    def method(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> R:
        return function(self._data, *args, **kwargs)

    functools.update_wrapper(method, function, assigned=("__name__",))
    # The accessor supplies the first parameter, so its entry goes.
    method.__doc__ = re.sub(r"\ndata : .*(\n {4}.*)*", "", inspect.getdoc(function) or "")
    return method


@xr.register_dataarray_accessor("lattice")
class LatticeAccessor:
    """This accessor gives a raster the functions of the package as methods.

    ``da.lattice.fit()`` is ``xrlattice.fit(da)``, and so on.
    """

    def __init__(self, data: xr.DataArray) -> None:
        self._data = data

    fit = _method(fit)
    interpolate = _method(interpolate)
    krige = _method(krige)
    simulate = _method(simulate)
    validate = _method(validate)
    residuals = _method(residuals)
    outliers = _method(outliers)
    periodogram = _method(periodogram)
    spectrum = _method(spectrum)
    correlation = _method(correlation)
    inverse_correlation = _method(inverse_correlation)
    determinism = _method(determinism)
    varma_orders = _method(varma_orders)
    select = _method(select)
    diagnose = _method(diagnose)
    plot_spectrum = _method(plot_spectrum)
    plot_correlation = _method(plot_correlation)
    plot_inverse_correlation = _method(plot_inverse_correlation)
    aggregate = _method(aggregate)
    downscale = _method(downscale)
    anomalies = _method(anomalies)
    time_trend = _method(time_trend)
    fit_regions = _method(fit_regions)
    fit_autologistic = _method(fit_autologistic)


@xr.register_dataset_accessor("lattice")
class DatasetAccessor:
    """This accessor fills each raster of a Dataset.

    ``ds.lattice.krige()`` is ``xrlattice.krige(ds)``.
    """

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

    interpolate = _method(interpolate)
    krige = _method(krige)
    aggregate = _method(aggregate)
    validate = _method(validate)

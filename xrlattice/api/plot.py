"""Pictures of a raster beside its model."""

from __future__ import annotations

import math
from typing import Any

import xarray as xr

from xrlattice.api import spectra
from xrlattice.api.inverse_correlation import inverse_correlation
from xrlattice.labelled.inputs.options import DEFAULT_TREND, Sizes
from xrlattice.labelled.plots import canvas, labelled, pictures
from xrlattice.labelled.raster.read import read_raster
from xrlattice.labelled.results.fit import Fit
from xrlattice.labelled.results.model import Model
from xrlattice.pipeline.fill.models import ModelLike, resolve


def _model_of(data: xr.DataArray, model: ModelLike, options: dict[str, Any]) -> Model:
    """Return the single model that `model=` means, on the names of the data's lattice dims."""
    raster = read_raster(data, options.get("dims"), options.get("boundary"))
    covariates, progress = options.get("covariates"), options.get("progress")
    source = resolve(
        raster, model, options.get("trend", DEFAULT_TREND), covariates, progress
    ).source
    assert source is not None
    if isinstance(source, Fit) and source.transform:
        raise ValueError(
            f"The Fit is of the {source.transform} of the data, and this picture is of the data "
            "itself. Transform the data, and pass fit.model."
        )
    single = source.model if isinstance(source, Fit) else source
    return Model._of(single.family, raster.grid.names, single._values)


def plot_spectrum(
    data: xr.DataArray,
    model: ModelLike = None,
    *,
    radial: bool = False,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Draw the log spectrum beside a model's.

    Parameters
    ----------
    data : DataArray
    model : None, Family, Model or Fit
        As for `interpolate`.
    radial : bool
        Draw the means over rings of frequency, as two lines on one panel.
    ax : matplotlib Axes, or one per panel, optional
    **options
        Passed to `spectrum`.

    Returns
    -------
    Axes, or an array of them

    Examples
    --------
    >>> import xrlattice as xl
    >>> field = xl.Model(xl.CAR(1), alpha={(1, 0): 0.4}).simulate((32, 32), seed=0)
    >>> [ax.get_title() for ax in field.lattice.plot_spectrum(xl.CAR(1))]
    ['Spectrum: data', 'Spectrum: model']
    """
    canvas.require_matplotlib()
    estimate = spectra.spectrum(data, **options)
    labelled.own_dims(estimate, "freq_")
    fitted = _model_of(data, model, options)
    dims = [f"freq_{dim}" for dim in fitted.dims]
    estimate = estimate.transpose(*dims)
    volume = math.prod(1 / (estimate[dim].size * estimate[dim].attrs["spacing"]) for dim in dims)
    both = {
        "data": estimate,
        "model": estimate.copy(data=fitted.spectrum(estimate.shape).values * volume),
    }
    shown = {
        k: spectra.radial_mean(v, dims) if radial else labelled.plane_of(v, "freq_")
        for k, v in both.items()
    }
    return pictures.spectra(
        ax,
        labelled.scales(shown["data"]),
        {k: v.values for k, v in shown.items()},
        labelled.caption(estimate),
    )


def plot_correlation(
    data: xr.DataArray,
    model: ModelLike = None,
    *,
    max_lag: Sizes = 16,
    ax: Any = None,
    **options: Any,
) -> Any:
    """Draw the sample correlations along each dim against a model's.

    Parameters
    ----------
    data : DataArray
    model : None, Family, Model or Fit
        As for `interpolate`.
    max_lag : int, or one per dim
    ax : matplotlib Axes, optional
    **options
        Passed to `correlation`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import xrlattice as xl
    >>> field = xl.Model(xl.CAR(1), alpha={(1, 0): 0.4}).simulate((32, 32), seed=0)
    >>> field.lattice.plot_correlation(xl.CAR(1)).get_xlabel()
    'lag [cells]'
    """
    canvas.require_matplotlib()
    lags, points = labelled.along_axes(spectra.correlation(data, max_lag, **options))
    fitted = _model_of(data, model, options)
    return pictures.profiles(
        ax, lags, points, labelled.along_axes(fitted.correlation(max_lag))[1], "Correlation"
    )


def plot_inverse_correlation(
    data: xr.DataArray, max_lag: Sizes = 4, *, ax: Any = None, **options: Any
) -> Any:
    """Draw the inverse correlations over lags, with a dot on each significant one.

    Parameters
    ----------
    data : DataArray
    max_lag : int, or one per dim
    ax : matplotlib Axes, optional
    **options
        Passed to `inverse_correlation`.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import xrlattice as xl
    >>> field = xl.Model(xl.CAR(1), alpha={(1, 0): 0.4}).simulate((32, 32), seed=0)
    >>> field.lattice.plot_inverse_correlation().get_xlabel()
    'lag along x [cells]'
    """
    canvas.require_matplotlib()
    result = inverse_correlation(data, max_lag, **options)
    return labelled.lag_map(ax, result["estimate"], result["std_error"], "Inverse correlation")

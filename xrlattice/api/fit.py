"""`fit`: estimate a model of a raster."""

from __future__ import annotations

import dataclasses
from typing import overload

import xarray as xr

from xrlattice.labelled.inputs import options
from xrlattice.labelled.inputs.joint import Joint, is_joint, read_joint, refuse
from xrlattice.labelled.inputs.noise import (
    Noise,
    with_noise,
    without_noisiest,
    without_unknown_cells,
)
from xrlattice.labelled.inputs.options import Covariates, Sizes
from xrlattice.labelled.inputs.screen import ScreenOption, read_screen, with_wider_gaps
from xrlattice.labelled.inputs.transform import Bounds
from xrlattice.labelled.raster.dims import Dims
from xrlattice.labelled.raster.grid import Boundary
from xrlattice.labelled.raster.read import read_raster
from xrlattice.labelled.results.fit import Fit
from xrlattice.labelled.results.joint_fit import JointFit
from xrlattice.models.families.family import Family
from xrlattice.pipeline.fit.choose_transform import transform_for
from xrlattice.pipeline.fit.fit import fit_slices, fit_tiles
from xrlattice.pipeline.fit.joint_fit import fit_jointly
from xrlattice.pipeline.fit.stack import RasterStack
from xrlattice.single.estimators.lattice import METHODS, Estimator
from xrlattice.single.fitting.shortlist import default_families, general_family
from xrlattice.single.spectra.estimate import Smoothing
from xrlattice.single.spectra.periodogram import Taper


@overload
def fit(  # type: ignore[overload-overlap]
    data: xr.DataArray,
    family: Family | None = ...,
    *,
    method: str = ...,
    tiles: Sizes | None = ...,
    overlap: Sizes = ...,
    window: str = ...,
    width: Sizes | None = ...,
    taper: Taper = ...,
    bounds: Bounds = ...,
    transform: str | None = ...,
    noise: Noise = ...,
    joint: None = ...,
    screen: ScreenOption = ...,
    dims: Dims = ...,
    trend: str | None = ...,
    covariates: Covariates = ...,
    boundary: Boundary = ...,
    progress: bool | None = ...,
) -> Fit: ...


@overload
def fit(
    data: xr.DataArray,
    *,
    joint: Joint,
    noise: Noise = ...,
    screen: ScreenOption = ...,
    bounds: Bounds = ...,
    transform: str | None = ...,
    dims: Dims = ...,
    covariates: Covariates = ...,
    boundary: Boundary = ...,
    progress: bool | None = ...,
) -> JointFit: ...


def fit(
    data: xr.DataArray,
    family: Family | None = None,
    *,
    method: str = "ml",
    tiles: Sizes | None = None,
    overlap: Sizes = 0,
    window: str = "daniell",
    width: Sizes | None = None,
    taper: Taper = None,
    bounds: Bounds = None,
    transform: str | None = None,
    noise: Noise = None,
    joint: Joint = None,
    screen: ScreenOption = None,
    dims: Dims = None,
    trend: str | None = "constant",
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> Fit | JointFit:
    """Fit a lattice model to a raster, gaps and edges included.

    Parameters
    ----------
    data : DataArray
        Missing cells are non-finite or hold the declared nodata value.
    family : Family, optional
        Such as ``xl.RSD(2, 2)``. By default the best of a short list, by BIC.
    method : {"ml", "pseudo", "spectral"}
        Maximum likelihood; or, for a `CAR`, pseudo-likelihood or the estimated inverse
        correlations. The deviance is the likelihood's at the estimate, whatever the method.
    tiles : int, or a sequence or mapping with one per dim, optional
        Fit each tile of this many cells by itself. The fields of the result are then maps, lazy
        for lazy data. The default family is ``PowerRSD(2, 2)``, or ``PowerRSD(1, 1)`` in 3-D.
    overlap : int, or one per dim
        Each tile's fit also sees this many cells beyond it on every side.
    window, width, taper
        As for `spectrum`, with ``method="spectral"``.
    bounds, transform
        As for `interpolate`. The model is one of the transformed values, while the deviance is that
        of the data in its own units, so that those of different transforms compare.
    noise : float or DataArray, optional
        As for `interpolate`. The model is that of the field without this noise, and the fit does
        not remember it, so give a fill the same option. It needs ``method="ml"``.
    joint : str, sequence of str or True, optional
        Stack dims whose slices are modelled together, by their coherence at each scale. True takes
        them all. It takes no `family`, `method`, `tiles` or `trend`.
    screen : None, False or float
        As for `interpolate`. The fit leaves the distrusted cells out. It does not remember them, so
        give a fill the same option.
    dims : str or sequence of str, optional
        The 1 to 3 lattice dims, by default the raster's (y, x). Each slice along the other dims
        is fitted by itself.
    trend : {"constant", "linear", "quadratic", None}
        The polynomial part of the mean, centred on the middle of the raster. None is zero.
    covariates : Dataset or mapping of rasters, optional
        Other rasters on the data's grid that help to explain it, such as elevation. They are
        regressors of the mean. With `joint` they are further layers instead, and so may have gaps,
        and dates of their own. They may then also lie on a coarser grid, in any CRS. Such a sensor
        is learnt in each fill, and is no part of the fit.
    boundary : {"plane", "torus", "dirichlet", "neumann"} or mapping of dims to those, optional
        By default the plane, with a longitude that spans 360° wrapped. The last two, zero outside
        and reflection, are for fitting a `CAR`, which then predicts as it would on the plane.
    progress : bool, optional
        Show a progress bar. By default long work shows one on a terminal or in a notebook.

    Returns
    -------
    Fit, or with `joint` a JointFit
        A slice of a stack, or a tile, that cannot be fitted gets a status. A single raster
        raises an error instead.

    Examples
    --------
    >>> import xrlattice as xl
    >>> field = xl.Model(xl.CAR(1), alpha={(1, 0): 0.3, (0, 1): 0.15}).simulate((80, 80), seed=1)
    >>> field.lattice.fit().family
    CAR(1)
    """
    options.one_of("method", method, METHODS)
    rims = read_screen(screen)
    if noise is not None:
        given = read_joint(data, joint, dims, boundary).raster if is_joint(joint) else None
        given = given or read_raster(data, dims, boundary)
        options.require_stationary_boundary(given.grid)
        options.one_of("With noise=, method", method, ["ml"])
        data = without_unknown_cells(given, noise)
    if is_joint(joint):
        refuse(
            family=family is not None, method=method != "ml", tiles=tiles is not None,
            overlap=overlap != 0, window=window != "daniell", width=width is not None,
            taper=taper is not None, trend=trend != "constant",
        )  # fmt: skip
        layers = read_joint(data, joint, dims, boundary).with_covariates(covariates)
        scale = transform_for(layers.raster, bounds, transform, stay_lazy=False)
        trusted = without_noisiest(
            with_wider_gaps(with_noise(layers.raster.transformed(scale), noise), rims), 1
        )
        screens = rims is None and layers.over_time
        return fit_jointly(dataclasses.replace(layers, raster=trusted), screens, progress)
    raster = read_raster(data, dims, boundary)
    scale = transform_for(raster, bounds, transform, stay_lazy=tiles is not None)
    raster = with_wider_gaps(with_noise(raster.transformed(scale), noise), rims)
    stack = RasterStack.of(raster, trend, covariates)
    smoothing = options.smoothing(stack.raster.grid, window, width, taper)
    if method != "spectral" and smoothing != Smoothing():
        raise ValueError(
            f"window=, width= and taper= apply to method='spectral', not to {method!r}. Leave them "
            "out."
        )
    if method == "spectral":
        options.require_stationary_boundary(stack.raster.grid)
    if tiles is not None:
        general = general_family(stack.spec, method)
        estimator = Estimator(
            general if family is None else options.require_family(family), method, smoothing
        )
        return fit_tiles(stack, estimator, tiles, overlap, progress)
    if overlap != 0:
        raise ValueError(f"overlap={overlap!r} applies to tiles. Pass tiles= too, or leave it out.")
    if family is None:
        shortlist = default_families(stack.spec, method)
        return fit_slices(stack, [Estimator(f, method, smoothing) for f in shortlist], progress)
    return fit_slices(
        stack, [Estimator(options.require_family(family), method, smoothing)], progress
    )

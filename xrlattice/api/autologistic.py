"""`fit_autologistic`: the Ising model for a binary raster."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.geometry import wraps_of
from xrlattice.core.resources import require_memory
from xrlattice.core.types import Array, Index
from xrlattice.labelled.inputs import draw_grid, options
from xrlattice.labelled.inputs.options import Covariates, Seed, Sizes
from xrlattice.labelled.raster import label
from xrlattice.labelled.raster.decode import Meaning
from xrlattice.labelled.raster.dims import Dims
from xrlattice.labelled.raster.grid import Boundary
from xrlattice.labelled.raster.read import read_raster
from xrlattice.labelled.results import saved
from xrlattice.models.families import lags
from xrlattice.models.families.lags import Groups, OrderLike
from xrlattice.models.families.rational import CAR
from xrlattice.models.observations.requirements import (
    observed_columns,
    require_cells,
    require_reach,
    require_variation,
)
from xrlattice.pipeline.fit.slices import per_slice
from xrlattice.pipeline.fit.stack import RasterStack
from xrlattice.single.estimators import autologistic


class Autologistic:
    """An `Autologistic` is a fitted Ising model.

    With spins s = 2x − 1, P(s) ∝ exp(Σ h s + Σ J_u s(t) s(t + u)).

    Attributes
    ----------
    params : DataArray
        Over the dim `parameter`: `coupling_<lag>` for each J, then `field` for the constant part
        of h, and its trend and covariates.
    std_errors : DataArray
        The standard errors of `params`.
    probability : DataArray
        On the data's grid, the probability that a cell is 1 given its observed neighbours.

    Examples
    --------
    >>> import xrlattice as xl
    >>> mask = xl.Model(xl.CAR(1), alpha={(1, 0): 0.3}).simulate((40, 40), seed=0) > 0
    >>> mask.lattice.fit_autologistic().simulate((5, 6), n=2, seed=0).shape
    (2, 5, 6)
    """

    def __init__(
        self,
        stack: RasterStack,
        groups: Groups,
        params: Array,
        errors: Array,
        probability: Array,
        fields: Array,
    ) -> None:
        raster = stack.raster
        self._stack, self._groups, self._fields, self._params = stack, groups, fields, params
        names = [
            *lags.coefficient_names("coupling", groups),
            *("field" if n == "mean" else n for n in stack.spec.mean.names),
        ]
        variables = {
            "params": (("parameter",), params, label.described("parameter estimates")),
            "std_errors": (("parameter",), errors, label.described("standard errors")),
        }
        table = label.on_stack(raster, variables, {"parameter": saved.name_coord(names)})
        self.params, self.std_errors = table["params"], table["std_errors"]
        stored: Any = (..., *raster.grid.flips)
        about = label.described("probability of 1, given the neighbours", "1")
        self.probability = label.on_grid(
            raster, probability[stored].astype(raster.dtype), "probability", about
        )

    def __repr__(self) -> str:
        table = xr.Dataset({"estimate": self.params, "std error": self.std_errors}).reset_coords(
            drop=True
        )
        return f"<xrlattice.Autologistic>\n{table.to_dataframe()}"

    def simulate(
        self,
        grid: Sizes | xr.DataArray | None = None,
        n: int | None = None,
        seed: Seed = None,
        boundary: Boundary = None,
        *,
        sweeps: int = 300,
    ) -> xr.DataArray:
        """Draw binary fields by Gibbs sampling, each from its own chain.

        Parameters
        ----------
        grid : shape or DataArray, optional
            By default the data's grid, which a model with a trend or covariates must keep.
        n : int, optional
            The number of draws, along a new dim `draw`.
        seed : int, SeedSequence or Generator, optional
        boundary : {"plane", "torus"} or mapping, optional
            By default that of the fit. On the plane a cell at the edge has fewer neighbours.
        sweeps : int
            Passes over the grid. Couplings near or above the critical 0.44 need many more.

        Examples
        --------
        >>> import xrlattice as xl
        >>> mask = xl.Model(xl.CAR(1), alpha={(1, 0): 0.3}).simulate((20, 20), seed=0) > 0
        >>> mask.lattice.fit_autologistic().simulate(seed=0, sweeps=20).shape
        (20, 20)
        """
        fitted, mean = self._stack.raster, self._stack.spec.mean
        if fitted.n_slices > 1:
            raise ValueError(
                f"This fit is a stack along {fitted.stack_dims}. Fit one slice to draw from it."
            )
        if grid is not None and mean.regressor_names:
            raise ValueError(
                f"The model has the terms {mean.regressor_names}, so it draws on its own grid "
                "only. Leave grid out."
            )
        if boundary is None:
            boundary = {axis.dim: axis.boundary for axis in fitted.grid.axes if not axis.cyclic}
        raster = draw_grid.blank_raster(
            fitted.source if grid is None else grid,
            fitted.grid.names,
            fitted.grid.dims if grid is None else None,
            boundary,
        )
        count = draw_grid.count_of(n, raster, workspace=0, each=30)
        options.whole_number("sweeps", sweeps, most=options.MAX_DRAWS)
        require_reach(
            CAR([lag for group in self._groups for lag in group]),
            raster.grid.shape,
            options.spec_of(raster, None, []),
        )
        field = (
            self._fields.reshape(fitted.grid.shape)
            if grid is None
            else np.full(raster.grid.shape, self._fields.flat[0])
        )
        wraps = wraps_of(raster.grid.boundary)
        random = np.random.default_rng(options.seed_sequence(seed))
        couplings = self._params.ravel()[: len(self._groups)]
        fields = autologistic.gibbs(
            np.nan_to_num(field), couplings, self._groups, wraps, count, sweeps, random
        )
        return draw_grid.labelled(raster, fields, n, "simulated mask")


def fit_autologistic(
    data: xr.DataArray,
    order: OrderLike = 1,
    *,
    symmetry: str | None = None,
    dims: Dims = None,
    trend: str | None = "constant",
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> Autologistic:
    """Fit the Ising model to a binary raster, such as a cloud mask, by pseudo-likelihood.

    Parameters
    ----------
    data : DataArray
        Booleans, or 0 and 1 with any gaps. It is loaded whole.
    order : int or list of lags
        The neighbours, as for `CAR`.
    symmetry : {None, "reflection", "complete"}
        As for `CAR`.
    dims, trend, covariates, boundary, progress
        As for `fit`. The trend and covariates enter the field h.

    Returns
    -------
    Autologistic

    Examples
    --------
    >>> import xrlattice as xl
    >>> mask = xl.Model(xl.CAR(1), alpha={(1, 0): 0.3}).simulate((90, 90), seed=0) > 0
    >>> abs(mask.lattice.fit_autologistic().params.values).round(1)
    array([0.2, 0. , 0. ])
    """
    stack = RasterStack.of(read_raster(data, dims, boundary, Meaning.labels), trend, covariates)
    raster, mean = stack.raster, stack.spec.mean
    options.require_stationary_boundary(raster.grid)
    neighbours = CAR(order, symmetry=symmetry)
    groups = neighbours._layouts(len(raster.grid.dims))[0].groups
    if not groups:
        raise ValueError("order=0 leaves no neighbours. Pass 1 or more.")
    require_reach(neighbours, raster.grid.shape, stack.spec)
    size = 16 * raster.source.size + 60 * (len(groups) + len(mean.names)) * raster.n_cells
    require_memory(
        size, f"An autologistic fit of {raster.source.size:,} cells", "Fit a window of the raster."
    )
    wraps = wraps_of(raster.grid.boundary)

    def compute(index: Index) -> list[Any]:
        part = stack.whole(index)
        values, observed = part.values[0], ~np.isnan(part.values[0])
        if (invalid := values[observed & (values != 0) & (values != 1)]).size:
            raise ValueError(
                f"The raster holds the value {invalid[0]:g}, and it must be binary. Compare it "
                "first, as in da > 0."
            )
        require_cells(int(observed.sum()))
        require_variation(observed_columns(part.values, part.regressors, mean), mean)
        spins = np.where(observed, 2 * values - 1, 0)
        regressors = [*[np.ones(())] * mean.constant, *part.regressors]
        params, errors = autologistic.fit(spins, regressors, groups, wraps)
        field = sum(
            (c * r for c, r in zip(params[len(groups) :], regressors, strict=True)),
            np.zeros(spins.shape),
        )
        return [
            params,
            errors,
            autologistic.probability(spins, field, params[: len(groups)], groups, wraps),
            field,
        ]

    return Autologistic(stack, groups, *per_slice(raster, compute, progress, "fit_autologistic"))

"""`fit`: estimate a model of a raster."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from xrlattice.api import options
from xrlattice.api.fit_result import Fit
from xrlattice.api.fit_table import FitInfo, build_table, columns_of
from xrlattice.api.options import Covariates
from xrlattice.api.problems import Study
from xrlattice.families.base import Family
from xrlattice.numerics.choose import best_family, default_families
from xrlattice.numerics.estimate import Estimate, Problem, require_room
from xrlattice.numerics.status import DataError
from xrlattice.numerics.threads import one_blas_thread, thread_map
from xrlattice.parallel.progress import progress_bar
from xrlattice.raster.dims import Dims
from xrlattice.raster.grid import Boundary
from xrlattice.raster.read import Index, read_raster

_MAX_SLICES_TO_CHOOSE = 32


def fit(
    data: xr.DataArray,
    family: Family | None = None,
    *,
    method: str = "ml",
    dims: Dims = None,
    trend: str | None = "constant",
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a lattice model to a raster, gaps and edges included.

    Parameters
    ----------
    data : DataArray
        Missing cells are non-finite or hold the declared nodata value.
    family : Family, optional
        Such as ``xl.RSD(2, 2)``. By default the best of a short list, by BIC.
    method : {"ml"}
        Maximum likelihood.
    dims : str or sequence of str, optional
        The 1 to 3 lattice dims, by default the raster's (y, x). Each slice along the other dims
        is fitted by itself.
    trend : {"constant", "linear", "quadratic", None}
        The polynomial part of the mean, centred on the middle of the raster. None is zero.
    covariates : Dataset or mapping of rasters, optional
        Further regressors of the mean, on the data's grid.
    boundary : {"plane", "torus"} or mapping of dims to those, optional
        By default the plane, with a longitude that spans 360° wrapped.
    progress : bool, optional
        Show a progress bar. By default long work shows one on a terminal or in a notebook.

    Returns
    -------
    Fit
        In a stack, a slice that cannot be fitted gets a status. A single raster raises instead.

    Examples
    --------
    >>> import xrlattice as xl
    >>> field = xl.Model(xl.CAR(1), alpha={(1, 0): 0.3, (0, 1): 0.15}).simulate((80, 80), seed=1)
    >>> field.lattice.fit().family
    CAR(1)
    """
    options.one_of("method", method, ["ml"])
    study = Study.of(read_raster(data, dims, boundary), trend, covariates)
    return fit_study(study, family, method, progress)


def fit_study(
    study: Study,
    family: Family | None,
    method: str,
    progress: bool | None,
    shortlist: Callable[[int], Sequence[Family]] | None = None,
) -> Fit:
    """One fit per slice. Without a family, the best of the `shortlist` for that many dims."""
    raster, setting = study.raster, study.setting
    indices = list(raster.indices())
    candidates = [] if family is not None else (shortlist or default_families)(len(setting.dims))
    first = candidates[1] if family is None else options.require_family(family)
    with (
        one_blas_thread(),
        progress_bar(progress, len(candidates) + len(indices), "fit") as advance,
    ):
        problems: dict[Index, Problem | DataError] = {}
        if len(indices) == 1:
            problems[indices[0]] = study.problem(indices[0])
        require_room(first, raster.grid.shape, setting)
        if family is None:
            some = indices[:: -(-len(indices) // _MAX_SLICES_TO_CHOOSE)]
            problems = problems or dict(
                zip(some, thread_map(lambda i: prepare(study, i), some), strict=True)
            )
            usable = [problem for problem in problems.values() if isinstance(problem, Problem)]
            family = best_family(usable, candidates, advance) if usable else first
        chosen = family

        def estimate(index: Index) -> Estimate:
            problem = problems.pop(index, None) or prepare(study, index)
            result = estimate_or_status(study, problem, chosen, lambda p: p.estimate(chosen))
            advance()
            return result

        return label_estimates(study, chosen, method, thread_map(estimate, indices))


def prepare(study: Study, index: Index) -> Problem | DataError:
    try:
        return study.problem(index)
    except DataError as error:
        return error


def estimate_or_status(
    study: Study,
    problem: Problem | DataError,
    family: Family,
    method: Callable[[Problem], Estimate],
) -> Estimate:
    if isinstance(problem, DataError):
        return Estimate.missing(family, study.setting, problem.status, problem.n_obs)
    try:
        return method(problem)
    except DataError as error:
        if study.raster.n_slices == 1:
            raise
        return Estimate.missing(family, study.setting, error.status, problem.n_obs)


def label_estimates(study: Study, family: Family, method: str, estimates: list[Estimate]) -> Fit:
    raster = study.raster
    columns = columns_of(estimates, raster.stack_shape)
    columns["trend_origin"] = np.broadcast_to(
        study.origin, (*raster.stack_shape, len(study.origin))
    )
    info = FitInfo(method, study.setting.mean, raster.grid.boundary, raster.grid.cell_size)
    return Fit(build_table(raster, family, info, columns))

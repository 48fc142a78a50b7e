"""One fit per slice of a stack."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np

from xrlattice.api.fit_result import Fit
from xrlattice.api.fit_table import FitInfo, build_table, columns_of
from xrlattice.api.slices import map_slices
from xrlattice.api.study import Study
from xrlattice.families.base import Family
from xrlattice.numerics.blas import one_blas_thread
from xrlattice.numerics.checks import require_boundary, require_reach
from xrlattice.numerics.choose import best_family
from xrlattice.numerics.estimate import Estimate
from xrlattice.numerics.methods import Estimator
from xrlattice.numerics.problem import Problem
from xrlattice.numerics.status import DataError
from xrlattice.parallel.progress import progress_bar
from xrlattice.parallel.run import map_units
from xrlattice.parallel.sampling import MAX_FIT_CELLS, window_shape
from xrlattice.parallel.tiles import Index

_MAX_SLICES_TO_CHOOSE = 32


def _chosen(
    study: Study,
    estimators: Sequence[Estimator],
    problems: dict[Index, Problem],
    progress: bool | None,
) -> Estimator:
    """The one whose family has the least summed BIC on some slices, which `problems` keeps."""
    raster, families = study.raster, [estimator.family for estimator in estimators]
    # If not even the nearest neighbours fit the grid, white noise would win by default.
    first = next((k for k, f in enumerate(families) if any(f._reach(len(raster.grid.dims)))), 0)
    if raster.n_slices == 1:  # what is wrong with its values is the first thing to know
        problems[next(raster.indices())] = study.problem(next(raster.indices()))
    require_reach(families[first], raster.grid.shape, study.setting)
    require_boundary(families[first], study.setting)
    if len(families) == 1:
        return estimators[0]

    def prepare(index: Index) -> None:
        with contextlib.suppress(DataError):  # it is met again, and reported, when it is fitted
            problems[index] = problems.get(index) or study.problem(index)

    some = list(raster.indices())[:: -(-raster.n_slices // _MAX_SLICES_TO_CHOOSE)]
    map_units(prepare, some, window_shape(raster.grid.shape, MAX_FIT_CELLS), "fit", False)
    if not problems:
        return estimators[first]
    with one_blas_thread(), progress_bar(progress, len(families), "choose a family") as advance:
        best = best_family([problems[index] for index in sorted(problems)], families, advance)
    return estimators[families.index(best)]


def fit_study(
    study: Study, estimators: Sequence[Estimator], progress: bool | None, *, quiet: bool = False
) -> Fit:
    """One fit per slice, by the best of the estimators. If `quiet`, failures get a status only."""
    study = study.for_families([estimator.family for estimator in estimators])
    problems: dict[Index, Problem] = {}
    estimator = _chosen(study, estimators, problems, progress)
    results = map_slices(
        study.raster,
        lambda index: estimator(problems.pop(index) if index in problems else study.problem(index)),
        progress,
        "fit",
        None if quiet else "which have a status and no model",
    )
    estimates = [or_missing(study, estimator.family, result) for result in results]
    return label_estimates(study, estimator.family, estimator.method, estimates)


def or_missing(study: Study, family: Family, result: Estimate | DataError) -> Estimate:
    """The estimate, or a row with the reason why there is none."""
    if isinstance(result, DataError):
        return Estimate.missing(family, study.setting, result.status, result.n_obs)
    return result


def label_estimates(study: Study, family: Family, method: str, estimates: list[Estimate]) -> Fit:
    raster = study.raster
    columns = columns_of(estimates, raster.stack_shape)
    columns["trend_origin"] = np.broadcast_to(
        study.origin, (*raster.stack_shape, len(study.origin))
    )
    columns["tile_centre"] = columns["trend_origin"]
    info = FitInfo(method, study.setting.mean, raster.grid.boundary, raster.grid.cell_size)
    return Fit(build_table(raster, family, info, columns))

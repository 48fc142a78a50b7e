"""One fit per slice of a stack."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xrlattice.api.fit_result import Fit
from xrlattice.api.fit_table import FitInfo, build_table, columns_of
from xrlattice.api.study import Study
from xrlattice.families.base import Family
from xrlattice.numerics.blas import one_blas_thread
from xrlattice.numerics.checks import require_reach
from xrlattice.numerics.choose import best_family
from xrlattice.numerics.estimate import Estimate
from xrlattice.numerics.methods import Estimator
from xrlattice.numerics.problem import Problem
from xrlattice.numerics.status import DataError
from xrlattice.numerics.threads import thread_map
from xrlattice.parallel.progress import progress_bar
from xrlattice.parallel.tiles import Index

_MAX_SLICES_TO_CHOOSE = 32


def fit_study(study: Study, estimators: Sequence[Estimator], progress: bool | None) -> Fit:
    """One fit per slice, by the estimator whose family has the least summed BIC."""
    raster, families = study.raster, [estimator.family for estimator in estimators]
    study = study.for_families(families)
    indices, choosing = list(raster.indices()), len(families) > 1
    # If not even the nearest neighbours fit the grid, white noise would win by default.
    first = next((k for k, f in enumerate(families) if any(f._reach(len(raster.grid.dims)))), 0)
    estimator = estimators[first]
    with (
        one_blas_thread(),
        progress_bar(progress, len(families) * choosing + len(indices), "fit") as advance,
    ):
        problems: dict[Index, Problem | DataError] = {}
        if len(indices) == 1:
            problems[indices[0]] = study.problem(indices[0])
        require_reach(estimator.family, raster.grid.shape, study.setting)
        if choosing:
            some = indices[:: -(-len(indices) // _MAX_SLICES_TO_CHOOSE)]
            problems = problems or dict(
                zip(some, thread_map(lambda i: prepare(study, i), some), strict=True)
            )
            if usable := [problem for problem in problems.values() if isinstance(problem, Problem)]:
                estimator = estimators[families.index(best_family(usable, families, advance))]

        def estimate(index: Index) -> Estimate:
            problem = problems.pop(index, None) or prepare(study, index)
            result = estimate_or_status(study, problem, estimator, strict=len(indices) == 1)
            advance()
            return result

        return label_estimates(
            study, estimator.family, estimator.method, thread_map(estimate, indices)
        )


def prepare(study: Study, index: Index) -> Problem | DataError:
    try:
        return study.problem(index)
    except DataError as error:
        if not error.is_local:
            raise
        return error


def estimate_or_status(
    study: Study, problem: Problem | DataError, estimator: Estimator, *, strict: bool
) -> Estimate:
    """The estimate; or, unless `strict`, a row with the reason why there is none."""
    if isinstance(problem, DataError):
        return Estimate.missing(estimator.family, study.setting, problem.status, problem.n_obs)
    try:
        return estimator(problem)
    except DataError as error:
        if strict:
            raise
        return Estimate.missing(estimator.family, study.setting, error.status, problem.n_obs)


def label_estimates(study: Study, family: Family, method: str, estimates: list[Estimate]) -> Fit:
    raster = study.raster
    columns = columns_of(estimates, raster.stack_shape)
    columns["trend_origin"] = np.broadcast_to(
        study.origin, (*raster.stack_shape, len(study.origin))
    )
    columns["tile_centre"] = columns["trend_origin"]
    info = FitInfo(method, study.setting.mean, raster.grid.boundary, raster.grid.cell_size)
    return Fit(build_table(raster, family, info, columns))

"""`select`: compare families on the same data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrlattice.api import options
from xrlattice.api.fit_result import Fit
from xrlattice.api.options import Covariates
from xrlattice.api.slice_fits import label_estimates, or_missing
from xrlattice.api.slices import map_slices
from xrlattice.api.study import Study
from xrlattice.families.base import Family
from xrlattice.numerics.choose import default_families
from xrlattice.numerics.estimate import Estimate
from xrlattice.numerics.methods import Estimator
from xrlattice.numerics.status import DataError, Status, has_model
from xrlattice.parallel.tiles import Index
from xrlattice.raster.dims import Dims
from xrlattice.raster.grid import Boundary
from xrlattice.raster.read import read_raster


class Selection(Mapping[Family, Fit]):
    """The fits of several families to the same data: a mapping from family to `Fit`, best first.

    Attributes
    ----------
    table : pandas.DataFrame
        One row per family, best first. `delta` is the criterion less the best. For a stack the
        figures are summed over its slices.

    Examples
    --------
    >>> import xrlattice as xl
    >>> field = xl.Model(xl.CAR(1), alpha={(1, 0): 0.4}).simulate((20, 20), seed=0)
    >>> field.lattice.select([xl.Noise(), xl.CAR(1)])[xl.Noise()].n_obs.item()
    400
    """

    def __init__(
        self, study: Study, estimates: Mapping[Family, list[Estimate]], criterion: str
    ) -> None:
        self._study, self._estimates, self._criterion = study, estimates, criterion
        # A slice that no family fits says nothing about any of them.
        statuses = np.array([[e.status for e in row] for row in estimates.values()])
        fitted = has_model(statuses)
        counted = np.flatnonzero(fitted.any(axis=0) | ~fitted.any())
        rows = {family: _row([row[k] for k in counted]) for family, row in estimates.items()}
        self._order = sorted(
            rows, key=lambda family: np.nan_to_num(rows[family][criterion], nan=np.inf)
        )
        table = pd.DataFrame(
            [rows[f] for f in self._order], pd.Index(map(repr, self._order), name="family")
        )
        table.insert(4, "delta", table[criterion] - table[criterion].min())
        self.table = table

    def __getitem__(self, family: Family | str) -> Fit:
        for ours in self._order:
            if family in (ours, repr(ours)):
                return label_estimates(self._study, ours, "ml", self._estimates[ours])
        raise KeyError(f"{family!r} is not among the families compared: {self._order}.")

    def __iter__(self) -> Iterator[Family]:
        return iter(self._order)

    def __len__(self) -> int:
        return len(self._order)

    @property
    def best(self) -> Fit:
        """The fit with the least criterion."""
        if self.table["deviance"].isna().all():
            raise ValueError(
                f"No family could be fitted. Their statuses are {self.table['status'].to_dict()}."
            )
        return self[self._order[0]]

    def __repr__(self) -> str:
        return (
            "<xrlattice.Selection by "
            f"{self._criterion.upper()}>\n{self.table.to_string(float_format='{:.2f}'.format)}"
        )

    def _repr_html_(self) -> str:
        return str(self.table.to_html(float_format="{:.2f}".format))


def _row(estimates: list[Estimate]) -> dict[str, Any]:
    return {
        "n_params": sum(e.n_params for e in estimates),
        "deviance": sum(e.deviance for e in estimates),
        "aic": sum(e.deviance + 2 * e.n_params for e in estimates),
        "bic": sum(e.deviance + e.n_params * np.log(max(e.n_used, 1)) for e in estimates),
        "status": Status(max(e.status for e in estimates)).name,
        "at_limit": any(e.at_limit for e in estimates),
    }


def select(
    data: xr.DataArray,
    families: Iterable[Family] | None = None,
    *,
    criterion: str = "bic",
    dims: Dims = None,
    trend: str | None = "constant",
    covariates: Covariates = None,
    boundary: Boundary = None,
    progress: bool | None = None,
) -> Selection:
    """Fit several families by maximum likelihood, and rank them.

    Parameters
    ----------
    data : DataArray
    families : iterable of Family, optional
        By default the list that `fit` picks from, with the large families that it skips on few
        cells. One that fails is a row with a status. If any is `Intrinsic`, all are fitted on
        contrasts.
    criterion : {"bic", "aic"}
    dims, trend, covariates, boundary, progress
        As for `fit`.

    Returns
    -------
    Selection

    Examples
    --------
    >>> import xrlattice as xl
    >>> field = xl.Model(xl.CAR(1), alpha={(1, 0): 0.4}).simulate((20, 20), seed=0)
    >>> field.lattice.select([xl.Noise(), xl.CAR(1), xl.CAR(2)]).best.family
    CAR(1)
    """
    options.one_of("criterion", criterion, ["bic", "aic"])
    study = Study.of(read_raster(data, dims, boundary), trend, covariates)
    if families is None:
        families = default_families(study.setting)
    listed = [families] if isinstance(families, Family | str) else list(families)
    chosen = list(dict.fromkeys(options.require_family(family, "families") for family in listed))
    if not chosen:
        raise ValueError(
            "families= is empty. List at least one, such as [xl.CAR(1), xl.RSD(1, 1)]."
        )

    study = study.for_families(chosen)

    def compute(index: Index) -> list[Estimate | DataError]:
        problem = study.problem(index)
        row: list[Estimate | DataError] = []
        for family in chosen:
            try:
                row.append(Estimator(family)(problem))
            except DataError as error:  # the table shows which families could not be fitted
                row.append(error.with_traceback(None))
        return row

    rows = map_slices(study.raster, compute, progress, "select", "which have a status and no model")
    estimates = {
        family: [or_missing(study, family, r if isinstance(r, DataError) else r[k]) for r in rows]
        for k, family in enumerate(chosen)
    }
    return Selection(study, estimates, criterion)

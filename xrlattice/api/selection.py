"""`select` and `likelihood_ratio_test`: compare families on the same data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from xrlattice.api import options
from xrlattice.api.fit import estimate_or_status, label_estimates, prepare
from xrlattice.api.fit_result import Fit
from xrlattice.api.options import Covariates
from xrlattice.api.problems import Study
from xrlattice.api.slices import map_slices
from xrlattice.families.base import Family
from xrlattice.numerics.choose import default_families
from xrlattice.numerics.estimate import Estimate
from xrlattice.numerics.methods import Estimator
from xrlattice.numerics.status import DataError, Status
from xrlattice.raster import label
from xrlattice.raster.dims import Dims
from xrlattice.raster.grid import Boundary
from xrlattice.raster.read import Index, read_raster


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
        fitted = statuses <= Status.not_converged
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
        By default the list that `fit` picks from. One that fails is a row with a status.
        If any is `Intrinsic`, all are fitted on contrasts.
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

    def compute(index: Index) -> list[Estimate]:
        problem = prepare(study, index)
        if isinstance(problem, DataError) and study.raster.n_slices == 1:
            raise problem
        return [
            estimate_or_status(study, problem, Estimator(family), strict=False) for family in chosen
        ]

    rows = [
        row
        for row in map_slices(study.raster, compute, progress, "select")
        if isinstance(row, list)
    ]
    return Selection(
        study, {family: [row[k] for row in rows] for k, family in enumerate(chosen)}, criterion
    )


def _require_same_data(small: Fit, large: Fit) -> None:
    for fit in (small, large):
        if not isinstance(fit, Fit):
            raise TypeError(
                f"A likelihood ratio test compares two Fits, not a {type(fit).__name__}."
            )
        if fit._info.method != "ml":
            raise ValueError(
                f"A fit by method={fit._info.method!r} does not maximise the likelihood. Fit both "
                "with method='ml'."
            )
    ours, theirs = small._table, large._table
    if dict(small._sizes) != dict(large._sizes) or not all(
        (
            (ours[name].variable == theirs[name].variable)
            | (ours[name].variable.isnull() | theirs[name].variable.isnull())
        ).all()
        for name in ("n_obs", "checksum")
    ):
        raise ValueError(
            "The two fits are of different data, so their deviances do not compare. Fit both to "
            "the same raster."
        )
    both = (ours["status"].variable <= Status.not_converged) & (
        theirs["status"].variable <= Status.not_converged
    )
    if (
        small._info.boundary != large._info.boundary
        or (both & (ours["n_used"].variable != theirs["n_used"].variable)).any()
    ):
        raise ValueError(
            f"The two fits use different likelihoods (boundaries {small._info.boundary} and "
            f"{large._info.boundary}, or one is on contrasts). Take both from one call of select()."
        )


def likelihood_ratio_test(smaller: Fit, larger: Fit) -> xr.Dataset:
    """Test a fit against one of a larger family, or with more terms in its mean.

    Parameters
    ----------
    smaller, larger : Fit
        Maximum-likelihood fits of the same data, the first nested in the second.

    Returns
    -------
    Dataset
        `statistic` (the drop in deviance), `df` and `p_value`, over the dims of the fits. The χ²
        distribution is only a guide where `smaller` lies on an edge of the larger family, as when
        a term of a sum is dropped.

    Examples
    --------
    >>> import xrlattice as xl
    >>> field = xl.Model(xl.CAR(1), alpha={(1, 0): 0.4}).simulate((20, 20), seed=0)
    >>> test = xl.likelihood_ratio_test(field.lattice.fit(xl.Noise()), field.lattice.fit(xl.CAR(1)))
    >>> test.df.item(), bool(test.p_value < 0.001)
    (2, True)
    """
    smaller, larger = (fit.compute() if isinstance(fit, Fit) else fit for fit in (smaller, larger))
    _require_same_data(smaller, larger)
    terms = [fit._info.mean_model.names for fit in (smaller, larger)]
    added = larger._table["n_params"] - smaller._table["n_params"].variable
    statistic = (smaller.deviance - larger.deviance.variable).clip(min=0)
    nested = larger.family._contains(smaller.family, len(larger._dims)) and set(terms[0]) <= set(
        terms[1]
    )
    if not nested or (statistic.notnull() & (added <= 0)).any():
        raise ValueError(
            f"{smaller.family!r} with the mean {list(terms[0])} is not nested in a larger "
            f"{larger.family!r} with the mean {list(terms[1])}. Pass the smaller fit first, or "
            "compare their AIC or BIC."
        )
    results = {
        "statistic": (statistic.values, "drop in deviance"),
        "df": (added.transpose(*statistic.dims).values, "degrees of freedom"),
        "p_value": (
            scipy.special.chdtrc(
                added.clip(min=1).transpose(*statistic.dims).values, statistic.values
            ),
            "p-value",
        ),
    }
    like = smaller.deviance
    return xr.Dataset(
        {
            name: label.with_data(like, values, label.described(text))
            for name, (values, text) in results.items()
        }
    )

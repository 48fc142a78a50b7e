"""`select` and `likelihood_ratio_test`: compare families on the same data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from xrlattice.core.exceptions import DataError, Status, has_model
from xrlattice.core.types import Index
from xrlattice.labelled.inputs import options
from xrlattice.labelled.inputs.options import Covariates
from xrlattice.labelled.inputs.transform import Bounds
from xrlattice.labelled.raster import label
from xrlattice.labelled.raster.dims import Dims
from xrlattice.labelled.raster.grid import Boundary
from xrlattice.labelled.raster.read import read_raster
from xrlattice.labelled.results.fit import Fit
from xrlattice.models.families.family import Family
from xrlattice.pipeline.fit.choose_transform import transform_for
from xrlattice.pipeline.fit.fit import label_estimates, or_missing
from xrlattice.pipeline.fit.slices import map_slices
from xrlattice.pipeline.fit.stack import RasterStack
from xrlattice.single.estimators.lattice import Estimator
from xrlattice.single.fitting.criteria import criteria
from xrlattice.single.fitting.estimate import Estimate
from xrlattice.single.fitting.shortlist import default_families


class Selection(Mapping[Family, Fit]):
    """A `Selection` holds the fits of several families to the same data.

    It is a mapping from family to `Fit`, best first.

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
        self, stack: RasterStack, estimates: Mapping[Family, list[Estimate]], criterion: str
    ) -> None:
        self._stack, self._estimates, self._criterion = stack, estimates, criterion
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
        for candidate in self._order:
            if family in (candidate, repr(candidate)):
                return label_estimates(self._stack, candidate, "ml", self._estimates[candidate])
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
    deviance, count, used = np.array([(e.deviance, e.n_params, e.n_used) for e in estimates]).T
    return {
        "n_params": int(count.sum()),
        "deviance": deviance.sum(),
        **{name: values.sum() for name, values in criteria(deviance, count, used).items()},
        "status": Status(max(e.status for e in estimates)).name,
        "at_limit": any(e.at_limit for e in estimates),
    }


def select(
    data: xr.DataArray,
    families: Iterable[Family] | None = None,
    *,
    criterion: str = "bic",
    bounds: Bounds = None,
    transform: str | None = None,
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
    bounds, transform, dims, trend, covariates, boundary, progress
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
    raster = read_raster(data, dims, boundary)
    scale = transform_for(raster, bounds, transform, stay_lazy=False)
    stack = RasterStack.of(raster.transformed(scale), trend, covariates)
    if families is None:
        families = default_families(stack.spec)
    listed = [families] if isinstance(families, Family | str) else list(families)
    chosen = list(dict.fromkeys(options.require_family(family, "families") for family in listed))
    if not chosen:
        raise ValueError(
            "families= is empty. List at least one, such as [xl.CAR(1), xl.RSD(1, 1)]."
        )

    stack = stack.for_families(chosen)

    def compute(index: Index) -> list[Estimate | DataError]:
        problem = stack.problem(index)
        row: list[Estimate | DataError] = []
        for family in chosen:
            try:
                row.append(Estimator(family)(problem))
            except DataError as error:  # the table shows which families could not be fitted
                row.append(error.with_traceback(None))
        return row

    rows = map_slices(stack.raster, compute, progress, "select", "which have a status and no model")
    estimates = {
        family: [or_missing(stack, family, r if isinstance(r, DataError) else r[k]) for r in rows]
        for k, family in enumerate(chosen)
    }
    return Selection(stack, estimates, criterion)


def _computed(fit: Fit) -> Fit:
    if not isinstance(fit, Fit):
        raise TypeError(f"A likelihood ratio test compares two Fits, not a {type(fit).__name__}.")
    if fit._info.method != "ml":
        raise ValueError(
            f"A fit by method={fit._info.method!r} does not maximise the likelihood. Fit both "
            "with method='ml'."
        )
    return fit.compute()


def _differ(first: xr.Variable, second: xr.Variable) -> bool:
    return bool(((first != second) & first.notnull() & second.notnull()).any())


def _require_same_data(small: Fit, large: Fit) -> None:
    small_table, large_table = small._table, large._table
    if dict(small._sizes) != dict(large._sizes) or any(
        _differ(small_table[name].variable, large_table[name].variable)
        for name in ("n_obs", "checksum")
    ):
        raise ValueError(
            "The two fits are of different data, so their deviances do not compare. Fit both to "
            "the same raster."
        )
    both = has_model(small_table["status"].variable) & has_model(large_table["status"].variable)
    if (
        small._info.boundary != large._info.boundary
        or (both & (small_table["n_used"].variable != large_table["n_used"].variable)).any()
    ):
        raise ValueError(
            f"The two fits use different likelihoods (boundaries {small._info.boundary} and "
            f"{large._info.boundary}, or one is on contrasts). Take both from one call of select()."
        )


def likelihood_ratio_test(smaller_fit: Fit, larger_fit: Fit) -> xr.Dataset:
    """Test a fit against one of a larger family, or with more terms in its mean.

    Parameters
    ----------
    smaller_fit, larger_fit : Fit
        Maximum-likelihood fits of the same data, the first nested in the second.

    Returns
    -------
    Dataset
        `statistic` (the drop in deviance), `df` and `p_value`, over the dims of the fits. The χ²
        distribution is only a guide where the first lies on an edge of the larger family, as when
        a term of a sum is dropped.

    Examples
    --------
    >>> import xrlattice as xl
    >>> field = xl.Model(xl.CAR(1), alpha={(1, 0): 0.4}).simulate((20, 20), seed=0)
    >>> test = xl.likelihood_ratio_test(field.lattice.fit(xl.Noise()), field.lattice.fit(xl.CAR(1)))
    >>> test.df.item(), bool(test.p_value < 0.001)
    (2, True)
    """
    smaller, larger = _computed(smaller_fit), _computed(larger_fit)
    _require_same_data(smaller, larger)
    terms = [fit._info.mean_model.names for fit in (smaller, larger)]
    added = larger._table["n_params"] - smaller._table["n_params"].variable
    statistic = (smaller.deviance - larger.deviance.variable).clip(min=0)
    nested = larger.family._contains(smaller.family, len(larger._dims))
    nested &= set(terms[0]) <= set(terms[1])
    if not nested or (statistic.notnull() & (added <= 0)).any():
        raise ValueError(
            f"{smaller.family!r} with the mean {list(terms[0])} is not nested in a larger "
            f"{larger.family!r} with the mean {list(terms[1])}. Pass the smaller fit first, or "
            "compare their AIC or BIC."
        )
    drop, df = statistic.values, added.transpose(*statistic.dims).values
    results = {
        "statistic": (drop, "drop in deviance"),
        "df": (df, "degrees of freedom"),
        "p_value": (scipy.special.chdtrc(np.maximum(df, 1), drop), "p-value"),
    }
    like = smaller.deviance
    return xr.Dataset(
        {
            name: label.with_data(like, values, label.described(text))
            for name, (values, text) in results.items()
        }
    )

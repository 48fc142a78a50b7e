"""`likelihood_ratio_test`: compare two nested fits."""

from __future__ import annotations

import numpy as np
import scipy
import xarray as xr

from xrlattice.api.fit_result import Fit
from xrlattice.numerics.status import has_model
from xrlattice.raster import label


def _computed(fit: Fit) -> Fit:
    if not isinstance(fit, Fit):
        raise TypeError(f"A likelihood ratio test compares two Fits, not a {type(fit).__name__}.")
    if fit._info.method != "ml":
        raise ValueError(
            f"A fit by method={fit._info.method!r} does not maximise the likelihood. Fit both "
            "with method='ml'."
        )
    return fit.compute()


def _differ(ours: xr.Variable, theirs: xr.Variable) -> bool:
    return bool(((ours != theirs) & ours.notnull() & theirs.notnull()).any())


def _require_same_data(small: Fit, large: Fit) -> None:
    ours, theirs = small._table, large._table
    if dict(small._sizes) != dict(large._sizes) or any(
        _differ(ours[name].variable, theirs[name].variable) for name in ("n_obs", "checksum")
    ):
        raise ValueError(
            "The two fits are of different data, so their deviances do not compare. Fit both to "
            "the same raster."
        )
    both = has_model(ours["status"].variable) & has_model(theirs["status"].variable)
    if (
        small._info.boundary != large._info.boundary
        or (both & (ours["n_used"].variable != theirs["n_used"].variable)).any()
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

"""`Validation`: how a fill did on cells that were hidden from it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrlattice.labelled.plots import canvas, labelled
from xrlattice.labelled.results.summary import Report, as_html, as_text
from xrlattice.scoring.scores import COLUMNS

_NOTES = {"sample": "sample", "transform": "chosen_transform"}
_PEERS = {"gdal": "GDAL's fill", "linear_time": "linear interpolation in time"}
# RMSEs closer than this share differ by the luck of the mask.
_ALIKE = 0.03
# Intervals hold if their misses are within these factors of the promised share.
_MISSES = (0.4, 1.7)
# Fewer cells are only a few gaps.
_FEW_CELLS = 300
# Around clean gaps, the screen distrusts less than this share of the cells.
_SPOILT_RIMS = 0.01


def _compared(rmse: float, peer_rmse: float, method: str) -> str:
    peer = _PEERS[method]
    if abs(rmse - peer_rmse) <= _ALIKE * peer_rmse:
        return f"About as accurate as {peer}."
    if rmse < peer_rmse:
        return f"Better than {peer}: {1 - rmse / peer_rmse:.0%} less error."
    return f"Worse than {peer}: an RMSE of {rmse:.4g} against {peer_rmse:.4g}."


def _intervals(coverage: float, level: float) -> str:
    low, high = 1 - (1 - level) * np.array(_MISSES[::-1])
    state = "are too narrow" if coverage < low else "are wide" if coverage > high else "hold"
    return f"The {100 * level:g}% intervals {state}: they cover {coverage:.1%}."


class Validation:
    """A `Validation` holds the scores of a fill on hidden cells, beside those of the usual fills.

    It comes from `validate`.

    Examples
    --------
    >>> import xrlattice as xl
    >>> model = xl.Model(xl.CAR(1), alpha={(1, 0): 0.25, (0, 1): 0.24})
    >>> model.simulate((50, 50), seed=0).lattice.validate(model).table.index.tolist()
    ['xrlattice', 'gdal']
    """

    def __init__(self, results: xr.Dataset) -> None:
        self._results = results

    @property
    def table(self) -> pd.DataFrame:
        """The scores, with a row for each method.

        A method without standard errors has its MAE for a CRPS, and no intervals.
        """
        return self._results[list(COLUMNS)].reset_coords(drop=True).to_dataframe()

    @property
    def by_distance(self) -> pd.DataFrame:
        """The scores of xrlattice by distance into the gap, and the RMSE of the other methods.

        Each row covers the cells up to its distance from that of the row before.
        """
        names = {f"{name}_by_distance": name for name in COLUMNS}
        scores = self._results[list(names)].rename(names).reset_coords(drop=True)
        frame = scores.sel(fill="xrlattice", drop=True).to_dataframe()
        for method in scores["fill"].values[1:]:
            frame[f"{method}_rmse"] = scores["rmse"].sel(fill=method).values
        return frame

    @property
    def whole_dates(self) -> pd.DataFrame:
        """The scores as in `table`, for the clear dates that were hidden whole.

        It is empty if none was.
        """
        names = {f"{name}_of_dates": name for name in COLUMNS}
        if "hidden_dates" not in self._results.attrs:
            return self.table.iloc[:0]
        scores = self._results[list(names)].rename(names).reset_coords(drop=True)
        return scores.to_dataframe().rename_axis("fill")

    def _verdict_on_dates(self) -> list[tuple[str, str]]:
        table, attrs = self.whole_dates, self._results.attrs
        if table.empty:
            return []
        rmse, peer = float(self._results["xrlattice_rmse_of_dates"]), table.index[-1]
        facts = [
            f"{attrs['hidden_dates']} hidden in a second run.",
            _compared(rmse, table["rmse"][peer], peer),
            _intervals(table["coverage"].iloc[0], attrs["level"]),
        ]
        return [("" if k else "whole dates", text) for k, text in enumerate(facts)]

    def _verdict(self) -> list[tuple[str, str]]:
        table = self.table
        facts = [
            _compared(rmse, table["rmse"][method], method)
            for method, rmse in self._results["xrlattice_rmse"].to_series().iloc[1:].items()
            if not np.isnan(table["rmse"][method])
        ]
        facts.append(_intervals(table["coverage"].iloc[0], self._results.attrs["level"]))
        if table["n"].iloc[0] < _FEW_CELLS:
            facts.append("With so few hidden cells, that is only a rough guide.")
        share = self._results.attrs.get("spoilt_rim_share", 0)
        if self._results.attrs["screen"] == "0" and share > _SPOILT_RIMS:
            bias = self._results["rim_bias"].values[0]
            facts.append(
                f"The rims of the gaps look spoilt: {share:.0%} of their cells stand out from the "
                f"other dates, and the nearest are off by {bias:+.3g} on average. Leave screen= "
                "out, so that the fill does not lean on them."
            )
        return [("" if k else "verdict", text) for k, text in enumerate(facts)]

    def _report(self) -> Report:
        attrs, table = self._results.attrs, self.table
        facts = [("hidden", f"{table['n'].iloc[0]:,} of {attrs['n_obs']:,} observed cells")]
        if attrs["distrusted_share"] or (attrs["screen"] == "auto" and "spoilt_rim_share" in attrs):
            facts.append(("distrusted", f"{attrs['distrusted_share']:.1%} of the observed cells"))
        facts += [(name, attrs[key]) for name, key in _NOTES.items() if key in attrs]
        facts += self._verdict() + self._verdict_on_dates()
        table = pd.concat([table, self.whole_dates.rename(lambda name: f"{name}, whole dates")])
        rows = [
            [
                str(method),
                *("-" if np.isnan(x) else f"{x:.4g}" for x in row[:-1]),
                f"{row[-1]:,.0f}",
            ]
            for method, row in zip(table.index, table.to_numpy(), strict=True)
        ]
        return Report("xrlattice.Validation", facts, [["", *COLUMNS], *rows])

    def __repr__(self) -> str:
        return as_text(self._report())

    def _repr_html_(self) -> str:
        return as_html(self._report())

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the error and the coverage against the distance into the gap, and a map of errors.

        The first panel has the bias too. For a joint stack over time it goes on to the left, with
        that of the observed cells around the real gaps.

        Parameters
        ----------
        ax : matplotlib Axes, or three of them, optional

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> import xrlattice as xl
        >>> model = xl.Model(xl.CAR(1), alpha={(1, 0): 0.25, (0, 1): 0.24})
        >>> len(model.simulate((50, 50), seed=0).lattice.validate(model).plot())
        3
        """
        return labelled.validation_panels(ax, self._results)

    def to_dataset(self) -> xr.Dataset:
        """Return the scores, and the maps `hidden` and `error`, as a Dataset.

        The scores are given in all, by distance and for whole dates.

        Examples
        --------
        >>> import xrlattice as xl
        >>> model = xl.Model(xl.CAR(1), alpha={(1, 0): 0.25, (0, 1): 0.24})
        >>> model.simulate((50, 50), seed=0).lattice.validate(model).to_dataset().error.shape
        (50, 50)
        """
        return self._results.copy(deep=True)


class VariableValidations(Validation):
    """This holds a `Validation` for each variable of a Dataset.

    The tables have an index level for the variables, and ``[name]`` gives the validation of one.
    """

    def __init__(self, validations: Mapping[str, Validation]) -> None:
        self._each = validations

    def __getitem__(self, name: str) -> Validation:
        return self._each[name]

    @property
    def table(self) -> pd.DataFrame:
        return pd.concat(
            {name: validation.table for name, validation in self._each.items()}, names=["variable"]
        )

    @property
    def by_distance(self) -> pd.DataFrame:
        return pd.concat(
            {k: validation.by_distance for k, validation in self._each.items()}, names=["variable"]
        )

    @property
    def whole_dates(self) -> pd.DataFrame:
        return pd.concat(
            {k: validation.whole_dates for k, validation in self._each.items()}, names=["variable"]
        )

    def _reports(self) -> list[Report]:
        return [
            v._report()._replace(title=f"xrlattice.Validation: {k}") for k, v in self._each.items()
        ]

    def __repr__(self) -> str:
        return "\n\n".join(map(as_text, self._reports()))

    def _repr_html_(self) -> str:
        return "".join(map(as_html, self._reports()))

    def plot(self, *, ax: Any = None) -> Any:
        axes = canvas.panels(ax, 3 * len(self._each)).reshape(-1, 3)
        for (name, validation), row in zip(self._each.items(), axes, strict=True):
            validation.plot(ax=row)[0].set_title(f"Error of {name}")
        return axes

    def to_dataset(self) -> xr.Dataset:
        """Return one Dataset, with each variable's name in front of the names of its results."""
        parts = [
            validation.to_dataset().drop_vars("variable", errors="ignore")
            for validation in self._each.values()
        ]
        named = [
            part.rename({key: f"{name}_{key}" for key in part.data_vars})
            for name, part in zip(self._each, parts, strict=True)
        ]
        return xr.merge(named, join="outer", compat="override", combine_attrs="drop_conflicts")

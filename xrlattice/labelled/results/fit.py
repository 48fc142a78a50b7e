"""`Fit`: a labelled collection of fitted models."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from xrlattice.core.exceptions import Status, has_model
from xrlattice.labelled.plots import labelled
from xrlattice.labelled.results import saved
from xrlattice.labelled.results.model import Model
from xrlattice.labelled.results.summary import Report, Text, as_html, as_text, report
from xrlattice.labelled.results.table import FIELDS, FitInfo, check_table, migrated_table
from xrlattice.models.families.family import Family


def _field(name: str) -> Any:
    def get(fit: Fit) -> xr.DataArray:
        return fit._table[name].copy()

    return property(get, doc=f"{FIELDS[name].long_name[0].upper()}{FIELDS[name].long_name[1:]}.")


class Fit:
    """A `Fit` holds fitted models of one family: one for a raster, or one per slice or per tile.

    The fields are DataArrays over the dims of the collection, 0-d for a single raster. A `Fit`
    comes from `fit` or from `Fit.from_dataset`.

    Examples
    --------
    >>> import xrlattice as xl
    >>> field = xl.Model(xl.CAR(1), alpha={(1, 0): 0.3, (0, 1): 0.1}).simulate((90, 90), seed=1)
    >>> fit = field.lattice.fit(xl.CAR(1))
    >>> round(fit.params.sel(parameter="alpha_1_0").item(), 1)
    0.3
    """

    def __init__(self, table: xr.Dataset) -> None:
        self._table = table
        self._family, self._dims = saved.read_header(table)
        self._info = FitInfo.from_attrs(table.attrs)
        self._transform = self._info.transform

    def __reduce__(self) -> tuple[Any, ...]:
        return saved.pickled("Fit", self._table)

    params: xr.DataArray = _field("params")
    std_errors: xr.DataArray = _field("std_errors")
    deviance: xr.DataArray = _field("deviance")
    aic: xr.DataArray = _field("aic")
    bic: xr.DataArray = _field("bic")
    n_obs: xr.DataArray = _field("n_obs")
    n_used: xr.DataArray = _field("n_used")
    status: xr.DataArray = _field("status")
    at_limit: xr.DataArray = _field("at_limit")
    determinism: xr.DataArray = _field("determinism")
    interpolation_variance: xr.DataArray = _field("interpolation_variance")
    correlation_length: xr.DataArray = _field("correlation_length")
    anisotropy_ratio: xr.DataArray = _field("anisotropy_ratio")
    anisotropy_angle: xr.DataArray = _field("anisotropy_angle")
    correlation_length_error: xr.DataArray = _field("correlation_length_error")
    anisotropy_ratio_error: xr.DataArray = _field("anisotropy_ratio_error")
    anisotropy_angle_error: xr.DataArray = _field("anisotropy_angle_error")

    @property
    def family(self) -> Family:
        """The family that all the fits share."""
        return self._family

    @property
    def transform(self) -> str | None:
        """The name of the transform. The model is one of the transformed values."""
        return self._transform.name

    @property
    def bounds(self) -> tuple[float | None, float | None] | None:
        """The bounds that fills with this fit keep within."""
        return self._transform.bounds

    @property
    def _sizes(self) -> Mapping[Hashable, int]:
        return self._table["status"].sizes

    @property
    def _map_dims(self) -> list[str]:
        """The lattice dims along which there are tiles."""
        return [dim for dim in self._dims if dim in self._sizes and self._info.tiles]

    @property
    def model(self) -> Model:
        """The fitted model of a single fit, without its mean."""
        if self._table["status"].size > 1:
            dim = next(dim for dim, size in self._sizes.items() if size > 1)
            raise ValueError(
                f"This Fit is a collection over {dict(self._sizes)}, so it has no single model. "
                f"Pick one with .sel() or .isel(), as in fit.isel({dim}=0).model."
            )
        table = self._table[["status", "params"]].compute()
        status = Status(table["status"].item())
        if not has_model(status):
            raise ValueError(f"This fit has no model: its status is {status.name!r}. Pick another.")
        count = len(self._family._names(self._dims))
        return Model._of(self._family, self._dims, table["params"].values.ravel()[:count])

    def _selected(self, how: str, indexers: Mapping[Any, Any], **options: Any) -> Fit:
        for dim in indexers:
            if dim not in self._sizes:
                raise ValueError(
                    f"{dim!r} is not a dim of this Fit, whose dims are {tuple(self._sizes)}. "
                    "For one parameter use fit.params.sel(parameter=...)."
                )
        return Fit(getattr(self._table, how)(indexers, **options))

    def sel(
        self,
        indexers: Mapping[Any, Any] | None = None,
        *,
        method: str | None = None,
        tolerance: Any = None,
        **labels: Any,
    ) -> Fit:
        """Select fits by label, as `xarray.Dataset.sel` does.

        Parameters
        ----------
        indexers : mapping of dims to labels, optional
        method, tolerance : optional
            For inexact matches, such as ``method="nearest"`` for the tile at a point.
        **labels
            The same as `indexers`, as keywords.

        Examples
        --------
        >>> import xrlattice as xl
        >>> stack = xl.Model(xl.Noise()).simulate((9, 9), n=3, seed=0)
        >>> stack.lattice.fit(xl.Noise()).sel(draw=2).n_obs.item()
        81
        """
        return self._selected(
            "sel", {**(indexers or {}), **labels}, method=method, tolerance=tolerance
        )

    def isel(self, indexers: Mapping[Any, Any] | None = None, **positions: Any) -> Fit:
        """Select fits by position, as `xarray.Dataset.isel` does.

        Parameters
        ----------
        indexers : mapping of dims to positions, optional
        **positions
            The same as `indexers`, as keywords.

        Examples
        --------
        >>> import xrlattice as xl
        >>> stack = xl.Model(xl.Noise()).simulate((9, 9), n=3, seed=0)
        >>> stack.lattice.fit(xl.Noise()).isel(draw=[0, 2]).n_obs.values
        array([81, 81])
        """
        return self._selected("isel", {**(indexers or {}), **positions})

    def compute(self, **options: Any) -> Fit:
        """Compute any lazy fits, and return the same fits in memory.

        Parameters
        ----------
        **options
            Passed to `dask.compute`, such as `scheduler`.

        Examples
        --------
        >>> import xrlattice as xl
        >>> scene = xl.Model(xl.Noise()).simulate((9, 18), seed=0).chunk(9)
        >>> scene.lattice.fit(xl.Noise(), tiles=9).compute().n_obs.values
        array([[81, 81]])
        """
        return Fit(self._table.compute(**options))

    def summary(self) -> str:
        """Return the estimates with their errors, the likelihood and the cells used, as text.

        Unlike the repr, it computes a lazy fit.

        Examples
        --------
        >>> import xrlattice as xl
        >>> fit = xl.Model(xl.Noise()).simulate((9, 9), seed=0).lattice.fit(xl.CAR(1))
        >>> print(fit.summary().splitlines()[0])
        <xrlattice.Fit: CAR(1)>
        """
        return Text(as_text(self.compute()._report()))

    def plot(self, names: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
        """Draw the maps of a collection, or the spectrum and semivariogram of a single fit.

        A red cross marks a length or an anisotropy ratio whose error is half of its value or more,
        and an angle whose error is 22.5° or more.

        Parameters
        ----------
        names : str or sequence of str, optional
            The fields or parameters to map. By default the roughness, determinism, range,
            anisotropy and mean.
        ax : matplotlib Axes, or one per panel, optional

        Returns
        -------
        array of Axes

        Examples
        --------
        >>> import xrlattice as xl
        >>> fit = xl.Model(xl.Noise()).simulate((9, 9), seed=0).lattice.fit(xl.CAR(1))
        >>> [ax.get_title() for ax in fit.plot()]
        ['Spectrum: CAR(1)', 'Semivariogram']
        """
        if names is None and self._table["status"].size == 1:
            model = self.model
            return labelled.model_panel(
                ax, repr(self._family), model.spectrum(128), model.semivariogram(16)
            )
        return labelled.maps(ax, self._table.compute(), names)

    def _report(self) -> Report:
        return report(self._table, self._family, self._dims, self._info)

    def __repr__(self) -> str:
        return as_text(self._report())

    def _repr_html_(self) -> str:
        return as_html(self._report())

    def to_dataset(self) -> xr.Dataset:
        """Return the saved form, which NetCDF and Zarr can hold and every later release can read.

        Examples
        --------
        >>> import xrlattice as xl
        >>> fit = xl.Model(xl.Noise()).simulate((9, 9), seed=0).lattice.fit(xl.CAR(1))
        >>> xl.Fit.from_dataset(fit.to_dataset()).family
        CAR(1)
        """
        return self._table.copy(deep=True)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Fit:
        """Read a saved fit. See `to_dataset`.

        Parameters
        ----------
        dataset : Dataset
            As `to_dataset` gave it, or as read from a file of it. A lazy one stays lazy.

        Examples
        --------
        >>> import xrlattice as xl
        >>> fit = xl.Model(xl.Noise()).simulate((9, 9), seed=0).lattice.fit(xl.CAR(1))
        >>> xl.Fit.from_dataset(fit.to_dataset()).model == fit.model
        True
        """
        saved.require_version(dataset, "fit")
        if "mean_model" not in dataset.attrs and list(dataset.data_vars) == ["params"]:
            raise ValueError(
                "This Dataset is a saved Model, not a saved fit. Use Model.from_dataset."
            )
        with saved.reading("fit"):
            return cls(check_table(migrated_table(dataset)))

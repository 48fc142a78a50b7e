"""`JointFit`: the model of the layers of a stack together."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np
import xarray as xr

from xrlattice.core.resources import require_memory
from xrlattice.joint.solve.torus import wavelengths
from xrlattice.labelled.plots import labelled
from xrlattice.labelled.raster import label
from xrlattice.labelled.results import saved
from xrlattice.labelled.results.ground_table import grounds_of
from xrlattice.labelled.results.joint_table import covariates_of, periods_of
from xrlattice.labelled.results.summary import Report, Text, as_html, as_text
from xrlattice.models.observations.transform import Transform


class JointFit:
    """How the layers of a stack vary together at each scale. It comes from ``fit(joint=...)``.

    It serves as `model=` for those layers, or some of them, which are matched by their labels.

    Examples
    --------
    >>> import xrlattice as xl
    >>> model = xl.Model(xl.CAR(1), alpha={(1, 0): 0.25, (0, 1): 0.24})
    >>> stack = 3 * model.simulate((60, 60), seed=0) + model.simulate((60, 60), n=3, seed=1)
    >>> round(stack.lattice.fit(joint="draw").coherence[0, 0, 1].item(), 1)
    0.9
    """

    def __init__(self, table: xr.Dataset) -> None:
        self._table, self._periods = table, periods_of(table)
        self._grounds = grounds_of(table)
        self._lattice_dims, self._separate_dims, self._joint_dims, self._cell_size = (
            tuple(json.loads(table.attrs[name]))
            for name in ("lattice_dims", "separate_dims", "joint_dims", "cell_size")
        )
        self._covariates = covariates_of(table)
        self._transform = Transform.from_json(table.attrs["transform"])
        names = {f"dim_{k}": d for k, d in enumerate(self._separate_dims + self._joint_dims)}
        self._n_used = table["n_used"].transpose(*names).rename(names)

    def __reduce__(self) -> tuple[Any, ...]:
        return saved.pickled("JointFit", self._table)

    @property
    def transform(self) -> str | None:
        """The name of the transform. The model is one of the transformed values."""
        return self._transform.name

    @property
    def bounds(self) -> tuple[float | None, float | None] | None:
        """The bounds that fills with this fit keep within."""
        return self._transform.bounds

    @property
    def _layer_count(self) -> int:
        return math.prod(self._n_used.sizes[dim] for dim in self._joint_dims)

    def _layer_coords(self, suffix: str) -> xr.Coordinates:
        labels = self._n_used.isel(dict.fromkeys(self._separate_dims, 0), drop=True)
        labels = labels.assign_coords({dim: labels[dim] for dim in self._joint_dims})
        if len(self._joint_dims) == 1:
            return xr.Coordinates({f"layer{suffix}": labels[self._joint_dims[0]].values})
        names = {d: f"{d}_" * (d == "layer") or d for d in self._joint_dims}
        labels = labels.rename({dim: name + suffix for dim, name in names.items()})
        return labels.stack({f"layer{suffix}": labels.dims}).coords

    @property
    def coherence(self) -> xr.DataArray:
        """The correlation of each pair of layers, over (`wavelength`, `layer`, `layer_other`).

        Stack dims that were kept separate come first. It is NaN for a layer with no model, such as
        a constant or an empty one, and between dates or bands that are not modelled together.
        """
        rings, count = self._table.sizes["ring"], self._layer_count
        separate = self._n_used.isel(dict.fromkeys(self._joint_dims, 0), drop=True)
        size = 8 * separate.size * rings * count**2
        require_memory(size, f"The coherence of {count:,} layers", "Fit fewer at a time.")
        values = np.full((separate.size, rings, count, count), np.nan)
        for stack, whole in self._periods:
            model = whole.of_members(np.flatnonzero(whole.layers < count))
            values[stack][:, model.layers[:, None], model.layers] = model.spectrum.correlations
        coherence = xr.DataArray(
            values.reshape(*separate.shape, rings, count, count),
            dims=(*separate.dims, "wavelength", "layer", "layer_other"),
            name="coherence",
            attrs=label.described("coherence", "1"),
        )
        about = label.described("wavelength", "cells")
        coherence = coherence.assign_coords(wavelength=("wavelength", wavelengths(rings), about))
        for coords in (separate.coords, self._layer_coords(""), self._layer_coords("_other")):
            coherence = coherence.assign_coords(coords)
        return coherence.squeeze([dim for dim, n in separate.sizes.items() if n == 1])

    def _report(self) -> Report:
        models, sizes = [model for _, model in self._periods], self._n_used.sizes
        modelled = sum(int(model.owned.sum()) for model in models)
        hidden = sum(int(model.calibration.n_hidden) for model in models)
        facts = [
            ("layers", f"{modelled:,} modelled of {self._n_used.size:,}"),
            ("cells", f"{int(self._n_used.sum()):,} used"),
            ("errors", f"calibrated on {hidden:,} hidden cells" if hidden else "not calibrated"),
        ]
        if self._covariates:
            facts.append(("covariates", ", ".join(k.partition(".")[2] for k in self._covariates)))
        if self._transform.chosen or not self._transform.is_identity:
            facts.append(("transform", str(self._transform)))
        if len(models) > 1:
            apart = "".join(f"; {dim} is kept separate" for dim in self._separate_dims)
            facts.append(("periods", f"{len(models):,}{apart}"))
        best, explained = [], []
        for model in models:
            correlations, identity = model.spectrum.correlations, np.eye(len(model.layers))
            best.append(np.abs(correlations - identity).max(axis=1)[:, model.owned])
            explained.append(
                1 - 1 / np.einsum("rkk->rk", np.linalg.inv(correlations))[:, model.owned]
            )
        columns = [np.median(np.hstack(by_period), axis=1) for by_period in (best, explained)]
        rows = [
            [f"{length:.0f}", f"{coherence:.3f}", f"{share:.1%}"]
            for length, coherence, share in zip(wavelengths(len(columns[0])), *columns, strict=True)
        ]
        heading = ["wavelength [cells]", "median best coherence", "median variance explained"]
        dims = " × ".join(f"{dim} ({sizes[dim]:,})" for dim in self._joint_dims)
        return Report(f"xrlattice.JointFit: {dims}", facts, [heading, *rows])

    def summary(self) -> str:
        """Describe as text the layers and cells used, and how well layers explain each other.

        Examples
        --------
        >>> import xrlattice as xl
        >>> stack = xl.Model(xl.Noise()).simulate((12, 12), n=3, seed=0)
        >>> print(stack.lattice.fit(joint="draw").summary().splitlines()[0])
        <xrlattice.JointFit: draw (3)>
        """
        return Text(repr(self))

    def __repr__(self) -> str:
        return as_text(self._report())

    def _repr_html_(self) -> str:
        return as_html(self._report())

    def plot(self, *, ax: Any = None) -> Any:
        """Draw which layers inform which: their coherence at a fine, a middle and a broad scale.

        Parameters
        ----------
        ax : matplotlib Axes, or one per panel, optional

        Returns
        -------
        array of Axes
            With a row of panels for each stack that was kept separate.

        Examples
        --------
        >>> import xrlattice as xl
        >>> stack = xl.Model(xl.Noise()).simulate((16, 16), n=3, seed=0)
        >>> [ax.get_title() for ax in stack.lattice.fit(joint="draw").plot()]
        ['Wavelength of 2 cells', 'Wavelength of 6 cells', 'Wavelength of 12 cells']
        """
        return labelled.coherence_panels(ax, self.coherence)

    def to_dataset(self) -> xr.Dataset:
        """Return the saved form, which NetCDF and Zarr can hold and every later release reads.

        Examples
        --------
        >>> import xrlattice as xl
        >>> stack = xl.Model(xl.Noise()).simulate((12, 12), n=3, seed=0)
        >>> stack.lattice.fit(joint="draw").to_dataset().attrs["joint_dims"]
        '["draw"]'
        """
        return self._table.copy(deep=True)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> JointFit:
        """Read a saved joint fit. See `to_dataset`.

        Parameters
        ----------
        dataset : Dataset
            As `to_dataset` gave it, or as read from a file of it.

        Examples
        --------
        >>> import xrlattice as xl
        >>> fit = xl.Model(xl.Noise()).simulate((12, 12), n=3, seed=0).lattice.fit(joint="draw")
        >>> xl.JointFit.from_dataset(fit.to_dataset()).coherence.equals(fit.coherence)
        True
        """
        saved.require_version(dataset, "JointFit")
        with saved.reading("JointFit"):
            return cls(dataset.compute().copy(deep=True))

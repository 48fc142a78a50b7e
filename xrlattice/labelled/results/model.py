"""`Model`: a family at given values."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xrlattice.core.blas import one_blas_thread
from xrlattice.core.caching import cached_property
from xrlattice.core.geometry import periods_of, wraps_of
from xrlattice.core.resources import require_memory
from xrlattice.core.types import Array
from xrlattice.labelled.inputs import draw_grid, options
from xrlattice.labelled.inputs.masks import read_area
from xrlattice.labelled.inputs.options import Seed, Sizes
from xrlattice.labelled.raster import label
from xrlattice.labelled.raster.dims import Dims
from xrlattice.labelled.raster.grid import Boundary
from xrlattice.labelled.results import saved
from xrlattice.models.covariance import quadrature
from xrlattice.models.covariance.grid import GridCovariance
from xrlattice.models.covariance.lag_table import (
    inverse_correlations,
    mean_value,
    on_plane,
    semivariogram,
)
from xrlattice.models.covariance.quadrature import QuadratureValues
from xrlattice.models.covariance.simulate import Simulator, child_seeds
from xrlattice.models.covariance.summaries import interpolation_variance
from xrlattice.models.families import derived, lags
from xrlattice.models.families.density import Density
from xrlattice.models.families.family import Family
from xrlattice.single.fitting.closest_model import closest

_DEFAULT_DIMS = {1: ("x",), 2: ("y", "x"), 3: ("z", "y", "x")}


def _model_dims(
    family: Family, dims: str | Sequence[str] | None, keywords: Mapping[str, Any]
) -> tuple[str, ...]:
    if dims is not None:
        names = (dims,) if isinstance(dims, str) else tuple(map(str, dims))
        if not 1 <= len(names) <= 3 or len(set(names)) < len(names):
            raise ValueError(f"dims={dims!r} is not valid: name 1, 2 or 3 different dims.")
        return names
    given = [lag for value in keywords.values() if isinstance(value, Mapping) for lag in value]
    listed = [
        len(value) for value in keywords.values() if isinstance(value, list | tuple | np.ndarray)
    ]
    ndim = family._ndim() or (len(lags.as_lag(given[0])) if given else listed[0] if listed else 2)
    return _DEFAULT_DIMS[min(max(ndim, 1), 3)]


class Model:
    """A `Model` is a family at given parameter values.

    It describes a zero-mean Gaussian field on the infinite lattice.

    Parameters
    ----------
    family : Family
        Such as ``xl.RSD(2, 2)``.
    dims : str or sequence of str, optional
        Names of the dims. By default the lags give their number, and 2-D is ``("y", "x")``.
    **keywords
        `scale` (default 1) and the family's own: `alpha` and `beta` map lags to coefficients,
        of which those left out are 0, and `power` is a number. Other families name theirs.

    Examples
    --------
    >>> import xrlattice as xl
    >>> family = xl.RSD(1, 1, symmetry="complete")
    >>> model = xl.Model(family, alpha={(1, 0): 0.248}, beta={(1, 0): 0.248})
    >>> round(model.correlation(max_lag=3).sel(lag_y=1, lag_x=0).item(), 3)
    0.713
    """

    def __init__(
        self, family: Family, *, dims: str | Sequence[str] | None = None, **keywords: Any
    ) -> None:
        names = _model_dims(options.require_family(family), dims, keywords)
        self._set(family, names, family._values(len(names), keywords))

    def _set(self, family: Family, dims: tuple[str, ...], values: Array) -> None:
        self._family, self._dims, self._values = family, dims, np.array(values, float)
        if not np.isfinite(self._values).all():
            raise ValueError(f"The parameters {self._values} of {family!r} are not all finite.")
        self._density: Density = family._density(len(dims), self._values)

    @classmethod
    def _of(cls, family: Family, dims: Sequence[str], values: Array) -> Model:
        model = cls.__new__(cls)
        model._set(family, tuple(dims), values)
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return saved.pickled("Model", self.to_dataset())

    @property
    def family(self) -> Family:
        """The family, which for a derived model records the operation."""
        return self._family

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the dims. They match the data's lattice dims by position."""
        return self._dims

    @property
    def params(self) -> xr.DataArray:
        """The parameter values, over the dim `parameter`."""
        names = saved.name_coord(self._family._names(self._dims))
        return xr.DataArray(self._values.copy(), {"parameter": names}, "parameter", name="params")

    def __repr__(self) -> str:
        pairs = zip(self._family._names(self._dims), self._values, strict=True)
        rows = "".join(f"\n  {name:<20} {value: .6g}" for name, value in pairs)
        return f"<xrlattice.Model {self._family!r} on ({', '.join(self._dims)})>{rows}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[Any, ...]:
        return self._family, self._dims, tuple(self._values)

    def __add__(self, other: Model) -> Model:
        """Return the model of the sum of two independent fields."""
        if not isinstance(other, Model):
            return NotImplemented
        dims = self._dims if self._has_lags else other._dims
        family = self._family + other._family
        if self._has_lags and other._has_lags and len(self._dims) != len(other._dims):
            raise ValueError(
                f"Models on {self._dims} and on {other._dims} cannot be added: they need the same "
                "number of dims."
            )
        return Model._of(family, dims, np.append(self._values, other._values))

    @property
    def _has_lags(self) -> bool:
        """Whether the model ties cells together.

        White noise does not, and suits any number of dims.
        """
        return any(self._family._reach(len(self._dims))) or self._family._ndim() is not None

    def _on(self, dims: Sequence[Any]) -> Density:
        """Return the density for data on these lattice dims."""
        if len(dims) == len(self._dims):
            return self._density
        if not self._has_lags:
            return self._family._density(len(dims), self._values)
        raise ValueError(
            f"The model has the dims {self._dims}, but the lattice has {tuple(dims)}. They match "
            "by position, so pass dims= to name as many."
        )

    def spectrum(self, shape: Sizes) -> xr.DataArray:
        """Return the spectral density on the Fourier grid of `shape`.

        The frequencies are in cycles per cell.

        Parameters
        ----------
        shape : int, or one per dim
            The number of frequencies.

        Examples
        --------
        >>> import xrlattice as xl
        >>> xl.Model(xl.CAR(1), alpha={(1, 0): 0.25}).spectrum((8, 8)).max().item()
        2.0
        """
        sizes = options.per_dim("shape", shape, self._dims)
        require_memory(
            24 * math.prod(sizes), f"A spectrum of shape {sizes}", "Ask for fewer frequencies."
        )
        coords = label.frequency_coords(
            self._dims, sizes, [1.0] * len(sizes), ["cell"] * len(sizes)
        )
        with np.errstate(divide="ignore"):
            values = self._density([2 * np.pi * coord[1] for coord in coords.values()])
        return xr.DataArray(
            values, coords, list(coords), "spectrum", label.described("spectral density")
        )

    @cached_property
    def _sampled(self) -> QuadratureValues:
        return on_plane(self._density)

    def _on_lags(self, name: str, axes: list[Array], values: Array) -> xr.DataArray:
        coords = label.lag_coords(self._dims, axes)
        return xr.DataArray(
            values, coords, list(coords), name, label.described(name.replace("_", " "))
        )

    def semivariogram(self, max_lag: Sizes = 4) -> xr.DataArray:
        """Return half the variance of the difference of two cells, at lags up to ±`max_lag`.

        Parameters
        ----------
        max_lag : int, or one per dim
            The longest lag, in cells.

        Examples
        --------
        >>> import xrlattice as xl
        >>> xl.Model(xl.Noise(), scale=2, dims="t").semivariogram(1).values.round(9)
        array([2., 0., 2.])
        """
        axes = options.lag_axes(max_lag, self._dims)
        return self._on_lags("semivariogram", axes, semivariogram(self._sampled, axes)[0] + 0.0)

    def covariance(self, max_lag: Sizes = 4) -> xr.DataArray:
        """Return the covariance at lags up to ±`max_lag`.

        Parameters
        ----------
        max_lag : int, or one per dim
            The longest lag, in cells.

        Examples
        --------
        >>> import xrlattice as xl
        >>> xl.Model(xl.DC(1), beta={(1,): 0.25}, scale=2).covariance(1).values.round(9)
        array([0.5, 2. , 0.5])
        """
        axes = options.lag_axes(max_lag, self._dims)
        return self._on_lags("covariance", axes, self.variance - self.semivariogram(max_lag).values)

    def correlation(self, max_lag: Sizes = 4) -> xr.DataArray:
        """Return the correlation at lags up to ±`max_lag`.

        Parameters
        ----------
        max_lag : int, or one per dim
            The longest lag, in cells.

        Examples
        --------
        >>> import xrlattice as xl
        >>> xl.Model(xl.CAR(1), alpha={(1,): 0.4}).correlation(2).values.round(9)
        array([0.25, 0.5 , 1.  , 0.5 , 0.25])
        """
        axes = options.lag_axes(max_lag, self._dims)
        return self._on_lags("correlation", axes, self.covariance(max_lag).values / self.variance)

    def inverse_correlation(self, max_lag: Sizes = 4) -> xr.DataArray:
        """Return the correlations of 1 / f: minus the weights that predict a cell from all others.

        Parameters
        ----------
        max_lag : int, or one per dim
            The longest lag, in cells.

        Examples
        --------
        >>> import xrlattice as xl
        >>> xl.Model(xl.CAR(1), alpha={(1,): 0.4}).inverse_correlation(1).values.round(9)
        array([-0.4,  1. , -0.4])
        """
        axes = options.lag_axes(max_lag, self._dims)
        if self._density.has_zeros:
            raise ValueError(
                f"{self._family!r} has no inverse correlations: its spectral density has zeros, "
                "so 1 / f has no integral. Add a Noise() model to it."
            )
        values, _, _ = inverse_correlations(self._density, axes)
        return self._on_lags("inverse_correlation", axes, values)

    @property
    def variance(self) -> float:
        """R(0), the variance of one cell."""
        if self._density.intrinsic:
            raise ValueError(
                f"{self._family!r} is intrinsic: its spectral density has a pole at frequency 0, "
                "so it has no variance, covariance or correlation. Only differences between cells "
                "do; use semivariogram()."
            )
        return mean_value(self._sampled)

    @cached_property
    def interpolation_variance(self) -> float:
        """The variance of a cell given all the others."""
        return interpolation_variance(self._density, quadrature.precise(len(self._dims)))

    @property
    def determinism(self) -> float:
        """1 − F, the share of the variance that the other cells explain."""
        return 1.0 if self._density.intrinsic else 1 - self.interpolation_variance / self.variance

    def simulate(
        self,
        grid: Sizes | xr.DataArray,
        n: int | None = None,
        seed: Seed = None,
        boundary: Boundary = None,
        *,
        dims: Dims = None,
    ) -> xr.DataArray:
        """Draw the field.

        Parameters
        ----------
        grid : shape or DataArray
            A DataArray lends its lattice dims, coordinates and georeferencing.
        n : int, optional
            The number of draws, along a new dim `draw`.
        seed : int, SeedSequence or Generator, optional
        boundary : {"plane", "torus"} or mapping, optional
            On the plane, the default, nothing wraps around but a longitude that spans 360°.
        dims : optional
            The lattice dims of a DataArray `grid`.

        Examples
        --------
        >>> import xrlattice as xl
        >>> xl.Model(xl.CAR(1), alpha={(1, 0): 0.4}).simulate((20, 30), n=2, seed=0).shape
        (2, 20, 30)
        """
        raster = draw_grid.blank_raster(grid, self._dims, dims, boundary)
        shape, count = raster.grid.shape, draw_grid.count_of(n, raster, workspace=200, each=8)
        periods = periods_of(shape, wraps_of(raster.grid.boundary))
        fields, seeds = np.empty((count, *shape)), child_seeds(options.seed_sequence(seed), count)
        with one_blas_thread():
            simulator = Simulator(self._on(raster.grid.dims), shape, periods)
            for field, child in zip(fields, seeds, strict=True):
                field[...] = simulator.draw(child)
        return draw_grid.labelled(raster, fields, n, "simulated field")

    def smooth(self, kernel: ArrayLike) -> Model:
        """Return the model of the field convolved with a kernel.

        Parameters
        ----------
        kernel : array
            Weights with one axis per dim, along increasing coordinates. They are not normalised,
            so ``[[-1, 1]]`` gives the increments along x.

        Examples
        --------
        >>> import xrlattice as xl
        >>> round(xl.Model(xl.Noise()).smooth([[0.5, 0.5]]).variance, 9)
        0.5
        """
        return self._derived(
            derived.Smoothed(self._family, derived.as_kernel(kernel, len(self._dims)))
        )

    def sample(self, step: Sizes) -> Model:
        """Return the model of every `step`-th cell, aliasing included.

        Parameters
        ----------
        step : int, or one per dim
            In cells. A mapping may leave dims out.

        Examples
        --------
        >>> import xrlattice as xl
        >>> xl.Model(xl.CAR(1), alpha={(1,): 0.4}).sample(2).correlation(1).values.round(9)
        array([0.25, 1.  , 0.25])
        """
        return self._derived(
            derived.Sampled(self._family, options.per_dim("step", step, self._dims))
        )

    def aggregate(self, block: Sizes, how: str = "mean") -> Model:
        """Return the model of the means, or with ``how="sum"`` the sums, over blocks of cells.

        Parameters
        ----------
        block : int, or one per dim
            In cells. A mapping may leave dims out.
        how : {"mean", "sum"}

        Examples
        --------
        >>> import xrlattice as xl
        >>> round(xl.Model(xl.Noise()).aggregate({"x": 4}).variance, 9)
        0.25
        """
        sizes = options.per_dim("block", block, self._dims)
        return self._derived(derived.Aggregated(self._family, sizes, how))

    def _derived(self, family: Family) -> Model:
        return Model._of(family, self._dims, self._values)

    def variance_of_mean(self, mask: ArrayLike) -> float:
        """Return the variance of the field's mean over an area.

        Parameters
        ----------
        mask : array or DataArray
            True inside the area, or the weight of each cell.

        Examples
        --------
        >>> import numpy as np, xrlattice as xl
        >>> round(xl.Model(xl.Noise()).variance_of_mean(np.ones((4, 5))), 9)
        0.05
        """
        weights, dims = read_area(mask, self._dims)
        grid = GridCovariance(self._on(dims), weights.shape, (None,) * weights.ndim)
        return self.variance - grid.quadratic(weights, weights)

    def approximate(self, family: Family, method: str = "ml", *, max_lag: Sizes = 10) -> Model:
        """Return the closest model of another family.

        Parameters
        ----------
        family : Family
        method : {"ml", "rd"}
            "ml" gives what maximum likelihood would find in endless data from this model. "rd"
            matches the variance, and the correlations with weights of 1 / distance.
        max_lag : int, or one per dim
            The lags that "rd" matches.

        Examples
        --------
        >>> import xrlattice as xl
        >>> model = xl.Model(xl.DC(1), beta={(1,): 0.3})
        >>> model.approximate(xl.CAR(1)).correlation(1).values.round(3)
        array([0.3, 1. , 0.3])
        """
        options.one_of("method", method, ["ml", "rd"])
        axes = options.lag_axes(max_lag, self._dims) if method == "rd" else None
        if axes is not None:
            _ = self.variance  # an intrinsic model has no correlations to match, and says so
        if options.require_family(family)._is_intrinsic() and axes is not None:
            raise ValueError(f"{family!r} has no correlations to match. Use method='ml'.")
        with one_blas_thread():
            density = closest(self._density, family, axes)
        return Model._of(family, self._dims, density.values)

    def to_dataset(self) -> xr.Dataset:
        """Return the saved form, which NetCDF and Zarr can hold.

        Examples
        --------
        >>> import xrlattice as xl
        >>> model = xl.Model(xl.CAR(1), alpha={(1, 0): 0.4})
        >>> xl.Model.from_dataset(model.to_dataset()) == model
        True
        """
        return xr.Dataset({"params": self.params}, attrs=saved.header(self._family, self._dims))

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Model:
        """Read a saved model, or the model of a saved single fit. See `to_dataset`.

        Parameters
        ----------
        dataset : Dataset
            As `to_dataset` gave it, or as read from a file of it.

        Examples
        --------
        >>> import xrlattice as xl
        >>> xl.Model.from_dataset(xl.Model(xl.Noise(), scale=2).to_dataset()).params.item()
        2.0
        """
        saved.require_version(dataset, "model")
        with saved.reading("model"):
            family, dims = saved.read_header(dataset)
            params = dataset.variables["params"]
            if params.ndim == 1:
                return cls._of(family, dims, params.values[: len(family._names(dims))])
        raise ValueError(
            f"This Dataset holds a collection of fits over {params.dims}. Read it with "
            "Fit.from_dataset, and pick one with .sel()."
        )

"""The variables of a Dataset: which are rasters of a quantity, and those as one stack."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xrlattice.core.exceptions import warn
from xrlattice.labelled.raster import label
from xrlattice.labelled.raster.attributes import holds_classes, numbers_in
from xrlattice.labelled.raster.decode import Meaning, read_values
from xrlattice.labelled.raster.dims import Dims, lattice_dims, role_of
from xrlattice.labelled.raster.georeference import grid_mapping_name
from xrlattice.labelled.raster.place import with_grid_mapping
from xrlattice.labelled.raster.read import Layer

VARIABLE = "variable"
TO_FILL = "xrlattice_to_fill"
"""By this key of the encoding, the command line says which variables it has chosen."""
# Products seldom mark their masks and class maps with attributes, but name them with these words.
# The first always tell, and the others only for integers.
_MASK_WORDS = re.compile(r"(^|_)(f?mask|scl|qa\d*|qc)(_|$)")
_CLASS_WORDS = re.compile(r"(^|_)(landcover|flags?|class(es)?|labels?|zones?)(_|$)")
# These also name quantities, such as cloud cover in percent.
_DOUBTFUL_WORDS = re.compile(r"(^|_)(cloud|quality)(_|$)")
_NO_UNITS = {
    "",
    "1",
    "none",
    "n/a",
    "na",
    "-",
    "unitless",
    "dimensionless",
    "bit field",
    "class",
    "rank",
}


def _is_measured(variable: xr.DataArray) -> bool:
    """Return whether a variable's units or its packing say that it is a quantity."""
    scales = (metadata.get("scale_factor", 1) for metadata in (variable.attrs, variable.encoding))
    packed = any(number != 1 for scale in scales for number in numbers_in(scale))
    return packed or label.units_of(variable).strip().lower() not in _NO_UNITS


def _words(variable: xr.DataArray) -> str:
    return re.sub(r"\W|(?<=[a-z])(?=[A-Z])", "_", str(variable.name)).lower()


def _holds_integers(variable: xr.DataArray) -> bool:
    # Decoding turns the integers of a mask with a nodata value into floats.
    return np.dtype(variable.encoding.get("dtype", variable.dtype)).kind in "iu"


def _is_quantity(variable: xr.DataArray) -> bool:
    """Return whether a variable is a quantity, and not a mask or a map of classes.

    Its attributes decide, and only then its name.
    """
    if not isinstance(variable.dtype, np.dtype) or variable.dtype.kind not in "iuf":
        return False
    if holds_classes(variable) is not None:
        return False
    tests = [_MASK_WORDS, *[_CLASS_WORDS, _DOUBTFUL_WORDS] * _holds_integers(variable)]
    return _is_measured(variable) or not any(test.search(_words(variable)) for test in tests)


def warn_of_doubtful(
    data: xr.Dataset, names: Sequence[Hashable], lattice: Sequence[Hashable]
) -> None:
    """Warn of each raster outside `names` that was passed over for a name which may mislead."""
    for name, variable in data.data_vars.items():
        words = _words(variable)
        doubtful = _DOUBTFUL_WORDS.search(words) and not (
            _MASK_WORDS.search(words) or _CLASS_WORDS.search(words)
        )
        passed = (
            TO_FILL not in variable.encoding
            and name not in [*names, *_ancillary(data)]
            and set(lattice) <= set(variable.dims)
        )
        if doubtful and passed and variable.dtype.kind != "b" and holds_classes(variable) is None:
            warn(
                f"{name!r} holds integers with no units, so by its name it is taken for a mask and "
                "is left as it is. If it is a quantity, give it units, or pick it by itself."
            )


def _ancillary(data: xr.Dataset) -> set[str]:
    """Return the names of the variables that describe others, such as by their quality.

    A variable that counts the samples of another is one too.
    """
    texts = (
        str(metadata.get("ancillary_variables", ""))
        for v in data.values()
        for metadata in (v.attrs, v.encoding)
    )
    return {word for text in texts for word in text.split()}


def with_grid_mappings(data: xr.Dataset) -> xr.Dataset:
    """Return the Dataset with the variables that hold a CRS turned into coordinates.

    xarray does that only if it is asked to.
    """
    data = with_grid_mapping(data)
    texts = (str(variable.attrs.get("grid_mapping", "")) for variable in data.data_vars.values())
    named = {word for text in texts for word in text.replace(":", " ").split()}
    return data.set_coords(
        [name for name in data.data_vars if name in named and not data[name].ndim]
    )


def rasters_of(
    data: xr.Dataset, dims: Dims, joint: Sequence[Hashable]
) -> tuple[list[Hashable], tuple[Hashable, ...]]:
    """Return the names of the variables to work on, and their lattice dims."""
    named = {v.attrs.get("bounds", v.encoding.get("bounds")) for v in data.variables.values()}
    named |= _ancillary(data)
    rasters = [
        raster
        for k, raster in data.items()
        if raster.ndim and raster.encoding.get(TO_FILL, k not in named and _is_quantity(raster))
    ]
    lattice: tuple[Hashable, ...] = ()
    if rasters:
        given_dims = dims if isinstance(dims, list | tuple) else [dims] * (dims is not None)
        largest = max(
            rasters,
            key=lambda v: (
                set(given_dims) <= set(v.dims),
                {"x", "y"} <= {role_of(v, d) for d in v.dims},
                v.size,
            ),
        )
        apart = [
            d
            for d in joint
            if d in largest.dims and role_of(largest, d) is None and d not in given_dims
        ]
        lattice = lattice_dims(largest.isel(dict.fromkeys(apart, 0)), dims)
    names = [variable.name for variable in rasters if set(lattice) <= set(variable.dims)]
    if not names:
        raise ValueError(
            f"The Dataset has no raster to work on among {list(data.data_vars)}: masks and class "
            "variables pass through. To work on one all the same, pick it, as in ds['name']."
        )
    return names, lattice


def decoded(variable: xr.DataArray, name: str | None = None) -> xr.DataArray:
    """Return a variable in physical units, with NaN in its gaps, and lazy if it was.

    The result keeps no attribute that would decode it again.
    """
    name = name or ("The data" if variable.name is None else f"The variable {variable.name!r}")
    stored, decoder = read_values(variable, name, Meaning.quantity)
    values = Layer(stored, decoder).decoded(checked=True).astype(decoder.result_dtype)
    coords = label.coords_without(variable, (), mapped=True)
    result = xr.DataArray(values, coords, name=variable.name, attrs=label.inherited_attrs(variable))
    label.link_grid_mapping(result, grid_mapping_name(variable))
    return result


def stacked(
    layers: Sequence[xr.DataArray], dim: Hashable, labels: Sequence[object]
) -> xr.DataArray:
    """Stack decoded rasters on one grid along a new dim. Only the first's coordinates count."""
    first = layers[0]
    values = xr.Variable.concat([layer.variable.transpose(*first.dims) for layer in layers], dim)
    result = xr.DataArray(values.data, first.coords, values.dims).assign_coords({dim: list(labels)})
    label.link_grid_mapping(result, grid_mapping_name(first))
    return result

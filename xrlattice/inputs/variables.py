"""The variables of a Dataset: which are rasters of a quantity, and those as one stack."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xrlattice.raster import label
from xrlattice.raster.attributes import holds_classes
from xrlattice.raster.decode import Meaning, read_values
from xrlattice.raster.dims import Dims, lattice_dims, role_of
from xrlattice.raster.georeference import grid_mapping_name
from xrlattice.raster.read import Layer

VARIABLE = "variable"
# Products seldom mark their masks and class maps with attributes, but name them with these words.
_CLASS_WORDS = re.compile(
    r"(^|_)(f?mask|cloud|landcover|scl|qa\d*|qc|quality|flags?|class(es)?|labels?|zones?)(_|$)"
)


def _is_quantity(variable: xr.DataArray) -> bool:
    if not isinstance(variable.dtype, np.dtype) or variable.dtype.kind not in "iuf":
        return False
    words = re.sub(r"\W", "_", str(variable.name).lower())
    # Decoding turns the integers of a mask with a nodata value into floats.
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    named = bool(_CLASS_WORDS.search(words)) and (stored.kind in "iu" or "mask" in words)
    return not named and holds_classes(variable) is None


def with_grid_mappings(data: xr.Dataset) -> xr.Dataset:
    """With the variables that hold a CRS as coordinates, which xarray makes them only if asked."""
    texts = (str(variable.attrs.get("grid_mapping", "")) for variable in data.data_vars.values())
    named = {word for text in texts for word in text.replace(":", " ").split()}
    return data.set_coords(
        [name for name in data.data_vars if name in named and not data[name].ndim]
    )


def rasters_of(
    data: xr.Dataset, dims: Dims, joint: Sequence[Hashable]
) -> tuple[list[Hashable], tuple[Hashable, ...]]:
    """The names of the variables to work on, and their lattice dims."""
    named = {v.attrs.get("bounds", v.encoding.get("bounds")) for v in data.variables.values()}
    found = [
        data[k] for k in data.data_vars if data[k].ndim and k not in named and _is_quantity(data[k])
    ]
    lattice: tuple[Hashable, ...] = ()
    if found:
        own = dims if isinstance(dims, list | tuple) else [dims] * (dims is not None)
        largest = max(
            found,
            key=lambda v: (
                set(own) <= set(v.dims),
                {"x", "y"} <= {role_of(v, d) for d in v.dims},
                v.size,
            ),
        )
        apart = [
            d for d in joint if d in largest.dims and role_of(largest, d) is None and d not in own
        ]
        lattice = lattice_dims(largest.isel(dict.fromkeys(apart, 0)), dims)
    names = [variable.name for variable in found if set(lattice) <= set(variable.dims)]
    if not names:
        raise ValueError(
            f"The Dataset has no raster to work on among {list(data.data_vars)}: masks and class "
            "variables pass through. To work on one all the same, pick it, as in ds['name']."
        )
    return names, lattice


def decoded(variable: xr.DataArray) -> xr.DataArray:
    """In physical units with NaN in its gaps, and lazy if it is. No attribute decodes it again."""
    stored, decoder = read_values(variable, f"The variable {variable.name!r}", Meaning.quantity)
    values = Layer(stored, decoder).decoded(checked=True).astype(decoder.result_dtype)
    coords = label.coords_without(variable, (), mapped=True)
    result = xr.DataArray(values, coords, name=variable.name, attrs=label.inherited_attrs(variable))
    label.link_grid_mapping(result, grid_mapping_name(variable))
    return result


def stacked(
    layers: Sequence[xr.DataArray], dim: Hashable, labels: Sequence[object]
) -> xr.DataArray:
    """Decoded rasters on one grid, along a new dim. Only the first's coordinates count."""
    first = layers[0]
    values = xr.Variable.concat([each.variable.transpose(*first.dims) for each in layers], dim)
    result = xr.DataArray(values.data, first.coords, values.dims).assign_coords({dim: list(labels)})
    label.link_grid_mapping(result, grid_mapping_name(first))
    return result

"""The functions that also take a Dataset, and work on each of its variables or on all jointly."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, overload

import xarray as xr

from xrlattice.core.exceptions import Status, warn
from xrlattice.core.failures import IncompleteWarning
from xrlattice.labelled.inputs.joint import is_joint, joint_names
from xrlattice.labelled.inputs.times import time_coordinate
from xrlattice.labelled.inputs.variables import (
    VARIABLE,
    decoded,
    rasters_of,
    stacked,
    warn_of_doubtful,
    with_grid_mappings,
)
from xrlattice.labelled.raster import label
from xrlattice.labelled.raster.georeference import grid_mappings
from xrlattice.labelled.results.fit import Fit
from xrlattice.labelled.results.joint_fit import JointFit
from xrlattice.labelled.results.model import Model
from xrlattice.labelled.results.validation import Validation, VariableValidations
from xrlattice.models.families.rational import Noise

P = ParamSpec("P")
R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)
S_co = TypeVar("S_co", covariant=True)

# These options may be given for each variable, as a mapping from its name.
_PER_VARIABLE = ("model", "bounds", "transform")
# The results that keep a variable's own name.
_MAIN = ("prediction", "value")


class OnBoth(Protocol[P, R_co, S_co]):
    """A function with one result for a DataArray, and another for a Dataset."""

    @overload
    def __call__(self, data: xr.DataArray, *args: P.args, **kwargs: P.kwargs) -> R_co: ...
    @overload
    def __call__(self, data: xr.Dataset, *args: P.args, **kwargs: P.kwargs) -> S_co: ...


def _labels_variables(data: xr.Dataset) -> bool:
    """Whether the name `VARIABLE` is free to label them with."""
    return VARIABLE not in data.variables and VARIABLE not in data.dims


def _joint_of(options: Mapping[str, Any]) -> tuple[Hashable, ...] | bool:
    joint, model = options.get("joint"), options.get("model")
    if is_joint(joint):
        return joint is True or joint_names(joint)
    return model._joint_dims if isinstance(model, JointFit) else ()


def _options_for(
    options: Mapping[str, Any], names: Sequence[Hashable], every: Sequence[Hashable]
) -> dict[str, Any]:
    """Those of some variables that are modelled together, out of `every` one."""
    own = dict(options)
    for key in _PER_VARIABLE:
        if not isinstance(given := options.get(key), Mapping):
            continue
        if unknown := [name for name in given if name not in every]:
            raise ValueError(
                f"{key}= names {unknown[0]!r}, but the Dataset's rasters are {list(every)}."
            )
        own[key] = given.get(names[0])
        if any(given.get(name) != own[key] for name in names):
            raise ValueError(
                f"{key}= differs among {list(names)}, which are modelled together. Give them the "
                "same, or leave 'variable' out of joint=."
            )
    return own


def _require_own_fits(model: Any, names: Sequence[Hashable]) -> None:
    if isinstance(model, Fit | JointFit) and len(names) > 1:
        dims = model._sizes if isinstance(model, Fit) else model._n_used.dims
        if VARIABLE not in dims:
            raise ValueError(
                f"model= is the fit of one variable, and the Dataset has {list(names)}. Pass a "
                "mapping from each name to its fit, or no model."
            )


def _changes_dates(options: Mapping[str, Any]) -> bool:
    block = options.get("block")
    periods = isinstance(block, Mapping) and any(isinstance(own, str) for own in block.values())
    return periods or options.get("times") is not None


def _without_dates(options: Mapping[str, Any]) -> dict[str, Any]:
    """For a variable that does not change with time."""
    own = {key: value for key, value in options.items() if key != "times"}
    if isinstance(block := own.get("block"), Mapping):
        cells = {dim: size for dim, size in block.items() if not isinstance(size, str)}
        own["block"] = cells or (1 if own.get("zones") is None else None)
    return own


def _filling_nothing(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options that need no fit, and give results of the same form."""
    dropped = ("joint", "screen", "repair", "denoise", "trend", "covariates")
    own = {key: value for key, value in options.items() if key not in dropped}
    own |= {"transform": "sqrt"} if own.get("transform") == "auto" else {}
    model = Model(Noise(), dims=tuple(map(str, options["dims"])))
    return own | {"model": model, "where": xr.DataArray(False)}


def _results(
    function: Callable[..., Any], data: xr.Dataset, options: Mapping[str, Any]
) -> tuple[tuple[Hashable, ...], list[tuple[list[xr.DataArray], Any]]]:
    """The lattice dims; and each group of variables that is modelled together, with its result."""
    joint = _joint_of(options)
    named = () if isinstance(joint, bool) else joint
    names, lattice = rasters_of(data, options.get("dims"), named)
    warn_of_doubtful(data, names, lattice)
    stack = [VARIABLE, *(d for d in data.dims if d not in lattice)]
    if (unknown := [dim for dim in named if dim not in stack]) and is_joint(options.get("joint")):
        raise ValueError(
            f"joint= names {unknown[0]!r}, but the Dataset's stack dims are {tuple(stack)}."
        )
    _require_own_fits(options.get("model"), names)
    across = (joint is True or VARIABLE in named) and _labels_variables(data)
    groups: dict[Hashable, list[Hashable]] = {}
    for name in names:
        groups.setdefault(frozenset(data[name].dims) if across else name, []).append(name)
    found, failed = [], []
    for group in groups.values():
        own, sources = _options_for(options, group, names), [data[name] for name in group]
        if len(group) > 1:
            sources = list(map(decoded, sources))
            raster = stacked(sources, VARIABLE, group)
        else:  # a fit to several variables finds its own by this label
            raster = sources[0].assign_coords(
                {VARIABLE: group[0]} if _labels_variables(data) else {}
            )
        # A variable that lacks the joint dims, such as a static one, is filled by itself.
        dims = [d for d in raster.dims if d not in lattice and (joint is True or d in named)]
        own["joint"] = None if isinstance(own.get("model"), JointFit) else dims or None
        if joint and not dims:
            own = _without_dates(own)
            own.pop("denoise", None)  # with no dates, all of it is ground
            if own.get("screen") is None and own.get("repair") is True:
                own["repair"] = False  # nor is it screened
        own["dims"] = lattice
        try:
            found.append((sources, function(raster, **own)))
        except ValueError as error:
            error.args = (f"In {', '.join(map(repr, group))}: {error}",)
            if getattr(error, "status", None) != Status.too_few_cells:
                raise
            failed.append((error, sources, raster, own))
    if not found:
        raise failed[0][0]
    for reason, sources, raster, own in failed:
        warn(
            f"{reason} It is left {'out' if _changes_dates(own) else 'as it is'}.",
            IncompleteWarning,
        )
        if not isinstance(found[0][1], Validation) and not _changes_dates(own):
            found.append((sources, function(raster, **_filling_nothing(own))))
    return lattice, found


def _of_variable(
    result: xr.Dataset, source: xr.DataArray, *, joint: bool, data: xr.Dataset
) -> Iterator[tuple[str, xr.DataArray]]:
    for key, values in result.items():
        own = values.sel({VARIABLE: source.name}) if joint else values
        own = own.drop_vars([VARIABLE] * _labels_variables(data), errors="ignore")
        if joint:
            attrs = dict(source.attrs if key == "prediction" else own.attrs)
            if own.dtype.kind == "f":
                own = own.astype(source.dtype)
                attrs |= {"units": label.units_of(source)} if label.units_of(source) else {}
            order = own.transpose(
                ..., *(dim for dim in source.dims if dim in own.dims and "zone" not in own.dims)
            )
            own = label.with_data(order, order.data, attrs)
            label.link_grid_mapping(own, values.encoding.get("grid_mapping"))
        if key in _MAIN:
            own = own.assign_attrs(result.attrs)
        yield str(key), own


def _without_old_dates(data: xr.Dataset, found: Any, joint: Any) -> xr.Dataset:
    """What lies along the data's own dates, such as a cloud mask, has none of the result's."""
    sources = [own for sources, _ in found for own in sources]
    timed = {d for own in sources for d in own.dims if time_coordinate(own, d) is not None}
    return data.drop_dims(list(timed if joint is True else timed & set(joint)))


def _combined(
    data: xr.Dataset, rest: xr.Dataset, lattice: Sequence[Hashable], found: Any, *, on_grid: bool
) -> xr.Dataset:
    """The results, beside the `rest` of the data that still applies."""
    variables: dict[Hashable, xr.DataArray] = {}
    for sources, result in found:
        result = result.to_dataset(name=_MAIN[0]) if isinstance(result, xr.DataArray) else result
        for source in sources:
            for key, values in _of_variable(result, source, joint=len(sources) > 1, data=data):
                name = source.name if key in _MAIN else f"{source.name}_{key}"
                if name in variables or (name in data.variables and key not in _MAIN):
                    raise ValueError(
                        f"The result {name!r} would replace the Dataset's own variable of that "
                        "name. Drop or rename that."
                    )
                links = data[source.name].attrs.get("ancillary_variables") if key in _MAIN else None
                kept = links and on_grid and rest is data
                variables[name] = values.assign_attrs(ancillary_variables=links) if kept else values
    if on_grid:
        # The results have the true transform, where the stored one had gone stale.
        fresh = {k: own[k].variable for own in variables.values() for k in grid_mappings(own)}
        fresh |= {
            name: coordinate.variable
            for own in variables.values()
            for name, coordinate in own.coords.items()
            if name in data.coords and name not in rest.coords
        }
        return rest.assign_coords(fresh).assign({k: own.variable for k, own in variables.items()})
    results = xr.Dataset(variables, attrs=data.attrs)
    rest = rest.drop_dims(list(lattice))
    # What describes the old grid, such as its transform, no longer applies.
    mappings = {name for sources, _ in found for name in grid_mappings(sources[0])}
    return results.merge(rest.drop_vars(mappings, errors="ignore"), compat="override")


def also_on_datasets(
    *, on_grid: bool = True
) -> Callable[[Callable[Concatenate[xr.DataArray, P], R]], OnBoth[P, R, Any]]:
    """`on_grid` says that results lie on the data's grid, where all other variables still apply."""

    def decorate(function: Any) -> Any:
        @functools.wraps(function)
        def on_either(data: Any, *args: Any, **kwargs: Any) -> Any:
            if not isinstance(data, xr.Dataset):
                return function(data, *args, **kwargs)
            _, *options = inspect.signature(function).bind(data, *args, **kwargs).arguments.items()
            data = with_grid_mappings(data)
            lattice, found = _results(function, data, dict(options))
            if not isinstance(found[0][1], Validation):
                rest = data
                if _changes_dates(dict(options)):
                    rest = _without_old_dates(data, found, _joint_of(dict(options)))
                return _combined(data, rest, lattice, found, on_grid=on_grid)
            if len(found) == 1 and len(found[0][0]) > 1:
                return found[0][1]
            return VariableValidations(
                {"+".join(str(s.name) for s in sources): result for sources, result in found}
            )

        return on_either

    return decorate

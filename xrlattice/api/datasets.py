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
# These results keep a variable's own name.
_MAIN = ("prediction", "value")


class OnBoth(Protocol[P, R_co, S_co]):
    """Such a function has one type of result for a DataArray, and another for a Dataset."""

    @overload
    def __call__(self, data: xr.DataArray, *args: P.args, **kwargs: P.kwargs) -> R_co: ...
    @overload
    def __call__(self, data: xr.Dataset, *args: P.args, **kwargs: P.kwargs) -> S_co: ...


def _labels_variables(data: xr.Dataset) -> bool:
    """Return whether the name `VARIABLE` is free to label the Dataset's variables with."""
    return VARIABLE not in data.variables and VARIABLE not in data.dims


def _joint_of(options: Mapping[str, Any]) -> tuple[Hashable, ...] | bool:
    joint, model = options.get("joint"), options.get("model")
    if is_joint(joint):
        return joint is True or joint_names(joint)
    return model._joint_dims if isinstance(model, JointFit) else ()


def _options_for(
    options: Mapping[str, Any], names: Sequence[Hashable], every: Sequence[Hashable]
) -> dict[str, Any]:
    """Return the options for the variables `names`, which are modelled together.

    An option that is given by variable must be the same for all of them, and may name only the
    Dataset's rasters, which `every` lists.
    """
    selected = dict(options)
    for key in _PER_VARIABLE:
        if not isinstance(given := options.get(key), Mapping):
            continue
        if unknown := [name for name in given if name not in every]:
            raise ValueError(
                f"{key}= names {unknown[0]!r}, but the Dataset's rasters are {list(every)}."
            )
        selected[key] = given.get(names[0])
        if any(given.get(name) != selected[key] for name in names):
            raise ValueError(
                f"{key}= differs among {list(names)}, which are modelled together. Give them the "
                "same, or leave 'variable' out of joint=."
            )
    return selected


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
    periods = isinstance(block, Mapping) and any(isinstance(size, str) for size in block.values())
    return periods or options.get("times") is not None


def _without_dates(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options for a variable that does not change with time: no `times=` or periods."""
    static = {key: value for key, value in options.items() if key != "times"}
    if isinstance(block := static.get("block"), Mapping):
        cells = {dim: size for dim, size in block.items() if not isinstance(size, str)}
        static["block"] = cells or (1 if static.get("zones") is None else None)
    return static


def _filling_nothing(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return options that fill no cell and need no fit, but give results of the same form."""
    dropped = ("joint", "screen", "repair", "denoise", "noise", "trend", "covariates")
    kept = {key: value for key, value in options.items() if key not in dropped}
    kept |= {"transform": "sqrt"} if kept.get("transform") == "auto" else {}
    model = Model(Noise(), dims=tuple(map(str, options["dims"])))
    return kept | {"model": model, "where": xr.DataArray(False)}


def _results(
    function: Callable[..., Any], data: xr.Dataset, options: Mapping[str, Any]
) -> tuple[tuple[Hashable, ...], list[tuple[list[xr.DataArray], Any]]]:
    """Call the function on each group of variables that is modelled together.

    Return the lattice dims, and a list of each group's variables with its result.
    """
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
    results, failed = [], []
    for group in groups.values():
        keywords, sources = _options_for(options, group, names), [data[name] for name in group]
        if len(group) > 1:
            sources = list(map(decoded, sources))
            raster = stacked(sources, VARIABLE, group)
        else:  # a fit to several variables finds its own by this label
            raster = sources[0].assign_coords(
                {VARIABLE: group[0]} if _labels_variables(data) else {}
            )
        # A variable that lacks the joint dims, such as a static one, is filled by itself.
        dims = [d for d in raster.dims if d not in lattice and (joint is True or d in named)]
        keywords["joint"] = None if isinstance(keywords.get("model"), JointFit) else dims or None
        if joint and not dims:
            keywords = _without_dates(keywords)
            keywords.pop("denoise", None)  # with no dates, all of it is ground
            if keywords.get("screen") is None and keywords.get("repair") is True:
                keywords["repair"] = False  # nor is it screened
        keywords["dims"] = lattice
        try:
            results.append((sources, function(raster, **keywords)))
        except ValueError as error:
            error.args = (f"In {', '.join(map(repr, group))}: {error}",)
            if getattr(error, "status", None) != Status.too_few_cells:
                raise
            failed.append((error, sources, raster, keywords))
    if not results:
        raise failed[0][0]
    for reason, sources, raster, keywords in failed:
        warn(
            f"{reason} It is left {'out' if _changes_dates(keywords) else 'as it is'}.",
            IncompleteWarning,
        )
        if not isinstance(results[0][1], Validation) and not _changes_dates(keywords):
            results.append((sources, function(raster, **_filling_nothing(keywords))))
    return lattice, results


def _of_variable(
    result: xr.Dataset, source: xr.DataArray, *, joint: bool, data: xr.Dataset
) -> Iterator[tuple[str, xr.DataArray]]:
    for key, values in result.items():
        field = values.sel({VARIABLE: source.name}) if joint else values
        field = field.drop_vars([VARIABLE] * _labels_variables(data), errors="ignore")
        if joint:
            attrs = dict(source.attrs if key == "prediction" else field.attrs)
            if field.dtype.kind == "f":
                field = field.astype(source.dtype)
                attrs |= {"units": label.units_of(source)} if label.units_of(source) else {}
            order = field.transpose(
                ..., *(dim for dim in source.dims if dim in field.dims and "zone" not in field.dims)
            )
            field = label.with_data(order, order.data, attrs)
            label.link_grid_mapping(field, values.encoding.get("grid_mapping"))
        if key in _MAIN:
            field = field.assign_attrs(result.attrs)
        yield str(key), field


def _without_old_dates(data: xr.Dataset, results: Any, joint: Any) -> xr.Dataset:
    """Drop the variables that lie along the data's own dates, such as a cloud mask.

    They have no values on the dates of the result.
    """
    sources = [source for sources, _ in results for source in sources]
    timed = {d for source in sources for d in source.dims if time_coordinate(source, d) is not None}
    return data.drop_dims(list(timed if joint is True else timed & set(joint)))


def _combined(
    data: xr.Dataset,
    rest: xr.Dataset,
    lattice: Sequence[Hashable],
    group_results: Any,
    *,
    on_grid: bool,
) -> xr.Dataset:
    """Return one Dataset with the results, beside the `rest` of the data that still applies."""
    variables: dict[Hashable, xr.DataArray] = {}
    for sources, result in group_results:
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
        fresh = {k: field[k].variable for field in variables.values() for k in grid_mappings(field)}
        fresh |= {
            name: coordinate.variable
            for field in variables.values()
            for name, coordinate in field.coords.items()
            if name in data.coords and name not in rest.coords
        }
        return rest.assign_coords(fresh).assign(
            {k: field.variable for k, field in variables.items()}
        )
    results = xr.Dataset(variables, attrs=data.attrs)
    rest = rest.drop_dims(list(lattice))
    # What describes the old grid, such as its transform, no longer applies.
    mappings = {name for sources, _ in group_results for name in grid_mappings(sources[0])}
    return results.merge(rest.drop_vars(mappings, errors="ignore"), compat="override")


def also_on_datasets(
    *, on_grid: bool = True
) -> Callable[[Callable[Concatenate[xr.DataArray, P], R]], OnBoth[P, R, Any]]:
    """Return a decorator that lets a function of a DataArray take a Dataset too.

    `on_grid` says that results lie on the data's grid, where all other variables still apply.
    """

    def decorate(function: Any) -> Any:
        @functools.wraps(function)
        def on_either(data: Any, *args: Any, **kwargs: Any) -> Any:
            if not isinstance(data, xr.Dataset):
                return function(data, *args, **kwargs)
            _, *options = inspect.signature(function).bind(data, *args, **kwargs).arguments.items()
            data = with_grid_mappings(data)
            lattice, results = _results(function, data, dict(options))
            if not isinstance(results[0][1], Validation):
                rest = data
                if _changes_dates(dict(options)):
                    rest = _without_old_dates(data, results, _joint_of(dict(options)))
                return _combined(data, rest, lattice, results, on_grid=on_grid)
            if len(results) == 1 and len(results[0][0]) > 1:
                return results[0][1]
            return VariableValidations(
                {"+".join(str(s.name) for s in sources): result for sources, result in results}
            )

        return on_either

    return decorate
